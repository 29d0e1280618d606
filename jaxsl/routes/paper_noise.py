"""The paper's method under noise: PROC_k on expected images, checked with the mean-square bound. It only estimates."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.errors import InputError
from jaxsl.grid import cells
from jaxsl.grid.balls import Balls
from jaxsl.model.grid import Grid
from jaxsl.model.problem import Problem
from jaxsl.noise.margin import noise_constants
from jaxsl.paper import mean_square
from jaxsl.paper.moments import equation_of, moments
from jaxsl.paper.values import values
from jaxsl.routes import base
from jaxsl.routes.base import Outcome, Settings
from jaxsl.routes.paper import PaperRoute
from jaxsl.tracing import dynamics
from jaxsl.tuning.survey import require_defined

_SUBSTEPS = 2048
_ASSUMPTIONS = (
    "Expected images and moments are Monte Carlo estimates, and the constants of the safe set are taken to hold "
    "outside it, so nothing here is a proof.",
    "The check is on the mean-square distance at the sampling instants. It bounds no probability of failure.",
)


class PaperNoiseRoute(PaperRoute):
    first_cells = 1024

    def __init__(self, problem: Problem, settings: Settings) -> None:
        if problem.periodic or problem.disturbance.any() or problem.measurement.any():
            raise InputError(
                "The paper's bound for noise knows no periodic states, disturbance or measurement error. "
                "Use the default method."
            )
        super().__init__(problem, settings.on_one_device())
        self.diffusion = dynamics.of_noise(problem.system, problem.dimension, allow_estimates=settings.allow_estimates)
        require_defined(problem, self.diffusion.value, "noise", search=self.diffusion.rigorous)

    def memory(self, cells: float) -> float:
        return super().memory(cells) + cells * 32 * (self.problem.dimension + 3) ** 2

    def run(self, grid: Grid) -> Outcome:
        problem, settings, modes = self.problem, self.settings, self.dynamics.modes
        substeps, centers = settings.substeps or _SUBSTEPS, grid.centers(np.arange(grid.size))
        with settings.monitor.stage("constants"):
            constants = [noise_constants(self.dynamics, self.diffusion, mode, problem.safe) for mode in range(modes)]
        with settings.monitor.stage("tables") as advance:
            successors, growth, error, standard_error = [], [], [], 0.0
            for mode, own in enumerate(constants):
                equation, key = equation_of(self.dynamics, self.diffusion, mode), jax.random.key(settings.seed)
                sizes = (problem.period, substeps, settings.samples)
                found = moments(equation, centers, *sizes, key, own.powers, advance)
                successors.append(np.where(problem.safe.margin(found.mean) >= 0, grid.locate(found.mean), -1))
                # Two standard errors are added, to lean towards caution.
                suprema = found.suprema + 2 * found.suprema_error
                squared = mean_square.delta_squared(own, suprema, problem.period, problem.period / substeps)
                growth.append(squared[0])
                error.append(squared[1])
                standard_error = max(standard_error, float(np.nanmax(found.mean_error, initial=0.0)))
        with settings.monitor.stage("recursion"):
            table = jnp.array(successors, jnp.int32)
            value, earlier = values(table, self.over_centers(grid, self.cost), self.steps)
            free = jnp.ones(table.shape, jnp.float32)
            chosen, _ = self.walk(grid, Balls(table, *[free] * 5), earlier, jnp.ones_like(earlier), free[0, 0], advance)
            holds = self.theorem(grid, table, chosen, np.array(growth), np.array(error) * self.norm.weights[0, 0] ** 2)
        safe, finite = cells.safe(problem, grid), np.isfinite(np.asarray(value))
        controller = base.controller_of(
            problem,
            problem,
            grid,
            patterns=np.where(holds & finite & (safe & cells.CERTAINLY > 0), chosen, -1),
            paper_patterns=np.where(finite, chosen, -1),
            values=np.asarray(value),
            rigorous=False,
            assumptions=_ASSUMPTIONS,
        )
        advice = [
            "The mean-square bound needs small cells and many substeps. The default method gives a proof instead."
        ]
        details = {"samples": settings.samples, "largest_standard_error": standard_error}
        return Outcome(controller, safe & cells.POSSIBLY == 0, substeps, advice, details, final=True)
