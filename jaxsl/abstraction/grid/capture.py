"""The least fixed point of a pursuit game, on codes of shape (pursuer's cells, evader's cells).

The players' dynamics are separate, so a backup is one pass over each player's own table, and every gather moves a
whole row. Nothing the size of both players' modes times the cells is ever built.

On several devices the columns are split. A pass then needs nothing from another device, and between the passes the
devices exchange blocks to transpose the codes. Only the players' own tables, which are small, are on every device.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec

from jaxsl.abstraction.grid.fixed_points import Reached, best_rank, least_fixed_point
from jaxsl.abstraction.grid.sweeps import over_modes
from jaxsl.abstraction.grid.windows import SAFE_BIT, Layout, Windows, is_doomed, pool, read
from jaxsl.abstraction.interface import CERTAINLY, POSSIBLY, code_of_rank
from jaxsl.numerics.arrays import Array


class Side(NamedTuple):
    windows: Windows
    safe: Array
    """The codes of the player's own cells."""


class Rule(NamedTuple):
    """What becomes of an evader that is stuck. All are codes, per cell of the evader."""

    stands: Array
    """Whether a win may be claimed with the evader in the cell."""
    refuge: Array
    """CERTAINLY where an evader that refutes the claim may go."""
    forfeits: Array
    """CERTAINLY where the pursuer wins even if the evader has no legal move."""


@functools.partial(jax.jit, static_argnames=("layouts", "sees_move", "mesh"))
def capture(
    layouts: tuple[Layout, Layout],
    pursuer: Side,
    evader: Side,
    rule: Rule,
    ended: Array | Reached,
    limit: Array,
    *,
    sees_move: bool,
    mesh: Mesh,
) -> Reached:
    """The cells from which a win is certain, or possible. With `sees_move`, ranks have a row per evader's mode.

    For a certain win the evader may make any move that is not certainly illegal. Unless it forfeits, it must have one
    that is certainly legal. To rule a win out, it may use only those that certainly lead into its refuge. Each
    player's cells must be padded to a multiple of the devices.
    """
    entries = evader.windows.entries
    legal = read(pool(layouts[1], evader.windows, rule.refuge), entries) & CERTAINLY > 0
    illegal = is_doomed(entries) | (evader.safe & POSSIBLY == 0)
    ignored = illegal * jnp.uint8(CERTAINLY) | ~legal * jnp.uint8(POSSIBLY)
    counts = legal.any(0) * jnp.uint8(CERTAINLY) | rule.forfeits | POSSIBLY
    backup = functools.partial(_backup, layouts, sees_move, mesh)
    if mesh.size > 1:
        whole, columns, ranks = (PartitionSpec(*[None] * n, *mesh.axis_names[:n]) for n in range(3))
        given = whole, whole, whole, columns
        backup = jax.shard_map(backup, mesh=mesh, in_specs=given, out_specs=(columns, ranks), check_vma=False)

    def moves(codes: Array) -> tuple[Array, Array]:
        code, ranks = backup(pursuer, evader, ignored, codes)
        return code & counts[None], ranks

    return least_fixed_point(moves, pursuer.safe[:, None] & rule.stands[None], ended, limit)


def _backup(
    layouts: tuple[Layout, Layout],
    sees_move: bool,
    mesh: Mesh,
    pursuer: Side,
    evader: Side,
    ignored: Array,
    codes: Array,
) -> tuple[Array, Array]:
    """One period, on one device's columns. `ignored` has, per move of the evader, the bits that it cannot spoil."""
    entries = evader.windows.entries
    never_there = (evader.safe & POSSIBLY == 0) * jnp.uint8(CERTAINLY)

    def transposed(block: Array) -> Array:
        return (block if mesh.size == 1 else jax.lax.all_to_all(block, mesh.axis_names, 0, 1, tiled=True)).T

    def evade(b: Array) -> jax.Array:
        return read(fled, entries[b] | SAFE_BIT) | ignored[b][..., None]

    def pursue(evaded: Array) -> jax.Array:
        """Even against a move that is ignored, the pursuer must end safe."""
        pooled = pool(layouts[0], pursuer.windows, transposed(evaded) & pursuer.safe[:, None])
        return best_rank(lambda a: read(pooled, pursuer.windows.entries[a]), len(pursuer.windows.entries))

    fled = pool(layouts[1], evader.windows, transposed(codes) | never_there[:, None])
    if sees_move:
        # The reply must suit every cell that the evader may reach, so each of its modes gets its own pass.
        ranks = jax.lax.map(lambda b: pursue(evade(b)), jnp.arange(len(entries)))
        return code_of_rank(over_modes(lambda b: ranks[b], jnp.minimum, len(entries))), ranks
    ranks = pursue(over_modes(evade, jnp.bitwise_and, len(entries)))
    return code_of_rank(ranks), ranks[None]
