"""`stay`, `eventually` and `settle`."""

import numpy as np

from jaxsl import limits
from jaxsl.abstraction.grid import windows
from jaxsl.abstraction.grid.cells import CERTAINLY, inside, safe
from jaxsl.abstraction.grid.tables import Job
from jaxsl.design import algorithms, resources
from jaxsl.design.grids import advice, proportions
from jaxsl.design.pairings import may_suggest_tiles
from jaxsl.design.settings import OVERHEAD, Outcome, Route, Settings, cost_of
from jaxsl.design.survey import Survey
from jaxsl.model.grid import Grid
from jaxsl.model.problem import Problem
from jaxsl.proofs import feedback
from jaxsl.runtime.invocation import option

_NO_WHOLE_CELL = "No whole cell is both safe and in the target. Use more cells, or a larger target."
_HOLD = "{} can hold a mode for several periods, so short steps do no harm. Its controller needs `step`."
_NOTHING_STAYS = "No cell could be shown to stay in the target."


def route(problem: Problem, settings: Settings) -> Route:
    survey, goal, cost = settings.survey(problem), problem.goal, cost_of(problem)
    if cost is not None or goal.remains_for_steps:
        settings = settings.on_one_device()
    shares = proportions.shares_of(problem, problem.target or problem.safe.bounds)
    needed = proportions.needed_axes(survey, (shares < 1) | (problem.target is None))

    def run(grid: Grid) -> Outcome:
        job = box_job(survey, grid, settings, continuous=problem.goal.continuous)
        finding = feedback.prove(problem, job, cost, settings.memory_limit.size - OVERHEAD - memory(grid.size))
        attempt = advice.Attempt(survey, grid, job.algorithm, *finding.coverages)
        hints = [*advice.for_boxes(attempt, needed), *advice.finer_boxes([attempt])]
        stalled = advice.short_steps(attempt, needed).size > 0
        if problem.target is not None:
            if stalled and not advice.overpowered(survey) and may_suggest_tiles(problem, settings):
                hints.append(_HOLD.format(option("method", "tiles")))
            hints += advice.for_step_limit(problem.goal, finding.details.get("most_steps", 0))
            if not finding.controller.served.any():
                whole = np.any(inside(problem, grid, problem.target) & safe(problem, grid) & CERTAINLY)
                hints.insert(0, _NOTHING_STAYS if whole else _NO_WHOLE_CELL)
        return Outcome(
            finding,
            algorithms.substeps_of(job, settings.substeps),
            hints,
            advice.missing_constants(attempt),
            final=is_hopeless(problem, survey),
            work=resources.work(
                survey, job.algorithm, grid.size, finding.details["sweeps"] * (1 if cost is None else 4)
            ),
            stalled=stalled,
        )

    def memory(size: float) -> float:
        spending = 0.0 if cost is None else resources.of_spending(survey, size)
        return resources.of_feedback(survey, settings.placement, size) + spending

    return Route(run, memory, proportions.for_boxes(survey, shares), most_cells(problem))


def most_cells(problem: Problem) -> int:
    """Pooled values have a row for each shape of box, and the rows are indexed as one."""
    pooled = windows.MOST_POOLED if problem.goal.cost is None else limits.CELLS // (windows.LANES * windows.MOST_WORDS)
    return pooled >> len(problem.periodic)


def is_hopeless(problem: Problem, survey: Survey) -> bool:
    """Whether the disturbance seems able to push the state out of the safe set, where it must stay for ever."""
    return problem.goal.remains_for_ever and bool(advice.overpowered(survey))


def box_job(survey: Survey, grid: Grid, settings: Settings, *, continuous: bool) -> Job:
    algorithm = algorithms.for_boxes(survey, grid, settings.substeps, continuous=continuous)
    return Job(survey.plant, survey.dynamics, grid, algorithm, settings.placement, settings.monitor)
