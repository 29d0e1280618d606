"""`stay` and `eventually` for a diffusion: the noise-free proof, on images that are widened by a period's deviation.

But for the goal's risk, the noise keeps to that bound in every period. A run then succeeds from a won cell, and fails
from one that even the optimistic recursion loses.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsl.abstraction.grid import cells, tables
from jaxsl.abstraction.grid.tables import BoxTables, Job
from jaxsl.model.problem import Problem
from jaxsl.model.sets import with_where
from jaxsl.numerics.arrays import narrowest_int
from jaxsl.proofs import counted, feedback
from jaxsl.proofs.findings import Finding, assumptions, controller_of
from jaxsl.reach.noise import widening
from jaxsl.reach.noise.deviation import Bound, Constants


class _Solution(NamedTuple):
    codes: np.ndarray
    """Per cell, for the goal's steps."""
    tables: dict[str, Any]
    details: dict[str, Any]


def is_confined(problem: Problem, constants: Constants) -> bool:
    """Whether paths must be followed between the samples: for the goal, or to stay where the constants hold."""
    return problem.goal.continuous or not constants.everywhere


def prove(job: Job, bound: Bound, counts: Callable[[np.ndarray], bool]) -> Finding:
    """`counts(won)` guesses whether, for `stay`, counting the periods is worth more than the fixed point that wins
    these cells."""
    (problem, constants, reach), goal = bound, bound.problem.goal
    assert job.plant is problem
    assert (
        not problem.discrete and goal.kind in ("stay", "eventually") and goal.cost is None and goal.steps and goal.risk
    )
    built = _tables(problem, job, constants, reach)
    if problem.target is None:
        codes, own, details = _stay(job, built, goal.steps, counts)
    else:
        codes, own, details = _eventually(job, built, cells.inside(problem, job.grid, problem.target), goal.steps)
    rigorous = constants.rigorous
    sentences = assumptions_of(problem, rigorous=rigorous)
    controller = controller_of(problem, problem, job.grid, **own, rigorous=rigorous, assumptions=sentences)
    # From a lost cell a run succeeds with at most the risk, which must be below 1 − risk.
    impossible = (codes if rigorous and goal.risk < 0.5 else built.safe) & cells.POSSIBLY == 0
    return Finding(controller, impossible, details, (built.coverage,))


def assumptions_of(problem: Problem, *, rigorous: bool) -> tuple[str, ...]:
    """For feedback under noise."""
    sentences = [f"The system has noise, so a run succeeds with probability at least 1 - {problem.goal.risk:g}."]
    if problem.disturbance.any():
        sentences.append("The disturbance does not foresee the noise.")
    return (*sentences, *assumptions(problem, rigorous=rigorous, continuous=problem.goal.continuous))


def _tables(problem: Problem, job: Job, constants: Constants, reach: np.ndarray) -> BoxTables:
    confined, path = is_confined(problem, constants), problem
    if confined and not problem.goal.continuous:  # The constants hold in the obstacles, so a path may cross them.
        path = dataclasses.replace(problem, safe=with_where(problem.safe, ()), avoid=())
    confinement = widening.confinement(path) if confined else None
    flow = tables.box_flow(job._replace(plant=path), confinement, continuous=confined)
    return tables.tabulated(job, widening.of_diffusion(flow, problem, reach, everywhere=constants.everywhere))


def _stay(job: Job, built: BoxTables, steps: int, counts: Callable[[np.ndarray], bool]) -> _Solution:
    """What stays for ever stays for the steps. What the fixed point loses only after them is not impossible."""
    fixed = feedback.stay(job, built, built.safe)
    codes, won = fixed.codes, fixed.codes & cells.CERTAINLY > 0
    with job.monitor.stage("recursion"):
        if fixed.sweeps > steps + 1 and counts(won):
            codes, own, sweeps = counted.stay(job, built, steps)
            return _Solution(codes, own, {"sweeps": fixed.sweeps + sweeps})
        if np.any(built.safe & ~codes & cells.POSSIBLY):
            codes = codes | counted.stay(job, built, steps)[0] & cells.POSSIBLY
    own = _one_table(job, won, fixed.modes, np.array(steps)) | {"allowed": fixed.allowed}
    return _Solution(codes, own, {"sweeps": fixed.sweeps})


def _eventually(job: Job, built: BoxTables, target: np.ndarray, steps: int) -> _Solution:
    found = feedback.eventually(job, built, target, steps)
    won = found.codes & cells.CERTAINLY > 0
    details = {"sweeps": found.sweeps, "most_steps": int(np.max(found.steps, where=won, initial=0))}
    return _Solution(found.codes, _one_table(job, won, found.modes, found.steps), details)


def _one_table(job: Job, won: np.ndarray, modes: np.ndarray, steps: np.ndarray) -> dict[str, Any]:
    patterns = np.where(won, modes.astype(narrowest_int(job.dynamics.modes)), -1)[None]
    return {"patterns": patterns, "values": feedback.promised_steps(won, steps)}
