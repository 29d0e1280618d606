"""A back end for a grid's fixed points, which sweeps only the blocks of cells where something can change.

Blocks are numbered in row-major order, and any size gives the same proof. The last one along an axis is moved back to
fit the grid, so it may overlap the one before. A cell and its pooled words are owned by the first block that holds it.

A sweep first pools again the blocks whose patch has changed. It then visits the blocks that read a changed word, and
have a cell that could still gain or lose the changed bit. Every other cell would get the code that it has. So after
each sweep the codes are those of the plain one, and so are the steps and the ranks of the cells that are won.

What has changed is kept per block as a code: its CERTAINLY and POSSIBLY bits. Blocks go in rising order, so where two
overlap, the owner makes each change and tells its readers, and the other writes the same values again.

The two bits are tracked apart. That needs codes in which CERTAINLY implies POSSIBLY, or codes with one bit alone.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.abstraction.grid.fixed_points import Reached, good_moves, grown, rank_of
from jaxsl.abstraction.grid.sweeps import ENDLESS
from jaxsl.abstraction.grid.windows import (
    DOOMED_LANE,
    INDEX_SHIFT,
    LANE_BITS,
    Layout,
    Windows,
    bits_in,
    look_up,
    passes,
)
from jaxsl.abstraction.interface import CERTAINLY, POSSIBLY, code_of_rank
from jaxsl.numerics.arrays import Array, gather
from jaxsl.numerics.cores import ON_ONE_CORE
from jaxsl.numerics.loops import stored

_LEAST_MOVES, _LEAST_CELLS = 2000, 64
"""Per block, so that the work on it outweighs the cost of starting that work."""
_MOST_BLOCKS = 10_000
"""`Readers` grow with their square."""
_MOST_OVERHANG = 5
"""A patch is at most this many times its block, or somewhat more if there are many modes to share its cost."""
_LEAST_ROW = 16
"""Along the last axis, on which cells lie next to each other in memory. A row of under three such parts is not cut."""
_BOTH = np.uint8(CERTAINLY | POSSIBLY)

Update = Callable[[Callable[[Array], Array], tuple[Array, ...], Array, Array], tuple[tuple[Array, ...], Array]]
"""Gives a block's new columns, and per cell the bits of its successors' codes that still matter to it.

