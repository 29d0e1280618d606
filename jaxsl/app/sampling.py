"""The paper's tamed Euler scheme for a system with noise."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsl.errors import InputError
from jaxsl.model import checks
from jaxsl.model.system import System
from jaxsl.numerics.arrays import to_host
from jaxsl.numerics.precision import float64
from jaxsl.paper import tamed
from jaxsl.paper.tamed import Moments, equation_of, moments
from jaxsl.reach import dynamics

_MOST_NUMBERS = 5 * 10**8


@float64
def sample_moments(
    system: System,
    starts: Any,
    duration: float,
    *,
    steps: int,
    samples: int,
    key: Any,
    mode: int = 0,
    powers: Sequence[float] = (2,),
) -> Moments:
    """The mean, covariance and E sup‖X‖^p after `duration` from each start, with standard errors.

    Memory grows with neither `steps` nor `samples`. The starts share their noise, and the same `key` (from
    `jax.random.key`) gives the same result.
    """
    starts = checks.states(starts, np.shape(starts)[-1] if np.ndim(starts) else 1)
    sizes = (
        checks.positive(duration, "duration"),
        checks.count(steps, "steps", 10**9),
        checks.count(samples, "samples", 10**9),
    )
    return moments(_equation(system, mode, starts.shape[1]), starts, *sizes, key, powers)


@float64
def sample_paths(
    system: System,
    start: Any,
    duration: float,
    *,
    steps: int,
    samples: int,
    key: Any,
    mode: int = 0,
    subdivisions: int = 1,
) -> tuple[np.ndarray, np.ndarray]:
    """Paths of the scheme's continuous interpolation, and the Brownian motions that drive them.

    Both are given at steps·subdivisions + 1 evenly spaced times, in arrays of shape (samples, times, n or d).
    """
    start = checks.vector(start, "start")
    sizes = [
        checks.count(size, name, 10**9)
        for name, size in (("steps", steps), ("samples", samples), ("subdivisions", subdivisions))
    ]
    if sizes[0] * sizes[1] * sizes[2] * len(start) > _MOST_NUMBERS:
        raise InputError("These paths are too many to keep. Use fewer, or sample_moments, which keeps none.")
    step = np.float64(checks.positive(duration, "duration") / steps)
    states, motions = tamed.paths(*_equation(system, mode, len(start)), start, step, key, *sizes)
    return to_host(states), to_host(motions)


def _equation(system: System, mode: int, dimension: int) -> tuple[tamed.Equation, tuple]:
    if mode not in range(system.modes):
        raise InputError(f"mode must be from 0 to {system.modes - 1}, not {mode!r}.")
    system.check(dimension)
    drift = dynamics.of_system(system, dimension, allow_estimates=True)
    return equation_of(drift, dynamics.of_noise(system, dimension, allow_estimates=True), mode)
