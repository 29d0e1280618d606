"""Goals under noise, proved with a stated risk.

Patterns, and feedback for a diffusion, are the noise-free proofs with a margin. For a map, see `for_noisy_maps`.
"""

import functools

import numpy as np

from jaxsl.design import resources
from jaxsl.design.grids import advice, for_feedback, for_noisy_maps, for_patterns, proportions
from jaxsl.design.grids.norms import learn_norm
from jaxsl.design.settings import Outcome, Route, Settings
from jaxsl.design.survey import Survey, require_defined
from jaxsl.errors import InputError
from jaxsl.model.grid import Grid
from jaxsl.model.problem import Problem
from jaxsl.numerics.norm import Norm
from jaxsl.proofs import diffusions
from jaxsl.reach import dynamics, geometry
from jaxsl.reach.dynamics import Dynamics
from jaxsl.reach.noise import deviation
from jaxsl.reach.noise.margin import ENDLESS, Margin, margin_of

_NO_BOUND = (
    "On the safe set, the noise or the growth of errors has no bound small enough for a margin. Where the dynamics "
    "jump, or have no bounded slope, there is none: smooth them, or model the noise as a bounded disturbance."
)
_MUCH_COUPLING = 1.25
"""Where boxes grow by this much more per period than paths part, a learned norm is tried too."""
_FINE = 0.01
"""Cells that are narrower than this share of the margin lose next to nothing beside it."""


def route(problem: Problem, settings: Settings) -> Route:
    if problem.goal.risk is None:
        over = "per pattern" if problem.goal.has_horizon else "over the steps"
        raise InputError(f"With noise, nothing is certain. Set goal.risk, the failure probability {over}.")
    diffusion = diffusion_of(problem, settings)
    if problem.goal.has_horizon:
        return _for_patterns(problem, settings, diffusion)
    return (for_noisy_maps.route if problem.discrete else _for_feedback)(problem, settings, diffusion)


def diffusion_of(problem: Problem, settings: Settings) -> Dynamics:
    estimates = settings.allow_estimates and not problem.discrete
    diffusion = dynamics.noise_of(problem, allow_estimates=estimates)
    require_defined(problem, diffusion.value, "noise", search=diffusion.rigorous)
    return diffusion


def _for_patterns(problem: Problem, settings: Settings, diffusion: Dynamics) -> Route:
    survey = settings.survey(problem)
    norms = [for_patterns.chosen_norm(problem, settings, survey), for_patterns.euclidean_norm(problem)]
    margins = [margin_of(problem, survey.dynamics, diffusion, norm) for norm in norms]
    share, margin = min(((_share(problem, margin), margin) for margin in margins), key=lambda pair: pair[0])
    plain = for_patterns.in_norm(problem, settings, survey, margin.norm, margin)

    def run(grid: Grid) -> Outcome:
        outcome = plain.run(grid)
        reach = (margin.radius * margin.norm.extents).tolist() if margin.radius < ENDLESS else None
        outcome = outcome._replace(details={"risk": problem.goal.risk, "noise_margin": reach})
        first = f"The margin for noise takes {share:.0%} of the target's depth. Allow more risk, or widen the target."
        if reach is None or not np.isfinite(share):
            first = _NO_BOUND
        return outcome._replace(advice=[first, *outcome.advice] if share < 1 else [first], final=share >= 1)

    return plain._replace(run=run)


def _share(problem: Problem, margin: Margin) -> float:
    """How much of the target's depth the margin takes."""
    assert problem.target is not None
    center, space = list(problem.within_safe(problem.target).center), geometry.space_of(problem, margin.norm)
    return margin.radius / float(geometry.depth(geometry.outline_of(problem.target), space, center, center))


def _for_feedback(problem: Problem, settings: Settings, diffusion: Dynamics) -> Route:
    survey = settings.survey(problem)
    constants = deviation.constants_of(problem, survey.dynamics, diffusion)
    depth = problem.within_safe(problem.target or problem.safe).bounds.widths / 2
    bound = deviation.Bound.of(problem, constants, _norms(problem, settings, survey, depth), depth)
    bounded = bound.reach[(bound.reach < ENDLESS).all(1)]
    # Along a periodic axis that the goal leaves free, no margin is too wide.
    aimed = ~np.array(problem.wraps) | (2 * depth < problem.safe.bounds.widths)
    share = float(np.max(bounded / depth, where=aimed, initial=0.0, axis=1).min(initial=np.inf))
    if problem.target is None:
        settings = settings.on_one_device()
    shares = proportions.aimed_shares(problem)

    def run(grid: Grid) -> Outcome:
        job = for_feedback.box_job(survey, grid, settings, continuous=diffusions.is_confined(problem, constants))
        outcome = for_feedback.box_outcome(survey, job, diffusions.prove(job, bound), settings, shares)
        final = share >= 1 or bool(np.all(grid.spacing < _FINE * bounded.min(0)))
        late = advice.for_step_limit(problem.goal, outcome.finding.details.get("most_steps", 0)) * (share < 1)
        return outcome._replace(
            advice=[_margin_advice(problem, bounded, share), *(late if final else outcome.advice)],
            final=final,
            details={"risk": problem.goal.risk, "noise_margin": bounded.max(0).tolist() if len(bounded) else None},
        )

    memory = functools.partial(resources.bytes_for_feedback, survey, settings.placement)
    return Route(run, memory, proportions.for_boxes(survey, shares), for_feedback.most_cells(problem))


def _norms(problem: Problem, settings: Settings, survey: Survey, depth: np.ndarray) -> list[Norm]:
    """Those in which a period's deviation may have a smaller bound than state by state."""
    if problem.dimension == 1:
        return []
    learns = settings.norm == "learned" and survey.wrapping > np.log(_MUCH_COUPLING)
    return [for_patterns.euclidean_norm(problem), Norm(np.diag(1 / depth)), *([learn_norm(survey)] if learns else [])]


def _margin_advice(problem: Problem, reach: np.ndarray, share: float) -> str:
    if not len(reach):
        return _NO_BOUND
    sizes = ", ".join(f"{name} by {size:.3g}" for name, size in zip(problem.states, reach.max(0), strict=True))
    aim = "safe set" if problem.target is None else "target"
    return (
        f"The proof lets the noise move {sizes} in every period, which the modes must make up for. That is {share:.0%} "
        f"of the {aim}'s depth. Allow more risk, lengthen the period, or state the model in discrete time, where "
        "probabilities are bounded far more closely."
    )
