"""`stay`, `eventually` and `settle`."""

import functools

import numpy as np

from jaxsl.grid import windows
from jaxsl.grid.cells import CERTAINLY, inside, safe
from jaxsl.model.grid import Grid
from jaxsl.model.problem import Problem
from jaxsl.proofs import feedback
from jaxsl.proofs.tables import Job
from jaxsl.routes.base import Outcome, Route, Settings
from jaxsl.tuning import advice, cells, costs, plans
from jaxsl.tuning.survey import Survey

_NO_WHOLE_CELL = "No whole cell is both safe and in the target. Use more cells, or a larger target."
_HOLD = "--method tiles can hold a mode for several periods, so short steps do no harm. Its controller needs `step`."
_NOTHING_STAYS = "No cell could be shown to stay in the target."


def route(problem: Problem, settings: Settings) -> Route:
    survey = settings.survey(problem)
    shares = cells.shares_of(problem, problem.target or problem.safe.bounds)
    needed = cells.needed_axes(survey, (shares < 1) | (problem.target is None))

    def run(grid: Grid) -> Outcome:
        job = box_job(survey, grid, settings, continuous=problem.goal.continuous)
        finding = feedback.prove(problem, job)
        attempt = advice.Attempt(survey, grid, job.plan, *finding.coverages)
        hints = [*advice.for_boxes(attempt, needed), *advice.finer_boxes([attempt])]
        stalled = advice.short_steps(attempt, needed).size > 0
        if problem.target is not None:
            hints += [_HOLD] * (stalled and not advice.overpowered(survey))
            hints += advice.for_step_limit(problem.goal, finding.details["most_steps"])
            if not finding.controller.served.any():
                whole = np.any(inside(problem, grid, problem.target) & safe(problem, grid) & CERTAINLY)
                hints.insert(0, _NOTHING_STAYS if whole else _NO_WHOLE_CELL)
        return Outcome(
            finding,
            plans.substeps_of(job.plan, settings.substeps),
            hints,
            advice.missing_constants(attempt),
            final=is_hopeless(problem, survey),
            work=costs.work(survey, job.plan, grid.size, finding.details["sweeps"]),
            stalled=stalled,
        )

    memory = functools.partial(costs.of_feedback, survey, settings.placement)
    return Route(run, memory, cells.for_boxes(survey, shares), windows.MOST_POOLED >> len(problem.periodic))


def is_hopeless(problem: Problem, survey: Survey) -> bool:
    """Whether the disturbance seems able to push the state out of the safe set, where it must stay for ever."""
    return problem.goal.kind in ("stay", "settle") and bool(advice.overpowered(survey))


def box_job(survey: Survey, grid: Grid, settings: Settings, *, continuous: bool) -> Job:
    plan = plans.for_boxes(survey, grid, settings.substeps, continuous=continuous)
    return Job(survey.plant, survey.dynamics, grid, plan, settings.placement, settings.monitor)
