"""`stay` and `eventually`: a mode for every period, from fixed points over boxes of cells."""

import functools
from collections.abc import Sequence

import numpy as np

from jaxsl.arrays import narrowest_int
from jaxsl.grid import cells
from jaxsl.intervals import pads
from jaxsl.model.problem import Problem
from jaxsl.proofs import tables
from jaxsl.proofs.findings import Finding, assumptions, controller_of
from jaxsl.proofs.tables import Job
from jaxsl.recursions import feedback
from jaxsl.tracing.dynamics import Quantity


def prove(problem: Problem, conditions: Sequence[Quantity], job: Job) -> Finding:
    """`conditions` are those of the target's `where`."""
    grid, placement, stage, rigorous = job.grid, job.placement, job.monitor.stage, job.dynamics.rigorous
    layout, table, safe, coverage = tables.of_boxes(job, continuous=problem.goal.continuous)
    with stage("recursion"):
        collect, allowed = functools.partial(placement.collect, cells=grid.size), None
        if problem.target is None:
            codes, good, sweeps = feedback.stay(layout, table, placement.split(safe, 0))
            codes, allowed = collect(codes), collect(good)
            modes, left = _first_true(allowed), np.zeros(1, np.int32)
        else:
            target = placement.split(cells.inside(problem, grid, problem.target, conditions), 0)
            found = feedback.eventually(layout, table, placement.split(safe, 0), target, step_limit(problem.goal.steps))
            codes, left, sweeps = collect(found.codes), collect(found.steps), found.sweeps
            modes = feedback.mode_of(collect(found.ranks), job.dynamics.modes)
    with stage("controller"):
        won = codes & cells.CERTAINLY > 0
        controller = controller_of(
            problem,
            problem,
            grid,
            patterns=np.where(won, modes.astype(narrowest_int(job.dynamics.modes)), -1)[None],
            values=promised_steps(won, left),
            allowed=allowed,
            rigorous=rigorous,
            assumptions=tuple(assumptions(problem, rigorous=rigorous, continuous=problem.goal.continuous)),
        )
    details = {"sweeps": int(sweeps)}
    if problem.target is not None:
        details["most_steps"] = int(np.max(left, where=won, initial=0))
    return Finding(controller, (codes if rigorous else safe) & cells.POSSIBLY == 0, details, (coverage,))


def step_limit(steps: int | None) -> np.int32:
    return np.int32(steps or np.iinfo(np.int32).max)


def _first_true(allowed: np.ndarray) -> np.ndarray:
    """`allowed.argmax(0)`, which NumPy is slow at."""
    first = np.zeros(allowed.shape[1], narrowest_int(len(allowed)))
    for mode in reversed(range(len(allowed))):
        np.copyto(first, mode, where=allowed[mode])
    return first


def promised_steps(won: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """A controller's values. The steps are rounded up where float32 cannot hold them."""
    steps = steps.astype(np.float32)
    return np.where(won, np.where(steps < 2**24, steps, steps * np.float32(1 + pads.NARROW_DOWN)), np.inf)
