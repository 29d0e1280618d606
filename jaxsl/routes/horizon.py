"""`reach` and `recur`: whole patterns, certified by the budget recursion."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsl import limits
from jaxsl.arrays import Array, narrowest_int
from jaxsl.flow import atlas, growth, stepping
from jaxsl.grid import balls, cells
from jaxsl.grid.balls import Balls, narrow_down, narrow_up
from jaxsl.grid.chunks import CHUNK_CELLS, over_cells
from jaxsl.intervals import geometry
from jaxsl.intervals.geometry import Axes, BoxShape, Shape
from jaxsl.intervals.norm import Norm
from jaxsl.model.grid import Grid
from jaxsl.model.problem import Problem
from jaxsl.paper.values import values
from jaxsl.recursions.budgets import budgets
from jaxsl.recursions.patterns import patterns
from jaxsl.routes import advice, base
from jaxsl.routes.base import Outcome, Settings
from jaxsl.tracing import dynamics
from jaxsl.tuning.learning import Horizon, learn_norm
from jaxsl.tuning.survey import survey


class HorizonRoute:
    most_cells, first_cells = limits.CELLS, 65536
    by_value = False
    """Whether patterns are chosen by value alone, and only then checked."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        assert problem.target is not None and problem.goal.steps is not None
        self.problem, self.settings, self.steps = problem, settings, problem.goal.steps
        self.target = problem.within_safe(problem.target)
        self.dynamics = dynamics.of_plant(problem, allow_estimates=settings.allow_estimates)
        self.survey = survey(problem, self.dynamics)
        base.require_sound_device(self.dynamics, settings.placement)
        self._norm: Norm | None = None

    @property
    def norm(self) -> Norm:
        self._norm = self._norm or self.own_norm()
        return self._norm

    @property
    def margin(self) -> float | None:
        """How far noise may carry a state from its noise-free path, in the norm."""
        return None

    @property
    def rigorous(self) -> bool:
        return self.dynamics.rigorous

    def own_norm(self) -> Norm:
        widths = self.problem.safe.bounds.widths
        if self.settings.norm == "euclidean":
            return Norm.euclidean(len(widths), widths.max())
        cell_widths = None if self.settings.cells is None else widths / np.array(self.settings.cells, dtype=float)
        return learn_norm(self.survey, Horizon(self.steps, self.target.bounds.widths, cell_widths))

    def proportions(self) -> np.ndarray:
        """Cells as near to cubes in the norm as boxes can be."""
        return self.problem.safe.bounds.widths * np.linalg.norm(self.norm.weights, axis=0)

    def memory(self, cells: float) -> float:
        tables, kept = 24 * self.dynamics.modes, 16 * self.dynamics.modes + 10 * self.steps + 32
        placement = self.settings.placement
        gathered = (
            0 if len(placement.devices) == 1 else 12 * self.dynamics.modes + 8 * self.steps * len(placement.local)
        )
        return atlas.least_memory(self.survey) + cells * (
            max(tables + 24, kept) * len(placement.local) / len(placement.devices) + gathered
        )

    def run(self, grid: Grid) -> Outcome:
        problem, settings, norm = self.problem, self.settings, self.norm
        placement, stage, continuous = settings.placement, settings.monitor.stage, self.continuous
        with stage("constants"):
            steps = stepping.choose(self.survey, grid, settings.substeps, continuous=continuous)
            grown = growth.of_balls(
                self.survey, grid, steps, norm, self.steps, continuous=continuous, local=settings.local_constants
            )
        with stage("tables") as advance:
            table = balls.build(grown, norm, placement, advance, continuous=continuous, margin=self.margin)
            safe = cells.safe(problem, grid)
        with stage("recursion"):
            impossible = self._impossible(grid, table, safe)
            table = table._replace(valid=None, escape=None)
            affordable = budgets(table, self.over_centers(grid, self.depth_in_target), self.steps)[1]
            value, earlier = jax.block_until_ready(values(table.next, self.over_centers(grid, self.cost), self.steps))
        with stage("controller") as advance:
            radius = norm.of_box((grid.half_widths + problem.measurement) * (1 + 2.0**-48))
            modes, certified = self.walk(grid, table, earlier, affordable, narrow_up(radius), advance)
            del earlier, affordable
            collect = functools.partial(placement.collect, cells=grid.size)
            proved = certified & (safe & cells.CERTAINLY > 0) & self.also_holds(grid, steps, table, modes)
            controller = base.controller_of(
                problem,
                problem,
                grid,
                patterns=np.where(proved, modes, -1),
                paper_patterns=np.where(collect(value) < np.inf, modes, -1) if self.by_value else None,
                values=collect(value),
                successors=collect(table.next),
                gain=collect(table.gain),
                slack=collect(table.slack),
                weights=norm.weights,
                radius=radius,
                margin=self.margin or 0.0,
                rigorous=self.rigorous,
                assumptions=tuple(self.assumptions()),
            )
        details = {
            "osl": grown.osl if grown.valid_share else None,
            "norm": (norm.weights / norm.weights[0, 0]).tolist(),
        }
        return Outcome(
            controller, impossible, steps.substeps, self.advise(grown, radius), details, advice.missing_constants(grown)
        )

    def walk(
        self, grid: Grid, table: Balls, values: Array, budgets: Array, radius: Array, advance: Callable[[float], None]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Every cell's pattern and whether it is certified, a chunk at a time."""
        modes = np.empty((self.steps, grid.size), narrowest_int(self.dynamics.modes))
        certified, chunk = np.empty(grid.size, bool), min(CHUNK_CELLS, grid.size)
        for first in range(0, grid.size, chunk):
            first = min(first, grid.size - chunk)
            part = slice(first, first + chunk)
            found = patterns(table, values, budgets, np.r_[part].astype(np.int32), radius, by_value=self.by_value)
            modes[:, part], certified[part] = map(self.settings.placement.collect, found)
            advance(part.stop / grid.size)
        return modes, certified

    @property
    def continuous(self) -> bool:
        return self.problem.goal.continuous

    def also_holds(self, grid: Grid, steps: stepping.Stepping, table: Balls, modes: Array) -> Array:
        """A further condition on each cell's pattern."""
        return True

    def assumptions(self) -> list[str]:
        return base.assumptions(self.problem, rigorous=self.rigorous, continuous=self.continuous)

    def advise(self, grown: growth.Growth, radius: float) -> list[str]:
        return advice.for_balls(grown, self.norm, radius, self.steps, self.target.bounds.widths)

    def _impossible(self, grid: Grid, table: Balls, safe: np.ndarray) -> np.ndarray:
        unsafe = safe & cells.POSSIBLY == 0
        if not self.dynamics.rigorous or self.margin is not None:
            return unsafe
        distances = self.over_centers(grid, lambda x: narrow_down(geometry.gap(self.target_shape, self._space, *x)))
        lost = budgets(table, distances, self.steps, dual=True, keep=False)[0]
        return unsafe | (
            self.settings.placement.collect(lost, grid.size) > narrow_up(self.norm.of_box(grid.half_widths))
        )

    @functools.cached_property
    def _space(self) -> geometry.Space:
        return geometry.arena_of(self.problem, self.norm).space

    @property
    def target_shape(self) -> Shape:
        assert self.problem.target is not None
        return geometry.shape_of(self.problem.target)

    def depth_in_target(self, center: tuple[Axes, Axes]) -> Array:
        """r_0. A face that the target shares with the safe set is no obstacle: the state is known to be safe."""
        target, safe = self.target_shape, self.problem.safe.bounds
        if isinstance(target, BoxShape):
            fixed = np.array(self.problem.wraps)
            low = np.where(fixed | (target.low > safe.low), target.low, -np.inf)
            target = BoxShape(low, np.where(fixed | (target.high < safe.high), target.high, np.inf))
        return narrow_down(geometry.depth(target, self._space, *center) - (self.margin or 0.0))

    def cost(self, center: tuple[Axes, Axes]) -> Array:
        """v_0: the Euclidean distance to the reference, the short way round periodic axes."""
        total: Any = 0.0
        for lo, hi, reference, turn in zip(*center, self.problem.reference, self._space.turns, strict=True):
            offset = (lo + hi) / 2 - reference
            total = total + (offset if turn is None else offset - turn * np.round(offset / turn)) ** 2
        return np.minimum(np.sqrt(total), 1e38)

    def over_centers(self, grid: Grid, function: Any) -> jax.Array:
        """A float32 per cell, from a box that holds the cell's centre however it is rounded."""

        def at_center(lo: Axes, hi: Axes) -> Array:
            middle = [(a + b) / 2 for a, b in zip(lo, hi, strict=True)]
            return function(
                tuple([x + side * r for x, r in zip(middle, grid.rounding, strict=True)] for side in (-1, 1))
            )

        return self.settings.placement.split(over_cells(grid, at_center, np.float32), -1)
