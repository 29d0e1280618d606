"""`stay`, `eventually` and `settle`: a mode for every period, from fixed points over boxes of cells.

`settle` is `stay` within the target, then `eventually` towards what stays. The optimistic fixed points let a state go
to any cell of its box, so they hold every run that settles, whatever the controller and the disturbance.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxsl.abstraction.grid import cells, fixed_points, tables
from jaxsl.abstraction.grid.sweeping import Sweeper
from jaxsl.abstraction.grid.tables import BoxTables, Job
from jaxsl.model.problem import Problem
from jaxsl.numerics import pads
from jaxsl.numerics.arrays import Array, narrowest_int
from jaxsl.proofs import costs, counted
from jaxsl.proofs.findings import Finding, assumptions, controller_of
from jaxsl.reach import shapes
from jaxsl.reach.dynamics import Quantity


class Solution(NamedTuple):
    """Per cell."""

    codes: np.ndarray
    modes: np.ndarray
    steps: np.ndarray
    sweeps: int
    allowed: np.ndarray | None = None


def prove(problem: Problem, job: Job, cost: Quantity | None = None, spare_bytes: float = math.inf) -> Finding:
    """`cost` is the goal's, if it has one. `spare_bytes` are left for a table per period, should that need them."""
    assert (cost is None) == (problem.goal.cost is None)
    goal = problem.goal
    target = None if problem.target is None else cells.inside(problem, job.grid, problem.target)
    kept = _stay_at_all_times(problem, job, target) if goal.kind == "settle" and goal.continuous else None
    built = tables.of_boxes(job, continuous=goal.continuous)
    if target is None and goal.steps is not None:
        with job.monitor.stage("recursion"):
            codes, own, sweeps = counted.stay(job, built, goal.steps)
        return _finding(problem, job, built, codes, own, {"sweeps": sweeps})
    if target is None:
        solution = stay(job, built, built.safe)
    elif goal.kind == "eventually":
        solution = eventually(job, built, target, goal.steps)
    else:
        kept = kept or stay(job, built, built.safe & target)
        solution = eventually(job, built, kept.codes, None)
        modes = np.where(kept.codes & cells.CERTAINLY > 0, kept.modes, solution.modes)
        solution = solution._replace(modes=modes, sweeps=kept.sweeps + solution.sweeps)
    won, details = solution.codes & cells.CERTAINLY > 0, {"sweeps": solution.sweeps}
    if target is not None:
        details["most_steps"] = int(np.max(solution.steps, where=won, initial=0))
    if cost is None:
        with job.monitor.stage("controller"):
            patterns = np.where(won, solution.modes.astype(narrowest_int(job.dynamics.modes)), -1)[None]
            own = {"patterns": patterns, "values": promised_steps(won, solution.steps), "allowed": solution.allowed}
    else:
        assert target is not None
        with job.monitor.stage("recursion"):
            running = costs.of_cells(problem, cost, job.grid, job.monitor)
            own, sweeps = counted.cheaply(job, built, target, running, goal.steps, spare_bytes)
        details["sweeps"] += sweeps
        if details["most_steps"] not in (0, goal.steps):  # The cheapest way may be slower than the fastest.
            del details["most_steps"]
    return _finding(problem, job, built, solution.codes, own, details)


def _finding(
    problem: Problem, job: Job, built: BoxTables, codes: np.ndarray, own: dict[str, Any], details: dict[str, int]
) -> Finding:
    """`own` are the controller's tables."""
    rigorous = job.dynamics.rigorous
    sentences = tuple(assumptions(problem, rigorous=rigorous, continuous=problem.goal.continuous))
    controller = controller_of(problem, problem, job.grid, **own, rigorous=rigorous, assumptions=sentences)
    return Finding(controller, (codes if rigorous else built.safe) & cells.POSSIBLY == 0, details, (built.coverage,))


def stay(job: Job, built: BoxTables, within: np.ndarray) -> Solution:
    with job.monitor.stage("recursion"):
        codes, allowed, sweeps = Sweeper(job, built).stay(within)
        return Solution(codes, _first_true(allowed), np.zeros(1, np.int32), sweeps, allowed)


def _stay_at_all_times(problem: Problem, job: Job, target: Array) -> Solution:
    """With tables of its own, in which to leave the target between two samples is unsafe."""
    assert problem.target is not None
    built = tables.of_boxes(job, shapes.within_safe(problem, problem.target), continuous=True)
    return stay(job, built, built.safe & target)._replace(allowed=None)


def eventually(job: Job, built: BoxTables, target: np.ndarray, steps: int | None) -> Solution:
    with job.monitor.stage("recursion"):
        found = Sweeper(job, built).eventually(built.safe, target, steps)
        return Solution(found.codes, fixed_points.mode_of(found.ranks, job.dynamics.modes), found.steps, found.sweeps)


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
