"""The recursion on the radius that a cell can afford, and its dual, which proves failure.

    r_j(x) = max over a of min(cap, (r_{j−1}(next) − slack) / gain)
    s_j(x) = min over a of max(escape, min(valid, (s_{j−1}(next) − slack) / gain))

Every safe state within r_k(x) of x has a safe pattern into the target, and no state closer than s_k(x) has any.
The two float32 roundings of a backup are paid for by the padding of `gain`. `patterns` then walks forward from each
cell to read its modes off the budgets.
"""

import functools

import jax
import jax.numpy as jnp

from jaxsl.abstraction.grid.balls import Balls
from jaxsl.abstraction.grid.sweeps import backups, cheapest, over_modes, smaller, value_after
from jaxsl.numerics.arrays import Array, gather, narrowest_int
from jaxsl.numerics.cores import NOTHING_HOISTED, ON_ONE_CORE


def cell_of(successor: Array) -> Array:
    """The cell that an entry of `Balls.next` names, admissible or not."""
    return successor ^ (successor >> 31)


def affordable(previous: Array, successor: Array, gain: Array, slack: Array, ceiling: Array) -> jax.Array:
    """The radius now that leads to one within `previous` at the successor."""
    return jnp.minimum(ceiling, (gather(previous, cell_of(successor)) - slack) / gain)


@functools.partial(jax.jit, static_argnames=("steps", "dual", "keep"), compiler_options=NOTHING_HOISTED)
def budgets(balls: Balls, first: Array, steps: int, *, dual: bool = False, keep: bool = True) -> tuple[Array, Array]:
    """r_k from r_0, or s_k from s_0, and the earlier ones stacked."""
    import chex  # Slow to import, and feedback never needs it.

    chex.assert_equal_shape(jax.tree.leaves(balls._replace(gain=None, valid=None)))
    chex.assert_shape(jax.tree.leaves([balls.gain, balls.valid]), (len(balls.next), {1, balls.next.shape[1]}))
    chex.assert_shape(first, balls.next.shape[1:])  # The gathers are unchecked.

    def backup(previous: jax.Array) -> jax.Array:
        def option(a: Array) -> jax.Array:
            ceiling = balls.valid[a] if dual else balls.cap[a]
            radius = affordable(previous, balls.next[a], balls.gain[a], balls.slack[a], ceiling)
            return jnp.maximum(balls.escape[a], radius) if dual else radius

        return over_modes(option, jnp.minimum if dual else jnp.maximum, len(balls.next))

    return backups(backup, first, steps, keep=keep)


@functools.partial(jax.jit, static_argnames="by_value", compiler_options=ON_ONE_CORE)
def patterns(
    balls: Balls,
    values: Array,
    budgets: Array,
    cells: Array,
    radius: Array,
    running: Array = None,
    *,
    by_value: bool = False,
) -> tuple[Array, Array]:
    """The modes, of shape (steps, cells), and whether each cell's pattern is certified from `radius`.

    Each step takes the mode of lowest value among those whose budget covers the tube; or, `by_value`, among all of
    them, which is the paper's PROC_k. Ties go to the lowest mode. A `running` cost is added to each mode's value.
    """
    modes = len(balls.next)

    def step(carry: tuple[Array, Array, Array], level: tuple[Array, Array]) -> tuple[tuple[Array, Array, Array], Array]:
        (cell, radius, certified), (value, budget) = carry, level

        def row(mode: Array) -> list[jax.Array]:
            tables = (balls.next, balls.gain, balls.slack, balls.cap)
            return [gather(table, (mode, cell if table.shape[1] > 1 else 0)) for table in tables]

        def cost(mode: Array) -> jax.Array:
            entry = row(jnp.full_like(cell, mode))
            ahead = value_after(value, entry[0])
            ahead = ahead if running is None else ahead + gather(running, (jnp.full_like(cell, mode), cell))
            return ahead if by_value else jnp.where(radius <= affordable(budget, *entry), smaller(ahead, 3e38), jnp.inf)

        lowest, mode = cheapest(cost, modes, narrowest_int(modes))
        successor, gain, slack, cap = row(mode.astype(jnp.int32))
        certified &= (lowest < jnp.inf) & (radius <= affordable(budget, successor, gain, slack, cap))
        # The budget bounds the new radius too, so rounding this one up cannot lose a pattern half way.
        cell = cell_of(successor)
        return (cell, smaller(gain * radius + slack, gather(budget, cell)), certified), mode

    start = (cells, jnp.full(cells.shape, radius), jnp.ones(cells.shape, bool))
    (_, _, certified), chosen = jax.lax.scan(step, start, (values, budgets), reverse=True)
    return chosen[::-1], certified
