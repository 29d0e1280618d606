"""`reach` and `recur`."""

import functools
from collections.abc import Callable

import numpy as np

from jaxsl import limits
from jaxsl.abstraction.grid.balls import first_radius
from jaxsl.abstraction.grid.tables import Job
from jaxsl.design import algorithms, resources
from jaxsl.design.grids import advice, cost_heuristic, proportions
from jaxsl.design.grids.norms import Horizon, learn_norm
from jaxsl.design.pairings import may_suggest_tiles
from jaxsl.design.settings import Outcome, Route, Settings, cost_of
from jaxsl.design.survey import Survey
from jaxsl.model.grid import Grid
from jaxsl.model.problem import Problem
from jaxsl.numerics.norm import Norm
from jaxsl.paper.values import values_of
from jaxsl.proofs import horizon
from jaxsl.proofs.costs import of_cells
from jaxsl.reach.noise.margin import Margin


def route(problem: Problem, settings: Settings) -> Route:
    survey = settings.survey(problem)
    return in_norm(problem, settings, survey, chosen_norm(problem, settings, survey))


def euclidean_norm(problem: Problem) -> Norm:
    return Norm.euclidean(problem.dimension, problem.safe.bounds.widths.max())


def chosen_norm(problem: Problem, settings: Settings, survey: Survey) -> Norm:
    if settings.norm == "euclidean":
        return euclidean_norm(problem)
    cell_widths = None if settings.cells is None else problem.safe.bounds.widths / np.array(settings.cells, dtype=float)
    return learn_norm(survey, Horizon(problem.goal.steps or 1, _target_widths(problem), cell_widths))


def in_norm(
    problem: Problem,
    settings: Settings,
    survey: Survey,
    norm: Norm,
    margin: Margin | None = None,
    check: Callable[..., np.ndarray] | None = None,
) -> Route:
    """`check(job, next cells, patterns)` is the check of a `horizon.Choice`."""
    steps, continuous = problem.goal.steps or 1, horizon.is_continuous(problem)
    if (cost := cost_of(problem)) is not None:
        settings = settings.on_one_device()
    exact, local = settings.method != "paper", settings.local_constants
    choose = algorithms.for_balls if exact else algorithms.euler_balls

    def run(grid: Grid) -> Outcome:
        algorithm = choose(survey, grid, settings.substeps, norm, steps, continuous=continuous, local=local)
        job = Job(problem, survey.dynamics, grid, algorithm, settings.placement, settings.monitor)
        if cost is None:
            choice = horizon.Choice(
                lambda table, _: values_of(problem, grid, settings.placement, table.next),
                None if check is None else functools.partial(check, job),
            )
        else:
            running = settings.placement.split(of_cells(problem, cost, grid, settings.monitor), np.inf)
            values = functools.partial(cost_heuristic.values_of, running, first_radius(problem, grid, norm))
            choice = horizon.Choice(values, running=running)
        finding = horizon.prove(problem, job, norm, choice, margin, cost)
        attempt = advice.Attempt(survey, grid, algorithm, *finding.coverages)
        hints = advice.for_jumps(attempt, could_tile=may_suggest_tiles(problem, settings))
        hints += advice.for_balls(attempt, norm, finding.controller.radius, steps, _target_widths(problem))
        substeps, work = (
            algorithms.substeps_of(job, settings.substeps),
            resources.work(survey, algorithm, grid.size, 4 * steps),
        )
        return Outcome(finding, substeps, hints, advice.missing_constants(attempt), work=work)

    def memory(size: float) -> float:
        running = 0 if cost is None else 12 * survey.dynamics.modes * size
        return resources.of_horizon(survey, steps, settings.placement, exact, size) + running

    return Route(run, memory, proportions.for_balls(problem, norm), limits.CELLS)


def _target_widths(problem: Problem) -> np.ndarray:
    return problem.within_safe(problem.target or problem.safe).bounds.widths
