"""The paper's method under noise: PROC_k on expected images, checked with the mean-square bound. It only estimates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.abstraction.grid import cells
from jaxsl.abstraction.grid.balls import Balls
from jaxsl.abstraction.interface import CERTAINLY
from jaxsl.model.grid import Grid
from jaxsl.model.problem import Problem
from jaxsl.numerics.arrays import to_host
from jaxsl.numerics.norm import Norm
from jaxsl.numerics.placement import Placement
from jaxsl.paper import mean_square, theorem
from jaxsl.paper.tamed import equation_of, moments
from jaxsl.paper.values import values_of
from jaxsl.proofs.findings import Finding, estimate_only
from jaxsl.proofs.horizon import walk
from jaxsl.reach.dynamics import Dynamics
from jaxsl.runtime.monitor import Monitor

_ASSUMPTIONS = (
    "Expected images and moments are Monte Carlo estimates, and the constants of the safe set are taken to hold "
    "outside it, so nothing here is a proof.",
    "The check is on the mean-square distance at the sampling instants. It bounds no probability of failure.",
)


class Sampling(NamedTuple):
    drift: Dynamics
    diffusion: Dynamics
    substeps: int
    samples: int
    seed: int


def solve(
    problem: Problem, grid: Grid, norm: Norm, sampling: Sampling, placement: Placement, monitor: Monitor
) -> Finding:
    (drift, diffusion, substeps, samples, seed), centers = sampling, grid.centers(np.arange(grid.size))
    with monitor.stage("constants"):
        constants = [mean_square.noise_constants(drift, diffusion, mode, problem.safe) for mode in range(drift.modes)]
    with monitor.stage("tables") as advance:
        successors, growth, error, standard_error = [], [], [], 0.0
        for mode, own in enumerate(constants):
            equation, key = equation_of(drift, diffusion, mode), jax.random.key(seed)
            found = moments(equation, centers, problem.period, substeps, samples, key, own.powers, advance)
            successors.append(np.where(problem.safe.margin(found.mean) >= 0, grid.locate(found.mean), -1))
            # Two standard errors are added, to lean towards caution.
            suprema = found.suprema + 2 * found.suprema_error
            squared = mean_square.delta_squared(own, suprema, problem.period, problem.period / substeps)
            growth.append(squared[0])
            error.append(squared[1])
            standard_error = max(standard_error, float(np.nanmax(found.mean_error, initial=0.0)))
    with monitor.stage("recursion"):
        table = jnp.array(successors, jnp.int32)
        value, earlier = values_of(problem, grid, placement, table)
        ones = jnp.ones(table.shape, jnp.float32)
        free = Balls(table, ones, ones, ones, None, None)  # The patterns go by value alone, so any radii will do.
        chosen, _ = walk(grid.size, free, earlier, jnp.ones_like(earlier), ones[0, 0], True, placement, advance)
        delta = np.array(growth), np.array(error) * norm.weights[0, 0] ** 2
        holds = theorem.passing(problem, grid, norm, placement, delta, table, chosen)
    safe, finite = cells.safe(problem, grid) & CERTAINLY > 0, np.isfinite(to_host(value))
    return estimate_only(
        problem,
        problem,
        grid,
        {"samples": samples, "largest_standard_error": standard_error},
        patterns=np.where(holds & finite & safe, chosen, -1),
        paper_patterns=np.where(finite, chosen, -1),
        values=to_host(value),
        assumptions=_ASSUMPTIONS,
    )
