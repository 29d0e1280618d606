"""The guaranteed game, on codes of shape (pursuer's cells, evader's cells).

The players' dynamics are separate, so a backup is one pass over each player's own table, and every gather moves a
whole row. Nothing the size of both players' modes times the cells is ever built.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsl.arrays import Array
from jaxsl.grid.cells import CERTAINLY, POSSIBLY
from jaxsl.grid.windows import SAFE_BIT, Layout, Windows, is_doomed
from jaxsl.recursions.feedback import Reached, best_move, code_of_rank, least_fixed_point
from jaxsl.recursions.pooling import pool, read
from jaxsl.recursions.sweeps import over_modes


class Side(NamedTuple):
    windows: Windows
    safe: Array
    """The codes of the player's own cells."""


@functools.partial(jax.jit, static_argnames=("layouts", "sees_move"))
def capture(
    layouts: tuple[Layout, Layout],
    pursuer: Side,
    evader: Side,
    captured: Array | Reached,
    limit: Array,
    *,
    sees_move: bool,
) -> Reached:
    """The cells from which capture is certain, or possible. With `sees_move`, ranks have a row per evader's mode.

    For a certain win the evader may make any move that is not DOOMED, and must have one that is certainly legal. To
    rule a win out, it may use only those.
    """
    entries = evader.windows.entries
    legal = read(pool(layouts[1], evader.windows, evader.safe), entries) & CERTAINLY > 0
    ignored = is_doomed(entries) * jnp.uint8(CERTAINLY) | ~legal * jnp.uint8(POSSIBLY)
    can_move = legal.any(0) * jnp.uint8(CERTAINLY) | POSSIBLY
    never_there = (evader.safe & POSSIBLY == 0) * jnp.uint8(CERTAINLY)

    def pursue(codes: Array) -> jax.Array:
        pooled = pool(layouts[0], pursuer.windows, codes)
        return best_move(lambda a: read(pooled, pursuer.windows.entries[a]), len(pursuer.windows.entries))

    def moves(codes: Array) -> tuple[Array, Array]:
        pooled = pool(layouts[1], evader.windows, codes.T | never_there[:, None])

        def evade(b: Array) -> jax.Array:
            return read(pooled, entries[b] | SAFE_BIT) | ignored[b][..., None]

        if sees_move:
            # The reply must suit every cell that the evader may reach, so each of its modes gets its own pass.
            ranks = jax.lax.map(lambda b: pursue(evade(b).T & pursuer.safe[:, None]), jnp.arange(len(entries)))
            replies = code_of_rank(ranks) | ignored[:, None]
            return over_modes(lambda b: replies[b], jnp.bitwise_and, len(entries)) & can_move[None], ranks
        ranks = pursue(over_modes(evade, jnp.bitwise_and, len(entries)).T)
        return code_of_rank(ranks) & can_move[None], ranks

    return least_fixed_point(moves, pursuer.safe[:, None] & evader.safe[None], captured, limit)
