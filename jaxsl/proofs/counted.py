"""Feedback for a limited time, or at a cost: `stay` with steps, and `eventually` with a cost.

With `steps`, the right mode depends on the periods that are left. The controller then has one copy of the grid for
each instant, and its memory counts through them.
"""

import collections
import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxsl.arrays import narrowest_int, to_host
from jaxsl.flow import loops
from jaxsl.grid.cells import CERTAINLY
from jaxsl.proofs import slices
from jaxsl.proofs.tables import BoxTables, Job
from jaxsl.recursions import feedback, spending
from jaxsl.recursions.spending import Spent


def stay(job: Job, built: BoxTables, steps: int) -> tuple[np.ndarray, dict[str, Any], int]:
    """The codes for `steps` safe periods, the controller's tables, and the number of sweeps.

    Cells that last j periods are the safe ones with a mode whose whole box lasts j − 1.
    """
    modes = np.empty((steps + 1, job.grid.size), narrowest_int(job.dynamics.modes))
    modes[steps] = np.where(built.safe & CERTAINLY > 0, 0, -1)
    for sweeps, (codes, ranks) in enumerate(_sweeps(job, built, steps), 1):
        chosen = feedback.mode_of(ranks, job.dynamics.modes).astype(modes.dtype)
        modes[steps - sweeps] = np.where(codes & CERTAINLY > 0, chosen, -1)
    modes[: steps - sweeps] = modes[steps - sweeps]
    left = np.arange(steps, -1, -1, dtype=np.float32)[:, None]
    return codes, in_turn(modes, np.where(modes >= 0, left, np.inf)), sweeps


def lasting(job: Job, built: BoxTables, steps: int) -> np.ndarray:
    """The codes of `stay` alone, which take no table for each period."""
    return collections.deque(_sweeps(job, built, steps), maxlen=1)[0][0]


def _sweeps(job: Job, built: BoxTables, steps: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The codes and the ranks for 1, 2, ... periods, up to `steps` or a fixed point."""
    before = built.safe
    sweep = functools.partial(feedback.outlasting, built.layout, built.windows)
    first: Any = job.placement.whole(before), None
    for codes, ranks in loops.ahead(lambda last: sweep(last[0]), first, steps):
        yield codes, ranks
        if np.array_equal(codes, before):
            return
        before = codes
        job.monitor.check()


def cheaply(
    job: Job, built: BoxTables, target: np.ndarray, running: np.ndarray, steps: int | None
) -> tuple[dict[str, Any], int]:
    """The controller's tables and the number of sweeps. `running` bounds each mode's cost on each cell."""
    safe, entries = built.safe & CERTAINLY > 0, to_host(built.windows.entries)
    prices = spending.prices(built.layout, built.windows, entries, np.where(safe, running, np.inf))
    spend = functools.partial(spending.spend, built.layout, jax.device_put(prices))
    values = np.where(safe & (target & CERTAINLY > 0), np.float32(0), np.inf)
    spent = Spent(values, np.zeros(len(values), narrowest_int(job.dynamics.modes)), np.int32(0))
    first = job.placement.whole(spent)
    if steps is None:
        spent = slices.grown(spend, first, None, 4 * (entries.size + prices.takes.size * len(values)), job.monitor)
        values = to_host(spent.values)
        return {"patterns": np.where(values < np.inf, to_host(spent.modes), -1)[None], "values": values}, int(spent[2])
    values, modes = (np.tile(row, (steps + 1, 1)) for row in spent[:2])
    for left, found in enumerate(loops.ahead(lambda last: spend(last, last.sweeps + 1), first, steps), 1):
        values[steps - left], modes[steps - left] = found[:2]
        job.monitor.check()
    return in_turn(np.where(values < np.inf, modes, -1), values), steps


def in_turn(modes: np.ndarray, values: np.ndarray) -> dict[str, Any]:
    """A controller's tables, from a row for each instant."""
    following = np.minimum(np.arange(1, len(modes) + 1), len(modes) - 1).astype(narrowest_int(len(modes)))
    return {"patterns": modes.reshape(1, -1), "values": values.ravel(), "next_memory": following.repeat(modes.shape[1])}
