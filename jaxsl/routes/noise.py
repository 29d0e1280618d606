"""`reach` and `recur` under noise, proved with a stated risk: the noise-free proof, kept a margin from all limits."""

import functools

import numpy as np

from jaxsl.errors import InputError
from jaxsl.flow import growth
from jaxsl.intervals import geometry
from jaxsl.intervals.norm import Norm
from jaxsl.model.grid import Grid
from jaxsl.model.problem import Problem
from jaxsl.noise import margin as noise
from jaxsl.routes.base import Outcome, Settings
from jaxsl.routes.horizon import HorizonRoute
from jaxsl.tracing import dynamics
from jaxsl.tuning.survey import require_defined


class NoiseRoute(HorizonRoute):
    def __init__(self, problem: Problem, settings: Settings) -> None:
        if problem.goal.risk is None:
            raise InputError("With noise, nothing is certain. Set goal.risk, the failure probability per pattern.")
        super().__init__(problem, settings)
        self.risk = problem.goal.risk
        self.diffusion = dynamics.of_noise(problem.system, problem.dimension, allow_estimates=settings.allow_estimates)
        require_defined(problem, self.diffusion.value, "noise", search=self.diffusion.rigorous)

    @functools.cached_property
    def _choice(self) -> tuple[float, float, Norm]:
        """The share of the target's depth that noise takes, its margin, and the norm in which that share is least."""
        problem, center = self.problem, list(self.target.center)

        def rated(norm: Norm) -> tuple[float, float, Norm]:
            duration = self.steps * problem.period
            margin = min(noise.deviation(self.dynamics, self.diffusion, problem.safe, norm, duration, self.risk), 1e30)
            room = geometry.depth(self.target_shape, geometry.arena_of(problem, norm).space, center, center)
            return margin / float(room), margin, norm

        norms = [self.own_norm(), Norm.euclidean(problem.dimension, problem.safe.bounds.widths.max())]
        return min(map(rated, norms), key=lambda choice: choice[0])

    @property
    def norm(self) -> Norm:
        return self._choice[2]

    @property
    def margin(self) -> float:
        return self._choice[1]

    @property
    def rigorous(self) -> bool:
        return self.dynamics.rigorous and self.diffusion.rigorous

    @property
    def continuous(self) -> bool:
        """The noise is bounded on the safe set only, so the path must stay there between samples too."""
        return True

    def run(self, grid: Grid) -> Outcome:
        outcome = super().run(grid)
        reach = (self.margin * self.norm.extents).tolist() if self.margin < 1e30 else None
        details = outcome.details | {"risk": self.risk, "noise_margin": reach}
        return outcome._replace(details=details, final=self._choice[0] >= 1)

    def assumptions(self) -> list[str]:
        sentences = [f"The system has noise, so each pattern succeeds with probability at least 1 - {self.risk:g}."]
        if self.problem.goal.kind == "recur":
            sentences.append(f"The risk adds up over patterns: over n of them, it is at most n * {self.risk:g}.")
        return [*sentences, *super().assumptions()]

    def advise(self, grown: growth.Growth, radius: float) -> list[str]:
        share = self._choice[0]
        if self.margin >= 1e30 or not np.isfinite(share):
            return ["The noise's effect has no bound: the dynamics jump, or are too steep, somewhere in the safe set."]
        first = f"The margin for noise takes {share:.0%} of the target's depth. Allow more risk, or widen the target."
        return [first] if share >= 1 else [first, *super().advise(grown, radius)]
