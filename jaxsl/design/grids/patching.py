"""Cuts a grid into patches of cells, and its period into frames and legs, for dynamics that are uncertain or jump."""

import math

import numpy as np

from jaxsl.design.grids.step_sizes import balanced_units, has_obstacles
from jaxsl.design.survey import Survey
from jaxsl.model.grid import Grid
from jaxsl.numerics.arithmetic import Interval
from jaxsl.reach.euler.local_bounds import Lattice
from jaxsl.reach.unknowns import is_parameter
from jaxsl.reach.zonotopes.box_flows import Pace
from jaxsl.reach.zonotopes.patches import PatchPlan

_LOSS = 0.01
"""The share of a cell that may be lost to a patch's length, along an axis in which the dynamics are linear."""
_MOST_NUMBERS = 1 << 21
"""Patches times frames times n², in one mode."""


def plan_for(survey: Survey, grid: Grid, substeps: int | None, *, continuous: bool) -> PatchPlan:
    frames = max(32 if has_obstacles(survey) else 8, min(4 * survey.stiffness, 32)) if continuous else 1
    legs = substeps or max(_legs(survey, grid), frames)
    frame_halvings, halvings = (math.ceil(math.log2(count)) for count in (min(frames, legs), legs))
    pace = Pace(frame_halvings, halvings - frame_halvings, balanced_units(survey))
    # A leg of one patch takes about as long as a whole cell does later on.
    budget = max(grid.size / 32, math.sqrt(grid.size * 8192 / survey.dynamics.modes)) * min(32 / legs, 1)
    most = max(min(budget, _MOST_NUMBERS / 2**frame_halvings / grid.dimension**2), 64)
    sides, cells = _sides(survey, grid, most, 2**halvings, continuous), np.array(grid.cells)
    spans = []
    for low, spacing, side, count in zip(grid.box.low, grid.spacing, sides, cells, strict=True):
        first = np.arange(0, count, side)
        spans.append(Interval(low + (first + 0.5) * spacing, low + (np.minimum(first + side, count) - 0.5) * spacing))
    return PatchPlan(pace, Lattice(grid.box.low, sides * grid.spacing, (-(-cells // sides)).astype(np.int32)), spans)


def _legs(survey: Survey, grid: Grid) -> float:
    """Enough that neither a path's bend within a leg, nor a leg's step across a jump, is more than a cell."""
    period = survey.plant.period
    in_cells = np.max((period * period * survey.accelerations + 2 * period * survey.leaps) / grid.spacing)
    return max(float(np.clip(in_cells, 8, 64)), min(8 * survey.stiffness, max(3 * survey.stiffness, 64), 4096))


def _sides(survey: Survey, grid: Grid, most: float, legs: int, continuous: bool) -> np.ndarray:
    """A patch's cells per axis. It can be long where the dynamics are linear, unless its rates must be known."""
    dynamics, cells, axes = survey.dynamics, np.array(grid.cells), np.arange(grid.dimension)
    read = np.isin(axes, dynamics.value.axes)
    bending = np.isin(axes, dynamics.jacobian.axes) | dynamics.jacobian.depends_on(is_parameter).any(0)
    if continuous or dynamics.jumps.any():
        bending = read | dynamics.jumps
    # The series of a leg leave about (h·|J|/2)³ of the patch's length.
    longest = np.clip(_LOSS / (legs * (survey.stiffness / legs / 2) ** 3 + 1e-12), 1, cells).astype(int)
    sides = np.where(bending, 1, np.where(read, longest, cells))
    while np.prod(counts := -(-cells // sides), dtype=float) > most:
        # Linear axes give way first, down to a few patches.
        axis = np.argmax(np.where(counts > 1, np.where(bending, 1 / sides, counts / 4), 0))
        sides[axis] += max(sides[axis] // 4, 1)
    return sides