It takes `cut`, which takes the block out of an array; its columns; their ranks under `pre`; and the sweeps so far.
"""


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


class _Front(NamedTuple):
    columns: tuple[Array, ...]
    """In the shape of the grid. The codes come first."""
    words: Array
    stale: Array
    """Per block, the bits that have changed in its patch since it was pooled."""
    awaited: Array
    """Per block, the bits that still matter to it."""
    sweeps: Array
    visits: Array


@functools.partial(jax.jit, static_argnums=0, compiler_options=ON_ONE_CORE)
def least(
    blocking: Blocking, windows: Windows, readers: Readers, safe: Array, start: Reached, limit: Array, visits: Array
) -> tuple[Reached, Array]:
    """As `fixed_points.least`, and whether that is the fixed point. It also stops after about so many `visits`."""

    def update(cut: Callable, columns: tuple[Array, ...], ranks: Array, sweeps: Array) -> tuple[tuple, Array]:
        own = cut(safe.reshape(blocking.layout.cells))
        new = grown(Reached._make((*columns, sweeps)), code_of_rank(ranks), ranks, own)
        return new[:3], jnp.where(new.steps == 0, _BOTH, own & ~new.codes)

    front = _sweep(blocking, windows, readers, update, start[:3], start.sweeps, limit, visits)
    codes, steps, ranks = (column.ravel() for column in front.columns)
    return Reached(
        codes, jnp.where(codes & CERTAINLY > 0, steps, front.sweeps), ranks, front.sweeps
    ), ~front.stale.any()


@functools.partial(jax.jit, static_argnums=0, compiler_options=ON_ONE_CORE)
def greatest(
    blocking: Blocking, windows: Windows, readers: Readers, safe: Array, visits: Array, exits: Array = None
) -> tuple[Array, Array, Array, Array]:
    """As `fixed_points.greatest`, and whether that is the fixed point. Only then do the good modes mean anything."""

    def update(cut: Callable, columns: tuple[Array, ...], ranks: Array, _: Array) -> tuple[tuple, Array]:
        anyway = np.uint8(0) if exits is None else cut(exits.reshape(blocking.layout.cells))
        codes = columns[0] & (code_of_rank(ranks) | anyway)
        return (codes,), codes & ~anyway

    front = _sweep(blocking, windows, readers, update, (safe,), np.int32(0), ENDLESS, visits)
    codes = front.columns[0].ravel()
    good = good_moves(front.words.ravel(), windows, codes) if exits is None else None
    return codes, good, front.sweeps, ~front.stale.any()


def _sweep(
    blocking: Blocking,
    windows: Windows,
    readers: Readers,
    update: Update,
    columns: tuple[Array, ...],
    first: Array,
    limit: Array,
    visits: Array,
) -> _Front:
    """Goes on from sweep `first`. That one pools and visits every block."""
    layout, sides = blocking.layout, blocking.sides
    entries = windows.entries.reshape(-1, *layout.cells)
    origins = np.stack(np.meshgrid(*map(blocking.starts, range(len(sides))), indexing="ij"), -1).reshape(-1, len(sides))

    def pool(block: Array, carry: tuple[Array, Array], codes: Array) -> tuple[Array, Array]:
        words, dirty = carry
        origin = _row(origins, block)

        def compute() -> tuple[Array, Array]:
            new = _pooled(blocking, windows, codes, origin)
            return new, bits_in(_any_bits(new ^ _cut(words, origin, sides)))

        new, changed = stored(compute, block >= 0)
        return _paste(words, new, origin), dirty | _row(readers.of_words, block) * changed

    def visit(block: Array, front: _Front) -> _Front:
        origin, always = _row(origins, block), block >= 0
        cut = functools.partial(_cut, origin=origin, sides=sides)
        own = cut(entries)

        def rank() -> jax.Array:
            codes = look_up(front.words.ravel(), own.reshape(len(own), -1))
            return rank_of(codes, slice(None), len(own))

        ranks = stored(rank, always)

        def compute() -> tuple[tuple[Array, ...], Array]:
            old = tuple(map(cut, front.columns))
            new, awaited = update(cut, old, _best(ranks).reshape(sides), front.sweeps)
            return new, _any_bits(new[0] ^ old[0] | awaited << 2)

        new, bits = stored(compute, always)
        changed, awaited = bits & _BOTH, bits >> 2
        return front._replace(
            columns=tuple(_paste(whole, part, origin) for whole, part in zip(front.columns, new, strict=True)),
            stale=front.stale | _row(readers.of_cells, block) * changed,
            awaited=_paste(front.awaited, awaited[None], block[None]),
            visits=front.visits + 1,
        )

    def sweep(front: _Front) -> _Front:
        dirty = jnp.full(blocking.size, (front.sweeps == first) * _BOTH)
        words, dirty = _for_each(front.stale, functools.partial(pool, codes=front.columns[0]), (front.words, dirty))
        front = _for_each(dirty & front.awaited, visit, front._replace(words=words, stale=jnp.zeros_like(dirty)))
        return front._replace(sweeps=front.sweeps + 1)

    words, every = jnp.zeros((windows.idle.shape[1], *layout.tiled), np.uint32), jnp.full(blocking.size, _BOTH)
    front = _Front(tuple(column.reshape(layout.cells) for column in columns), words, every, every, first, np.int32(0))
    return jax.lax.while_loop(lambda f: f.stale.any() & (f.sweeps < limit) & (f.visits < visits), sweep, front)


def _pooled(blocking: Blocking, windows: Windows, codes: Array, origin: Array) -> jax.Array:
    """A block's words. Each pass takes the patch as one row, and the words that this spoils are not the block's."""
    patch, strides = blocking.patch, blocking.layout.strides(blocking.patch)
    steps = np.unravel_index(np.arange(math.prod(patch) + sum(strides)) % math.prod(patch), patch)
    cells: Array = np.int32(0)
    for start, step, count in zip(origin, steps, blocking.layout.cells, strict=True):
        index = start + (step % count).astype(np.int32)
        cells = cells * count + jnp.where(index < count, index, index - count)
    words = passes(gather(codes.ravel(), cells), strides, windows.idle).reshape(-1, *patch)
    return words[(slice(None), *map(slice, blocking.sides))]


def _for_each(marked: Array, step: Callable[[Array, Any], Any], carry: Any) -> Any:
    """`step(block, carry)` for the marked blocks, in rising order."""
    blocks = jax.lax.sort(jnp.where(marked > 0, np.arange(len(marked), dtype=np.int32), len(marked)), is_stable=False)
    count = jnp.sum(marked > 0, dtype=np.int32)
    return jax.lax.fori_loop(np.int32(0), count, lambda place, carry: step(_row(blocks, place), carry), carry)


def _best(ranks: Array) -> Array:
    """The maximum of the rows. XLA fuses this, and would hand a reduction to a library."""
    while len(ranks) > 1:
        half = (len(ranks) + 1) // 2
        ranks = jnp.maximum(ranks[:half], ranks[-half:])
    return ranks[0]


def _any_bits(values: Array) -> jax.Array:
    return jax.lax.reduce_or(values, tuple(range(values.ndim)))


def _row(table: Array, index: Array) -> jax.Array:
    return jax.lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)


def _cut(whole: Array, origin: Array, sides: tuple[int, ...]) -> jax.Array:
    """A block, from an array whose last axes are the grid's."""
    leading = whole.shape[: -len(sides)]
    corner = [*np.zeros(len(leading), np.int32), *origin]
    return jax.lax.dynamic_slice(whole, corner, leading + sides, allow_negative_indices=False)


def _paste(whole: Array, part: Array, origin: Array) -> jax.Array:
    corner = [*np.zeros(whole.ndim - len(origin), np.int32), *origin]
    return jax.lax.dynamic_update_slice(whole, part, corner, allow_negative_indices=False)
