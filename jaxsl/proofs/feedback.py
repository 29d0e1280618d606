"""`stay`, `eventually` and `settle`: a mode for every period, from fixed points over boxes of cells.

`settle` is `stay` within the target, then `eventually` towards what stays. The optimistic fixed points let a state go
to any cell of its box, so they hold every run that settles, whatever the controller and the disturbance.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxsl.arrays import Array, narrowest_int
from jaxsl.flow import sets
from jaxsl.grid import cells
from jaxsl.intervals import pads
from jaxsl.model.problem import Problem
from jaxsl.proofs import slices, tables
from jaxsl.proofs.findings import Finding, assumptions, controller_of
from jaxsl.proofs.tables import BoxTables, Job
from jaxsl.recursions import feedback


class _Solution(NamedTuple):
    """Per cell."""

    codes: np.ndarray
    modes: np.ndarray
    steps: np.ndarray
    sweeps: int
    allowed: np.ndarray | None = None


def prove(problem: Problem, job: Job) -> Finding:
    goal, rigorous = problem.goal, job.dynamics.rigorous
    target = None if problem.target is None else cells.inside(problem, job.grid, problem.target)
    kept = _stay_at_all_times(problem, job, target) if goal.kind == "settle" and goal.continuous else None
    built = tables.of_boxes(job, continuous=goal.continuous)
    if target is None:
        solution = _stay(job, built, built.safe)
    elif goal.kind == "eventually":
        solution = _eventually(job, built, target, goal.steps)
    else:
        kept = kept or _stay(job, built, built.safe & target)
        solution = _eventually(job, built, kept.codes, None)
        modes = np.where(kept.codes & cells.CERTAINLY > 0, kept.modes, solution.modes)
        solution = solution._replace(modes=modes, sweeps=kept.sweeps + solution.sweeps)
    with job.monitor.stage("controller"):
        won = solution.codes & cells.CERTAINLY > 0
        controller = controller_of(
            problem,
            problem,
            job.grid,
            patterns=np.where(won, solution.modes.astype(narrowest_int(job.dynamics.modes)), -1)[None],
            values=promised_steps(won, solution.steps),
            allowed=solution.allowed,
            rigorous=rigorous,
            assumptions=tuple(assumptions(problem, rigorous=rigorous, continuous=goal.continuous)),
        )
    details = {"sweeps": solution.sweeps}
    if target is not None:
        details["most_steps"] = int(np.max(solution.steps, where=won, initial=0))
    impossible = (solution.codes if rigorous else built.safe) & cells.POSSIBLY == 0
    return Finding(controller, impossible, details, (built.coverage,))


def _stay(job: Job, built: BoxTables, within: np.ndarray) -> _Solution:
    collect = functools.partial(job.placement.collect, cells=job.grid.size)
    with job.monitor.stage("recursion"):
        codes, sweeps = job.placement.split(within, 0), 0
        limit = slices.sweeps_per_slice(built.windows.entries.size)
        while True:
            codes, good, more = feedback.stay(built.layout, built.windows, codes, np.int32(limit + 1))
            sweeps += int(more)
            if more <= limit:
                allowed = collect(good)
                return _Solution(collect(codes), _first_true(allowed), np.zeros(1, np.int32), sweeps, allowed)
            job.monitor.check()


def _stay_at_all_times(problem: Problem, job: Job, target: Array) -> _Solution:
    """With tables of its own, in which to leave the target between two samples is unsafe."""
    assert problem.target is not None
    built = tables.of_boxes(job, sets.within_safe(problem, problem.target), continuous=True)
    return _stay(job, built, built.safe & target)._replace(allowed=None)


def _eventually(job: Job, built: BoxTables, target: np.ndarray, steps: int | None) -> _Solution:
    split, collect = job.placement.split, functools.partial(job.placement.collect, cells=job.grid.size)
    with job.monitor.stage("recursion"):
        grow = functools.partial(feedback.eventually, built.layout, built.windows, split(built.safe, 0))
        found = slices.grown(grow, split(target, 0), steps, built.windows.entries.size, job.monitor)
        modes = feedback.mode_of(collect(found.ranks), job.dynamics.modes)
        return _Solution(collect(found.codes), modes, collect(found.steps), int(found.sweeps))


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
