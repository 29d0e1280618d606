"""The paper's error bound δ (Definition 2), its composition Δ along a pattern (Definition 3), and Theorem 1's check."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.abstraction.grid.balls import narrow_down
from jaxsl.abstraction.grid.budgets import cell_of
from jaxsl.abstraction.grid.chunks import over_centers
from jaxsl.model.grid import Grid
from jaxsl.model.problem import Problem
from jaxsl.model.sets import Region
from jaxsl.numerics.arrays import Array
from jaxsl.numerics.matrices import phi
from jaxsl.numerics.norm import Norm
from jaxsl.numerics.placement import Placement
from jaxsl.proofs.horizon import depth_in_target
from jaxsl.reach import geometry, shapes
from jaxsl.reach.dynamics import Dynamics
from jaxsl.reach.lipschitz import bound


class PaperConstants(NamedTuple):
    """Bounds per mode, on the safe set and in the Euclidean norm."""

    osl: np.ndarray
    lipschitz: np.ndarray
    euler: np.ndarray
    """C = L·sup‖f‖."""


def paper_constants(dynamics: Dynamics, region: Region, tolerance: float = 1e-3) -> PaperConstants:
    osl, lipschitz, speed = (
        np.array([bound(dynamics, a, region, name, tolerance=tolerance).bound for a in range(dynamics.modes)])
        for name in ("osl", "lipschitz", "speed")
    )
    # δ grows like 1/√|λ| as λ nears 0 but is small at 0, so a λ that is only the padding of 0 counts as 0.
    osl = np.where(np.abs(osl) <= 1e-12 * lipschitz + 1e-200, 0.0, osl)
    return PaperConstants(osl, lipschitz, lipschitz * speed)


def delta_squared(osl: np.ndarray, euler: np.ndarray, time: float, substeps: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """(growth, error) with δ² = growth·μ² + error, after `time` in that many Euler substeps.

    For one substep, the paper's three cases are μ²·e^{ct} + 2C²t³·φ₃(ct)/d, with (c, d) = (λ, −λ), (1, 1), (3λ, λ).
    """
    rate = np.where(osl < 0, osl, np.where(osl > 0, 3 * osl, 1.0))
    substep = time / substeps
    error = 2 * euler**2 * substep**3 * phi(3, rate * substep) / np.where(osl == 0, 1.0, np.abs(osl))
    return np.exp(rate * time), error * substeps * phi(1, rate * time) / phi(1, rate * substep)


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
