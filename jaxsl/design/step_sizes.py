"""Guesses how finely each reachability algorithm should cut a period, and for how long tiles may hold a mode."""

import math

import numpy as np

from jaxsl.design.survey import Survey
from jaxsl.model.grid import Grid
from jaxsl.model.problem import Problem
from jaxsl.model.sets import Ball, spread
from jaxsl.reach.euler.local_bounds import Stepping

_ERROR = 1e-4
"""What a period's time steps should lose of a state's range, at a typical place."""
_MOST_STEPS = 1024


def for_euler(survey: Survey, grid: Grid, substeps: int | None, *, continuous: bool) -> Stepping:
    """Left open, the substeps are a power of two that keeps the Euler error well below a cell."""
    period, affine = survey.plant.period, survey.dynamics.affine
    # Within a longer time step, a state could outrun the box that its constants hold on.
    least_steps = min(4 * survey.stiffness, 1e9)
    if substeps is None:
        error_in_cells = float(np.max(period * survey.accelerations * period / 2 / grid.spacing))
        # A field that reads few states is integrated once for all the cells that agree on them, so it can take more.
        shared = math.prod(n for axis, n in enumerate(grid.cells) if axis not in survey.dynamics.value.axes)
        substeps = power_of_two(max(min(error_in_cells * 8 * min(shared, 32), 1024), min(4 * least_steps, 65536), 16))
    if continuous:  # Between the ends of a time step, the path is bounded by a chord, and near obstacles by a box.
        wanted_steps = 32 if has_obstacles(survey) else 8 if substeps < 256 and grid.size < 10**6 else 16
    else:
        wanted_steps = 1 if affine else 8
    first = min(math.ceil(max(wanted_steps, least_steps)), substeps)
    return Stepping(period, substeps, next(count for count in range(first, substeps + 1) if substeps % count == 0))


def for_exact(survey: Survey, grid: Grid, *, continuous: bool) -> int:
    """Enough sub-intervals that a path strays little from its chord, and turns little, within one."""
    if not continuous:
        return 1
    period = survey.plant.period
    straight = period * math.sqrt(np.max(survey.accelerations / grid.spacing))
    least = 32 if has_obstacles(survey) else 8
    return power_of_two(max(least, min(straight, 64), min(8 * survey.turning, 4096)))


def for_patches(survey: Survey, grid: Grid, substeps: int | None, *, continuous: bool) -> tuple[float, float]:
    """Sub-intervals and time steps. Within a time step, a path should bend, or cross a jump, by less than a cell."""
    period, stiffness = survey.plant.period, survey.stiffness
    parts = max(32 if has_obstacles(survey) else 8, min(4 * stiffness, 32)) if continuous else 1
    in_cells = np.max((period * period * survey.accelerations + 2 * period * survey.half_jumps) / grid.spacing)
    steps = substeps or max(float(np.clip(in_cells, 8, 64)), min(8 * stiffness, max(3 * stiffness, 64), 4096), parts)
    return min(parts, steps), steps


def for_tiles(survey: Survey, substeps: int | None) -> tuple[float, float]:
    """Sub-intervals and time steps. An affine mode or a map needs one step per sub-interval."""
    parts = _tile_sub_intervals(survey)
    if survey.dynamics.affine or survey.plant.discrete:
        return parts, parts
    steps = substeps or min(max(2.5 * survey.stiffness, _steps_for_accuracy(survey), parts), _MOST_STEPS)
    return min(parts, steps), steps


def balanced_units(survey: Survey) -> np.ndarray:
    """Units in which each state acts on the others as much as they act on it, so that an oscillation is a rotation."""
    widths = survey.plant.safe.bounds.widths
    coupling = np.abs(survey.jacobians).mean((0, 1)) * widths / widths[:, None] * (1 - np.eye(len(widths)))
    coupling = coupling / max(coupling.max(), 1e-200) + 1e-4
    scales = np.ones(len(widths))
    for axis in list(range(len(widths))) * 16:
        others = np.arange(len(widths)) != axis
        if others.any():
            scales[axis] = np.sqrt((coupling[axis] * scales)[others].sum() / (coupling[:, axis] / scales)[others].sum())
    return widths * scales / scales.max()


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


def _tile_sub_intervals(survey: Survey) -> float:
    """Under continuous safety a sub-interval's path is bounded by a box, which must not cut corners by much."""
    problem = survey.plant
    assert isinstance(problem, Problem)
    if not problem.goal.continuous:
        return 1
    curved = (
        problem.avoid or problem.safe.where or problem.target and problem.target.where or isinstance(problem.safe, Ball)
    )
    travel = np.max(problem.period * np.quantile(np.abs(survey.rates), 0.75, (0, 1)) / problem.safe.bounds.widths)
    return float(min(max(travel * (256 if curved else 16), 4 * survey.stiffness), 32 if curved else 16))


def has_obstacles(survey: Survey) -> bool:
    return bool(survey.plant.avoid or survey.plant.safe.where)


def power_of_two(count: float) -> int:
    """The least that is at least `count`."""
    return 1 << math.ceil(math.log2(max(count, 1)))


def _steps_for_accuracy(survey: Survey) -> float:
    """A time step errs by about h²·|ΔJ·f|/2, where ΔJ is how much the Jacobian changes along it."""
    plant, dynamics, errors = survey.plant, survey.dynamics, []
    points, widths = spread(plant.safe, 32), plant.safe.bounds.widths
    for mode in np.unique(np.linspace(0, dynamics.modes - 1, 8).astype(int)).tolist():
        value, jacobian = dynamics.value.of_mode(mode), dynamics.jacobian.of_mode(mode)
        stride = plant.period * value.at(points)[0]
        change = 64 * (jacobian.at(points + stride / 64) - jacobian.at(points))[0]
        errors.append(np.max(plant.period * (np.abs(change) @ np.abs(stride)[..., None])[..., 0] / widths, axis=-1) / 2)
    return min(math.sqrt(np.quantile(np.nan_to_num(errors, posinf=0), 0.6) / _ERROR), 64)
