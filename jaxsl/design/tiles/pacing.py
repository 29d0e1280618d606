"""How finely to follow a flow on tiles, and for how long to hold a mode."""

import math

import numpy as np

from jaxsl.design.grids.step_sizes import balanced_units
from jaxsl.design.survey import Survey
from jaxsl.model.problem import Problem
from jaxsl.model.sets import Ball, spread
from jaxsl.reach.zonotopes.box_flows import Pace

_ERROR = 1e-4
"""What a period's legs should lose of a state's range, at a typical place."""
_MOST_LEGS = 1024


def pace_for(survey: Survey, substeps: int | None) -> Pace:
    frames = _frames(survey)
    if survey.dynamics.affine or survey.plant.discrete:
        return Pace(_halvings(frames), 0, balanced_units(survey))
    legs = substeps or min(max(2.5 * survey.stiffness, _legs_for_accuracy(survey), frames), _MOST_LEGS)
    frames = min(frames, legs)
    return Pace(_halvings(frames), _halvings(legs) - _halvings(frames), balanced_units(survey))


def holds_for(survey: Survey, dwell: int, steps: int | None) -> tuple[int, ...]:
    """From the dwell time up to what takes the slowest state a sixteenth of its way across, in even ratios."""
    plant = survey.plant
    with np.errstate(divide="ignore"):
        crossings = plant.safe.bounds.widths / (plant.period * survey.speeds)
    longest = max(np.clip(np.max(crossings, where=crossings < 1e6, initial=0) / 16, 64, 1024), 4 * dwell)
    longest = max(min(longest, steps or longest), dwell)
    ratio = 2 if plant.system.modes <= 8 else 4
    holds = {dwell * ratio**power for power in range(int(math.log(longest / dwell, ratio) + 1e-9) + 1)}
    return tuple(sorted(holds | {dwell + 1, 3 * dwell // 2} if dwell > 1 else holds))


def _halvings(count: float) -> int:
    return math.ceil(math.log2(max(count, 1)))


def _frames(survey: Survey) -> float:
    """Under continuous safety a frame's path is bounded by a box, which must not cut corners by much."""
    problem = survey.plant
    assert isinstance(problem, Problem)
    if not problem.goal.continuous:
        return 1
    curved = (
        problem.avoid or problem.safe.where or problem.target and problem.target.where or isinstance(problem.safe, Ball)
    )
    travel = np.max(problem.period * np.quantile(np.abs(survey.rates), 0.75, (0, 1)) / problem.safe.bounds.widths)
    return float(min(max(travel * (256 if curved else 16), 4 * survey.stiffness), 32 if curved else 16))


def _legs_for_accuracy(survey: Survey) -> float:
    """A leg errs by about h²·|ΔJ·f|/2, where ΔJ is how much the Jacobian changes along it."""
    plant, dynamics, errors = survey.plant, survey.dynamics, []
    points, widths = spread(plant.safe, 32), plant.safe.bounds.widths
    for mode in np.unique(np.linspace(0, dynamics.modes - 1, 8).astype(int)).tolist():
        value, jacobian = dynamics.value.of_mode(mode), dynamics.jacobian.of_mode(mode)
        stride = plant.period * value.at(points)[0]
        change = 64 * (jacobian.at(points + stride / 64) - jacobian.at(points))[0]
        errors.append(np.max(plant.period * (np.abs(change) @ np.abs(stride)[..., None])[..., 0] / widths, axis=-1) / 2)
    return min(math.sqrt(np.quantile(np.nan_to_num(errors, posinf=0), 0.6) / _ERROR), 64)
