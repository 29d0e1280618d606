"""Lower bounds on the distance from boxes of states to a set, and to its outside.

A box is a pair of lists, `lo` and `hi`, with one array per axis; a point is a box with lo = hi. The arrays need only
broadcast. Everything here runs on NumPy and inside kernels.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from jaxsl.arrays import Array, namespace
from jaxsl.intervals import pads
from jaxsl.intervals.norm import Norm
from jaxsl.model.domain import Domain
from jaxsl.model.sets import Ball, Region

Axes: TypeAlias = Sequence[Array]
_SHRINK = 1 - pads.DISTANCE
_UNROLLED_OBSTACLES = 16


class Space(NamedTuple):
    """How distances are measured: see `Norm`. `turns` holds each periodic axis's length, and None for the others."""

    extents: Array
    stretch: Array
    skew: Array
    turns: tuple[Array | None, ...]


class BoxShape(NamedTuple):
    low: Array
    high: Array


class BallShape(NamedTuple):
    center: Array
    radius: Array


Shape: TypeAlias = BoxShape | BallShape


class Arena(NamedTuple):
    """The safe set and the obstacles, as arguments for a kernel."""

    space: Space
    safe: Shape
    obstacles: tuple[Shape, ...]
    """The boxes stacked along a first axis, and the balls likewise, if there are any."""


def shape_of(region: Region) -> Shape:
    if isinstance(region, Ball):
        return BallShape(region.center, np.float64(region.radius))
    return BoxShape(region.low, region.high)


def arena_of(domain: Domain, norm: Norm | None = None) -> Arena:
    """Without a norm, only the signs of distances mean anything."""
    widths = domain.safe.bounds.widths
    turns = tuple(width if wraps else None for width, wraps in zip(widths, domain.wraps, strict=True))
    if norm is None:
        space = Space(widths, np.float64(1), np.float64(1), turns)
    else:
        space = Space(norm.extents, np.float64(norm.stretch), np.float64(norm.skew), turns)
    shapes = list(map(shape_of, domain.avoid))
    kinds = {kind: [shape for shape in shapes if isinstance(shape, kind)] for kind in (BoxShape, BallShape)}
    obstacles = tuple(kind(*map(np.array, zip(*own, strict=True))) for kind, own in kinds.items() if own)
    return Arena(space, shape_of(domain.checked(domain.safe, "The safe set")), obstacles)


def within_safe(domain: Domain, region: Region) -> Shape:
    """A shape that holds the same safe states as `region`. It lacks the faces that the safe set has too."""
    if isinstance(region, Ball):
        return shape_of(region)
    safe, fixed = domain.safe.bounds, np.array(domain.wraps)
    low = np.where(fixed | (region.low > safe.low), region.low, -np.inf)
    return BoxShape(low, np.where(fixed | (region.high < safe.high), region.high, np.inf))


def depth(shape: Shape, space: Space, lo: Axes, hi: Axes) -> Array:
    """How far the box is from the outside of the set, at least. Negative or NaN unless the box is in the set."""
    xp = namespace(*lo, *hi, *shape[0])
    lo, hi = _unwrapped(shape, space, lo, hi)
    if isinstance(shape, BallShape):
        farthest = _length([xp.maximum(c - a, b - c) for a, b, c in zip(lo, hi, shape.center, strict=True)])
        return (shape.radius * _SHRINK - farthest * (1 + pads.DISTANCE)) / space.stretch * _SHRINK
    sides = zip(lo, hi, shape.low, shape.high, space.extents, strict=True)
    return functools.reduce(xp.minimum, [xp.minimum(a - low, high - b) * (_SHRINK / e) for a, b, low, high, e in sides])


def gap(shape: Shape, space: Space, lo: Axes, hi: Axes) -> Array:
    """How far the box is from the set, at least. Positive only if the two do not meet."""
    xp = namespace(*lo, *hi, *shape[0])
    lo, hi = _unwrapped(shape, space, lo, hi)
    low, high = (shape.center, shape.center) if isinstance(shape, BallShape) else shape
    apart = [xp.maximum(xp.maximum(c - b, a - d), 0.0) for a, b, c, d in zip(lo, hi, low, high, strict=True)]
    if isinstance(shape, BallShape):
        return (_length(apart) * _SHRINK - shape.radius * (1 + pads.DISTANCE)) / space.stretch * _SHRINK
    apart = [distance / extent for distance, extent in zip(apart, space.extents, strict=True)]
    return functools.reduce(xp.maximum, apart, _length(apart) / space.skew) * _SHRINK


