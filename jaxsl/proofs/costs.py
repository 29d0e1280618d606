"""Upper bounds on a goal's cost: for a period from each cell, for a pattern along its tube, and up to the target."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxsl import limits
from jaxsl.abstraction.grid import cells, value_iteration
from jaxsl.abstraction.grid.abstractions import GridAbstraction
from jaxsl.abstraction.grid.balls import Balls, narrow_up
from jaxsl.abstraction.grid.budgets import cell_of
from jaxsl.abstraction.grid.chunks import CHUNK_CELLS, over_cells
from jaxsl.abstraction.grid.sweeps import in_slices
from jaxsl.abstraction.interface import CERTAINLY
from jaxsl.model.grid import Grid
from jaxsl.model.problem import Problem
from jaxsl.numerics import loops, pads
from jaxsl.numerics.arithmetic import Interval, up
from jaxsl.numerics.arrays import Array, narrowest_int, to_host
from jaxsl.numerics.norm import Norm
from jaxsl.reach import dynamics, maps
from jaxsl.reach.dynamics import Quantity
from jaxsl.reach.geometry import Axes
from jaxsl.runtime.memory import OutOfMemoryError
from jaxsl.runtime.monitor import Monitor

_ENTRY_BYTES = 20
"""Per cell and instant, while a table for each instant is made."""


def traced(problem: Problem) -> Quantity:
    """The cost of each mode. A periodic state is read in its safe range."""
    axes = np.flatnonzero(problem.wraps).tolist()
    costs = map(problem.cost, range(problem.system.modes))
    wrapped = [lambda x, cost=cost: cost(problem.wrapped(x, axes)) for cost in costs]
    return dynamics.traced_from(problem, "cost", dynamics.of_functions(wrapped, problem.dimension, problem.safe).value)


def of_cells(problem: Problem, cost: Quantity, grid: Grid, monitor: Monitor) -> np.ndarray:
    """Shape (modes, cells): a positive float32 above the cost of every state that the cell serves."""

    def of_mode(own: Quantity) -> np.ndarray:
        def bound(lo: Axes, hi: Axes) -> Array:
            return narrow_up(_largest(own, list(map(Interval, *cells.served(problem, grid, lo, hi)))))

        monitor.check()
        return over_cells(grid, bound, np.float32)

    return np.stack([of_mode(cost.of_mode(mode)) for mode in range(problem.system.modes)])


def of_patterns(
    problem: Problem, cost: Quantity, grid: Grid, norm: Norm, table: Balls, patterns: np.ndarray, radius: float
) -> np.ndarray:
    """Per cell, a float32 above the sum of each period's largest cost on its ball. Infinite with no pattern.

    `table` is on the host, and `patterns` are −1 where they are not certified from `radius`.
    """
    values, proved = np.full(grid.size, np.inf, np.float32), np.flatnonzero(patterns[0] >= 0)
    bounds = maps.limits_of(problem)
    for first in range(0, len(proved), CHUNK_CELLS):
        starts = here = proved[first : first + CHUNK_CELLS]
        total, radii = np.zeros(len(starts)), np.full(len(starts), radius)
        for modes in patterns[:, starts]:
            centers, reach = grid.centers(here).T, up(norm.extents[:, None] * radii + 2 * grid.rounding[:, None])
            for mode in np.unique(modes).tolist():
                own = np.flatnonzero(modes == mode)
                box = maps.around(list(centers[:, own]), list(centers[:, own]), list(reach[:, own]), bounds)
                total[own] = up(total[own] + _largest(cost.of_mode(mode), box))
            radii = up(table.gain[modes, here] * radii + table.slack[modes, here], pads.STEP)
            here = cell_of(table.next[modes, here])
        values[starts] = narrow_up(total)
    return values


def _largest(cost: Quantity, boxes: Sequence[Interval]) -> np.ndarray:
    """For one mode. It is never negative, and is infinite where the cost may be undefined."""
    most = cost.enclose(boxes).hi[0]
    return np.where(most < 1e37, np.maximum(most, 0), np.inf)


def cheapest_arrival(
    problem: Problem, grid: GridAbstraction, cost: Quantity, spare_bytes: float
) -> tuple[dict[str, Any], int]:
    """The controller's tables for `eventually` with a cost, by value iteration; and the number of sweeps.

    One table serves if its modes arrive in time. Otherwise there is one for each instant, through which the
    controller's memory counts. Raises `OutOfMemoryError` if those would take more than `spare_bytes`.
    """
    assert problem.target is not None
    job, built, target, steps = grid.job, grid.built, grid.inside(problem.target), problem.goal.steps
    safe, entries = built.safe & CERTAINLY > 0, to_host(built.windows.entries)
    running = np.where(safe, of_cells(problem, cost, job.grid, job.monitor), np.inf)
    moves = value_iteration.with_costs(built.layout, built.windows, entries, running)
    iterate = functools.partial(value_iteration.iterate, built.layout, jax.device_put(moves))
    values = np.where(safe & (target & CERTAINLY > 0), np.float32(0), np.inf)
    start = value_iteration.Values(values, np.zeros(len(values), narrowest_int(job.dynamics.modes)), np.int32(0))
    first, backups = job.placement.whole(start), 4 * (entries.size + moves.takes.size * len(values))
    values, modes, count = map(to_host, in_slices(iterate, first, steps, backups, job.monitor))
    won, sweeps = values < np.inf, int(count)
    tables = {"patterns": np.where(won, modes, -1)[None], "values": values}
    if steps is None:
        return tables, sweeps
    chosen = built.windows._replace(entries=job.placement.whole(np.take_along_axis(entries, modes[None], 0)))
    closed_loop = GridAbstraction(job, built._replace(windows=chosen), continuous=grid.continuous)
    timed = closed_loop.least(won * np.uint8(CERTAINLY), target, steps)
    if np.all(timed.won[won]):
        return tables | {"periods": np.where(won, timed.steps, -1)}, sweeps
    # Further periods than `sweeps` lower no cost, so the controller does without them.
    _require_room(sweeps + 1, len(values), spare_bytes)
    values, modes = (np.tile(row, (sweeps + 1, 1)) for row in start[:2])
    for left, found in enumerate(loops.ahead(lambda last: iterate(last, last.sweeps + 1), first, sweeps), 1):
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
