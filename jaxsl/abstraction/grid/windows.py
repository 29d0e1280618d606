"""`post` on a grid. Whether all the cells of a box are in a set is one gather, with no list of transitions.

Once per sweep, each cell's two-bit code is pooled with AND over every shape of box that occurs. The shapes lie side by
side in the lanes of 32-bit words, so a few passes serve them all. A (cell, mode) pair is then one 32-bit entry.

    word, one per box's corner     bits 31-30    29-28     27-26    ...    3-2       1-0
                                   UNBOUNDED     DOOMED    lane 13  ...    lane 1    lane 0

    lane, one per shape            high bit: no cell of the box is POSSIBLY won
                                   low bit: every cell of the box is CERTAINLY won

    entry, one per cell and mode   bits 31-5               4-1         0
                                   the word's index        the lane    the move is SAFE

The two top lanes are constant. DOOMED moves read "none possibly", and UNBOUNDED moves read "some possibly, not all
certainly", so the word's top bit is never set.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.abstraction.grid.boxes import DOOMED, SAFE, Boxes
from jaxsl.abstraction.interface import CERTAINLY, POSSIBLY
from jaxsl.model.grid import Grid
from jaxsl.numerics.arrays import Array, gather
from jaxsl.numerics.loops import stored
from jaxsl.numerics.placement import Placement

LANES = 14
"""Shapes per word."""
DOOMED_LANE, UNBOUNDED_LANE = LANES, LANES + 1
SAFE_BIT, LANE_BITS, INDEX_SHIFT = 0b1, 0b11110, 5
"""The parts of an entry. Its lane's bits, left in place, are twice the lane: where that lies in a word."""
MOST_WORDS = 16
MOST_POOLED = 2 ** (32 - INDEX_SHIFT)
"""The words that an entry can index. The grid, with its periodic axes doubled, must be no larger."""
_EVERY_LANE = sum(1 << 2 * lane for lane in range(LANES))


class Layout(NamedTuple):
    """The grid as pooling sees it. Periodic axes are laid out twice, so that no box has to wrap."""

    cells: tuple[int, ...]
    periodic: tuple[bool, ...]
    shifts: tuple[tuple[int, int], ...] = ()
    """The passes: each joins the words with those that lie some cells further along an axis, as (axis, cells)."""

    @property
    def tiled(self) -> tuple[int, ...]:
        return tuple(count * (1 + wraps) for count, wraps in zip(self.cells, self.periodic, strict=True))

    @property
    def size(self) -> int:
        return math.prod(self.tiled)

    @property
    def overhang(self) -> tuple[int, ...]:
        """Per axis, how many cells past its own a word is pooled from."""
        return tuple(sum(shift for own, shift in self.shifts if own == axis) for axis in range(len(self.cells)))

    def strides(self, shape: tuple[int, ...]) -> list[int]:
        """How far each pass reaches, when an array of that shape is taken as one row."""
        return [shift * math.prod(shape[axis + 1 :]) for axis, shift in self.shifts]


class Windows(NamedTuple):
    entries: Array
    """Shape (modes, cells)."""
    idle: Array
    """Shape (passes, words per cell): the lanes that each pass leaves alone."""


def in_lane(code: int, lane: int) -> int:
    """The word that holds a two-bit code in one lane."""
    return code << 2 * lane


def is_doomed(entries: Array) -> Array:
    return entries & LANE_BITS == 2 * DOOMED_LANE


