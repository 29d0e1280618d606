"""One period of a noisy map, backwards: from bounds on the risk after it to bounds on the risk before it.

Bounds come in pairs along a first axis: an upper bound on the risk of failure, and a lower bound with its sign turned.
So both are pooled by maxima and rounded up. Risks are carried, and not their complements, so that small ones keep their
digits. Outside the grid the risk is 1.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl import limits
from jaxsl.abstraction.grid.filters import TAPS_AT_ONCE, Reach, Taps
from jaxsl.abstraction.grid.means import Lattice
from jaxsl.abstraction.grid.sweeps import larger, smaller
from jaxsl.numerics import pads
from jaxsl.numerics.arithmetic import up
from jaxsl.numerics.arrays import Array, gather
from jaxsl.numerics.loops import Trips

FAILED, UNKNOWN = np.array([1.0, -1.0]), np.array([1.0, 0.0])
_MODE_BITS = np.int64(2 ** (limits.MODES - 1).bit_length() - 1)


class Form(NamedTuple):
    """What fixes the code."""

    lattice: Lattice
    sensor: tuple[int, ...]
    """How many cells from its own a state may be measured."""
    reaches: tuple[Reach, ...]


class Numbers(NamedTuple):
    taps: tuple[Taps, ...]
    unbounded: Array
    """The probability that the noise which is not filtered leaves the images, from above."""
    beyond: Array
    """Per axis, a lower bound on the risk from the lattice's outermost layers, and from farther out."""
    least: Array
    """A lower bound on the risk from anywhere."""


class Risks(NamedTuple):
    """Per cell."""

    upper: Array
    lower: Array


class Best(NamedTuple):
    """Per cell, over the modes so far."""

    key: Array
    """The bits of the upper bound, rounded up to leave the lowest ones free for the mode that has it. The bits of
    positive floats are ordered as they are, so one minimum finds both."""
    lower: Array

    @property
    def upper(self) -> Array:
        return (self.key & ~_MODE_BITS).view(np.float64)

    @property
    def mode(self) -> Array:
        """It means nothing where the upper bound is 1."""
        return self.key & _MODE_BITS


@functools.partial(jax.jit, static_argnums=0)
def expected(form: Form, numbers: Numbers, upper: Array, lower: Array) -> jax.Array:
    """Bounds on the risk after the filtered noise, for a state anywhere in a cell of the lattice before it.

    `upper` is by the cell in which a state is measured, and `lower` by the one that it is in.
    """
    lattice = form.lattice
    bounds = jnp.stack(
        [_as_measured(lattice, form.sensor, upper.reshape(lattice.cells)), -lower.reshape(lattice.cells)]
    )

    def extended(bounds: Array, axis: int) -> jax.Array:
        before, after = (sum(reach[side][axis] for reach in form.reaches) + lattice.border[axis] for side in (1, 2))
        return _extended(bounds, axis, before, after, FAILED, wraps=lattice.periodic[axis])

    # Until a filter moves along an axis, the risk beyond the grid is still 1 there. So it need not be stored.
    pending = set(range(len(lattice.cells)))
    for reach, taps in zip(form.reaches, numbers.taps, strict=True):
        moved = {axis for axis, window in enumerate(reach.window) if window > 1}
        bounds = _filtered(functools.reduce(extended, sorted(moved & pending), bounds), reach, taps)
        pending -= moved
    return _finished(lattice, numbers, functools.reduce(extended, sorted(pending), bounds))


@functools.partial(jax.jit, static_argnums=(0, 1))
def pooled(lattice: Lattice, windows: tuple[tuple[int, ...], ...], bounds: Array) -> list[jax.Array]:
    """What `Means.entries` index, for each bound: its value per window and cell of the lattice, then for no image."""
    tables = []
    for side in (slice(0, 1), slice(1, 2)):
        rows = []
        for widths in windows:
            own = bounds[side]
            for axis, (width, wraps) in enumerate(zip(widths, lattice.periodic, strict=True)):
                own = _largest(_extended(own, axis, 0, width - 1, FAILED[side], wraps=wraps), axis + 1, width)
            rows.append(own.ravel())
        tables.append(jnp.concatenate([*rows, UNKNOWN[side]]))
    return tables


def no_best(cells: int) -> Best:
    return Best(np.ones(cells).view(np.int64), np.ones(cells))


@jax.jit
def improved(best: Best, tables: list[Array], entries: Array, modes: Array, count: Trips, policy: Array | None) -> Best:
    """`best` with the first `count` of these `modes`. With a `policy`, a cell's upper bound is that of its mode."""

    def include(index: Array, best: Best) -> Best:
        mode = modes[index]
        upper, lower = (gather(table, entries[mode]) for table in tables)
        key = (upper.view(np.int64) | _MODE_BITS) + 1 | mode
        key = key if policy is None else jnp.where(policy == mode, key, best.key)
        return Best(jnp.minimum(best.key, key), smaller(best.lower, -lower))

    return jax.lax.fori_loop(0, count.count, include, best)


