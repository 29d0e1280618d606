"""Adaptive integration of one state, in JAX: an explicit method, and an exponential one for stiff dynamics.

Neither is rigorous, and neither shares code with the proofs.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.model.sets import Box
from jaxsl.model.system import Field
from jaxsl.numerics.arrays import Array

_BLOWN_UP = 1e9  # In widths of the safe set.
_TAYLOR_TERMS = 9  # Enough for float64, at a norm of 1/8.


class Method(NamedTuple):
    attempt: Callable[[Field, Array, Array, np.ndarray], tuple[Array, Array]]
    """From the rate, a state, a step and the safe set's widths: the next state, and an estimate of its error."""
    tolerance: float
    """Per step, in widths of the safe set."""
    most_steps: int
    reach: float
    """A path that runs out of steps further off than this, in widths of the safe set, is taken to have blown up."""


def integrated(method: Method, rate: Field, box: Box, state: Array, step: Array, span: float) -> tuple[Array, ...]:
    """The state after the time `span`, the step to try next, and whether the method ran out of steps.

    The state is NaN if it did, or if the path blew up or left the domain of the dynamics.
    """

    def within(x: Array, widths: float) -> Array:
        return jnp.all(jnp.abs(x - box.center) < widths * box.widths)

    def goes_on(carry: tuple[Array, ...]) -> Array:
        x, time, step, count = carry
        alive = within(x, _BLOWN_UP) & (step > 1e-15 * time + 1e-60 * span)
        return alive & (time < span) & (count < method.most_steps)

    def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, time, step, count = carry
        taken = jnp.minimum(step, span - time)
        end, error = method.attempt(rate, x, taken, box.widths)
        allowed = method.tolerance * (box.widths + jnp.abs(x - box.center)) + 1e-14 * jnp.abs(x)
        excess = jnp.max(jnp.where(jnp.isfinite(end + error), jnp.abs(error) / allowed, jnp.inf))
        good, last = excess <= 1, step >= span - time
        proposed = taken * jnp.clip(0.85 * excess**-0.2, 0.2, 5.0)
        time = jnp.where(good, jnp.where(last, span, time + taken), time)
        return jnp.where(good, end, x), time, jnp.where(good & last, jnp.maximum(step, proposed), proposed), count + 1

    x, time, step, count = jax.lax.while_loop(goes_on, attempt, (state, jnp.zeros(()), step, jnp.zeros((), int)))
    ran_out = (time < span) & (count >= method.most_steps) & within(x, method.reach)
    return jnp.where(time < span, jnp.nan, x), step, ran_out


def runge_kutta(rate: Field, x: Array, step: Array) -> tuple[Array, Array]:
    """One classical step of order 4, and its four slopes."""

    def stage(slope: Array, share: Array) -> tuple[Array, Array]:
        slope = rate(x + share * step * slope)
        return slope, slope

    slopes = jax.lax.scan(stage, jnp.zeros_like(x), np.array([0, 0.5, 0.5, 1]))[1]
    return x + step / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]), slopes


def in_equal_steps(rate: Field, x: Array, span: float, steps: Array) -> Array:
    """The state after the time `span`. Where an adaptive step would shrink for ever, these chatter along the jump.

    Each step averages the rates on the two sides, in the ratio that keeps the state there. That is Filippov's rate.
    """
    return jax.lax.fori_loop(0, steps, lambda _, x: runge_kutta(rate, x, span / steps)[0], x)


