"""The recursion on the radius that a cell can afford, and its dual, which proves failure.

    r_j(x) = max over a of min(cap, (r_{j−1}(next) − slack) / gain)
    s_j(x) = min over a of max(escape, min(valid, (s_{j−1}(next) − slack) / gain))

Every safe state within r_k(x) of x has a safe pattern into the target, and no state closer than s_k(x) has any.
The two float32 roundings of a backup are paid for by the padding of `gain`.
"""

import functools

import jax
import jax.numpy as jnp

from jaxsl.abstraction.grid.balls import Balls
from jaxsl.abstraction.grid.sweeps import backups, over_modes
from jaxsl.numerics.arrays import Array, gather
from jaxsl.numerics.cores import NOTHING_HOISTED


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
