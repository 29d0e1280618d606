"""The paper's method: the pattern of PROC_k, checked afterwards by Theorem 1.

Theorem 1 speaks of sampling instants, and takes for granted that the constants hold wherever the paths go. So a cell
must also pass the sharper tube of the default method, along the same pattern. That tube carries the proof: of safety
between samples, of obstacles, and of where the constants hold.
"""

import functools

import numpy as np

from jaxsl.arrays import Array
from jaxsl.flow import growth
from jaxsl.flow.stepping import Stepping
from jaxsl.grid.balls import Balls, narrow_down
from jaxsl.intervals import geometry
from jaxsl.intervals.norm import Norm
from jaxsl.model.grid import Grid
from jaxsl.paper.delta import PaperConstants, delta_squared, paper_constants
from jaxsl.paper.theorem import theorem_holds
from jaxsl.routes.horizon import HorizonRoute


class PaperRoute(HorizonRoute):
    by_value = True

    def own_norm(self) -> Norm:
        return Norm.euclidean(self.problem.dimension, self.problem.safe.bounds.widths.max())

    @functools.cached_property
    def constants(self) -> PaperConstants:
        return paper_constants(self.dynamics, self.problem.safe)

    def also_holds(self, grid: Grid, steps: Stepping, table: Balls, modes: Array) -> Array:
        euler = self.norm.weights[0, 0] * self.constants.euler
        growth, error = delta_squared(self.constants.osl, euler, steps.period, steps.substeps)
        return self.theorem(grid, table.next, modes, growth, error[:, None])

    def theorem(self, grid: Grid, successors: Array, modes: Array, growth: np.ndarray, error: np.ndarray) -> np.ndarray:
        """Which cells pass Theorem 1, if δ² = growth[mode]·μ² + error[mode, cell]."""
        arena = geometry.arena_of(self.problem, self.norm)
        in_safe = self.over_centers(grid, lambda center: narrow_down(geometry.clearance(arena, *center)))
        in_target = self.over_centers(grid, self.depth_in_target)
        modes = self.settings.placement.split(modes, 0)
        holds = theorem_holds(successors, modes, growth, error, self.norm.of_box(grid.half_widths), in_safe, in_target)
        return self.settings.placement.collect(holds, grid.size)

    def advise(self, grown: growth.Growth, radius: float) -> list[str]:
        first = "The paper's method checks only the cheapest pattern, with a looser bound. The default proves more."
        return [first, *super().advise(grown, radius)]
