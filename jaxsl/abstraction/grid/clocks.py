"""Clocks: states that each period advances by the same amount, whatever the other states and the mode.

The cells that a clock reaches follow from the edges of its own axis, with no need of the padded image of a whole cell.
"""

import numpy as np

from jaxsl.model.grid import Grid
from jaxsl.model.plant import Plant
from jaxsl.numerics import arithmetic as ia
from jaxsl.numerics import pads
from jaxsl.numerics.arithmetic import Interval
from jaxsl.reach.dynamics import Dynamics, of_system
from jaxsl.reach.unknowns import Unknowns


def advances(plant: Plant, dynamics: Dynamics) -> Interval:
    """Per state, bounds on its change in one period, from any state and in any mode. They may be infinite or NaN."""
    size = plant.dimension
    if not dynamics.rigorous:
        return Interval(np.full(size, -np.inf), np.full(size, np.inf))
    anywhere = [Interval(np.array([-np.inf]), np.array([np.inf]))] * size
    pushes = Interval(-plant.disturbance, plant.disturbance)
    if not plant.discrete:
        return ia.mul(ia.add(_hull(dynamics.value.enclose(anywhere)), pushes), ia.point(np.float64(plant.period)))
    if dynamics.seams:  # Wrapping a state first changes a clock's next value by whole turns only.
        dynamics = of_system(plant.system, size, region=plant.safe, unknowns=Unknowns.of(plant))
    slopes = np.array(_hull(dynamics.jacobian.enclose(anywhere)))
    shifted = np.all(slopes == np.eye(size), axis=(0, 2)) & ~dynamics.jumps
    change = ia.add(_hull(dynamics.value.enclose([ia.point(np.zeros(1))] * size)), pushes)
    return Interval(np.where(shifted, change.lo, -np.inf), np.where(shifted, change.hi, np.inf))


def _hull(values: Interval) -> Interval:
    """Over the modes, of an enclosure on one box."""
    return Interval(values.lo.min((0, 1)), values.hi.max((0, 1)))


def landing_error(plant: Plant, grid: Grid, advance: Interval) -> np.ndarray:
    """Per state, what `landings` adds on each side: the sensor's error at both lookups, and its own rounding."""
    blur = plant.measurement + grid.wrap_error
    return 2 * blur + pads.CELL_OFFSET * (grid.scale + ia.magnitude(advance) + 2 * blur)


def landings(plant: Plant, dynamics: Dynamics, grid: Grid) -> dict[int, np.ndarray]:
    """For each axis with displaced edges: per cell, the first and the last cell in which its states are next measured.

    Indices run on past the seam of a periodic axis. On other axes, −1 and the number of cells are off the grid.
    """
    if not grid.displacement.any():
        return {}
    advance, found = advances(plant, dynamics), {}
    errors = landing_error(plant, grid, advance)
    for axis in np.flatnonzero((grid.displacement > 0) & np.isfinite(errors)).tolist():
        edges, turn = grid.edges[axis], grid.box.widths[axis]
        ends = np.array([edges[:-1] + advance.lo[axis] - errors[axis], edges[1:] + advance.hi[axis] + errors[axis]])
        turns = np.floor((ends - edges[0]) / turn) * grid.periodic[axis]
        found[axis] = np.searchsorted(edges, ends - turns * turn, side="right") - 1 + turns * grid.cells[axis]
    return found
