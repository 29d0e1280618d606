"""The paper's value function (Definition 1): v_j(x) = min over admissible a of v_{j−1}(next_a(x))."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.abstraction.grid.chunks import over_centers
from jaxsl.abstraction.grid.sweeps import backups, over_modes, smaller, value_after
from jaxsl.model.grid import Grid
from jaxsl.model.problem import Problem
from jaxsl.numerics.arrays import Array
from jaxsl.numerics.cores import NOTHING_HOISTED
from jaxsl.numerics.placement import Placement
from jaxsl.reach import geometry
from jaxsl.reach.geometry import Axes


@functools.partial(jax.jit, static_argnames=("steps", "keep"), compiler_options=NOTHING_HOISTED)
def values(successors: Array, cost: Array, steps: int, *, keep: bool = True) -> tuple[Array, Array]:
    """v_k, and v_0 ... v_{k−1} stacked."""
    import chex  # Slow to import, and feedback never needs it.

    chex.assert_type(successors, jnp.int32)
    chex.assert_shape(cost, successors.shape[1:])  # The gathers are unchecked.

    def backup(previous: jax.Array) -> jax.Array:
        return over_modes(lambda mode: value_after(previous, successors[mode]), smaller, len(successors))

    return backups(backup, cost, steps, keep=keep)


def values_of(problem: Problem, grid: Grid, placement: Placement, successors: Array) -> tuple[Array, Array]:
    """`values`, from v_0 = the Euclidean distance to the reference, the short way round periodic axes."""
    turns = geometry.space_of(problem).turns

    def cost(low: Axes, high: Axes) -> Array:
        total: Any = 0.0
        for lo, hi, reference, turn in zip(low, high, problem.reference, turns, strict=True):
            offset = (lo + hi) / 2 - reference
            total = total + (offset if turn is None else offset - turn * np.round(offset / turn)) ** 2
        return np.minimum(np.sqrt(total), 1e38)

    return values(successors, over_centers(grid, placement, cost), problem.goal.steps)
