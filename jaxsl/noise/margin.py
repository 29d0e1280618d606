"""Constants of a noisy system, and how far noise can carry a state from its noise-free path."""

import numpy as np

from jaxsl.intervals.arithmetic import FUNCTION_PAD, up
from jaxsl.intervals.matrices import phi
from jaxsl.intervals.norm import Norm
from jaxsl.lipschitz import bounds
from jaxsl.model.sets import Region, spread
from jaxsl.paper.mean_square import NoiseConstants
from jaxsl.tracing.dynamics import Dynamics


def deviation(drift: Dynamics, diffusion: Dynamics, safe: Region, norm: Norm, duration: float, risk: float) -> float:
    """ρ = G·sqrt((e^{2λT} − 1)/(2λ) · 2·ln(2/q)), with λ ≥ 0 and G ≥ ‖g‖_F proved on the safe set for all modes.

    With probability 1 − q, the noisy path stays within ρ of the noise-free one for as long as both are in that set.
    """
    modes = range(drift.modes)
    osl = max(0.0, *(bounds.bound(drift, mode, safe, "osl", norm).bound for mode in modes))
    size = max(bounds.bound(diffusion, mode, safe, "speed", norm).bound for mode in modes)
    variance = duration * phi(1, up(2 * osl * duration))
    radius = up(size * np.sqrt(variance * 2 * (np.log(2) - np.log(risk))), 8 * FUNCTION_PAD)
    return float(radius) if np.isfinite(radius) else np.inf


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
        return size if inside and np.isfinite(size) else bounds.bound(dynamics, mode, region, "speed").bound

    power = degree(drift, mode, region)
    return NoiseConstants(
        osl=bounds.bound(drift, mode, region, "osl").bound,
        noise_lipschitz=bounds.bound(diffusion, mode, region, "lipschitz").bound,
        growth=bounds.bound(drift, mode, region, "growth", degree=power).bound,
        degree=power,
        drift_at_zero=at_zero(drift),
        noise_at_zero=at_zero(diffusion),
    )
