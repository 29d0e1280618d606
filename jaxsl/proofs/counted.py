"""Feedback for a limited time, or at a cost: `stay` with steps, and `eventually` with a cost.

One table serves wherever it can, with `periods` to bound the time. Only a cost under a tight deadline needs a copy of
the grid for each instant, through which the controller's memory counts.
"""

import functools
from typing import Any

import jax
import numpy as np

from jaxsl import limits
from jaxsl.abstraction.grid import fixed_points, slices, value_iteration
from jaxsl.abstraction.grid.cells import CERTAINLY
from jaxsl.abstraction.grid.fixed_points import Reached
from jaxsl.abstraction.grid.sweeping import Sweeper
from jaxsl.abstraction.grid.tables import BoxTables, Job
from jaxsl.abstraction.grid.value_iteration import Spent
from jaxsl.numerics import loops
from jaxsl.numerics.arrays import narrowest_int, to_host
from jaxsl.runtime.memory import OutOfMemoryError

_ENTRY_BYTES = 20
"""Per cell and instant, while the tables are made."""


def stay(job: Job, built: BoxTables, steps: int) -> tuple[np.ndarray, dict[str, Any], int]:
    """The codes for `steps` safe periods, the controller's tables, and the number of sweeps.

    Cells that last j periods are the safe ones with a mode whose whole box lasts j − 1. The mode with which a cell
    lasts longest serves for any shorter time too.
    """
    count, size = job.dynamics.modes, job.grid.size
    periods = np.where(built.safe & CERTAINLY > 0, np.int32(0), np.int32(-1))
    first = job.placement.whole(
        Reached(built.safe, periods, np.zeros(size, fixed_points.rank_type(count)), np.int32(0))
    )
    shrink = functools.partial(fixed_points.lasting, built.layout, built.windows)
    codes, periods, ranks, sweeps = map(to_host, slices.grown(shrink, first, steps, count * size, job.monitor))
    won = codes & CERTAINLY > 0
    tables = {
        "patterns": np.where(periods >= 0, fixed_points.mode_of(ranks, count).astype(narrowest_int(count)), -1)[None],
        "values": np.where(won, np.float32(steps), np.inf),
        "periods": np.where(won, steps, periods),  # A fixed point lasts for any time.
    }
    return codes, tables, int(sweeps)


def cheaply(
    job: Job, built: BoxTables, target: np.ndarray, running: np.ndarray, steps: int | None, spare_bytes: float
) -> tuple[dict[str, Any], int]:
    """The controller's tables and the number of sweeps. `running` bounds each mode's cost on each cell.

    Raises `OutOfMemoryError` if it needs a table for each instant, and those would take more than `spare_bytes`.
    """
    safe, entries = built.safe & CERTAINLY > 0, to_host(built.windows.entries)
    prices = value_iteration.prices(built.layout, built.windows, entries, np.where(safe, running, np.inf))
    spend = functools.partial(value_iteration.spend, built.layout, jax.device_put(prices))
    values = np.where(safe & (target & CERTAINLY > 0), np.float32(0), np.inf)
    start = Spent(values, np.zeros(len(values), narrowest_int(job.dynamics.modes)), np.int32(0))
    first, backups = job.placement.whole(start), 4 * (entries.size + prices.takes.size * len(values))
    values, modes, count = map(to_host, slices.grown(spend, first, steps, backups, job.monitor))
    won, sweeps = values < np.inf, int(count)
    tables = {"patterns": np.where(won, modes, -1)[None], "values": values}
    if steps is None:
        return tables, sweeps
    chosen = built.windows._replace(entries=job.placement.whole(np.take_along_axis(entries, modes[None], 0)))
    timed = Sweeper(job, built._replace(windows=chosen)).eventually(won * np.uint8(CERTAINLY), target, steps)
    if np.all(timed.codes[won] & CERTAINLY):
        return tables | {"periods": np.where(won, timed.steps, -1)}, sweeps
    # Further periods than `sweeps` lower no cost, so the controller does without them.
    _require_room(sweeps + 1, len(values), spare_bytes)
    values, modes = (np.tile(row, (sweeps + 1, 1)) for row in start[:2])
    for left, found in enumerate(loops.ahead(lambda last: spend(last, last.sweeps + 1), first, sweeps), 1):
        values[sweeps - left], modes[sweeps - left] = found[:2]
        job.monitor.check()
    return in_turn(np.where(values < np.inf, modes, -1), values), 2 * sweeps


def _require_room(tables: int, cells: int, spare_bytes: float) -> None:
    room = max(min(spare_bytes, _ENTRY_BYTES * limits.CELLS), 0)
    if (need := _ENTRY_BYTES * tables * cells) > room:
        raise OutOfMemoryError(
            f"The cheapest way takes longer than goal.steps, so the controller needs {tables:,} tables of {cells:,} "
            f"cells. That is {limits.in_units(need)}, and there is room for {limits.in_units(room)}. Use fewer cells, "
            "allow more steps, or raise the memory limit."
        )


def in_turn(modes: np.ndarray, values: np.ndarray) -> dict[str, Any]:
    """A controller's tables, from a row for each instant."""
    following = np.minimum(np.arange(1, len(modes) + 1), len(modes) - 1).astype(narrowest_int(len(modes)))
    return {"patterns": modes.reshape(1, -1), "values": values.ravel(), "next_memory": following.repeat(modes.shape[1])}
