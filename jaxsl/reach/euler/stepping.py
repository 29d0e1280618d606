"""How a period is cut up: into legs, at whose ends the bounds are updated, and those into Euler substeps."""

from typing import NamedTuple

import numpy as np

from jaxsl.numerics import arithmetic as ia
from jaxsl.numerics.arithmetic import Interval, point
from jaxsl.reach.dynamics import Dynamics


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
