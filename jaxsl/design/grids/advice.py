"""What to try next. Each sentence is given only where the numbers of a run show its cause."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsl import limits
from jaxsl.design.algorithms import radius_after
from jaxsl.design.survey import Survey
from jaxsl.model.goal import Goal
from jaxsl.model.grid import Grid
from jaxsl.model.words import counted
from jaxsl.numerics.norm import Norm
from jaxsl.numerics.operations import OPERATIONS
from jaxsl.reach.euler.tubes import Euler
from jaxsl.reach.flow import Algorithm, Coverage
from jaxsl.runtime.invocation import option

_UNDECIDABLE = "A claim that fails only in the worst case stays unknown."
_BLURRED = 2
_BLURS = (
    ("The disturbance", "Lower its bound, or widen the sets."),
    ("An uncertain parameter", "Narrow its range, or widen the sets."),
    ("The measurement error", "A proof pays it twice in every period: use a better sensor, or a longer period."),
)


class GridRun(NamedTuple):
    """How one plant fared on one grid."""

    survey: Survey
    grid: Grid
    algorithm: Algorithm
    coverage: Coverage

    @property
    def euler(self) -> Euler | None:
        """The algorithm, if it is the one whose substeps the user may need to raise."""
        return self.algorithm if isinstance(self.algorithm, Euler) else None

    @property
    def euler_error(self) -> np.ndarray:
        """About how much a period gathers, per state."""
        substep = self.euler.stepping.substep if self.euler else 0.0
        return self.survey.plant.period * self.survey.euler_rate(substep)

    @property
    def blurs(self) -> np.ndarray:
        """By how many cells the disturbance, the parameters and the sensor, a row each, widen an image on each side."""
        plant, survey = self.survey.plant, self.survey
        damping = np.maximum(-np.diagonal(survey.jacobians, axis1=2, axis2=3).max((0, 1)), 1 / plant.period)
        doubts = np.median(survey.parameter_spread, axis=(0, 1))
        return (
            np.array([survey.disturbance_rates / damping, doubts / damping, 2 * plant.measurement]) / self.grid.spacing
        )

    @property
    def blur(self) -> np.ndarray:
        return self.blurs.sum(0)

    @property
    def strides(self) -> np.ndarray:
        """Per state, the most cells that a period moves it by."""
        return self.survey.plant.period * np.abs(self.survey.rates).max((0, 1)) / self.grid.spacing

    def more_substeps(self, factor: float) -> int:
        return math.ceil(min(limits.SUBSTEPS, self.algorithm.substeps * factor))


def missing_constants(run: GridRun) -> tuple[str, ...]:
    """Notes on a safe set with parts on which no tube is valid."""
    survey, missing = run.survey, 1 - run.coverage.share
    advice = tuple(
        f"The dynamics are not shown to repeat after a turn of {survey.plant.states[axis]!r}, so a path meets a "
        'jump across its seam. Give it one exact turn, such as ["-pi", "pi"], and use it only within sin, cos or tan.'
        for axis in survey.dynamics.seams
    )
    if missing < 0.001:
        return advice
    why = f": {_why_missing(run, run.euler)}." if run.euler else ""
    return (*advice, run.algorithm.failure.format(missing) + why)


def _why_missing(run: GridRun, euler: Euler) -> str:
    survey, substeps = run.survey, euler.substeps
    if substeps < 4 * survey.stiffness:
        enough = run.more_substeps(4 * survey.stiffness / substeps)
        fix = f"Use {enough:,}, or a shorter period" if enough > substeps else "Use a shorter period"
        return f"dynamics this fast need more than {counted(substeps, 'substep')}. {fix}"
    if run.coverage.undefined > (1 - run.coverage.share) / 2:
        if survey.dynamics.jumps.any() and not euler.crosses_jumps:
            return "there or close by, the dynamics may jump, and only the default method without noise crosses a jump"
        used = [OPERATIONS[name] for name in survey.dynamics.operations if name in OPERATIONS]
        if any(not operation.total for operation in used):
            return (
                "there or close by, a quotient, root or the like has no bound. Keep the safe set clear of it, or use "
                "more cells"
            )
    return "tubes outgrow the boxes on which the dynamics were bounded. Use a shorter period, or more cells"


def overpowered(survey: Survey) -> list[str]:
    """The states that the disturbance can keep moving one way, at every sample and in every mode."""
    plant, least, most = survey.plant, survey.rates.min((0, 1)), survey.rates.max((0, 1))
    lost = (least <= 0) & (most >= 0) & (survey.disturbance_rates > np.minimum(-least, most)) & ~np.array(plant.wraps)
    return [
        f"The disturbance on {plant.states[axis]!r}, up to {survey.disturbance_rates[axis]:.3g}, outweighs the fastest "
        f"opposing rate that was seen in any mode, {abs(min(-least[axis], most[axis])):.3g}. More cells do not change "
        "that. Use stronger inputs, or a smaller bound."
        for axis in np.flatnonzero(lost).tolist()
    ]


def _outweighed(run: GridRun) -> list[str]:
    """Why more cells are of no use, if they are not."""
    survey, plant = run.survey, run.survey.plant
    authority = np.ptp(survey.rates, axis=0).max(0) / 2
    weak = (authority > 0) & (survey.disturbance_rates >= authority) & (run.blur > 1)
    return overpowered(survey) or [
        f"The disturbance on {plant.states[axis]!r}, up to {survey.disturbance_rates[axis]:.3g}, outweighs what "
        f"the choice of mode does to its rate, {authority[axis]:.3g} either way. {_UNDECIDABLE}"
        for axis in np.flatnonzero(weak).tolist()
    ]


def finer(runs: Sequence[GridRun], reason: str, factor: int = 2) -> list[str]:
    """More cells along the states where a cell is the larger part of what a period loses."""
    if causes := [sentence for run in runs for sentence in _outweighed(run)]:
        return causes
    counts = np.concatenate([run.grid.cells for run in runs])
    advice = [sentence for run in runs for sentence in _blurred(run)]
    refined = np.concatenate([(run.blur <= _BLURRED) & ~set_by_mode(run.survey) for run in runs])
    if refined.any():
        growth = factor ** int(np.count_nonzero(refined))
        price = f" That is {growth:,} times as many, so try refining only some states first." * (
            growth >= 16 and len(counts) > 3
        )
        advice.append(f"{reason} Try cells = {np.where(refined, factor * counts, counts).tolist()}.{price}")
    return advice


def set_by_mode(survey: Survey) -> np.ndarray:
    """The states whose next value reads no state, such as a copy of the last input. Finer cells there gain nothing."""
    steps = survey.plant.period * survey.jacobians
    if survey.plant.discrete:
        return np.all(np.abs(steps + np.eye(survey.plant.dimension)) < 1e-9, axis=(0, 1, 3)) & ~survey.dynamics.jumps
    own = np.diagonal(steps, axis1=2, axis2=3).max((0, 1))
    return (own < -20) & (np.count_nonzero(survey.slopes, axis=1) == 1)


def _blurred(run: GridRun) -> list[str]:
    """Per cause, the states along which it widens an image by more than a finer grid could take off."""
    largest, blurred = run.blurs.argmax(0), run.blur > _BLURRED
    found = [np.flatnonzero(blurred & (largest == cause)).tolist() for cause in range(len(_BLURS))]
    return [
        f"{cause} outweighs the cell size along {', '.join(repr(run.survey.plant.states[axis]) for axis in axes)}, "
        f"so more cells there help little. {remedy}"
        for (cause, remedy), axes in zip(_BLURS, found, strict=True)
        if axes
    ]


def for_jumps(run: GridRun, *, could_tile: bool) -> list[str]:
    """Why tubes that cross a jump of the dynamics may be too wide."""
    crosses = run.euler is not None and run.euler.crosses_jumps and run.coverage.share > 0
    remedy = f"{option('method', 'tiles')} follows a jump more closely." if could_tile else "Use a shorter period."
    return [
        f"The rate of {run.survey.plant.states[axis]!r} may jump by {2 * run.survey.half_jumps[axis]:.2g}, and near "
        f"the jump a tube widens by half of that, whatever the cells. {remedy}"
        for axis in np.flatnonzero(run.survey.half_jumps * crosses).tolist()
    ]


def for_balls(run: GridRun, norm: Norm, radius: float, horizon: int, target_widths: np.ndarray) -> list[str]:
    """Why tubes that begin with this radius may be too wide for the target."""
    plant, osl = run.survey.plant, run.coverage.osl
    advice: list[str] = []
    if not run.coverage.share:
        return advice
    euler = float(norm.of_half_widths(run.euler_error))
    pushed = plant.period * float(norm.of_half_widths(run.survey.perturbation))
    gain = math.exp(np.clip(osl * plant.period, -50, 50))
    depth = float(np.min(target_widths / 2 / norm.extents))
    share = float(radius_after(radius + euler + pushed, gain, horizon)) / depth
    if euler > radius / 2:
        advice.append(
            f"The Euler error of a period is up to {euler / radius:.2g} times a cell's radius. "
            f"Use about {run.more_substeps(8 * euler / radius):,} substeps."
        )
    if (exponent := osl * plant.period * horizon) > math.log(10):
        advice.append(
            f"Errors grow up to {math.exp(min(exponent, 700)):.3g}-fold over the horizon (λ ≤ {osl:.3g}). "
            "Use fewer steps or a shorter period, or a feedback goal: 'stay' or 'eventually'."
        )
    periods = counted(horizon, "period")
    reason = f"After {periods} a tube may be {share:.2g} times as wide as the target, and cells narrow it."
    return advice + finer([run], reason, math.ceil(np.clip(np.nan_to_num(4 * share, nan=16), 2, 32)))


def finer_boxes(runs: Sequence[GridRun]) -> list[str]:
    return finer(runs, "Each period loses up to a cell per state.")


def for_step_limit(goal: Goal, most: int) -> list[str]:
    if most != goal.steps:
        return []
    return [f"Cells were still being won at the limit of {counted(most, 'step')}. Raise goal.steps if you can."]


def short_steps(run: GridRun, needed: np.ndarray) -> np.ndarray:
    """The states, of those `needed`, that move too little in a period to be sure of leaving a cell."""
    return np.flatnonzero(needed & (run.strides > 1e-9) & (run.strides < 2))


def for_boxes(run: GridRun, needed: np.ndarray) -> list[str]:
    """Why boxes of this grid may be too coarse. `needed` marks the states whose motion the goal depends on."""
    survey, grid, advice = run.survey, run.grid, []
    if overpowered(survey):
        return []
    if run.euler and survey.turning > 1 and survey.wrapping > math.log(3):
        advice.append(
            f"Paths turn by up to {survey.turning:.2g} radians in a period. A box cannot turn, so the one that holds "
            f"them grows up to {math.exp(min(survey.wrapping, 700)):.3g} times more than they part. Use a period of "
            f"about {survey.plant.period / survey.wrapping / 2:.2g}, or 'reach' or 'recur', whose balls can turn."
        )
    for axis in short_steps(run, needed).tolist():
        stride = run.strides[axis]
        enough = math.ceil(4 * grid.cells[axis] / stride)
        advice.append(
            f"A step moves {survey.plant.states[axis]!r} by at most {counted(stride, 'cell')}, so most steps are too "
            "short to be sure of leaving a cell. A longer period helps, and so do more cells along it, up to "
            f"{enough:,} cells."
        )
    if (euler := float(np.max(run.euler_error / grid.spacing))) > 0.25:
        advice.append(
            f"The Euler error of a period is up to {counted(euler, 'cell')}. "
            f"Use about {run.more_substeps(16 * euler):,} substeps."
        )
    return advice
