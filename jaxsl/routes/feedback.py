"""`stay` and `eventually`."""

import functools

from jaxsl.grid import windows
from jaxsl.model.grid import Grid
from jaxsl.model.problem import Problem
from jaxsl.proofs import feedback
from jaxsl.proofs.tables import Job
from jaxsl.routes.base import Outcome, Route, Settings
from jaxsl.tracing import dynamics
from jaxsl.tuning import advice, cells, costs, plans, stepping
from jaxsl.tuning.survey import Survey


def route(problem: Problem, settings: Settings) -> Route:
    survey = settings.survey(problem)
    conditions = (
        [dynamics.of_condition(problem, condition) for condition in problem.target.where] if problem.target else []
    )

    def run(grid: Grid) -> Outcome:
        job = box_job(survey, grid, settings, continuous=problem.goal.continuous)
        finding = feedback.prove(problem, conditions, job)
        attempt = advice.Attempt(survey, grid, job.plan.stepping, *finding.coverages)
        hints = [*advice.for_boxes(attempt), advice.finer_boxes(grid, problem)]
        if problem.target is not None:
            hints += advice.for_step_limit(problem.goal, finding.details["most_steps"])
            if not finding.controller.served.any():
                hints.insert(0, "No whole cell is both safe and in the target. Use more cells, or a larger target.")
        return Outcome(finding, job.plan.stepping.substeps, hints, advice.missing_constants(attempt))

    memory = functools.partial(costs.of_feedback, survey, settings.placement)
    return Route(run, memory, cells.for_boxes(survey), windows.MOST_POOLED >> len(problem.periodic))


def box_job(survey: Survey, grid: Grid, settings: Settings, *, continuous: bool) -> Job:
    steps = stepping.choose(survey, grid, settings.substeps, continuous=continuous)
    plan = plans.for_boxes(survey, grid, steps, continuous=continuous)
    return Job(survey.plant, survey.dynamics, grid, plan, settings.placement, settings.monitor)
