"""The image of each cell under each mode, as a ball around another cell's centre."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.arrays import Array, namespace
from jaxsl.flow import euler
from jaxsl.flow.euler import Form, Path
from jaxsl.flow.growth import Growth
from jaxsl.grid.chunks import Chunking, tabulate
from jaxsl.grid.placement import Placement
from jaxsl.intervals import geometry
from jaxsl.intervals.arithmetic import ARITHMETIC_PAD, FUNCTION_PAD
from jaxsl.intervals.geometry import Axes
from jaxsl.intervals.norm import Norm

_OUTWARD = 1 + 2 * ARITHMETIC_PAD


class Balls(NamedTuple):
    """Arrays of shape (modes, cells). Radii are float32, rounded the safe way, and never NaN."""

    next: Array
    """The cell nearest the Euler image; its bitwise complement if the image is outside the safe set (the paper's ⊥)."""
    gain: Array
    """A state within μ of the centre ends within gain·μ + slack of the next one. Padded for float32 arithmetic."""
    slack: Array
    cap: Array
    """Up to this μ, that holds and every safe state stays safe for the period."""
    valid: Array
    """Up to this μ, that holds."""
    escape: Array
    """Below this μ, every state is certainly unsafe at some instant."""


class _Tube(NamedTuple):
    gain: Array
    error: Array
    valid: Array
    cap: Array
    escape: Array


def build(
    growth: Growth,
    norm: Norm,
    placement: Placement,
    progress: Callable[[float], None],
    *,
    continuous: bool,
    margin: float | None = None,
) -> Balls:
    """With a `margin`, tubes must keep that distance from every unsafe state."""
    plant, grid = growth.atlas.survey.plant, growth.atlas.grid
    extra = (norm.weights, norm.of_half_widths(grid.rounding), None if margin is None else np.float64(margin))
    kernels = euler.kernels(kernel, growth, geometry.arena_of(plant, norm), extra, continuous=continuous)
    fills = [np.int32(-1), *np.array([1, np.inf, -1, -1, -1], np.float32)]
    return Balls(*tabulate(grid, placement, kernels, fills, progress))


def narrow_down(radius: Array) -> Array:
    """A float32 radius that is no larger, or −1 if it is not positive."""
    xp = namespace(radius)
    return xp.where(radius > 1e-30, xp.minimum(radius, 1e30) * (1 - 2.0**-22), -1).astype(np.float32)


def narrow_up(radius: Array) -> Array:
    """A larger float32 radius, with 16 roundings to spare."""
    return (namespace(radius).maximum(radius, 1e-30) * (1 + 2.0**-20)).astype(np.float32)


@functools.partial(jax.jit, static_argnums=(0, 1))
def kernel(form: Form, chunking: Chunking, first_row: Array, arguments: tuple[Path, tuple]) -> list[jax.Array]:
    path, (weights, center_error, margin) = arguments
    arena, size = path.arena, len(chunking.cells)

    def affords(distance: Array, tube: _Tube) -> Array:
        """The starting radius whose tube is now `distance` wide."""
        return (distance - tube.error) / tube.gain

    def grow(old: _Tube, constant: Callable[[int], Array], before: Axes, after: Axes) -> _Tube:
        gain = jnp.maximum(old.gain * constant(0) * _OUTWARD, 1e-30)
        valid = jnp.minimum(old.valid, affords(constant(2), old))
        new = old._replace(gain=gain, error=(old.error * constant(0) + constant(1)) * _OUTWARD, valid=valid)
        if not form.continuous:
            return new
        # An exact path stays within `sag` of the chord between its ends, and the safe set is convex.
        sag = [constant(3 + axis) for axis in range(size)]
        ends = euler.widened(before, sag), euler.widened(after, sag)
        safe = euler.crossable(arena.safe, constant(3 + size)) if margin is None else arena.safe
        between, cap = euler.swept_gap(arena, *ends), old.cap
        for box, tube in zip(ends, (old, new), strict=True):
            clearance = jnp.minimum(geometry.depth(safe, arena.space, *box), between)
            cap = jnp.minimum(cap, affords(clearance if margin is None else clearance - margin, tube))
        return new._replace(cap=cap, escape=escape(new, after))

    def escape(tube: _Tube, position: Axes) -> Array:
        lost = jnp.minimum(tube.valid, affords(geometry.danger(arena, position, position), tube))
        return jnp.where(lost > tube.escape, lost, tube.escape)

    start = chunking.centers(first_row, path.low, path.spacing)
    first = _Tube(jnp.float64(1), center_error, jnp.float64(jnp.inf), jnp.float64(jnp.inf), jnp.float64(-1))
    end, tube = euler.follow(form, path, start, first._replace(escape=escape(first, start)), grow)
    inside = geometry.depth(arena.safe, arena.space, end, end)
    if not form.continuous:
        clearance = geometry.clearance(arena, end, end)
        cap = affords(clearance if margin is None else clearance - margin, tube)
        tube = tube._replace(cap=cap, escape=escape(tube, end))
    cell, distance = _snap(chunking, path, end, weights)
    slack = tube.error + distance
    known = (tube.valid > 0) & (slack < 1e30) & (tube.gain < 1e30)
    columns = Balls(
        next=jnp.where(inside >= 0, cell, ~cell),
        gain=narrow_up(jnp.where(known, tube.gain, 1)),
        slack=narrow_up(jnp.where(known, slack, jnp.inf)),
        cap=narrow_down(jnp.where(known, jnp.minimum(tube.cap, tube.valid), -1)),
        valid=narrow_down(jnp.where(known, tube.valid, -1)),
        escape=narrow_down(tube.escape),
    )
    return [jnp.broadcast_to(column, chunking.shape) for column in columns]


def _snap(chunking: Chunking, path: Path, position: Axes, weights: Array) -> tuple[Array, Array]:
    """The cell nearest to a point, and a bound on the distance to its centre. NaN gets cell 0 and a NaN distance."""
    cell, offsets, rounding = jnp.int32(0), [], 0.0
    for axis, (y, count) in enumerate(zip(position, chunking.cells, strict=True)):
        index = jnp.floor((y - path.low[axis]) / path.spacing[axis])
        index = jnp.where(jnp.abs(index) < 2.0**52, index, 0)
        periodic = path.arena.space.turns[axis] is not None
        index = index if periodic else jnp.clip(index, 0, count - 1)
        offsets.append(y - (path.low[axis] + (index + 0.5) * path.spacing[axis]))
        rounding += jnp.abs(weights[:, axis]).sum() * (2.0**-46 * jnp.abs(y) + 4 * path.rounding[axis])
        cell = cell * count + (index % count if periodic else index).astype(jnp.int32)
    rows = [sum(weights[i, j] * offsets[j] for j in range(i, len(offsets))) for i in range(len(offsets))]
    return cell, jnp.sqrt(sum(row * row for row in rows)) * (1 + FUNCTION_PAD) + rounding
