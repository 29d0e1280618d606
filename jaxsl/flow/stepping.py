"""How a period is cut up: into legs, at whose ends the bounds are updated, and those into Euler substeps."""

import math
from typing import NamedTuple

import numpy as np

from jaxsl.intervals import arithmetic as ia
from jaxsl.intervals.arithmetic import Interval, point
from jaxsl.model.grid import Grid
from jaxsl.tracing.dynamics import Dynamics
from jaxsl.tuning.survey import Survey


class Stepping(NamedTuple):
    period: float
    substeps: int
    legs: int

    @property
    def repeats(self) -> int:
        """Substeps per leg."""
        return self.substeps // self.legs

    @property
    def substep(self) -> float:
        return self.period / self.substeps

    @property
    def leg(self) -> float:
        return self.period / self.legs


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
        wanted_legs = 32 if survey.plant.avoid else 8 if substeps < 256 and grid.size < 10**6 else 16
    else:
        wanted_legs = 1 if affine else 8
    first = min(math.ceil(max(wanted_legs, least_legs)), substeps)
    return Stepping(period, substeps, next(legs for legs in range(first, substeps + 1) if substeps % legs == 0))


def affine_leg(dynamics: Dynamics, stepping: Stepping) -> Interval:
    """Per mode, the matrix Ψ = h·Σ (I + hJ)^i for which y + Ψ·f(y) is the result of a whole leg of substeps."""
    size = dynamics.value.shape[0]
    jacobian = Interval(*(end[:, 0] for end in dynamics.jacobian.enclose([point(np.zeros(1))] * size)))
    substep = ia.div(point(np.float64(stepping.period)), point(np.float64(stepping.substeps)))
    one = ia.mul(point(np.broadcast_to(np.eye(size), jacobian.lo.shape)), substep)

    def joined(first: Interval, second: Interval) -> Interval:
        return ia.add(ia.add(first, second), ia.matmul(second, ia.matmul(jacobian, first)))

    total = one
    for bit in f"{stepping.repeats:b}"[1:]:
        total = joined(total, total)
        total = joined(total, one) if bit == "1" else total
    return total