def obstacle_gap(arena: Arena, lo: Axes, hi: Axes) -> Array:
    """How far the box is from every obstacle, at least."""
    xp = namespace(*lo, *hi, arena.space.extents)
    return _over_obstacles(arena, lambda shape: gap(shape, arena.space, lo, hi), xp.minimum, np.inf)


def clearance(arena: Arena, lo: Axes, hi: Axes) -> Array:
    """How far the box is from every unsafe state, at least."""
    distances = depth(arena.safe, arena.space, lo, hi), obstacle_gap(arena, lo, hi)
    return namespace(*distances).minimum(*distances)


def is_safe(arena: Arena, lo: Axes, hi: Axes) -> Array:
    """Whether every state of the box is certainly safe."""
    return (depth(arena.safe, arena.space, lo, hi) >= 0) & (obstacle_gap(arena, lo, hi) > 0)


def danger(arena: Arena, lo: Axes, hi: Axes) -> Array:
    """How far the box is from every safe state, at least. Positive only if all of it is unsafe."""
    outside = gap(arena.safe, arena.space, lo, hi)
    return _over_obstacles(arena, lambda shape: depth(shape, arena.space, lo, hi), namespace(outside).maximum, outside)


def hull(first: tuple[Axes, Axes], second: tuple[Axes, Axes]) -> tuple[Axes, Axes]:
    """The least box that holds two boxes."""
    xp = namespace(*first[0], *second[0])
    return list(map(xp.minimum, first[0], second[0])), list(map(xp.maximum, first[1], second[1]))


def widened(center: Axes, *half_widths: Axes) -> tuple[Axes, Axes]:
    """The box around a point, with the sum of these half-widths. They must allow for its rounding."""
    radii = [sum(parts) for parts in zip(*half_widths, strict=True)]
    return [y - r for y, r in zip(center, radii, strict=True)], [y + r for y, r in zip(center, radii, strict=True)]


def padded(box: tuple[Axes, Axes], half_widths: Axes) -> tuple[Axes, Axes]:
    """The same around a box."""
    return widened(box[0], half_widths)[0], widened(box[1], half_widths)[1]


def _over_obstacles(arena: Arena, distance: Callable[[Shape], Array], combine: Callable, result: Array) -> Array:
    """`result` combined with the distance for each obstacle. A kernel loops over many, so its code does not grow."""
    for stack in arena.obstacles:

        def include(index: Array, so_far: Array, stack: Shape = stack) -> Array:
            return combine(so_far, distance(type(stack)(stack[0][index], stack[1][index])))

        result, count = include(0, result), len(stack[0])
        if count > _UNROLLED_OBSTACLES and namespace(*stack) is not np:
            result = jax.lax.fori_loop(1, count, include, result)
        else:
            result = functools.reduce(lambda so_far, index: include(index, so_far), range(1, count), result)
    return result


def _length(components: Axes) -> Array:
    return namespace(*components).sqrt(sum(component * component for component in components))


def _unwrapped(shape: Shape, space: Space, lo: Axes, hi: Axes) -> tuple[Axes, Axes]:
    """The box, moved by whole turns along each periodic axis to lie nearest to the set."""
    xp = namespace(*lo, *hi, *shape[0])
    lo, hi = list(lo), list(hi)
    for axis, turn in enumerate(space.turns):
        if turn is not None:
            middle = shape.center[axis] if isinstance(shape, BallShape) else (shape.low[axis] + shape.high[axis]) / 2
            shift = turn * xp.round(((lo[axis] + hi[axis]) / 2 - middle) / turn)
            shift = xp.where(xp.isfinite(middle), shift, 0.0)
            # Also covers a tie between two copies of the set, where rounding may choose the farther one.
            rounding = pads.UNWRAP * (xp.abs(lo[axis]) + xp.abs(hi[axis]) + xp.abs(shift) + turn)
            lo[axis], hi[axis] = lo[axis] - shift - rounding, hi[axis] - shift + rounding
    return lo, hi
