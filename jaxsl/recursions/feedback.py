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

from jaxsl.arrays import Array
from jaxsl.grid.cells import CERTAINLY, POSSIBLY
from jaxsl.grid.windows import Layout, Windows
from jaxsl.recursions.pooling import pool, read
from jaxsl.recursions.sweeps import over_modes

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
    ranks = np.arange(modes + 1, 1, -1, dtype=np.min_scalar_type(modes + 1))

    def rank(mode: Array) -> jax.Array:
        code = code_of(mode)
        own = ranks[mode].reshape(-1, *[1] * (code.ndim - 1))
        return jnp.where(code & CERTAINLY > 0, own, (code >> 1).astype(ranks.dtype))

    return over_modes(rank, jnp.maximum, modes)


@functools.partial(jax.jit, static_argnums=0)
def best_moves(layout: Layout, windows: Windows, codes: Array) -> jax.Array:
    """`best_move` for each cell, towards the cells with these codes."""
    pooled = pool(layout, windows, codes)
    return best_move(lambda mode: read(pooled, windows.entries[mode]), len(windows.entries))


def mode_of(ranks: np.ndarray, modes: int) -> np.ndarray:
    """The good mode that a rank names, or 0 if it names none."""
    return np.where(ranks > 1, modes + 1 - ranks, 0)


def code_of_rank(ranks: Array) -> Array:
    return (ranks > 1) * np.uint8(CERTAINLY) | (ranks > 0) * np.uint8(POSSIBLY)


def least_fixed_point(
    moves: Callable[[Array], tuple[Array, Array]], safe: Array, target: Array | Reached, limit: Array
) -> Reached:
    """Grow the target within `safe`, up to sweep `limit`. `moves(codes)` gives each cell's code and its ranks.

    The ranks' last axes are the cells. In the target they are those of the last sweep: a way to stay in the won set.
    An earlier result in place of the target is taken further.
    """

    def sweep(carry: tuple[Reached, Array]) -> tuple[Reached, Array]:
        old = carry[0]
        code, ranks = moves(old.codes)
        codes, pending = old.codes | code & safe, old.codes & CERTAINLY == 0
        ranks = jnp.where(pending | (old.steps == 0), ranks, old.ranks)
        return Reached(codes, old.steps + pending, ranks, old.sweeps + 1), jnp.max(codes ^ old.codes) > 0

    first = target
    if not isinstance(first, Reached):
        ranks = jnp.zeros_like(jax.eval_shape(moves, safe)[1])
        first = Reached(safe & target, jnp.zeros_like(safe, jnp.int32), ranks, jnp.int32(0))
    return jax.lax.while_loop(lambda carry: carry[1] & (carry[0].sweeps < limit), sweep, (first, True))[0]


@functools.partial(jax.jit, static_argnums=0)
def eventually(layout: Layout, windows: Windows, safe: Array, target: Array | Reached, limit: Array) -> Reached:
    def moves(codes: Array) -> tuple[Array, Array]:
        ranks = best_moves(layout, windows, codes)
        return code_of_rank(ranks), ranks

    return least_fixed_point(moves, safe, target, limit)


@functools.partial(jax.jit, static_argnums=0)
def stay(layout: Layout, windows: Windows, safe: Array, limit: Array = ENDLESS) -> tuple[Array, Array, Array]:
    """The greatest fixed point within `safe`: the codes, the good modes of the won cells, and the number of sweeps.

    If that number is the `limit`, the codes may be no fixed point yet: go on from them.
    """

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        old, sweeps, _ = carry
        pooled = pool(layout, windows, old)
        codes = old & over_modes(lambda mode: read(pooled, windows.entries[mode]), jnp.bitwise_or, len(windows.entries))
        return codes, sweeps + 1, jnp.max(codes ^ old) > 0

    codes, sweeps, _ = jax.lax.while_loop(
        lambda carry: carry[2] & (carry[1] < limit), sweep, (safe, jnp.int32(0), True)
    )
    return codes, read(pool(layout, windows, codes), windows.entries) & codes[None] & CERTAINLY > 0, sweeps
