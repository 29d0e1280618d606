"""Chooses the legs and the substeps of a period, and the units in which they measure errors."""

import math

import numpy as np

from jaxsl.design.survey import Survey
from jaxsl.model.grid import Grid
from jaxsl.reach.euler.stepping import Stepping


def choose(survey: Survey, grid: Grid, substeps: int | None, *, continuous: bool) -> Stepping:
    """Left open, the substeps are a power of two that keeps the Euler error well below a cell."""
    period, affine = survey.plant.period, survey.dynamics.affine
    # Within a longer leg, a state could outrun the box that its constants hold on.
    least_legs = min(4 * survey.stiffness, 1e9)
    if substeps is None:
        error_in_cells = float(np.max(period * survey.accelerations * period / 2 / grid.spacing))
        # An affine leg is composed in advance, so its substeps cost nothing. Nor do those of a field that reads
        # few states, which is integrated once for all the cells that agree on them.
        shared = math.prod(n for axis, n in enumerate(grid.cells) if axis not in survey.dynamics.value.axes)
        wanted = error_in_cells * (256 if affine else 8 * min(shared, 32))
        wanted = max(min(wanted, 65536 if affine else 1024), min(4 * least_legs, 65536), 16)
        substeps = 2 ** math.ceil(math.log2(wanted))
    if continuous:  # Between the ends of a leg, the path is bounded by a chord, and near obstacles by a box.
        wanted_legs = 32 if has_obstacles(survey) else 8 if substeps < 256 and grid.size < 10**6 else 16
    else:
        wanted_legs = 1 if affine else 8
    first = min(math.ceil(max(wanted_legs, least_legs)), substeps)
    return Stepping(period, substeps, next(legs for legs in range(first, substeps + 1) if substeps % legs == 0))


def exact_legs(survey: Survey, grid: Grid, *, continuous: bool) -> int:
    """For an exact flow: enough that a path strays little from its chord, and turns little, within a leg."""
    if not continuous:
        return 1
    period = survey.plant.period
    straight = period * math.sqrt(np.max(survey.accelerations / grid.spacing))
    least = 32 if has_obstacles(survey) else 8
    return 2 ** math.ceil(math.log2(max(least, min(straight, 64), min(8 * survey.turning, 4096))))


def has_obstacles(survey: Survey) -> bool:
    return bool(survey.plant.avoid or survey.plant.safe.where)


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
