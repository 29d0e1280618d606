"""The paper's value function (Definition 1): v_j(x) = min over admissible a of v_{j−1}(next_a(x))."""

import functools

import chex
import jax
import jax.numpy as jnp

from jaxsl.arrays import Array
from jaxsl.recursions.sweeps import backups, over_modes, smaller, value_after


@functools.partial(jax.jit, static_argnames=("steps", "keep"))
def values(successors: Array, cost: Array, steps: int, *, keep: bool = True) -> tuple[Array, Array]:
    """v_k, and v_0 ... v_{k−1} stacked."""
    chex.assert_type(successors, jnp.int32)
    chex.assert_shape(cost, successors.shape[1:])  # The gathers are unchecked.

    def backup(previous: jax.Array) -> jax.Array:
        return over_modes(lambda mode: value_after(previous, successors[mode]), smaller, len(successors))

    return backups(backup, cost, steps, keep=keep)
