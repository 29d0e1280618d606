"""The check of the paper's Theorem 1 along each cell's pattern, with Δ (Definition 3) composed in time order."""

import jax
import jax.numpy as jnp

from jaxsl.arrays import Array
from jaxsl.recursions.budgets import cell_of


def next_ball(
    successors: Array, growth: Array, error: Array, radius: Array, mode: Array, cell: Array, distance: Array
) -> tuple[Array, Array]:
    """The next cell, and Δ + ε there. `error` may have one column for all cells."""
    mode = mode.astype(jnp.int32)
    squared = growth[mode] * distance**2 + error[mode, jnp.minimum(cell, error.shape[1] - 1)]
    return cell_of(successors[mode, cell]), jnp.sqrt(squared) + radius


@jax.jit
def theorem_holds(
    successors: Array, patterns: Array, growth: Array, error: Array, radius: Array, in_safe: Array, in_target: Array
) -> jax.Array:
    """Whether B(next, Δ + ε) is in the safe set after every period, and in the target after the last.

    Over one period of mode a, δ² = growth[a]·μ² + error[a, cell]. `in_safe` and `in_target` are the centres' depths.
    """

    def step(carry: tuple[Array, Array, Array], mode: Array) -> tuple[tuple[Array, Array, Array], None]:
        cell, distance, holds = carry
        cell, distance = next_ball(successors, growth, error, radius, mode, cell, distance)
        return (cell, distance, holds & (distance <= in_safe[cell])), None

    cells = successors.shape[1]
    start = (jnp.arange(cells, dtype=jnp.int32), jnp.full(cells, radius), jnp.ones(cells, bool))
    (cell, distance, holds), _ = jax.lax.scan(step, start, patterns)
    return holds & (distance <= in_target[cell])
