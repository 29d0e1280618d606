"""The paper's error bound δ (Definition 2), in a form that does not cancel near λ = 0."""

from typing import NamedTuple

import numpy as np

from jaxsl.model.sets import Region
from jaxsl.numerics.matrices import phi
from jaxsl.reach.dynamics import Dynamics
from jaxsl.reach.lipschitz import bound


class PaperConstants(NamedTuple):
    """Bounds per mode, on the safe set and in the Euclidean norm."""

    osl: np.ndarray
    lipschitz: np.ndarray
    euler: np.ndarray
    """C = L·sup‖f‖."""


def paper_constants(dynamics: Dynamics, region: Region, tolerance: float = 1e-3) -> PaperConstants:
    osl, lipschitz, speed = (
        np.array([bound(dynamics, a, region, name, tolerance=tolerance).bound for a in range(dynamics.modes)])
        for name in ("osl", "lipschitz", "speed")
    )
    # δ grows like 1/√|λ| as λ nears 0 but is small at 0, so a λ that is only the padding of 0 counts as 0.
    osl = np.where(np.abs(osl) <= 1e-12 * lipschitz + 1e-200, 0.0, osl)
    return PaperConstants(osl, lipschitz, lipschitz * speed)


def delta_squared(osl: np.ndarray, euler: np.ndarray, time: float, substeps: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """(growth, error) with δ² = growth·μ² + error, after `time` in that many Euler substeps.

    For one substep, the paper's three cases are μ²·e^{ct} + 2C²t³·φ₃(ct)/d, with (c, d) = (λ, −λ), (1, 1), (3λ, λ).
    """
    rate = np.where(osl < 0, osl, np.where(osl > 0, 3 * osl, 1.0))
    substep = time / substeps
    error = 2 * euler**2 * substep**3 * phi(3, rate * substep) / np.where(osl == 0, 1.0, np.abs(osl))
    return np.exp(rate * time), error * substeps * phi(1, rate * time) / phi(1, rate * substep)