@functools.partial(jax.jit, static_argnums=0)
def if_safe(kind: np.dtype, best: Best, unsafe: Risks, ceiling: Risks | None) -> tuple[Risks, Array]:
    """The risks, given that an `unsafe` state has failed, and the modes in that `kind` of integer."""
    best = Best(*(row[: len(unsafe.upper)] for row in best))
    risks = Risks(jnp.maximum(unsafe.upper, best.upper), jnp.maximum(unsafe.lower, best.lower))
    modes = jnp.where(risks.upper < 1, best.mode, -1).astype(kind)
    return risks if ceiling is None else Risks(*map(jnp.minimum, ceiling, risks)), modes


def _as_measured(lattice: Lattice, sensor: Sequence[int], upper: Array) -> jax.Array:
    """By the true state's cell. The sensor's error may depend on the noise, so it is pooled before any filter."""
    for axis, (cells, wraps) in enumerate(zip(sensor, lattice.periodic, strict=True)):
        upper = _largest(_extended(upper[None], axis, cells, cells, FAILED[:1], wraps=wraps)[0], axis, 2 * cells + 1)
    return upper


def _filtered(bounds: Array, reach: Reach, taps: Taps) -> jax.Array:
    """E R(x + noise) ≤ Σ P(bin)·(the largest R in its window) + P(no bin), and ≥ Σ P(bin)·(the least R in it)."""
    shape = (2, *(size - a - b for size, a, b in zip(bounds.shape[1:], reach.before, reach.after, strict=True)))
    for axis, width in enumerate(reach.window, 1):
        bounds = _largest(bounds, axis, width)

    def add(group: Array, total: Array) -> jax.Array:
        for tap in (group * TAPS_AT_ONCE + offset for offset in range(TAPS_AT_ONCE)):
            shifted = jax.lax.dynamic_slice(bounds, (np.int32(0), *taps.starts[tap]), shape)
            total += _per_bound(taps.weights[tap], shifted) * shifted
        return total

    first = jnp.broadcast_to(_per_bound(jnp.stack([taps.tail, 0.0]), bounds), shape)
    total = jax.lax.fori_loop(0, len(taps.starts) // TAPS_AT_ONCE, add, first)
    # The terms of a sum have one sign, so nothing cancels.
    return jnp.minimum(up(total, (len(taps.starts) + 1) * pads.STEP), _per_bound(UNKNOWN, total))


def _finished(lattice: Lattice, numbers: Numbers, bounds: Array) -> jax.Array:
    """With the outermost layers standing for all beyond them, and with the noise that is not filtered.

    That noise is independent of the rest, and leaves the images with at most the probability q. So the risk is at
    most q more than the upper bound, and at least 1 − q times the lower.
    """
    upper, lower = bounds[0], -bounds[1]
    for axis, size in enumerate(lattice.shape):
        if not lattice.periodic[axis]:
            index = jax.lax.broadcasted_iota(np.int32, upper.shape, axis)
            outermost = (index == 0) | (index == size - 1)
            upper = jnp.where(outermost, 1.0, upper)
            lower = jnp.where(outermost, jnp.minimum(lower, numbers.beyond[axis]), lower)
    lower = jnp.maximum(lower, numbers.least) * jnp.maximum(1 - numbers.unbounded, 0.0)
    return jnp.minimum(up(jnp.stack([upper + numbers.unbounded, -lower]), pads.STEP), _per_bound(UNKNOWN, bounds))


def _per_bound(pair: Array, like: Array) -> Array:
    return pair.reshape(-1, *[1] * (like.ndim - 1))


def _extended(bounds: Array, axis: int, before: int, after: int, outside: np.ndarray, *, wraps: bool) -> jax.Array:
    """With more cells along an axis of the grid: those across the seam, or else ones with the bounds `outside`."""
    if wraps:
        count = bounds.shape[axis + 1]
        return jnp.take(bounds, np.arange(-before, count + after) % count, axis=axis + 1)
    shapes = [(*bounds.shape[: axis + 1], cells, *bounds.shape[axis + 2 :]) for cells in (before, after)]
    low, high = (jnp.broadcast_to(_per_bound(outside, bounds), shape) for shape in shapes)
    return jnp.concatenate([low, bounds, high], axis + 1)


def _largest(values: Array, axis: int, width: int) -> jax.Array:
    """The largest of each `width` neighbours along an axis, which gets shorter by width − 1."""
    covered = 1
    while covered < width:
        shift, size = min(covered, width - covered), values.shape[axis]
        halves = (jax.lax.slice_in_dim(values, first, first + size - shift, axis=axis) for first in (0, shift))
        values, covered = larger(*halves), covered + shift
    return values
