"""A set that paths must not leave at any time, besides the safe set: the target, for the goal `settle`."""

from jaxsl.arrays import Array
from jaxsl.intervals import geometry
from jaxsl.intervals.geometry import Arena, Axes, Shape


def all_clear(arena: Arena, confinement: Shape | None, lo: Axes, hi: Axes) -> Array:
    """Whether all of the box is clear of the obstacles, and in the confinement if there is one."""
    clear = geometry.obstacle_gap(arena, lo, hi) > 0
    return clear if confinement is None else clear & (geometry.depth(confinement, arena.space, lo, hi) >= 0)


def all_lost(arena: Arena, confinement: Shape | None, lo: Axes, hi: Axes) -> Array:
    """Whether all of the box is unsafe, or all of it is outside the confinement."""
    lost = geometry.danger(arena, lo, hi) > 0
    return lost if confinement is None else lost | (geometry.gap(confinement, arena.space, lo, hi) > 0)
