"""`formula`, on a grid."""

import numpy as np

from jaxsl import limits
from jaxsl.abstraction.grid import windows
from jaxsl.design import algorithms, pace, resources
from jaxsl.design.grids import advice, proportions
from jaxsl.design.grids.for_feedback import box_job
from jaxsl.design.settings import Outcome, Route, Settings
from jaxsl.model.grid import Grid
from jaxsl.model.problem import Problem
from jaxsl.proofs import formula

_BYTES_PER_MEMORY = 40
"""Per cell: the recursion's arrays, and the controller's while they are made."""
_FIRST_PARTS = 1 << 19
"""Cells times memories on the first grid. It is finer than for one target, since every leg must succeed."""
_FORESIGHT = (
    "For F G p the controller must name the instant from which p holds. If only the disturbance decides that, the "
    "formula may be true and still not be proved."
)


def route(problem: Problem, settings: Settings) -> Route:
    survey = settings.survey(problem)
    spans = [proportions.shares_of(problem, problem.regions[name]) for name in problem.formula.regions]
    shares = np.min([np.ones(problem.dimension), *spans], axis=0).clip(1e-3)
    shape = proportions.for_boxes(survey, shares)
    # This also refuses an automaton that is too large, before any table is built.
    memories = len(formula.product(problem, problem.grid(proportions.shaped(shape, 1 << 14))).edges)
    earned: list[tuple[int, float]] = []

    def run(grid: Grid) -> Outcome:
        game = formula.product(problem, grid)
        job = box_job(survey, grid, settings, continuous=problem.goal.continuous)
        finding = formula.prove(problem, game, job)
        attempt, needed = (
            advice.Attempt(survey, grid, job.algorithm, *finding.coverages),
            proportions.needed_axes(survey, shares < 1),
        )
        hints = [f"No whole cell is in {name!r}, so no visit to it counts. Use more cells." for name in game.thin]
        hints += [*advice.for_boxes(attempt, needed), *advice.finer_boxes([attempt])]
        periods = finding.controller.values[: grid.size]
        earned.append((grid.size, grid.share((periods > 0) & (periods < np.inf))))
        return Outcome(
            finding,
            algorithms.substeps_of(job, settings.substeps),
            hints + [_FORESIGHT] * game.automaton.commits,
            advice.missing_constants(attempt),
            promising=problem.start_set is None and _next_gain(earned, grid.dimension) > pace.MUCH,
            work=resources.work(survey, job.algorithm, grid.size, finding.details["sweeps"]),
            stalled=advice.short_steps(attempt, needed).size > 0,
        )

    def memory(size: float) -> float:
        return resources.of_feedback(survey, settings.placement, size) + size * memories * _BYTES_PER_MEMORY

    most = min(windows.MOST_POOLED >> len(problem.periodic), limits.CELLS // memories)
    return Route(run, memory, shape, most, int(np.clip(_FIRST_PARTS // memories, 1 << 14, 1 << 17)))


def _next_gain(earned: list[tuple[int, float]], dimension: int) -> float:
    """By what part a finer grid should enlarge the cells that are won with a move, from each grid's size and share.

    Where the formula holds at once on most of the safe set, shares of the whole would hide that. What a grid loses is
    in proportion to a cell's width.
    """
    if len(earned) < 2 or not earned[-1][1]:
        return 0.0
    (cells_before, before), (cells_now, now) = earned[-2:]
    still_lost = (now - before) / ((cells_now / cells_before) ** (1 / dimension) - 1)
    return still_lost * (1 - pace.GROWTH ** (-1 / dimension)) / now
