"""Turns "is every cell of this box good?" into one gather, with no list of transitions.

Once per sweep, two bits per cell are pooled with AND over every shape of box that occurs. The shapes lie side by side
in the two-bit lanes of 32-bit words, so a few passes serve them all. A (cell, mode) pair is then one 32-bit entry:
the word at its box's corner, and the lane of its shape.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.arrays import Array, gather
from jaxsl.grid.boxes import DOOMED, SAFE, Boxes
from jaxsl.grid.placement import Placement
from jaxsl.model.grid import Grid

LANES = 14
"""Shapes per word. The two lanes above them are read by DOOMED and by UNBOUNDED moves."""
MOST_WORDS = 16
MOST_POOLED = 2**27
"""The words that an entry can index. The grid, with its periodic axes doubled, must be no larger."""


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


class Windows(NamedTuple):
    entries: Array
    """Shape (modes, cells): 32 times the word's index, plus twice the lane, plus 1 if the move is SAFE."""
    idle: Array
    """Shape (passes, words per cell): the lanes that each pass leaves alone."""


def build(boxes: Boxes, grid: Grid, placement: Placement) -> tuple[Layout, Windows]:
    """Where there are too many shapes, some are widened, which is sound for both fixed points."""
    layout = Layout(grid.cells, grid.periodic)
    extents = np.flatnonzero(placement.collect(_occurring(boxes.extent, grid.size)))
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
            row[shape // LANES] ^= 3 << 2 * (shape % LANES)
    return layout._replace(shifts=tuple((axis, shift) for axis, _, shift in passes)), Windows(entries, idle)


@functools.partial(jax.jit, static_argnums=1)
def _occurring(extent: Array, cells: int) -> jax.Array:
    return jnp.zeros(cells, bool).at[extent].set(True, mode="promise_in_bounds", wrap_negative_indices=False)


@functools.partial(jax.jit, static_argnums=0)
def _entries(layout: Layout, boxes: Boxes, shape_of: Array, widened: Array | None) -> jax.Array:
    shape = gather(shape_of, boxes.extent).astype(jnp.int32)
    corner = boxes.corner
    if widened is not None or any(layout.periodic):
        indices, corner = jnp.unravel_index(corner, layout.cells), 0
        for axis, index in enumerate(indices):
            if widened is not None:  # A widened box is moved back to fit the grid. It still holds the exact one.
                index = jnp.minimum(index, layout.tiled[axis] - widened[shape, axis])
            corner = corner * layout.tiled[axis] + index.astype(jnp.int32)
    place = (shape // LANES * layout.size + corner).astype(jnp.uint32) * 16 + (shape % LANES).astype(jnp.uint32)
    place = jnp.where(boxes.fate < DOOMED, place, (boxes.fate - DOOMED + LANES).astype(jnp.uint32))
    return place * 2 + (boxes.fate == SAFE)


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
