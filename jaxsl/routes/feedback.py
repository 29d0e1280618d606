"""`stay` and `eventually`: a mode for every period, from fixed points over boxes of cells."""

import functools

import numpy as np

from jaxsl.arrays import narrowest_int
from jaxsl.flow import atlas, growth, stepping
from jaxsl.grid import boxes, cells, windows
from jaxsl.model.grid import Grid
from jaxsl.model.plant import Plant
from jaxsl.model.problem import Problem
from jaxsl.recursions import feedback
from jaxsl.routes import advice, base
from jaxsl.routes.base import Outcome, Settings
from jaxsl.tracing import dynamics
from jaxsl.tuning.survey import Survey, survey


class FeedbackRoute:
    first_cells = 65536

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings = problem, settings
        self.dynamics = dynamics.of_plant(problem, allow_estimates=settings.allow_estimates)
        self.conditions = [dynamics.of_condition(problem, condition) for condition in problem.where]
        self.survey = survey(problem, self.dynamics)
        base.require_sound_device(self.dynamics, settings.placement)

    @property
    def most_cells(self) -> int:
        return windows.MOST_POOLED >> len(self.problem.periodic)

    def proportions(self) -> np.ndarray:
        return proportions(self.survey)

    def memory(self, cells: float) -> float:
        placement = self.settings.placement
        tables = 14 * self.dynamics.modes * len(placement.local) / len(placement.devices)
        pooled = min(cells * pooled_bytes(self.problem), 12 * windows.MOST_POOLED)
        return atlas.least_memory(self.survey) + cells * (tables + 32) + pooled * len(placement.local)

    def run(self, grid: Grid) -> Outcome:
        problem, placement, stage = self.problem, self.settings.placement, self.settings.monitor.stage
        continuous = problem.goal.continuous
        with stage("constants"):
            steps = stepping.choose(self.survey, grid, self.settings.substeps, continuous=continuous)
            grown = growth.of_boxes(self.survey, grid, steps, continuous=continuous)
        with stage("tables") as advance:
            layout, table = windows.build(
                boxes.build(grown, placement, advance, continuous=continuous), grid, placement
            )
            safe = cells.safe(problem, grid)
            target = None if problem.target is None else cells.inside(problem, grid, problem.target, self.conditions)
        with stage("recursion"):
            collect, allowed = functools.partial(placement.collect, cells=grid.size), None
            if target is None:
                codes, good, sweeps = feedback.stay(layout, table, placement.split(safe, 0))
                codes, allowed = collect(codes), collect(good)
                modes, left = _first_true(allowed), np.zeros(1, np.int32)
            else:
                limit = np.int32(problem.goal.steps or 2**31 - 1)
                found = feedback.eventually(layout, table, placement.split(safe, 0), placement.split(target, 0), limit)
                codes, left, sweeps = collect(found.codes), collect(found.steps), found.sweeps
                modes = feedback.mode_of(collect(found.ranks), self.dynamics.modes)
        with stage("controller"):
            won = codes & cells.CERTAINLY > 0
            assumptions = base.assumptions(problem, rigorous=self.dynamics.rigorous, continuous=continuous)
            controller = base.controller_of(
                problem,
                problem,
                grid,
                patterns=np.where(won, modes.astype(narrowest_int(self.dynamics.modes)), -1)[None],
                values=promised_steps(won, left),
                allowed=allowed,
                rigorous=self.dynamics.rigorous,
                assumptions=tuple(assumptions),
            )
        hints, details = [*advice.for_boxes(grown), advice.finer_boxes(grid, problem)], {"sweeps": int(sweeps)}
        if target is not None:
            details["most_steps"] = int(np.max(left, where=won, initial=0))
            hints += advice.for_step_limit(problem.goal, details["most_steps"])
            if not np.any(target & safe & cells.CERTAINLY):
                hints.insert(0, "No whole cell is both safe and in the target. Use more cells, or a larger target.")
        impossible = (codes if self.dynamics.rigorous else safe) & cells.POSSIBLY == 0
        notes, trivial = advice.missing_constants(grown), details.get("most_steps") == 0
        return Outcome(controller, impossible, steps.substeps, hints, details, notes, trivial)


def _first_true(allowed: np.ndarray) -> np.ndarray:
    """`allowed.argmax(0)`, which NumPy is slow at."""
    first = np.zeros(allowed.shape[1], narrowest_int(len(allowed)))
    for mode in reversed(range(len(allowed))):
        np.copyto(first, mode, where=allowed[mode])
    return first


def promised_steps(won: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """A controller's values. The steps are rounded up where float32 cannot hold them."""
    steps = steps.astype(np.float32)
    return np.where(won, np.where(steps < 2**24, steps, steps * np.float32(1 + 2.0**-22)), np.inf)


def pooled_bytes(plant: Plant) -> float:
    """Per cell, about what pooling holds at its peak."""
    return 12 * 2 ** len(plant.periodic) * min(4**plant.dimension / windows.LANES + 1, windows.MOST_WORDS)


def proportions(survey: Survey) -> np.ndarray:
    """More cells along the axes that are crossed slowly, so that a step leaves its cell on each."""
    steps_across = survey.plant.safe.bounds.widths / (survey.plant.period * survey.speeds)
    return np.sqrt(np.clip(np.where(np.isfinite(steps_across), steps_across, 1.0), 4, 256))
