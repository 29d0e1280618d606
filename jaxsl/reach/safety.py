"""Whether boxes of states are certainly safe, or certainly unsafe.

On a grid, each axis of the boxes often varies with few of the cells' indices. Whether they meet an obstacle that is a
box is then asked once per axis, for 32 obstacles in the bits of a word. All that is left per cell is to AND the words.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence

import numpy as np

from jaxsl.numerics.arrays import Array, namespace
from jaxsl.reach import geometry, nagumo
from jaxsl.reach.flow import BoxImage
from jaxsl.reach.geometry import Arena, Axes, BoxShape, Shape

_BITS = 32
_FEWEST, _MOST = 3, 8 * _BITS
_LEAST_SHARING = 4
"""The boxes per value of an axis, from which this pays."""


def is_clear(arena: Arena, lo: Axes, hi: Axes) -> Array:
    """`obstacle_gap` > 0: along some axis, the box is wholly to one side of each obstacle."""
    rest, stack = _split(arena, lo, hi)
    clear = geometry.obstacle_gap(rest, lo, hi) > 0
    if stack is None:
        return clear
    defined = functools.reduce(operator.and_, [a <= b for a, b in zip(lo, hi, strict=True)])
    return clear & defined & ~_for_some(stack, arena, lo, hi, lambda a, b, low, high: ~((b < low) | (a > high)))


def is_lost(arena: Arena, lo: Axes, hi: Axes) -> Array:
    """`danger` > 0: the box is outside the safe set or, along every axis, strictly within one obstacle."""
    rest, stack = _split(arena, lo, hi)
    lost = geometry.danger(rest, lo, hi) > 0
    if stack is None:
        return lost
    return lost | _for_some(stack, arena, lo, hi, lambda a, b, low, high: (a > low) & (b < high))


def _split(arena: Arena, lo: Axes, hi: Axes) -> tuple[Arena, BoxShape | None]:
    """The arena without its stack of boxes, and that stack, if it is worth asking by bits."""
    shapes = list(map(np.shape, [*lo, *hi]))
    if math.prod(np.broadcast_shapes(*shapes)) >= _LEAST_SHARING * max(map(math.prod, shapes)):
        for stack in arena.obstacles:
            if isinstance(stack, BoxShape) and _FEWEST <= len(stack.low) <= _MOST:
                return arena._replace(obstacles=tuple(other for other in arena.obstacles if other is not stack)), stack
    return arena, None


def _for_some(stack: BoxShape, arena: Arena, lo: Axes, hi: Axes, test: Callable[..., Array]) -> Array:
    """Whether, for some obstacle, `test(lo, hi, low, high)` holds along every axis."""
    xp, found = namespace(*lo, *hi, stack.low), False
    for first in range(0, len(stack.low), _BITS):
        part = BoxShape(*(end[first : first + _BITS].T for end in stack))
        ends = geometry.unwrapped(part, arena.space, *([xp.asarray(x)[..., None] for x in end] for end in (lo, hi)))
        bits = np.uint32(1) << np.arange(part.low.shape[1], dtype=np.uint32)
        words = [(test(*sides) * bits).sum(-1, dtype=np.uint32) for sides in zip(*ends, *part, strict=True)]
        found |= functools.reduce(operator.and_, words) > 0
    return found


def all_clear(arena: Arena, confinement: Shape | None, lo: Axes, hi: Axes) -> Array:
    """Whether all of the box is clear of the obstacles, and in the confinement if there is one."""
    clear = is_clear(arena, lo, hi)
    return clear if confinement is None else clear & (geometry.depth(confinement, arena.space, lo, hi) >= 0)


def all_lost(arena: Arena, confinement: Shape | None, lo: Axes, hi: Axes) -> Array:
    """Whether all of the box is unsafe, or all of it is outside the confinement."""
    lost = is_lost(arena, lo, hi)
    return lost if confinement is None else lost | (geometry.gap(confinement, arena.space, lo, hi) > 0)


def safe_between(
    arena: Arena, confinement: Shape | None, ends: Sequence[tuple[Axes, Axes]], chord_error: Axes, trends: Array
) -> Array:
    """Whether safe paths stay safe between two boxes (centre, radii), given their distance from their chords.

    The safe set's outline is convex, so for it the ends suffice.
    """
    boxes = [geometry.widened(center, radii, chord_error) for center, radii in ends]
    safe = all_clear(arena, confinement, *geometry.hull(*boxes))
    for box in boxes:
        safe &= geometry.depth(nagumo.crossable(arena.safe, trends), arena.space, *box) >= 0
    return safe


def doomed(arena: Arena, confinement: Shape | None, box: BoxImage, center: Axes) -> Array:
    """Whether the box was doomed before, or all of it is lost where it is now."""
    return box.doomed | box.bounded & all_lost(arena, confinement, *geometry.widened(center, box.radii))
