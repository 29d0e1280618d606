"""Monte Carlo moments of the tamed Euler scheme from many starts, with their standard errors."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxsl.numerics.arrays import Array, to_host
from jaxsl.paper import tamed
from jaxsl.reach.dynamics import Dynamics

_BLOCK = 1 << 16  # Paths advanced together: enough to share out over the cores, and few enough to stay in cache.


class Moments(NamedTuple):
    """One row per start. Each `_error` is the standard error of the field before it."""

    mean: np.ndarray
    mean_error: np.ndarray
    covariance: np.ndarray
    suprema: np.ndarray
    """E sup‖X‖^p over the steps, with one column per power p."""
    suprema_error: np.ndarray


def equation_of(drift: Dynamics, diffusion: Dynamics, mode: int) -> tuple[tamed.Equation, tuple]:
    f, g = drift.value.per_mode[mode], diffusion.value.per_mode[mode]
    return tamed.Equation(f.code, g.code, diffusion.value.shape[1]), (f.numbers[:, 0], g.numbers[:, 0])


def moments(
    equation: tuple[tamed.Equation, tuple],
    starts: np.ndarray,
    duration: float,
    steps: int,
    samples: int,
    key: Array,
    powers: Sequence[float],
    progress: Callable[[float], None] = lambda _: None,
) -> Moments:
    # Few starts leave room for more samples at once. Many share each normal, which is the dearest part.
    chunks = -(-samples // max(_BLOCK // len(starts), 128))
    chunk = -(-samples // chunks)
    rows, parts = min(max(_BLOCK // chunk, 1), len(starts)), []
    for first in range(0, len(starts), rows):
        block = starts[np.minimum(np.arange(first, first + rows), len(starts) - 1)]
        arguments = (np.float64(duration / steps), key, np.array([steps, samples]), np.array(powers, np.float64))
        parts.append([to_host(part) for part in tamed.sums(*equation, block, *arguments, chunk)])
        progress(min((first + rows) / len(starts), 1.0))
    moved, outer, raised, squares = (np.concatenate(part)[: len(starts)] / samples for part in zip(*parts, strict=True))
    spare = max(samples - 1, 1)
    covariance = (outer - moved[:, :, None] * moved[:, None]) * samples / spare
    mean_error = np.sqrt(np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 0) / samples)
    return Moments(starts + moved, mean_error, covariance, raised, np.sqrt(np.maximum(squares - raised**2, 0) / spare))
