"""Estimates of a field's constants, by autodiff and optax. They are lower bounds of a maximum, and never proofs.

They work under jit, vmap and grad, in the caller's precision.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.model import checks
from jaxsl.model.sets import Ball, Region, spread
from jaxsl.numerics.arrays import Array
from jaxsl.numerics.precision import standard_rules
from jaxsl.numerics.tracing.user_functions import Field, traced_once


class Estimate(NamedTuple):
    value: jax.Array
    maximiser: jax.Array


def top_eigenvalue(symmetric: jax.Array) -> jax.Array:
    """λ_max, as the trace against the projector on the top eigenspace, which repeated squaring finds.

    The projector is the gradient. Where eigenvalues are repeated it is the mean of theirs, and so finite.
    """
    fixed = jax.lax.stop_gradient(symmetric)
    identity = jnp.eye(len(fixed), dtype=fixed.dtype)
    size = jnp.abs(fixed).sum(1).max()
    positive = fixed / jnp.where(size > 0, size, 1) + 1.5 * identity

    def square(_: Array, matrix: jax.Array) -> jax.Array:
        matrix = (matrix[:, :, None] * matrix[None]).sum(1)
        return matrix / jnp.trace(matrix)

    squarings = 36 if fixed.dtype == jnp.float64 else 18
    return jnp.sum(jax.lax.fori_loop(0, squarings, square, positive) * symmetric)


def log_norm(matrix: jax.Array) -> jax.Array:
    return top_eigenvalue((matrix + matrix.T) / 2)


def _root(square: jax.Array) -> jax.Array:
    """The square root, with a finite gradient at zero."""
    return jnp.where(square <= 0, 0, jnp.sqrt(jnp.where(square <= 0, 1, square)))


def estimate_maximum(
    objective: Callable[[jax.Array], jax.Array], region: Region, *, starts: int = 64, steps: int = 150
) -> Estimate:
    """The best point of projected ascent from many starts. Gradients treat the maximiser as fixed (Danskin)."""
    import optax

    box = region.bounds
    low, high, widths, center = (jnp.asarray(v) for v in (box.low, box.high, box.widths, region.center))
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, steps, alpha=1e-3), b1=0.5, b2=0.9, eps=1e-30)

    def project(x: jax.Array) -> jax.Array:
        if isinstance(region, Ball):
            offset = x - center
            return center + offset * jnp.minimum(1, region.radius / jnp.linalg.norm(offset))
        return jnp.clip(x, low, high)

    def ascend(start: jax.Array) -> tuple[jax.Array, jax.Array]:
        def step(carry: tuple, _: None) -> tuple[tuple, None]:
            x, state, best, best_x = carry
            value, slope = jax.lax.stop_gradient(jax.value_and_grad(objective)(x))
            best, best_x = jnp.where(value > best, value, best), jnp.where(value > best, x, best_x)
            update, state = optimiser.update(-jnp.where(jnp.isfinite(slope), slope, 0), state)
            return (project(x + update * widths), state, best, best_x), None

        first = (start, optimiser.init(start), jnp.array(-jnp.inf, start.dtype), start)
        return jax.lax.scan(step, first, length=steps)[0][2:]

    values, points = jax.vmap(ascend)(jnp.asarray(spread(region, starts)))
    maximiser = jax.lax.stop_gradient(points[jnp.argmax(values)])
    return Estimate(objective(maximiser), maximiser)


@standard_rules()
def estimate(
    field: Field, region: Region, constant: str = "osl", *, weights: Array = None, degree: int = 0
) -> Estimate:
    """Estimate a constant of `field` on `region`, in the norm ‖Tx‖₂ with T = `weights`.

    "osl" is λ = max λ_max((J + Jᵀ)/2), "lipschitz" is L = max ‖J‖₂, "speed" is max ‖f‖, and "euler" is the paper's
    C = L·max ‖f‖. For a diffusion matrix, "lipschitz" is L_g and "speed" is G, both in the Frobenius norm.
    "growth" is the paper's D = max ‖J‖₂²/(1 + ‖x‖^q) for q = `degree`, and L² for q = 0.

        >>> slope = jax.grad(lambda c: estimate(lambda x: c * jnp.sin(x), Box([0], [1])).value)(2.0)
    """
    checks.choice(constant, "constant", ("osl", "lipschitz", "speed", "euler", "growth"))
    checks.vector(region.bounds.widths, "The region's widths")
    field = traced_once(field, "The function", region.dimension)
    if constant == "euler":
        lipschitz, speed = (estimate(field, region, name, weights=weights) for name in ("lipschitz", "speed"))
        return Estimate(lipschitz.value * speed.value, speed.maximiser)
    matrix = jnp.asarray(np.eye(region.dimension) if weights is None else weights)
    inverse = matrix if weights is None else jnp.linalg.inv(matrix)

    def weighted(x: jax.Array) -> jax.Array:
        return jnp.ravel(matrix @ jnp.asarray(field(x)))

    def objective(x: jax.Array) -> jax.Array:
        if constant == "speed":
            return _root(jnp.sum(weighted(x) ** 2))
        jacobian = jax.jacfwd(weighted)(x) @ inverse
        if constant == "growth":
            return top_eigenvalue(jacobian.T @ jacobian) / (1 + (_root(x @ x) ** degree if degree else 0))
        return log_norm(jacobian) if constant == "osl" else _root(top_eigenvalue(jacobian.T @ jacobian))

    return estimate_maximum(objective, region)
