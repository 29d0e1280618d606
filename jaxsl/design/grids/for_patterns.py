"""Attempts at `reach` and `recur`: the norm of the tubes, and the heuristic values by which patterns are chosen."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl import limits
from jaxsl.abstraction.grid.balls import Balls, first_radius
from jaxsl.abstraction.grid.budgets import affordable, cell_of
from jaxsl.abstraction.grid.sweeps import over_modes, smaller
from jaxsl.abstraction.grid.tables import Job
from jaxsl.design import algorithms, resources
from jaxsl.design.grids import advice, proportions
from jaxsl.design.grids.norms import Horizon, learn_norm
from jaxsl.design.pairings import may_suggest_tiles
from jaxsl.design.settings import Outcome, Route, Settings, cost_of
from jaxsl.design.survey import Survey
from jaxsl.model.grid import Grid
from jaxsl.model.problem import Problem
from jaxsl.numerics.arrays import Array, gather, to_host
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
            values = functools.partial(_cost_to_go, running, first_radius(problem, grid, norm))
            choice = horizon.Choice(values, running=running)
        finding = horizon.prove(problem, job, norm, choice, margin, cost)
        grid_run = advice.GridRun(survey, grid, algorithm, *finding.coverages)
        hints = advice.for_jumps(grid_run, could_tile=may_suggest_tiles(problem, settings))
        hints += advice.for_balls(grid_run, norm, finding.controller.radius, steps, _target_widths(problem))
        substeps, work = (
            algorithms.substeps_of(job, settings.substeps),
            resources.work(survey, algorithm, grid.size, 4 * steps),
        )
        return Outcome(finding, substeps, hints, advice.missing_constants(grid_run), work=work)

    def memory(size: float) -> float:
        running = 0 if cost is None else 12 * survey.dynamics.modes * size
        return resources.bytes_for_horizon(survey, steps, settings.placement, exact, size) + running

    return Route(run, memory, proportions.for_balls(problem, norm), limits.CELLS)


def _target_widths(problem: Problem) -> np.ndarray:
    return problem.within_safe(problem.target or problem.safe).bounds.widths


def _cost_to_go(running: Array, radius: float, table: Balls, budgets: Array) -> tuple[Array, Array]:
    """The cost to go of the cells' centres, by modes that afford a tube of the usual width; as a `Choice` wants it."""
    samples = (to_host(column[:, :: running.shape[1] // 4096 | 1]) for column in (table.gain, table.slack))
    gains, slacks = np.broadcast_arrays(*samples)
    known, radii = slacks < 1e30, [radius]
    gain, slack = (float(np.quantile(column[known], 0.6)) if known.any() else 0.0 for column in (gains, slacks))
    for _ in range(len(budgets) - 1):
        radii.append(min(gain * radii[-1] + slack, 1e30))
    prices = to_host(running)
    penalty = min(len(budgets) * float(np.max(prices, where=prices < np.inf, initial=1e-30)), 1e30)
    return _values(table, running, budgets, np.array(radii[::-1], np.float32), np.float32(penalty))


@jax.jit
def _values(table: Balls, running: Array, budgets: Array, radii: Array, penalty: Array) -> tuple[Array, Array]:
    def backup(values: Array, level: tuple[Array, Array]) -> tuple[Array, Array]:
        budget, radius = level

        def option(a: Array) -> jax.Array:
            fits = radius <= affordable(budget, table.next[a], table.gain[a], table.slack[a], table.cap[a])
            return running[a] + gather(values, cell_of(table.next[a])) + jnp.where(fits, 0, penalty)

        return over_modes(option, smaller, len(running)), values

    return jax.lax.scan(backup, jnp.zeros_like(running[0]), (budgets, radii))
