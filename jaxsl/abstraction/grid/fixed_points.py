"""The fixed points of `stay` and `eventually`.

A mode is good when every cell that its box meets is won, and hopeful when some such cell may be. The pessimistic and
the optimistic fixed point are two bits of one byte per cell, so one gather serves both.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.abstraction.grid.cells import CERTAINLY, POSSIBLY
from jaxsl.abstraction.grid.pooling import pool, read
from jaxsl.abstraction.grid.sweeps import over_modes
from jaxsl.abstraction.grid.windows import Layout, Windows
from jaxsl.numerics.arrays import Array
from jaxsl.numerics.loops import swept

ENDLESS = np.int32(np.iinfo(np.int32).max)


class Reached(NamedTuple):
    codes: Array
    steps: Array
    """The sweep in which each cell was won, or the number of sweeps."""
    ranks: Array
    """What `best_move` gave in that sweep."""
    sweeps: Array


def best_move(code_of: Callable[[Array], Array], modes: int) -> jax.Array:
    """The rank of the best mode: 0 if all are hopeless, 1 if none is good, else modes + 1 − the lowest good mode.

    `code_of(a)` is the code of mode a's move. `a` is an index or a slice, as in `over_modes`.
    """
    return over_modes(lambda mode: rank_of(code_of(mode), mode, modes), jnp.maximum, modes)


def rank_type(modes: int) -> np.dtype:
    return np.min_scalar_type(modes + 1)


def rank_of(code: Array, mode: Array, modes: int) -> jax.Array:
    """The rank that a mode would give, or each of a slice of modes."""
    own = np.arange(modes + 1, 1, -1, dtype=rank_type(modes))[mode].reshape(-1, *[1] * (code.ndim - 1))
    return jnp.where(code & CERTAINLY > 0, own, (code >> 1).astype(own.dtype))


@functools.partial(jax.jit, static_argnums=0)
def best_moves(layout: Layout, windows: Windows, codes: Array) -> jax.Array:
    """`best_move` for each cell, towards the cells with these codes."""
    pooled = pool(layout, windows, codes)
    return best_move(lambda mode: read(pooled, windows.entries[mode]), len(windows.entries))


@functools.partial(jax.jit, static_argnums=0)
def lasting(layout: Layout, windows: Windows, first: Reached, limit: Array) -> Reached:
    """Shrinks the codes to those of the cells that stay safe for `limit` periods, or to a fixed point.

    A cell's `steps` and `ranks` are those of the last sweep in which it was still won.
    """

    def sweep(old: Reached) -> tuple[Reached, Array]:
        ranks, sweeps = best_moves(layout, windows, old.codes), old.sweeps + 1
        codes = old.codes & code_of_rank(ranks)
        won = codes & CERTAINLY > 0
        new = Reached(codes, jnp.where(won, sweeps, old.steps), jnp.where(won, ranks, old.ranks), sweeps)
        return new, jnp.max(codes ^ old.codes) > 0

    return swept(sweep, first, lambda so_far: so_far.sweeps < limit)


def mode_of(ranks: np.ndarray, modes: int) -> np.ndarray:
    """The good mode that a rank names, or 0 if it names none."""
    return np.where(ranks > 1, modes + 1 - ranks, 0)


def code_of_rank(ranks: Array) -> Array:
    return (ranks > 1) * np.uint8(CERTAINLY) | (ranks > 0) * np.uint8(POSSIBLY)


def good_moves(pooled: Array, windows: Windows, codes: Array) -> jax.Array:
    """Per mode and cell, whether the cell is won and the mode keeps it so."""
    return read(pooled, windows.entries) & codes[None] & CERTAINLY > 0


def grown(old: Reached, code: Array, ranks: Array, safe: Array) -> Reached:
    """After a sweep in which the cells' best moves have this code and these ranks."""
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
def eventually(layout: Layout, windows: Windows, safe: Array, target: Array | Reached, limit: Array) -> Reached:
    def moves(codes: Array) -> tuple[Array, Array]:
        ranks = best_moves(layout, windows, codes)
        return code_of_rank(ranks), ranks

    return least_fixed_point(moves, safe, target, limit)


@functools.partial(jax.jit, static_argnums=0)
def stay(
    layout: Layout, windows: Windows, safe: Array, limit: Array = ENDLESS, kept: Array = None
) -> tuple[Array, Array, Array]:
    """The greatest fixed point within `safe`: the codes, the good modes of the won cells, and the number of sweeps.

    If that number is the `limit`, the codes may be no fixed point yet: go on from them. The bits of the codes `kept`
    need no move. If they are given, the good modes are not.
    """

    def sweep(carry: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        old, sweeps = carry
        pooled = pool(layout, windows, old)
        code = over_modes(lambda mode: read(pooled, windows.entries[mode]), jnp.bitwise_or, len(windows.entries))
        codes = old & (code if kept is None else code | kept)
        return (codes, sweeps + 1), jnp.max(codes ^ old) > 0

    codes, sweeps = swept(sweep, (safe, jnp.int32(0)), lambda carry: carry[1] < limit)
    return codes, good_moves(pool(layout, windows, codes), windows, codes) if kept is None else None, sweeps
