"""What to try next, drawn from the numbers of a run. Nothing here bears on a verdict."""

import math
from typing import NamedTuple

import numpy as np

from jaxsl import limits
from jaxsl.flow.images import Coverage
from jaxsl.flow.stepping import Stepping
from jaxsl.intervals.norm import Norm
from jaxsl.model.goal import Goal
from jaxsl.model.grid import Grid
from jaxsl.model.plant import Plant
from jaxsl.tuning.plans import radius_after
from jaxsl.tuning.survey import Survey

_OUTWEIGHED = (
    "The disturbance or the measurement error outweighs the cell size, so more cells help little. "
    "A claim that fails only under the worst of them stays unknown."
)


class Attempt(NamedTuple):
    """How one plant fared on one grid."""

    survey: Survey
    grid: Grid
    stepping: Stepping
    coverage: Coverage


def _more_substeps(substeps: int, factor: float) -> int:
    return math.ceil(min(limits.SUBSTEPS, substeps * factor))


def missing_constants(attempt: Attempt) -> tuple[str, ...]:
    """Notes on a safe set with parts on which no tube is valid."""
    survey, substeps = attempt.survey, attempt.stepping.substeps
    advice = [
        f"The dynamics are not shown to repeat after a turn of {survey.plant.states[axis]!r}, so nothing is proved "
        'across its seam. Give it one exact turn, such as ["-pi", "pi"], and use it only within sin, cos or tan.'
        for axis in survey.dynamics.seams
    ]
    if (share := attempt.coverage.share) > 0.999:
        return tuple(advice)
    cause = "the dynamics jump, or are undefined or steep, in or just outside the safe set. Smooth them, shrink the set"
    if substeps < 4 * survey.stiffness:
        enough = _more_substeps(4, survey.stiffness)
        cause = f"{substeps:,} substeps are too few for dynamics this fast. Use {enough:,}, a shorter period"
    return (
        *advice,
        f"No constants hold on {1 - share:.1%} of the safe set: {cause}, or use more cells.",
    )


def for_balls(attempt: Attempt, norm: Norm, radius: float, horizon: int, target_widths: np.ndarray) -> list[str]:
    """Why tubes that begin with this radius may be too wide for the target."""
    survey, steps = attempt.survey, attempt.stepping
    plant, osl = survey.plant, attempt.coverage.osl
    advice: list[str] = []
    if not attempt.coverage.share:
        return advice
    euler = plant.period * float(norm.of_half_widths(survey.euler_rate(steps.substep)))
    pushed = plant.period * float(norm.of_half_widths(plant.disturbance))
    gain = math.exp(np.clip(osl * plant.period, -50, 50))
    room = float(np.min(target_widths / 2 / norm.extents))
    share = float(radius_after(radius + euler + pushed, gain, horizon)) / room
    if euler > radius / 2:
        advice.append(
            f"The Euler error of a period is up to {euler / radius:.2g} cell radii. "
            f"Use about {_more_substeps(steps.substeps, 8 * euler / radius):,} substeps."
        )
    if (exponent := osl * plant.period * horizon) > math.log(10):
        advice.append(
            f"Errors grow up to {math.exp(min(exponent, 700)):.3g}-fold over the horizon (λ ≤ {osl:.3g}). "
            "Use fewer steps or a shorter period, or a feedback goal: 'stay' or 'eventually'."
        )
    if max(pushed, norm.of_box(plant.measurement)) > 0.75 * radius:
        return [*advice, _OUTWEIGHED]
    finer = math.ceil(np.clip(np.nan_to_num(2 * share, nan=16), 2, 16))
    advice.append(
        f"After {horizon} periods a tube may be {share:.2g} times as wide as the target, and it narrows with "
        f"the cell size. Try cells = {[finer * n for n in attempt.grid.cells]}."
    )
    return advice


def finer_boxes(grid: Grid, *plants: Plant) -> str:
    blur = np.concatenate([plant.period * plant.disturbance + 2 * plant.measurement for plant in plants])
    if np.all(blur > grid.spacing):
        return _OUTWEIGHED
    return f"Each period loses up to a cell per state. Try cells = {[2 * count for count in grid.cells]}."


def for_step_limit(goal: Goal, most: int) -> list[str]:
    if most != goal.steps:
        return []
    return [f"Cells were still being won at the limit of {most} steps. Raise goal.steps if you can."]


def for_boxes(attempt: Attempt) -> list[str]:
    """Why boxes of this grid may be too coarse."""
    survey, grid, steps = attempt.survey, attempt.grid, attempt.stepping
    plant, counts = survey.plant, np.array(grid.cells)
    advice = []
    strides = plant.period * np.abs(survey.rates).max((0, 1)) / grid.spacing
    for axis in np.flatnonzero((strides > 0) & (strides < 2)).tolist():
        enough = math.ceil(min(4 * counts[axis] / strides[axis], 1e18))
        advice.append(
            f"A step moves {plant.states[axis]!r} by at most {strides[axis]:.2g} cells, too short to be sure of "
            f"leaving its cell. Use a longer period, or at least {enough:,} cells along it."
        )
    if (euler := float(np.max(plant.period * survey.euler_rate(steps.substep) / grid.spacing))) > 0.25:
        advice.append(
            f"The Euler error of a period is up to {euler:.2g} cells. "
            f"Use about {_more_substeps(steps.substeps, 16 * euler):,} substeps."
        )
    return advice
