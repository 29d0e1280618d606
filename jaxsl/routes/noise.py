"""`reach` and `recur` under noise, proved with a stated risk: the noise-free proof, kept a margin from all limits."""

import numpy as np

from jaxsl.errors import InputError
from jaxsl.intervals import geometry
from jaxsl.model.grid import Grid
from jaxsl.model.problem import Problem
from jaxsl.noise.margin import ENDLESS, Margin, margin_of
from jaxsl.routes import horizon
from jaxsl.routes.base import Outcome, Route, Settings
from jaxsl.tracing import dynamics
from jaxsl.tuning.survey import require_defined


def route(problem: Problem, settings: Settings) -> Route:
    if problem.goal.risk is None:
        raise InputError("With noise, nothing is certain. Set goal.risk, the failure probability per pattern.")
    survey, diffusion = settings.survey(problem), diffusion_of(problem, settings)
    norms = [horizon.chosen_norm(problem, settings, survey), horizon.euclidean_norm(problem)]
    margins = [margin_of(problem, survey.dynamics, diffusion, norm) for norm in norms]
    share, margin = min(((_share(problem, margin), margin) for margin in margins), key=lambda pair: pair[0])
    plain = horizon.in_norm(problem, settings, survey, margin.norm, margin)

    def run(grid: Grid) -> Outcome:
        outcome = plain.run(grid)
        reach = (margin.radius * margin.norm.extents).tolist() if margin.radius < ENDLESS else None
        outcome.finding.details.update(risk=problem.goal.risk, noise_margin=reach)
        first = f"The margin for noise takes {share:.0%} of the target's depth. Allow more risk, or widen the target."
        if reach is None or not np.isfinite(share):
            first = "On the safe set, the noise or the growth of errors has no bound small enough for a margin."
        return outcome._replace(advice=[first, *outcome.advice] if share < 1 else [first], final=share >= 1)

    return plain._replace(run=run)


def diffusion_of(problem: Problem, settings: Settings) -> dynamics.Dynamics:
    diffusion = dynamics.of_noise(
        problem.system, problem.dimension, allow_estimates=settings.allow_estimates, region=problem.safe
    )
    require_defined(problem, diffusion.value, "noise", search=diffusion.rigorous)
    return diffusion


def _share(problem: Problem, margin: Margin) -> float:
    """How much of the target's depth the margin takes."""
    assert problem.target is not None
    center, space = list(problem.within_safe(problem.target).center), geometry.space_of(problem, margin.norm)
    return margin.radius / float(geometry.depth(geometry.outline_of(problem.target), space, center, center))
