"""Walks forward from cells to read their patterns off the values and budgets."""

import functools

import jax
import jax.numpy as jnp

from jaxsl.abstraction.grid.balls import Balls
from jaxsl.abstraction.grid.budgets import affordable, cell_of
from jaxsl.abstraction.grid.sweeps import cheapest, smaller, value_after
from jaxsl.numerics.arrays import Array, gather, narrowest_int
from jaxsl.numerics.cores import ON_ONE_CORE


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
