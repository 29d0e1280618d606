"""The tamed Euler scheme for dX = f(X)dt + g(X)dW: its paths, and its moments by Monte Carlo. None of it is a proof.

    X' = X + t·f(X)/(1 + Δt·‖f(X)‖) + g(X)·(W' − W)

With t = Δt that is one step, and with t < Δt the continuous interpolation. Normals are drawn in float32, which is
several times faster, and all starts share them.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.numerics import loops
from jaxsl.numerics.arrays import Array, to_host
from jaxsl.reach.dynamics import Code, Dynamics
from jaxsl.reach.geometry import Axes

_NORMALS = 1 << 16
_BLOCK = 1 << 16  # Paths advanced together: enough to share out over the cores, and few enough to stay in cache.


class Equation(NamedTuple):
    """The code of f and g, and the number of Brownian motions. Their numbers go separately, as a pair."""

    drift: Code
    diffusion: Code
    motions: int


class Sums(NamedTuple):
    """Sums over samples, per start: of the displacement, its outer product, and powers of sup‖X‖ and their squares."""

    first: Array
    second: Array
    powers: Array
    squares: Array


def advance(equation: Equation, numbers: tuple, state: Axes, step: Array, elapsed: Array, increments: Axes) -> Axes:
    """The interpolation `elapsed` into a step, over which the Brownian motions have moved by `increments`."""
    rates, spread = equation.drift(state, list(numbers[0])), equation.diffusion(state, list(numbers[1]))
    tamed = elapsed / (1 + step * jnp.sqrt(sum(rate * rate for rate in rates)))
    return [
        x + tamed * rate + sum(spread[i * equation.motions + j] * dw for j, dw in enumerate(increments))
        for i, (x, rate) in enumerate(zip(state, rates, strict=True))
    ]


def _normals(key: Array, index: Array, shape: tuple[int, ...]) -> jax.Array:
    """Standard normals in float32, two from each 64 random bits. None is beyond 5.5."""
    count = math.prod(shape)
    bits = jax.random.bits(jax.random.fold_in(key, index), (-(-count // 2),), jnp.uint64)
    halves = jax.lax.bitcast_convert_type(bits, jnp.int32).ravel()[:count].reshape(shape)
    return math.sqrt(2) * jax.lax.erf_inv(((halves >> 8).astype(jnp.float32) + 0.5) * 2.0**-23)


@functools.partial(jax.jit, static_argnames=("equation", "steps", "samples", "subdivisions"))
def paths(
    equation: Equation,
    numbers: tuple,
    start: Array,
    step: Array,
    key: Array,
    steps: int,
    samples: int,
    subdivisions: int,
) -> tuple[jax.Array, jax.Array]:
    """X and W at `subdivisions` times per step, of shapes (samples, times, n) and (samples, times, d)."""
    elapsed = step * jnp.arange(1, subdivisions + 1)[:, None] / subdivisions

    def one_step(carry: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        state, motion = carry
        normals = _normals(key, index, (equation.motions, subdivisions, samples)).astype(jnp.float64)
        moved = jnp.sqrt(step / subdivisions) * normals.cumsum(1)
        between = jnp.stack(advance(equation, numbers, list(state[:, None]), step, elapsed, list(moved)))
        return (between[:, -1], motion + moved[:, -1]), (between, motion[:, None] + moved)

    first = jnp.broadcast_to(start[:, None], (len(start), samples)), jnp.zeros((equation.motions, samples))
    later = jax.lax.scan(one_step, first, jnp.arange(steps))[1]
    states, motions = (
        jnp.concatenate([a.T[:, None], b.transpose(3, 0, 2, 1).reshape(samples, -1, len(a))], axis=1)
        for a, b in zip(first, later, strict=True)
    )
    return states, motions


@functools.partial(jax.jit, static_argnames=("equation", "chunk"))
def sums(
    equation: Equation, numbers: tuple, starts: Array, step: Array, key: Array, counts: Array, powers: Array, chunk: int
) -> Sums:
    """`counts` is (steps, samples). Memory is that of the starts times one `chunk` of samples, whatever they are."""
    (steps, samples), batch = counts, 2 * min(max(_NORMALS // (equation.motions * chunk), 1), 32)
    origin = [jnp.broadcast_to(x[:, None], (len(starts), chunk)) for x in starts.T]

    def add_chunk(index: Array, total: Sums) -> Sums:
        chunk_key = jax.random.fold_in(key, index)

        def run_batch(number: Array, carry: tuple[Axes, Array]) -> tuple[Axes, Array]:
            # Drawn outside the inner loop, or XLA would fuse the drawing into the step and repeat it for each start.
            normals = _normals(chunk_key, number, (batch, equation.motions, 1, chunk))

            count = jnp.minimum(batch, steps - number * batch)

            def two_steps(pair: Array, carry: tuple[Axes, Array]) -> tuple[Axes, Array]:
                """With two steps to a pass, XLA need not copy the state. One past the end takes no time."""
                state, farthest = carry
                for position in (2 * pair, 2 * pair + 1):
                    elapsed = jnp.where(position < count, step, 0)
                    increments = jnp.sqrt(elapsed) * normals[position].astype(jnp.float64)
                    state = advance(equation, numbers, state, step, elapsed, list(increments))
                    farthest = jnp.maximum(farthest, sum(x * x for x in state))
                return state, farthest

            return jax.lax.fori_loop(0, -(-count // 2) if loops.on_cpu() else batch // 2, two_steps, carry)

        end, farthest = jax.lax.fori_loop(0, -(-steps // batch), run_batch, (origin, sum(x * x for x in origin)))
        wanted = (index * chunk + jnp.arange(chunk) < samples)[None, :, None]
        moved = jnp.where(wanted, jnp.stack(end, -1) - jnp.stack(origin, -1), 0)
        raised = jnp.where(wanted, farthest[..., None] ** (powers[None, None] / 2), 0)
        new = Sums(moved.sum(1), jnp.einsum("csi,csj->cij", moved, moved), raised.sum(1), (raised**2).sum(1))
        return jax.tree.map(jnp.add, total, new)

    count, size = starts.shape
    zero = Sums(jnp.zeros((count, size)), jnp.zeros((count, size, size)), *jnp.zeros((2, count, len(powers))))
    return jax.lax.fori_loop(0, -(-samples // chunk), add_chunk, zero)


class Moments(NamedTuple):
    """One row per start. Each `_error` is the standard error of the field before it."""

    mean: np.ndarray
    mean_error: np.ndarray
    covariance: np.ndarray
    suprema: np.ndarray
    """E sup‖X‖^p over the steps, with one column per power p."""
    suprema_error: np.ndarray


def equation_of(drift: Dynamics, diffusion: Dynamics, mode: int) -> tuple[Equation, tuple]:
    f, g = drift.value.per_mode[mode], diffusion.value.per_mode[mode]
    return Equation(f.code, g.code, diffusion.value.shape[1]), (f.numbers[:, 0], g.numbers[:, 0])


def moments(
    equation: tuple[Equation, tuple],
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
        parts.append([to_host(part) for part in sums(*equation, block, *arguments, chunk)])
        progress(min((first + rows) / len(starts), 1.0))
    moved, outer, raised, squares = (np.concatenate(part)[: len(starts)] / samples for part in zip(*parts, strict=True))
    spare = max(samples - 1, 1)
    covariance = (outer - moved[:, :, None] * moved[:, None]) * samples / spare
    mean_error = np.sqrt(np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 0) / samples)
    return Moments(starts + moved, mean_error, covariance, raised, np.sqrt(np.maximum(squares - raised**2, 0) / spare))
