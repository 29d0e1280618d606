"""Lower bounds on the distance from boxes of states to a set, and to its outside.

A box is a pair of lists, `lo` and `hi`, with one array per axis; a point is a box with lo = hi. The arrays need only
broadcast. Everything here runs on NumPy and inside kernels.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from jaxsl.model.domain import Domain
from jaxsl.model.sets import Ball, Region
from jaxsl.numerics import pads
from jaxsl.numerics.arithmetic import Interval, down, up
from jaxsl.numerics.arrays import Array, namespace
from jaxsl.numerics.norm import Norm

Axes: TypeAlias = Sequence[Array]
_SHRINK = 1 - pads.DISTANCE
_UNROLLED_OBSTACLES, _UNROLLED_CUTS = 16, 2
_OCTAVES = 18
"""Distances to a condition's border are sought down to the safe set's size over 2 to this power."""
_HALVINGS, _HALVINGS_ON_HOST = 7, 12
"""They are found to within 10% in a kernel, and 0.3% on the host."""
_BARELY = 1e-200


class Space(NamedTuple):
    """How distances are measured: see `Norm`. `turns` holds each periodic axis's length, and None for the others."""

    extents: Array
    stretch: Array
    skew: Array
    turns: tuple[Array | None, ...]
    span: Array | None = None
    """The safe set's size. If it is None, conditions give only the signs of distances."""


class BoxShape(NamedTuple):
    low: Array
    high: Array


class BallShape(NamedTuple):
    center: Array
    radius: Array


Outline: TypeAlias = BoxShape | BallShape
Condition: TypeAlias = Callable[[Axes, Axes], Interval]
"""Encloses, on a box, a number that is ≥ 0 where the condition holds."""


class Cut(NamedTuple):
    """The states of an outline at which every condition holds. It need not be convex."""

    outline: Outline
    conditions: tuple[Condition, ...]


Shape: TypeAlias = Outline | Cut


class Arena(NamedTuple):
    """The state constraints: the safe set and the obstacles, as arguments for a kernel."""

    space: Space
    safe: Outline
    """It is convex. Where one of the `conditions` fails counts as an obstacle in it."""
    obstacles: tuple[Shape, ...]
    """Those of one form are stacked along a first axis."""
    conditions: tuple[Condition, ...]


class Lattice(NamedTuple):
    """A box cut into equal blocks. Axes that do not matter have one block."""

    origin: Array
    spacing: Array
    counts: Array

    def block(self, position: list[Array], axes: tuple[int, ...]) -> Array:
        """The block of a point. NaN and points beyond the lattice get one on its border."""
        xp = namespace(*position, self.origin)
        number = xp.zeros((), np.int32)
        for axis in axes:
            steps = (position[axis] - self.origin[axis]) / self.spacing[axis]
            index = xp.where(steps > 0, xp.minimum(steps, self.counts[axis] - 1), 0).astype(np.int32)
            number = number * self.counts[axis] + index
        return number


def outline_of(region: Region) -> Outline:
    """Without its conditions. `jaxsl.reach.shapes.shape_of` keeps them."""
    if isinstance(region, Ball):
        return BallShape(region.center, np.float64(region.radius))
    return BoxShape(region.low, region.high)


def space_of(domain: Domain, norm: Norm | None = None) -> Space:
    """Without a norm, only the signs of distances mean anything."""
    widths = domain.safe.bounds.widths
    turns = tuple(width if wraps else None for width, wraps in zip(widths, domain.wraps, strict=True))
    if norm is None:
        return Space(widths, np.float64(1), np.float64(1), turns)
    return Space(norm.extents, np.float64(norm.stretch), np.float64(norm.skew), turns, np.max(widths / norm.extents))


def depth(shape: Shape, space: Space, lo: Axes, hi: Axes) -> Array:
    """How far the box is from the outside of the set, at least. Negative or NaN unless the box is in the set."""
    if isinstance(shape, Cut):
        return _least(depth(shape.outline, space, lo, hi), holding(shape.conditions, space, lo, hi))
    xp = namespace(*lo, *hi, *shape[0])
    lo, hi = unwrapped(shape, space, lo, hi)
    if isinstance(shape, BallShape):
        farthest = _length([xp.maximum(c - a, b - c) for a, b, c in zip(lo, hi, shape.center, strict=True)])
        return (shape.radius * _SHRINK - farthest * (1 + pads.DISTANCE)) / space.stretch * _SHRINK
    sides = zip(lo, hi, shape.low, shape.high, space.extents, strict=True)
    return functools.reduce(xp.minimum, [xp.minimum(a - low, high - b) * (_SHRINK / e) for a, b, low, high, e in sides])


