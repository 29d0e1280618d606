"""The reference flow under noise. Each small step follows the drift, and then adds the noise. There is no taming."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.app.simulation import integrators
from jaxsl.app.simulation.flow import by_mode, rate_of, require_integrated
from jaxsl.model.plant import Plant
from jaxsl.model.system import Field
from jaxsl.numerics.arrays import Array, to_host
from jaxsl.numerics.compiling import compiled

_STEPS_PER_SAMPLE = 16
_MILD = 0.1
"""The most step·|∂f/∂x| for a fixed explicit step. The variance errs by about that share."""


class NoisyFlow:
    """Like `Flow`, but it gives the state after every small step, so that a brief excursion is seen."""

    def __init__(self, plant: Plant, samples: int, generator: np.random.Generator) -> None:
        system, steps, box = plant.system, samples * _STEPS_PER_SAMPLE, plant.safe.bounds
        drift = by_mode(plant, system.dynamics, system.field)
        diffusion = by_mode(plant, system.noise, system.diffusion)
        h = plant.period / steps

        def mild(rate: Field, spread: Field, x: Array) -> tuple[Array, Array, Array]:
            """Runge-Kutta and Euler-Maruyama. The third slope less the second is h/2·∂f/∂x times the change before."""
            end, slopes = integrators.runge_kutta(rate, x, h)
            before, after, _ = jnp.abs(jnp.diff(slopes, axis=0) / box.widths[None]).max(1)
            return end, h**0.5 * spread(x), ~(2 * after <= _MILD * before + 1e-12 / h)

        def stiff(rate: Field, spread: Field, x: Array) -> tuple[Array, Array, Array]:
            """Fast dynamics damp the noise within the step."""
            end, _, gave_up = integrators.carried(integrators.STIFF, rate, box, x, np.float64(h), h)
            return end, integrators.noise_root(rate, end, h, box.widths, spread(end)), gave_up

        def path(scheme: Field, start: Array, mode: Array, push: Array, key: Array) -> tuple[Array, Array]:
            def step(x: Array, index: Array) -> tuple[Array, tuple[Array, Array]]:
                spread = functools.partial(diffusion, jnp.maximum(mode, 0))
                end, root, failed = scheme(rate_of(drift, mode, push), spread, x)
                normals = jax.random.normal(jax.random.fold_in(key, index), root.shape[1:], jnp.float32)
                x = end + root @ normals.astype(root.dtype)
                return x, (x, failed)

            states, failed = jax.lax.scan(step, start, jnp.arange(steps))[1]
            return states, failed.any()

        self.generator, self.is_stiff = generator, False
        self.mild, self.stiff = (compiled(jax.vmap(functools.partial(path, scheme))) for scheme in (mild, stiff))

    def __call__(self, states: np.ndarray, modes: np.ndarray, pushes: np.ndarray) -> np.ndarray:
        keys = jax.random.split(jax.random.key(int(self.generator.integers(2**63))), len(states))
        arguments = (states, modes.astype(np.int32), pushes, keys)
        if not self.is_stiff:
            paths, failed = map(to_host, self.mild(*arguments))
            self.is_stiff = bool(failed.any())
        if self.is_stiff:
            paths, failed = map(to_host, self.stiff(*arguments))
            require_integrated(failed, states)
        return np.where(modes[:, None, None] >= 0, paths, states[:, None])


def failure_rate(failures: int, trials: int, risk: float | None) -> dict[str, Any]:
    """The share of patterns or runs that failed, with Clopper and Pearson's 95% interval."""
    from scipy.special import betaincinv

    low = float(betaincinv(failures, trials - failures + 1, 0.025)) if failures else 0.0
    high = float(betaincinv(failures + 1, trials - failures, 0.975)) if failures < trials else 1.0
    rate = failures / trials if trials else None
    return {"failure_rate": rate, "confidence_interval": [low, high], "risk": risk}