def build(boxes: Boxes, grid: Grid, placement: Placement) -> tuple[Layout, Windows]:
    """Where there are too many shapes, some are widened, which is sound for both fixed points."""
    layout = Layout(grid.cells, grid.periodic)
    extents = np.flatnonzero(placement.collect(_occurring(boxes, grid.size)))
    exact = widths = np.stack(np.unravel_index(extents, grid.cells), axis=-1) + 1
    while len(np.unique(widths, axis=0)) > LANES * min(MOST_WORDS, MOST_POOLED // layout.size):
        widths = _coarsened(widths)
    shapes, numbers = np.unique(widths, axis=0, return_inverse=True)
    shape_of = np.zeros(grid.size, np.uint8)
    shape_of[extents] = numbers.ravel()
    entries = _entries(layout, boxes, shape_of, None if widths is exact else shapes.astype(np.int32))
    passes = {(axis, *step): takers for axis, column in enumerate(shapes.T) for step, takers in _steps(column).items()}
    idle = np.full((len(passes), -(-len(shapes) // LANES)), 2**32 - 1, np.uint32)
    for row, takers in zip(idle, passes.values(), strict=True):
        for shape in np.flatnonzero(takers).tolist():
            row[shape // LANES] ^= in_lane(0b11, shape % LANES)
    return layout._replace(shifts=tuple((axis, shift) for axis, _, shift in passes)), Windows(entries, idle)


@functools.partial(jax.jit, static_argnums=1)
def _occurring(boxes: Boxes, cells: int) -> jax.Array:
    """Per extent, whether a box has it. A mode at a time, since XLA keeps a scatter's indices in memory."""

    def mark(found: Array, of_mode: Boxes) -> tuple[Array, None]:
        return found.at[_extent(of_mode)].set(True, mode="promise_in_bounds", wrap_negative_indices=False), None

    return jax.lax.scan(mark, jnp.zeros(cells, bool), boxes)[0]


def _extent(boxes: Boxes) -> jax.Array:
    return jnp.where(boxes.fate < DOOMED, boxes.extent, 0)


@functools.partial(jax.jit, static_argnums=0)
def _entries(layout: Layout, boxes: Boxes, shape_of: Array, widened: Array | None) -> jax.Array:
    shape = gather(shape_of, _extent(boxes)).astype(jnp.int32)
    corner = boxes.corner
    if widened is not None or any(layout.periodic):
        indices, corner = jnp.unravel_index(corner, layout.cells), 0
        for axis, index in enumerate(indices):
            if widened is not None:  # A widened box is moved back to fit the grid. It still holds the exact one.
                index = jnp.minimum(index, layout.tiled[axis] - widened[shape, axis])
            corner = corner * layout.tiled[axis] + index.astype(jnp.int32)
    has_box = boxes.fate < DOOMED
    word = jnp.where(has_box, shape // LANES * layout.size + corner, 0).astype(jnp.uint32)
    lane = jnp.where(has_box, shape % LANES, jnp.where(boxes.fate == DOOMED, DOOMED_LANE, UNBOUNDED_LANE))
    return word << INDEX_SHIFT | 2 * lane.astype(jnp.uint32) | (boxes.fate == SAFE)


def _steps(widths: np.ndarray) -> dict[tuple[bool, int], np.ndarray]:
    """Shifts that grow a window of one cell to each of the widths, and which widths take them.

    A window doubles while it can, and then takes the binary digits of what is left. No shift exceeds its width so far.
    """
    powers = [1 << bit for bit in range(int(widths.max()).bit_length())]
    doublings = {(True, power): widths >= 2 * power for power in powers}
    digits = {(False, power): (widths >= 2 * power) & (widths & power > 0) for power in powers}
    return {step: takers for step, takers in (doublings | digits).items() if takers.any()}


def _coarsened(widths: np.ndarray) -> np.ndarray:
    """Merge some widths of the most varied axis into the next larger ones, where that adds least."""
    levels = [np.unique(column) for column in widths.T]
    axis = int(np.argmax([len(level) for level in levels]))
    level = levels[axis]
    if len(level) > 4 * LANES * MOST_WORDS:
        level = np.unique(level[np.geomspace(1, len(level), 2 * LANES * MOST_WORDS).round().astype(int) - 1])
    for _ in range(max(len(level) // 8, 1)):
        level = np.delete(level, np.argmin(level[1:] / level[:-1]))
    return np.where(np.arange(widths.shape[1]) == axis, level[np.searchsorted(level, widths[:, axis])][:, None], widths)


def pool(layout: Layout, windows: Windows, codes: Array) -> jax.Array:
    """The words for `read`, from codes whose first axis is the cells. Further axes are carried along.

    POSSIBLY is flipped here and back in `read`, so that one AND pools both bits.
    """

    def compute() -> jax.Array:
        return passes(*laid_out(layout, codes), windows.idle).reshape(-1, *codes.shape[1:])

    return stored(compute, codes[(0,) * codes.ndim] <= CERTAINLY | POSSIBLY)


def laid_out(layout: Layout, values: Array) -> tuple[jax.Array, list[int]]:
    """Values whose first axis is the cells, as the passes see them; and how far along that axis each pass reaches."""
    rest, strides = values.shape[1:], layout.strides(layout.tiled)
    grid = values[: math.prod(layout.cells)].reshape(*layout.cells, *rest)
    tiled = jnp.tile(grid, [1 + wraps for wraps in layout.periodic] + [1] * len(rest)).reshape(layout.size, *rest)
    # A box that fits the grid reads neither this padding nor past the end of its row.
    return jnp.pad(tiled, [(0, sum(strides))] + [(0, 0)] * len(rest)), strides


def passes(padded: Array, strides: list[int], idle: Array) -> jax.Array:
    """Codes that are `laid_out`, as words with the shape (words per cell, cells without the padding, ...)."""
    pooled = (padded ^ POSSIBLY).astype(jnp.uint32) * jnp.uint32(_EVERY_LANE)
    pooled = jnp.broadcast_to(pooled, (idle.shape[1], *padded.shape))
    for stride, lanes in zip(strides, idle, strict=True):
        pooled = pooled[:, :-stride] & (pooled[:, stride:] | lanes.reshape(-1, *[1] * padded.ndim))
    return pooled | jnp.uint32(in_lane(POSSIBLY, DOOMED_LANE))


def bits_in(word: Array) -> jax.Array:
    """The code with the bits that are set in any lane."""
    certain, possible = (word & jnp.uint32(bit * _EVERY_LANE) > 0 for bit in (CERTAINLY, POSSIBLY))
    return certain * jnp.uint8(CERTAINLY) | possible * jnp.uint8(POSSIBLY)


def read(pooled: Array, entries: Array) -> jax.Array:
    """Each move's code: CERTAINLY if it is safe and all its cells have that bit, POSSIBLY if any cell has that one."""
    # A word's top bit is never set. Hiding that from XLA stops it from unpacking the entries ahead of the sweeps,
    # into tables three times the size.
    return look_up(pooled, entries | pooled[(0,) * pooled.ndim] >> 31)


def look_up(pooled: Array, entries: Array) -> jax.Array:
    """`read`, for entries that are not the same in every sweep."""
    words = gather(pooled, entries >> INDEX_SHIFT)
    entries = entries.reshape(*entries.shape, *[1] * (pooled.ndim - 1))
    lane = words >> (entries & LANE_BITS)
    code = lane ^ POSSIBLY
    allowed = entries & SAFE_BIT | POSSIBLY  # SAFE_BIT is CERTAINLY. This mask drops the lanes above too.
    return (code & allowed).astype(jnp.uint8)