def _explicit(rate: Field, x: Array, step: Array, _: np.ndarray) -> tuple[Array, Array]:
    """One whole step and two half steps, with Richardson's extrapolation. A loop compiles `rate` only once."""

    def stride(index: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        start, length = jnp.where(index < 2, x, ends[1]), jnp.where(index == 0, step, step / 2)
        end = runge_kutta(rate, start, length)[0]
        return jnp.where(index == 0, end, ends[0]), end

    whole, halves = jax.lax.fori_loop(0, 3, stride, (x, x))
    return halves + (halves - whole) / 15, (halves - whole) / 15


def _exponential(rate: Field, x: Array, step: Array, widths: np.ndarray) -> tuple[Array, Array]:
    """exprb43 of Hochbruck, Ostermann and Schweitzer (2009). It is exact for affine dynamics, however stiff."""
    slope, matrix = rate(x) / widths, step * _jacobian(rate, x, widths)
    phis, doublings = _phis_of_a_fraction(matrix)
    half = jax.lax.fori_loop(1, doublings, lambda _, phis: _doubled(phis), phis)
    whole = _doubled(half)

    def remainder(offset: Array) -> Array:
        return step * (rate(x + offset * widths) / widths - slope) - matrix @ offset

    middle = remainder(step / 2 * half[1] @ slope)
    end = remainder(whole[1] @ (step * slope + middle))
    error = whole[4] @ (12 * end - 48 * middle)
    return x + widths * (step * whole[1] @ slope + whole[3] @ (16 * middle - 2 * end) + error), widths * error


EXPLICIT = Method(_explicit, 1e-11, 128, np.inf)
STIFF = Method(_exponential, 1e-9, 1 << 15, 2.0)


def noise_root(rate: Field, x: Array, step: float, widths: np.ndarray, diffusion: Array) -> Array:
    """A square root of the covariance that noise builds up in one step, under the dynamics linearised at x."""
    phis, doublings = _phis_of_a_fraction(step * _jacobian(rate, x, widths))
    root = phis[1] @ (diffusion / widths[:, None])

    def double(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        phis, covariance = carry
        transition = jnp.eye(len(x)) + phis[0]
        return _doubled(phis), covariance + transition @ covariance @ transition.T

    first = step * 0.5**doublings * root @ root.T
    variances, axes = jnp.linalg.eigh(jax.lax.fori_loop(0, doublings, double, (phis, first))[1])
    return widths[:, None] * axes * jnp.sqrt(jnp.maximum(variances, 0))[None]


def _jacobian(rate: Field, x: Array, widths: np.ndarray) -> Array:
    """With each state measured in its width. Central differences work for any function that the user can write."""
    nudges = 2.0**-17 * np.diag(widths)
    points = x[None, None] + np.stack([nudges, -nudges])
    above, below = jax.vmap(jax.vmap(rate))(points)
    matrix = (above - below).T / widths[:, None] * (widths / jnp.diagonal(points[0] - points[1]))[None]
    return jnp.where(jnp.isfinite(matrix), matrix, 0)


def _phis_of_a_fraction(matrix: Array) -> tuple[Array, Array]:
    """e^Z − I and φ₁(Z) to φ₄(Z), for Z = matrix / 2ˢ; and s ≥ 1. Here φₖ(Z) = Σⱼ Zʲ / (j + k)!.

    Leaving I out keeps the digits of the slow states, whose e^Z is very near to it.
    """
    doublings = jnp.clip(jnp.ceil(jnp.log2(8 * jnp.abs(matrix).sum(1).max())), 1, 256)
    small, identity = matrix * 0.5**doublings, jnp.eye(len(matrix))
    factors = np.array([1 / math.factorial(power) for power in reversed(range(1, 4 + _TAYLOR_TERMS))])

    def horner(phi: Array, factor: Array) -> tuple[Array, Array]:
        phi = factor * identity + small @ phi
        return phi, phi

    first, phis = jax.lax.scan(horner, jnp.zeros_like(small), factors)
    return jnp.concatenate([(small @ first)[None], phis[:-5:-1]]), doublings.astype(int)


def _doubled(phis: Array) -> Array:
    """The same for 2Z, by 2ᵏ φₖ(2Z) = e^Z φₖ(Z) + Σⱼ φⱼ(Z) / (k − j)!, with j from 1 to k."""
    weights = np.eye(5) + [[1 / math.factorial(k - j) if 1 <= j <= k else 0 for j in range(5)] for k in range(5)]
    weights[0, 0] = 2
    total = jnp.einsum("ab,kbc->kac", phis[0], phis) + jnp.einsum("kj,jab->kab", weights, phis)
    return total * 0.5 ** np.arange(5.0)[:, None, None]