def gap(shape: Shape, space: Space, lo: Axes, hi: Axes) -> Array:
    """How far the box is from the set, at least. Positive only if the two do not meet."""
    if isinstance(shape, Cut):
        return _most(gap(shape.outline, space, lo, hi), failing(shape.conditions, space, lo, hi))
    xp = namespace(*lo, *hi, *shape[0])
    lo, hi = unwrapped(shape, space, lo, hi)
    low, high = (shape.center, shape.center) if isinstance(shape, BallShape) else shape
    apart = [xp.maximum(xp.maximum(c - b, a - d), 0.0) for a, b, c, d in zip(lo, hi, low, high, strict=True)]
    if isinstance(shape, BallShape):
        return (_length(apart) * _SHRINK - shape.radius * (1 + pads.DISTANCE)) / space.stretch * _SHRINK
    apart = [distance / extent for distance, extent in zip(apart, space.extents, strict=True)]
    return functools.reduce(xp.maximum, apart, _length(apart) / space.skew) * _SHRINK


def holding(conditions: Sequence[Condition], space: Space, lo: Axes, hi: Axes) -> Array:
    """How far around the box every condition holds, at least. Positive only if they hold in it, else negative."""

    def hold(lo: Axes, hi: Axes) -> Array:
        return functools.reduce(operator.and_, [condition(lo, hi).lo >= 0 for condition in conditions])

    return _passing_radius(hold, space, lo, hi) if conditions else np.inf


def failing(conditions: Sequence[Condition], space: Space, lo: Axes, hi: Axes) -> Array:
    """How far around the box one condition fails, at least. Positive only if it fails all over the box."""

    def fails(lo: Axes, hi: Axes) -> Array:
        return functools.reduce(operator.or_, [condition(lo, hi).hi < 0 for condition in conditions])

    return _passing_radius(fails, space, lo, hi) if conditions else -1.0


def _passing_radius(test: Callable[[Axes, Axes], Array], space: Space, lo: Axes, hi: Axes) -> Array:
    """A radius r for which the box passes the test when widened by r·extents, or −1 if there is none.

    That box holds every state within r of this one. So no slope is needed, and a condition may jump. Only radii that
    have passed are given: the bisection need not be right about the rest.
    """
    xp = namespace(*lo, *hi, space.extents)
    if space.span is None:
        return xp.where(test(lo, hi), _BARELY, -1.0)

    def halve(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        passed, radius, factor = carry
        reach = [up(radius * extent) for extent in space.extents]
        passes = test(list(map(down, map(xp.subtract, lo, reach))), list(map(up, map(xp.add, hi, reach))))
        return xp.where(passes, radius, passed), radius * xp.where(passes, factor, 1 / factor), xp.sqrt(factor)

    first = (-1.0, space.span * 2.0 ** (-_OCTAVES / 2), np.float64(2.0 ** (_OCTAVES / 4)))
    if xp is np:
        return functools.reduce(lambda carry, index: halve(index, carry), range(_HALVINGS_ON_HOST), first)[0]
    shapes = jax.eval_shape(halve, 0, first)
    start = tuple(xp.full(like.shape, value, np.float64) for value, like in zip(first, shapes, strict=True))
    return jax.lax.fori_loop(0, _HALVINGS, halve, start)[0]


def obstacle_gap(arena: Arena, lo: Axes, hi: Axes) -> Array:
    """How far the box is from every obstacle, at least."""
    within = holding(arena.conditions, arena.space, lo, hi)
    return _over_obstacles(arena, lambda shape: gap(shape, arena.space, lo, hi), _least, within)


def clearance(arena: Arena, lo: Axes, hi: Axes) -> Array:
    """How far the box is from every unsafe state, at least."""
    return _least(depth(arena.safe, arena.space, lo, hi), obstacle_gap(arena, lo, hi))


def is_safe(arena: Arena, lo: Axes, hi: Axes) -> Array:
    """Whether every state of the box is certainly safe."""
    return (depth(arena.safe, arena.space, lo, hi) >= 0) & (obstacle_gap(arena, lo, hi) > 0)


def danger(arena: Arena, lo: Axes, hi: Axes) -> Array:
    """How far the box is from every safe state, at least. Positive only if all of it is unsafe."""
    outside = gap(Cut(arena.safe, arena.conditions) if arena.conditions else arena.safe, arena.space, lo, hi)
    return _over_obstacles(arena, lambda shape: depth(shape, arena.space, lo, hi), _most, outside)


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
            return combine(so_far, distance(jax.tree.map(lambda part: part[index], stack)))

        parts = jax.tree.leaves(stack)
        result, count = include(0, result), len(parts[0])
        if count > (_UNROLLED_CUTS if isinstance(stack, Cut) else _UNROLLED_OBSTACLES) and namespace(*parts) is not np:
            result = jax.lax.fori_loop(1, count, include, result)
        else:
            result = functools.reduce(lambda so_far, index: include(index, so_far), range(1, count), result)
    return result


def _least(first: Array, second: Array) -> Array:
    return namespace(first, second).minimum(first, second)


def _most(first: Array, second: Array) -> Array:
    return namespace(first, second).maximum(first, second)


def _length(components: Axes) -> Array:
    return namespace(*components).sqrt(sum(component * component for component in components))


def unwrapped(shape: Outline, space: Space, lo: Axes, hi: Axes) -> tuple[Axes, Axes]:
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
