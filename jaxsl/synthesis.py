"""The stages in order: choose a solver, and judge the claim on each of its outcomes until it is decided."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxsl import limits
from jaxsl.controller.statement import stated
from jaxsl.errors import InputError
from jaxsl.flow import sets
from jaxsl.grid.placement import placement_on
from jaxsl.memory import Limit, default_limit
from jaxsl.model import checks
from jaxsl.model.claim import Claim
from jaxsl.model.grid import cell_counts
from jaxsl.monitor import Monitor, Progress
from jaxsl.precision import float64
from jaxsl.proofs.verdict import judge, needed, parts_of
from jaxsl.result import Result
from jaxsl.routes.base import CHOICES, Outcome, Settings
from jaxsl.routes.choice import solver_for

_TIME_LIMIT = 60.0
_FILIPPOV = "Where the dynamics jump, the solutions are Filippov's, sliding included."


@float64
def synthesize(
    problem: Claim,
    *,
    method: str = "budget",
    cells: float | Sequence[float] | None = None,
    substeps: int | None = None,
    norm: str = "learned",
    local_constants: bool = True,
    allow_estimates: bool = False,
    time_limit: float | None = None,
    memory_limit: float | None = None,
    devices: str | Sequence[Any] | None = None,
    samples: int = 256,
    seed: int = 0,
    progress: Progress | None = None,
) -> Result:
    """Prove the claim of a `Problem` or a `Game` with a controller, or refute it, or say that neither was possible.

    Args:
        method: "budget" picks a grid or tiles by itself, "tiles" insists on tiles and held modes, and "paper" is
            the method as Le Coënt and Fribourg state it.
        cells, substeps: override the problem's. With no cells anywhere, the grid is refined until the claim is decided.
        norm: "learned" or "euclidean": what tubes are measured in, for `reach` and `recur`.
        local_constants: False gives each mode one λ for the whole safe set.
        allow_estimates: go on from sampled constants if the dynamics cannot be enclosed. The verdict is then at best
            "estimated".
        time_limit: in seconds, after which the best result so far is given. By default 60, or none if cells are given.
        memory_limit: in GiB; by default 85% of what the machine, a cgroup, ulimit or the GPU allows.
        devices: a platform such as "cpu" or "gpu", or a list of JAX devices; by default all of JAX's default platform.
        samples, seed: for the Monte Carlo moments of the paper's method under noise.
        progress: called with the stage at work, and the share of it that is done or None.
    """
    if not isinstance(problem, Claim):
        raise InputError("synthesize needs a problem. Make one with jaxsl.load_problem(path) or jaxsl.Problem(...).")
    if progress is not None and not callable(progress):
        raise InputError("progress must be a function of the stage and the share done, such as print.")
    substeps = problem.substeps if substeps is None else checks.count(substeps, "substeps", limits.SUBSTEPS)
    counts = problem.cells if cells is None else cell_counts(cells, problem.domain.dimension)
    one_grid = counts is not None and method != "tiles" and getattr(problem, "switching", None) is None
    placement, usual_time = placement_on(devices), math.inf if one_grid else _TIME_LIMIT
    memory = (
        default_limit(placement.local)
        if memory_limit is None
        else Limit(checks.positive(memory_limit, "The memory limit") * 2**30, "as given")
    )
    settings = Settings(
        method=checks.choice(method, "method", CHOICES["method"]),
        cells=counts,
        substeps=substeps,
        norm=checks.choice(norm, "norm", CHOICES["norm"]),
        local_constants=local_constants,
        allow_estimates=allow_estimates,
        samples=checks.count(samples, "samples", 10**9),
        seed=checks.seed(seed),
        time_limit=usual_time if time_limit is None else checks.positive(time_limit, "The time limit"),
        memory_limit=memory,
        placement=placement,
        monitor=Monitor(progress, agree=None if len(placement.local) == len(placement.devices) else placement.largest),
    )
    with jax.default_device(settings.placement.local[0]), sets.traced_once():
        with settings.monitor.stage("constants"):
            solver, statement = solver_for(problem, settings), stated(problem)
        for outcome in solver:
            result = _judged(problem, outcome, settings, statement)
            if outcome.final or result.verdict == "refuted" or result.verdict != "unknown" and not outcome.promising:
                return result
    return dataclasses.replace(result, advice=(*result.advice, *solver.stopped_by))


def _judged(problem: Claim, outcome: Outcome, settings: Settings, statement: np.ndarray | None) -> Result:
    with settings.monitor.stage("verdict"):
        controller, missing, witness = judge(problem, outcome.finding)
    if any(own.dynamics.jumps.any() and not plant.discrete for plant, own in settings.surveys.items()):
        controller = dataclasses.replace(controller, assumptions=(*controller.assumptions, _FILIPPOV))
    advice, parts = list(outcome.notes), "tiles" if "tiles" in outcome.finding.details else "cells"
    if witness is not None:
        risk = "" if problem.goal.risk is None else "the risk, "
        advice = [f"No grid can help. Change the problem: the period, the steps, {risk}the sets or the modes."]
    elif missing:
        lack = f"The claim needs {missing:,} more of the {parts} to be proved."
        if problem.start_set and not np.any(controller.served & needed(problem, parts_of(controller.partition))):
            lack = "No state of the start set is proved."
        advice += [lack] if problem.start_set else []
        advice += outcome.advice
    elif outcome.trivial and problem.start_set is None and not np.all(controller.served | outcome.finding.impossible):
        advice += [f"Only the {parts} that need no move are won.", *outcome.advice]
    return Result(
        problem=problem,
        controller=dataclasses.replace(controller, statement=statement),
        impossible_parts=outcome.finding.impossible.ravel(),
        witness=witness,
        method=settings.method,
        substeps=outcome.substeps,
        seconds=dict(settings.monitor.seconds),
        advice=tuple(advice),
        details=outcome.finding.details,
    )
