"""The noise g·w of a map, as filters on the cells of a grid.

The entries of w are independent standard normal variables, so each column of g is a noise of its own, along a line.
A column that does not depend on the state becomes a filter: its variable is cut into bins, each of which moves the
state by about a cell. Any other column, and one that is too small to leave a cell, is bounded instead: it widens the
images, but for a small probability.

Positions are in cells here. A state in the cell i is between i and i + 1, up to the rounding of the grid's edges.
"""

from typing import NamedTuple

import numpy as np

from jaxsl.model.grid import Grid
from jaxsl.numerics import arithmetic as ia
from jaxsl.numerics import matrices, pads
from jaxsl.numerics.arithmetic import Interval, down, point, up
from jaxsl.numerics.arrays import Array
from jaxsl.reach.noise import normal

TAPS_AT_ONCE = 8
"""A filter's taps are a multiple of this."""


class Reach(NamedTuple):
    """What fixes a filter's code. Per axis, in cells."""

    window: tuple[int, ...]
    """How many cells a bin may lead to from one cell."""
    before: tuple[int, ...]
    after: tuple[int, ...]
    """No bin leads farther down than `before`, or up than `after`."""


class Taps(NamedTuple):
    """One row per bin."""

    starts: Array
    """From the cell i, the bin leads into the window that begins at i − before + start."""
    weights: Array
    """Its probability from above, and from below."""
    tail: Array
    """The probability of no bin, from above."""


class Filter(NamedTuple):
    reach: Reach
    taps: Taps


class Noise(NamedTuple):
    """The columns that are filtered, in some modes."""

    modes: np.ndarray
    filters: tuple[Filter, ...]
    deviation: Interval
    """Per state, the standard deviation of their sum."""


class Split(NamedTuple):
    """The guesses. Each is sound at any value."""

    filtered: np.ndarray
    """Per mode and column of g, whether it is filtered. It may vary with the state only within its enclosure."""
    filter_cut: float
    """Bins cover about this many standard deviations each way."""
    most_bins: np.ndarray
    """But, each way, no more than this many cells along each axis."""
    bound_cut: float
    """The other columns are bounded by this many."""


def noises(diffusion: Interval, split: Split, grid: Grid) -> list[Noise]:
    """`diffusion` encloses g on the safe set, with the shape (modes, n, d). Modes with the same columns share one."""
    kept = Interval(*(np.where(split.filtered[:, None], end, 0.0) for end in diffusion))
    keys = np.concatenate(kept, axis=1).reshape(len(kept.lo), -1)
    _, firsts, groups = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    # The same number of bins for all modes lets them share code.
    bins = np.minimum(split.filter_cut * matrices.length(ia.magnitude(kept)).max(0) / grid.spacing, split.most_bins)
    bins = (np.floor(bins / (TAPS_AT_ONCE // 2)).astype(int) + 1) * (TAPS_AT_ONCE // 2)
    found = []
    for group, mode in enumerate(firsts):
        own = Interval(kept.lo[mode], kept.hi[mode])
        filters = tuple(_filter(column, grid, bins) for column in _columns(own))
        found.append(Noise(np.flatnonzero(groups.ravel() == group), filters, _lengths(own)))
    return found


def unbounded(diffusion: Interval, split: Split) -> float:
    """The probability that, in one period, the columns that are not filtered pass their bound along some axis."""
    noisy = ((ia.magnitude(diffusion) != 0) & ~split.filtered[:, None]).any(-1)
    return float(up(2 * noisy.sum(-1).max() * normal.tail(split.bound_cut).hi))


def _lengths(matrix: Interval) -> Interval:
    """Encloses the length of each row."""
    least, most = ia.absolute(matrix)
    lo = np.sqrt(np.maximum(down(np.sum(least**2, -1), least.shape[-1] * pads.SUM), 0))
    return Interval(np.maximum(down(lo), 0), np.where(most.any(-1), matrices.length(most), 0.0))


def _columns(matrix: Interval) -> list[Interval]:
    """Columns whose noise has the same law. Those along one axis are joined, since their variances add."""
    entries = (ia.magnitude(matrix) != 0).sum(0)
    joined = _lengths(Interval(*(np.where(entries == 1, end, 0.0) for end in matrix)))
    straight = [Interval(np.diag(joined.lo)[axis], np.diag(joined.hi)[axis]) for axis in np.flatnonzero(joined.hi)]
    return [Interval(matrix.lo[:, j], matrix.hi[:, j]) for j in np.flatnonzero(entries > 1)] + straight


def _filter(column: Interval, grid: Grid, bins: np.ndarray) -> Filter:
    """Bin k is k ≤ t ≤ k + 1, for the variable t that moves the state by t cells along the column's leading axis.

    From the cell i, it then leads to the cell i + k or i + k + 1. Rounding blurs that by `blur` cells. So whichever
    cell t leads to, t is in a widened bin that names it; and from within a narrowed bin, t leads to no other.
    """
    lead = int(np.argmax(ia.magnitude(column) / grid.spacing))
    column = column if column.hi[lead] > 0 else ia.neg(column)  # The variable is symmetric.
    count, width = int(bins[lead]), grid.spacing[lead] / column.hi[lead]
    slopes = ia.div(ia.mul(column, point(width)), point(grid.spacing))
    # Edges and turns are rounded. The state may go round a periodic axis, and its place in the cell is rounded too.
    blurs = up(grid.rounding / grid.spacing * (2 + (count + 1) / np.array(grid.cells)), pads.SUM)
    assert slopes.lo[lead] > 0.5
    blur = up(2 * (blurs[lead] + (count + 1) * max(slopes.hi[lead] - 1, 1 - slopes.lo[lead])), pads.SUM)
    lows = np.arange(-count, count, dtype=np.float64)
    moved = ia.mul(slopes, Interval(down(lows - blur)[:, None], up(lows + 1 + blur)[:, None]))
    still = ia.magnitude(column) == 0
    first = np.where(still, 0, np.floor(down(moved.lo - blurs))).astype(int)
    last = np.where(still, 0, np.floor(up(moved.hi + (1 + blurs)))).astype(int)
    first[:, lead], last[:, lead] = lows, lows + 1
    window = (last - first).max(0) + 1
    before, after = -first.min(0), first.max(0) + window - 1
    reach = Reach(*(tuple(cells.tolist()) for cells in (window, before, after)))
    tail = up(2 * normal.tail((count - blur) * width).hi)
    return Filter(reach, Taps((first + before).astype(np.int32), _weights(count, width, blur), tail))


def _weights(count: int, width: float, blur: float) -> np.ndarray:
    """The probabilities of the widened bins from above, and of the narrowed ones from below."""
    lows = np.arange(count, dtype=np.float64)
    widened = normal.between((lows - blur) * width, (lows + 1 + blur) * width).hi
    narrowed = normal.between((lows + blur) * width, (lows + 1 - blur) * width).lo
    upwards = np.stack([widened, narrowed], axis=1)
    return np.concatenate([upwards[::-1], upwards])
