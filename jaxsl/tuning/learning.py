"""Finds a good weighted norm by gradient descent. Any norm is sound, because all bounds are then proved in it."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.arrays import Array
from jaxsl.intervals.norm import Norm
from jaxsl.tuning.estimates import log_norm, top_eigenvalue
from jaxsl.tuning.survey import Survey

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
    samples = _extremes(jacobians.reshape(-1, size, size))
    if horizon is None:
        weights = _descend(samples, None, survey.plant.discrete)
    else:
        cells = None if horizon.cell_widths is None else horizon.cell_widths / widths
        weights = _descend(
            samples, (np.float64(horizon.steps), horizon.target_widths / widths, cells), survey.plant.discrete
        )
    return Norm(np.triu(np.asarray(weights)) / widths)


def _extremes(matrices: np.ndarray) -> np.ndarray:
    """A fixed number of the matrices: those that stand out along random directions, since λ is convex in them."""
    flat = matrices.reshape(len(matrices), -1)
    directions = np.random.default_rng(0).normal(size=(flat.shape[1], _SAMPLES // 2))
    heights = (flat @ direction for direction in directions.T)
    return matrices[np.ravel([(height.argmax(), height.argmin()) for height in heights], order="F")]


def _weights(parameters: jax.Array) -> tuple[jax.Array, jax.Array]:
    """T and T⁻¹, for T = (I + strictly upper part)·exp(diagonal), scaled to determinant 1."""
    identity, shear = jnp.eye(len(parameters)), jnp.triu(parameters, 1)
    scales = jnp.exp(jnp.diag(parameters) - jnp.diag(parameters).mean())
    inverse = functools.reduce(lambda series, _: identity - shear @ series, range(len(parameters) - 1), identity)
    return (identity + shear) * scales, inverse / scales[:, None]


def _log_gain(step: jax.Array) -> jax.Array:
    """log ‖I + step‖₂, which is to a map what λτ is to a flow."""
    matrix = jnp.eye(len(step)) + step
    return jnp.log(top_eigenvalue(matrix.T @ matrix) + 1e-12) / 2


def _tube_size(rate: jax.Array, weights: jax.Array, inverse: jax.Array, horizon: tuple) -> jax.Array:
    """The logarithm of the final tube's reach, relative to the target, where λτ = `rate`."""
    steps, target, cells = horizon
    columns = jnp.sqrt((weights**2).sum(0))
    if cells is None:
        cells = jnp.exp(jnp.log(columns).mean()) / columns
    radius = jnp.sqrt(jnp.sum(jnp.abs(weights.T @ weights) * cells * cells[:, None]))
    reach = jnp.sum((inverse**2).sum(1) ** 2 / target**4) ** 0.25
    times = jnp.linspace(0, 1, 17) * steps
    return jnp.log(radius * reach) + jax.nn.logsumexp(rate * times)


@functools.partial(jax.jit, static_argnums=2)
def _descend(samples: Array, horizon: tuple | None, discrete: bool) -> jax.Array:
    import optax

    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, _STEPS, alpha=1e-3), b1=0.7, b2=0.95, eps=1e-12)
    scale = jnp.maximum(jnp.abs(samples).max(), 1e-200)

    def loss(parameters: jax.Array) -> jax.Array:
        weights, inverse = _weights(parameters)
        rate = jax.vmap(_log_gain if discrete else log_norm)(weights @ samples @ inverse).max()
        if horizon is None:  # The penalty stops T from degenerating where the best λ is only approached.
            return rate / scale + 1e-5 * jnp.log((weights**2).sum() * (inverse**2).sum())
        return _tube_size(rate, weights, inverse, horizon)

    def step(carry: tuple, _: None) -> tuple[tuple, None]:
        parameters, state, lowest, best = carry
        value, slope = jax.value_and_grad(loss)(parameters)
        lowest, best = jnp.where(value < lowest, value, lowest), jnp.where(value < lowest, parameters, best)
        update, state = optimiser.update(slope, state)
        return (parameters + update, state, lowest, best), None

    first = jnp.zeros(samples.shape[1:])
    return _weights(jax.lax.scan(step, (first, optimiser.init(first), jnp.inf, first), length=_STEPS)[0][3])[0]
