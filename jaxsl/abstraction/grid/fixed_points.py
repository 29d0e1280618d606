"""Kernels for `pre` and the fixed points of a grid, which sweep every cell each time.

CERTAINLY and POSSIBLY are two bits of one byte per cell, so one gather serves both.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.abstraction.grid.sweeps import ENDLESS, over_modes
from jaxsl.abstraction.grid.windows import Layout, Windows, pool, read
from jaxsl.abstraction.interface import CERTAINLY, POSSIBLY, code_of_rank, rank_type
from jaxsl.numerics.arrays import Array
from jaxsl.numerics.loops import swept


class Reached(NamedTuple):
    """A `Solution` while it is being computed, on the devices."""

    codes: Array
    steps: Array
    """The sweep in which each cell was won, or the number of sweeps."""
    ranks: Array
    """What `pre` gave in that sweep."""
    sweeps: Array


def best_rank(post: Callable[[Array], Array], modes: int) -> jax.Array:
    """The largest rank over the modes. `post(a)` is the code of mode a's move, for an index or a slice a."""
    return over_modes(lambda mode: rank_of(post(mode), mode, modes), jnp.maximum, modes)


def rank_of(code: Array, mode: Array, modes: int) -> jax.Array:
    """The rank that a mode would give, or each of a slice of modes."""
    own = np.arange(modes + 1, 1, -1, dtype=rank_type(modes))[mode].reshape(-1, *[1] * (code.ndim - 1))
    return jnp.where(code & CERTAINLY > 0, own, (code >> 1).astype(own.dtype))


@functools.partial(jax.jit, static_argnums=0)
def pre(layout: Layout, windows: Windows, codes: Array) -> jax.Array:
    """The controllable predecessor, as ranks."""
    pooled = pool(layout, windows, codes)
    return best_rank(lambda mode: read(pooled, windows.entries[mode]), len(windows.entries))


@functools.partial(jax.jit, static_argnums=0)
def greatest_for_steps(layout: Layout, windows: Windows, first: Reached, limit: Array) -> Reached:
    """Shrinks the codes to those of the cells that stay safe for `limit` periods, or to a fixed point.

    A cell's `steps` and `ranks` are those of the last sweep in which it was still won.
    """

    def sweep(old: Reached) -> tuple[Reached, Array]:
        ranks, sweeps = pre(layout, windows, old.codes), old.sweeps + 1
        codes = old.codes & code_of_rank(ranks)
        won = codes & CERTAINLY > 0
        new = Reached(codes, jnp.where(won, sweeps, old.steps), jnp.where(won, ranks, old.ranks), sweeps)
        return new, jnp.max(codes ^ old.codes) > 0

    return swept(sweep, first, lambda so_far: so_far.sweeps < limit)


def good_moves(pooled: Array, windows: Windows, codes: Array) -> jax.Array:
    """Per mode and cell, whether the cell is won and the mode keeps it so."""
    return read(pooled, windows.entries) & codes[None] & CERTAINLY > 0


def grown(old: Reached, code: Array, ranks: Array, safe: Array) -> Reached:
    """The least fixed point one sweep later, given the code and the ranks of `pre`."""
    pending, sweeps = old.codes & CERTAINLY == 0, old.sweeps + 1
    ranks = jnp.where(pending | (old.steps == 0), ranks, old.ranks)
    return Reached(old.codes | code & safe, jnp.where(pending, sweeps, old.steps), ranks, sweeps)


def least_fixed_point(
    moves: Callable[[Array], tuple[Array, Array]], safe: Array, target: Array | Reached, limit: Array
) -> Reached:
    """Grow the target within `safe`, up to sweep `limit`. `moves(codes)` gives each cell's code and its ranks.

    The ranks' last axes are the cells. In the target they are those of the last sweep: a way to stay in the won set.
    An earlier result in place of the target is taken further.
    """

    def sweep(old: Reached) -> tuple[Reached, Array]:
        new = grown(old, *moves(old.codes), safe)
        return new, jnp.max(new.codes ^ old.codes) > 0

    first = target
    if not isinstance(first, Reached):
        ranks = jnp.zeros_like(jax.eval_shape(moves, safe)[1])
        first = Reached(safe & target, jnp.zeros_like(safe, jnp.int32), ranks, jnp.int32(0))
    return swept(sweep, first, lambda reached: reached.sweeps < limit)


@functools.partial(jax.jit, static_argnums=0)
def least(layout: Layout, windows: Windows, safe: Array, target: Array | Reached, limit: Array) -> Reached:
    def moves(codes: Array) -> tuple[Array, Array]:
        ranks = pre(layout, windows, codes)
        return code_of_rank(ranks), ranks

    return least_fixed_point(moves, safe, target, limit)


@functools.partial(jax.jit, static_argnums=0)
def greatest(
    layout: Layout, windows: Windows, safe: Array, limit: Array = ENDLESS, exits: Array = None
) -> tuple[Array, Array, Array]:
    """The greatest fixed point within `safe`: the codes, the good modes of the won cells, and the number of sweeps.

    If that number is the `limit`, the codes may be no fixed point yet: go on from them. The bits of the codes `exits`
    need no move. If they are given, the good modes are not.
    """

    def sweep(carry: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        old, sweeps = carry
        pooled = pool(layout, windows, old)
        code = over_modes(lambda mode: read(pooled, windows.entries[mode]), jnp.bitwise_or, len(windows.entries))
        codes = old & (code if exits is None else code | exits)
        return (codes, sweeps + 1), jnp.max(codes ^ old) > 0

    codes, sweeps = swept(sweep, (safe, jnp.int32(0)), lambda carry: carry[1] < limit)
    return codes, good_moves(pool(layout, windows, codes), windows, codes) if exits is None else None, sweeps


class Iterated(NamedTuple):
    cells: Array
    sweeps: Array


@functools.partial(jax.jit, static_argnums=0)
def against_adversary(
    layout: Layout, windows: Windows, used: Array, exits: Array, within: Array, first: Iterated, limit: Array
) -> Iterated:
    """Iterates Z ← exits ∨ (within ∧ pre Z) on Boolean sets, until that changes nothing or up to sweep `limit`.

    The table has a row for each mode and disturbance value. A cell is in pre Z if it has a mode whose box meets Z under
    every value that is `used`.
    """

    def sweep(old: Iterated) -> tuple[Iterated, Array]:
        codes = read(pool(layout, windows, old.cells * jnp.uint8(POSSIBLY)), windows.entries)
        met = (codes & POSSIBLY > 0).reshape(-1, len(used), codes.shape[-1])
        cells = exits | within & (met | ~used[None, :, None]).all(1).any(0)
        return Iterated(cells, old.sweeps + 1), (cells != old.cells).any()

    return swept(sweep, first, lambda so_far: so_far.sweeps < limit)
