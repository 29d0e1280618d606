"""The check of the paper's Theorem 1 along each cell's pattern, with Δ (Definition 3) composed in time order.

Theorem 1 speaks of sampling instants, and takes for granted that the constants hold wherever the paths go. So a cell
must also pass the sharper tube of the default method, along the same pattern. That tube carries the proof: of safety
between samples, of obstacles, and of where the constants hold. This check only takes cells away.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.abstraction.grid.balls import narrow_down
from jaxsl.abstraction.grid.budgets import cell_of
from jaxsl.abstraction.grid.chunks import over_centers
from jaxsl.model.grid import Grid
from jaxsl.model.problem import Problem
from jaxsl.numerics.arrays import Array
from jaxsl.numerics.norm import Norm
from jaxsl.numerics.placement import Placement
from jaxsl.proofs.horizon import depth_in_target
from jaxsl.reach import geometry, shapes


def passing(
    problem: Problem,
    grid: Grid,
    norm: Norm,
    placement: Placement,
    delta: tuple[np.ndarray, np.ndarray],
    successors: Array,
    modes: np.ndarray,
) -> np.ndarray:
    """Which cells' patterns pass Theorem 1, if δ² = growth[mode]·μ² + error[mode, cell] for (growth, error) = delta."""
    arena = shapes.arena_of(problem, norm)
    in_safe = over_centers(grid, placement, lambda lo, hi: narrow_down(geometry.clearance(arena, lo, hi)))
    in_target = over_centers(grid, placement, functools.partial(depth_in_target, problem, norm, 0.0))
    radius = norm.of_box(grid.half_widths)
    holds = theorem_holds(successors, placement.split(modes, 0), *delta, radius, in_safe, in_target)
    return placement.collect(holds, grid.size)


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
