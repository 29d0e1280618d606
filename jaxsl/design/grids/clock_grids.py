"""Fits a grid to its clocks, so that they lose no cell from period to period.

If a period is a whole number of equal cells, rounding makes each cell's image meet three, and so on for ever. So every
other cell is made a little wider than the one a period before it, and holds all of that one's image. A cell in between
reaches its successor and the two wide neighbours, and spreads no further.

    edges now        |   wide   | narrow |   wide   |
    a period later  |    wide    |narrow|    wide    |
"""

import dataclasses
import math

import numpy as np

from jaxsl.abstraction.grid import clocks
from jaxsl.model.grid import Grid
from jaxsl.model.problem import Problem
from jaxsl.reach.dynamics import Dynamics

_SPARE = 2.0**-22
"""In cells: the room that is left in each period for the rounding of the checker."""
_MOST_DISPLACED = 0.45
"""In cells. Where the edges would move further, they start afresh, at the loss of a cell."""
_LEAST_PERIODS = 8
"""To start afresh more often than this gains nothing."""
_LEAST_CELLS = 8
"""What each other state must keep when a clock takes cells from it."""


def fitted(problem: Problem, dynamics: Dynamics, cells: tuple[int, ...], *, recount: np.ndarray | bool) -> Grid:
    """The grid of these cells, fitted. Where `recount` is true, a clock may trade cells with the other states."""
    grid = problem.grid(cells)
    advance = clocks.advances(problem, dynamics)
    steps = (advance.lo + advance.hi) / 2
    growths = (advance.hi - advance.lo) / 2 + 2 * clocks.landing_error(problem, grid, advance)
    periods = grid.box.widths / np.abs(steps)
    axes = np.flatnonzero((growths < np.abs(steps) / 64) & (periods > 1) & (periods < grid.size)).tolist()

    def offsets(axis: int, count: int) -> np.ndarray | None:
        spacing = grid.box.widths[axis] / count
        return _offsets(count, steps[axis] / spacing, growths[axis] / spacing + _SPARE)

    for axis in (axis for axis in axes if np.broadcast_to(recount, len(cells))[axis]):
        traded = _recounted(cells, axis, periods[axis], axes)
        cells = cells if offsets(axis, traded[axis]) is None else traded
    grid, moved = problem.grid(cells), {axis: offsets(axis, cells[axis]) for axis in axes}
    if all(offset is None for offset in moved.values()):
        return grid
    edges = [
        even if (offset := moved.get(axis)) is None else even + offset * grid.spacing[axis]
        for axis, even in enumerate(grid.edges)
    ]
    return dataclasses.replace(grid, uneven=np.concatenate(edges))


def _recounted(cells: tuple[int, ...], axis: int, periods: float, axes: list[int]) -> tuple[int, ...]:
    """No more cells in all, with at least two per period along the clock `axis`. The `axes` of clocks give up none."""
    counts, others = list(cells), [other for other in range(len(cells)) if other not in axes]
    counts[axis] = round(max(cells[axis] // periods, 2) * periods)
    growth = counts[axis] / cells[axis]
    for other in others if growth > 1 else ():
        counts[other] = max(int(cells[other] / growth ** (1 / len(others))), min(cells[other], _LEAST_CELLS))
    most = 16 if len(others) < 2 else 4  # A lone state has cells to spare.
    return tuple(counts) if growth <= most and math.prod(counts) <= math.prod(cells) else cells


def _offsets(count: int, step: float, growth: float) -> np.ndarray | None:
    """How far to move each edge, for a clock that advances by `step`. Each wide cell grows by `growth` at both ends.

    All are in cells. The first wide cell is at the end from which the clock runs.
    """
    whole = round(abs(step))
    drift = abs(step) - whole
    run = int(_MOST_DISPLACED / (abs(drift) + growth)) + 1
    if whole < 2 or run < min(_LEAST_PERIODS, count / whole):
        return None
    period, place = np.divmod(np.arange(count), whole)
    offsets = np.append(period % run * (drift + np.where(place % 2, growth, -growth)), 0.0)
    return offsets if step > 0 else -offsets[::-1]
