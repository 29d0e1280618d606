"""Learns a weighted norm in which tubes grow slowly. Any norm is sound, because all bounds are then proved in it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxsl.design.survey import Survey
from jaxsl.numerics.arrays import Array, to_host
from jaxsl.numerics.norm import Norm

_SAMPLES = 128
_STEPS = 300


class Horizon(NamedTuple):
    """What the norm is for: `steps` periods from cells of these proportions into a target of these widths.

    With `cell_widths` None, the cells will be shaped to suit the norm.
    """

    steps: int
    target_widths: np.ndarray
    cell_widths: np.ndarray | None


def learn_norm(survey: Survey, horizon: Horizon | None = None) -> Norm:
    """The norm with the lowest worst λ or, given a horizon, with the smallest final tube next to the target.

    The search runs on states divided by the safe set's widths, so the user's units do not matter to it.
    """
    widths, size = survey.plant.safe.bounds.widths, survey.plant.dimension
    if size == 1:
        return Norm(1 / widths[:, None])
    jacobians = survey.plant.period * survey.jacobians * widths / widths[:, None]
    if horizon is not None:
        cells = None if horizon.cell_widths is None else horizon.cell_widths / widths
        horizon = Horizon(horizon.steps, horizon.target_widths / widths, cells)
    weights = _descend(_extremes(jacobians.reshape(-1, size, size)), horizon, survey.plant.discrete)
    return Norm(np.triu(to_host(weights)) / widths)


def _extremes(matrices: np.ndarray) -> np.ndarray:
    """The matrices that stand out along random directions, since λ is convex in them. Their number is a power of 2."""
    flat = matrices.reshape(len(matrices), -1)
    directions = np.random.default_rng(0).normal(size=(flat.shape[1], _SAMPLES // 2))
    heights = (flat @ direction for direction in directions.T)
    chosen = np.unique([(height.argmax(), height.argmin()) for height in heights])
    return matrices[np.resize(chosen, 1 << (len(chosen) - 1).bit_length())]


def _weights(parameters: Array) -> tuple[jax.Array, jax.Array]:
    """T = (I + strictly upper part)·exp(diagonal), scaled to determinant 1, and its inverse."""
    identity, shear = jnp.eye(len(parameters)), jnp.triu(parameters, 1)
    scales = jnp.exp(jnp.diag(parameters) - jnp.diag(parameters).mean())
    inverse = functools.reduce(lambda series, _: identity - shear @ series, range(len(parameters) - 1), identity)
    return (identity + shear) * scales, inverse / scales[:, None]


def _loss(parameters: Array, samples: Array, horizon: Horizon | None, discrete: bool) -> jax.Array:
    """The worst λτ over the `samples` of τ·J or, given a horizon, the logarithm of the last tube's size."""
    weights, inverse = _weights(parameters)
    steps = weights @ samples @ inverse
    if discrete:  # log ‖I + step‖₂ is to a map what λτ is to a flow.
        maps = jnp.eye(len(weights)) + steps
        rate = jnp.log(jnp.linalg.eigvalsh(maps.mT @ maps).max() + 1e-12) / 2
    else:
        rate = jnp.linalg.eigvalsh((steps + steps.mT) / 2).max()
    if horizon is None:  # The penalty stops T from degenerating where the best λ is only approached.
        return rate / jnp.maximum(abs(samples).max(), 1e-200) + 1e-5 * jnp.log((weights**2).sum() * (inverse**2).sum())
    columns = jnp.linalg.norm(weights, axis=0)
    cells = jnp.exp(jnp.log(columns).mean()) / columns if horizon.cell_widths is None else horizon.cell_widths
    radius = jnp.sqrt(jnp.sum(abs(weights.T @ weights) * cells * cells[:, None]))
    reach = jnp.sum((inverse**2).sum(1) ** 2 / horizon.target_widths**4) ** 0.25  # A smooth maximum over the axes.
    return jnp.log(radius * reach) + jax.nn.logsumexp(rate * jnp.linspace(0, 1, 17) * horizon.steps)


@functools.partial(jax.jit, static_argnums=2)
def _descend(samples: Array, horizon: Horizon | None, discrete: bool) -> jax.Array:
    """The weights with the lowest loss that Adam meets."""
    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, _STEPS, alpha=1e-3), b1=0.7, b2=0.95, eps=1e-12)

    def step(carry: tuple[Array, Any], _: None) -> tuple[tuple[Array, Any], tuple[Array, Array]]:
        parameters, state = carry
        value, slope = jax.value_and_grad(_loss)(parameters, samples, horizon, discrete)
        update, state = optimiser.update(slope, state)
        return (parameters + update, state), (jnp.where(jnp.isfinite(value), value, jnp.inf), parameters)

    first = jnp.zeros(samples.shape[1:])
    values, tried = jax.lax.scan(step, (first, optimiser.init(first)), length=_STEPS)[1]
    return _weights(tried[values.argmin()])[0]
