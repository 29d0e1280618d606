"""Cuts a grid into blocks of cells, and finds which blocks read which. Any size of block gives the same proof.

Blocks are numbered in row-major order. The last one along an axis is moved back to fit the grid, so it may overlap the
one before. A cell, and the pooled words at that cell, are owned by the first block that holds them.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.abstraction.grid.windows import DOOMED_LANE, INDEX_SHIFT, LANE_BITS, Layout, Windows
from jaxsl.numerics.arrays import Array, gather
from jaxsl.numerics.cores import ON_ONE_CORE

_LEAST_MOVES, _LEAST_CELLS = 2000, 64
"""Per block, so that the work on it outweighs the cost of starting that work."""
_MOST_BLOCKS = 10_000
"""`Readers` grow with their square."""
_MOST_OVERHANG = 5
"""A patch is at most this many times its block, or somewhat more if there are many modes to share its cost."""
_LEAST_ROW = 16
"""Along the last axis, on which cells lie next to each other in memory. A row of under three such parts is not cut."""


class Blocking(NamedTuple):
    layout: Layout
    sides: tuple[int, ...]
    """A block's cells per axis."""

    @staticmethod
    def of(layout: Layout, modes: int) -> "Blocking":
        """Small blocks, in about the proportions of the widest box."""
        cells, wanted = np.array(layout.cells), np.add(layout.overhang, 1)
        row = layout.cells[-1] if layout.cells[-1] < 3 * _LEAST_ROW else _LEAST_ROW
        blocking = Blocking(layout, (*[1] * (len(cells) - 1), row))
        while blocking.size > 1 and (
            (own := math.prod(blocking.sides)) < max(_LEAST_MOVES / modes, _LEAST_CELLS)
            or math.prod(blocking.patch) > (_MOST_OVERHANG + modes / 16) * own
            or blocking.size > _MOST_BLOCKS
        ):
            sides = np.array(blocking.sides)
            sides[-1 - np.argmin(np.where(sides < cells, sides / wanted, np.inf)[::-1])] *= 2
            blocking = Blocking(layout, tuple(np.minimum(sides, cells).tolist()))
        return Blocking(layout, tuple((-(-cells // blocking.counts)).tolist()))

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(-(-count // side) for count, side in zip(self.layout.cells, self.sides, strict=True))

    @property
    def size(self) -> int:
        return math.prod(self.counts)

    @property
    def patch(self) -> tuple[int, ...]:
        """Per axis, the cells from which a block's words are pooled. They begin with its own, and wrap at the end."""
        return tuple(side + more for side, more in zip(self.sides, self.layout.overhang, strict=True))

    def starts(self, axis: int) -> np.ndarray:
        """Where the blocks begin along an axis."""
        count, side = self.layout.cells[axis], self.sides[axis]
        return np.minimum(np.arange(0, count, side, dtype=np.int32), count - side)


class Readers(NamedTuple):
    """Shape (blocks, blocks). Row b says which blocks depend on what b owns."""

    of_cells: Array
    """Those whose patch holds one of its cells."""
    of_words: Array
    """Those that own a cell with a move which reads one of its words."""


def readers(blocking: Blocking, windows: Windows) -> Readers:
    layout, of_cells, owners = blocking.layout, np.ones((1, 1), bool), np.zeros((), np.int16)
    for axis, (count, side, blocks) in enumerate(zip(layout.cells, blocking.sides, blocking.counts, strict=True)):
        held = (blocking.starts(axis)[:, None] + np.arange(blocking.patch[axis])) % count
        along = np.zeros((blocks, blocks), bool)
        along[held // side, np.arange(blocks)[:, None]] = True
        of_cells = np.kron(of_cells, along)
        owners = np.add.outer(owners * blocks, np.arange(layout.tiled[axis]) % count // side, dtype=np.int16)
    return Readers(jax.device_put(of_cells), _of_words(blocking, windows.entries, owners))


@functools.partial(jax.jit, static_argnums=0, compiler_options=ON_ONE_CORE)
def _of_words(blocking: Blocking, entries: Array, owners: Array) -> jax.Array:
    """`owners` are those of the words, on the tiled grid. A move without a box reads a constant lane."""
    size = blocking.size
    own = owners[tuple(map(slice, blocking.layout.cells))].ravel()

    def mark(reads: Array, of_mode: Array) -> tuple[Array, None]:
        corner = jax.lax.rem(of_mode >> INDEX_SHIFT, np.uint32(owners.size))
        read = jnp.where(of_mode & LANE_BITS < 2 * DOOMED_LANE, gather(owners.ravel(), corner), size).astype(np.int32)
        return reads.at[read * size + own].set(True, mode="promise_in_bounds", wrap_negative_indices=False), None

    return jax.lax.scan(mark, jnp.zeros((size + 1) * size, bool), entries)[0].reshape(size + 1, size)
