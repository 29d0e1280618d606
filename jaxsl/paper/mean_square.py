"""The paper's mean-square bound for the tamed Euler scheme (Lemma 2 and Theorem 3), as docs/theory/paper.md repairs it.

Its moments are sampled, so what it gives is an estimate. Norms of g are Frobenius norms.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxsl.model.sets import Region, spread
from jaxsl.numerics.arrays import Array
from jaxsl.reach import lipschitz
from jaxsl.reach.dynamics import Dynamics


class NoiseConstants(NamedTuple):
    osl: float
    """λ."""
    noise_lipschitz: float
    """L_g."""
    growth: float
    """D, with ‖f(x) − f(y)‖² ≤ D·‖x − y‖²·(1 + ‖x‖^q + ‖y‖^q)."""
    degree: int
    """q."""
    drift_at_zero: float
    noise_at_zero: float

    @property
    def powers(self) -> tuple[int, ...]:
        """The powers p whose moments E sup‖X‖^p the bound needs."""
        return (2, 4, 8, 2 * self.degree, 4 * self.degree)


def gap_coefficients(constants: NoiseConstants, suprema: np.ndarray, order: int) -> tuple[Array, Array]:
    """E_r and F_r for r = `order`, which is 2 or 4. The last axis of `suprema` follows `constants.powers`."""

    def moment(power: int) -> Array:
        return suprema[..., constants.powers.index(power)]

    spread = np.sqrt(2.0 ** (order - 1) * (1 + moment(constants.degree * order)) * moment(2 * order))
    drift = constants.drift_at_zero**order + constants.growth ** (order / 2) * spread
    noise = constants.noise_at_zero**order + constants.noise_lipschitz**order * moment(order)
    return 4 ** (order - 1) * drift, 4 ** (order - 1) * noise


def gap_moment(constants: NoiseConstants, suprema: np.ndarray, order: int, step: float) -> Array:
    """Lemma 2: a bound on E‖X̃ − X̲‖^r, the distance between the interpolation and the last step's end."""
    drift, noise = gap_coefficients(constants, suprema, order)
    normal_moment = math.prod(range(1, order, 2))
    return step ** (order / 2) * (drift * step ** (order / 2) + noise * normal_moment)


def delta_squared(constants: NoiseConstants, suprema: np.ndarray, duration: float, step: float) -> tuple[float, Array]:
    """Theorem 3, as (growth, error) with E sup‖X − X̃‖² ≤ δ² = β·e^{γτ} = growth·δ₀² + error."""
    noise_rate = 130 * constants.noise_lipschitz**2
    gamma = 2 * (math.sqrt(step) + 2 * max(constants.osl, 0) + noise_rate)
    weight = np.sqrt(2 + 8 * suprema[..., constants.powers.index(2 * constants.degree)])
    of_noise = 2 * duration * noise_rate * gap_moment(constants, suprema, 2, step)
    of_drift = 4 * duration / math.sqrt(step) * constants.growth * np.sqrt(gap_moment(constants, suprema, 4, step))
    of_taming = (duration * step) ** 2 * gap_coefficients(constants, suprema, 4)[0]
    factor = float(np.exp(gamma * duration))
    return 2 * factor, (of_noise + of_drift * weight + of_taming) * factor


def degree(drift: Dynamics, mode: int, region: Region) -> int:
    """An estimate of the paper's q, from how ‖J‖² grows far from `region`; 0 if that is no polynomial growth."""
    directions = spread(region, 64)
    near, far = (np.sum(drift.jacobian.of_mode(mode).at(scale * directions) ** 2, (2, 3)).max() for scale in (1e4, 1e5))
    slope = np.log10(far / near)
    return max(int(np.ceil(slope - 0.25)), 0) if slope < 16.5 and np.isfinite(slope) else 0


def noise_constants(drift: Dynamics, diffusion: Dynamics, mode: int, region: Region) -> NoiseConstants:
    """What the paper's bound needs, on `region`.

    Values at zero enter only through |h(x)| ≤ |h(0)| + slope·|x|, so the largest |h| serves if 0 is outside.
    """

    def at_zero(dynamics: Dynamics) -> float:
        size = float(np.linalg.norm(dynamics.value.of_mode(mode).at(np.zeros((1, region.dimension)))))
        inside = region.margin(np.zeros(region.dimension)) >= 0
        return size if inside and np.isfinite(size) else lipschitz.bound(dynamics, mode, region, "speed").bound

    power = degree(drift, mode, region)
    return NoiseConstants(
        osl=lipschitz.bound(drift, mode, region, "osl").bound,
        noise_lipschitz=lipschitz.bound(diffusion, mode, region, "lipschitz").bound,
        growth=lipschitz.bound(drift, mode, region, "growth", degree=power).bound,
        degree=power,
        drift_at_zero=at_zero(drift),
        noise_at_zero=at_zero(diffusion),
    )
