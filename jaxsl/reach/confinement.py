"""Whether boxes of paths are safe. A confinement is a further set that they must never leave: `settle`'s target."""

from collections.abc import Sequence

from jaxsl.numerics.arrays import Array
from jaxsl.reach import geometry, obstacles, trend
from jaxsl.reach.geometry import Arena, Axes, Shape
from jaxsl.reach.images import BoxImage


def all_clear(arena: Arena, confinement: Shape | None, lo: Axes, hi: Axes) -> Array:
    """Whether all of the box is clear of the obstacles, and in the confinement if there is one."""
    clear = obstacles.is_clear(arena, lo, hi)
    return clear if confinement is None else clear & (geometry.depth(confinement, arena.space, lo, hi) >= 0)


def all_lost(arena: Arena, confinement: Shape | None, lo: Axes, hi: Axes) -> Array:
    """Whether all of the box is unsafe, or all of it is outside the confinement."""
    lost = obstacles.is_lost(arena, lo, hi)
    return lost if confinement is None else lost | (geometry.gap(confinement, arena.space, lo, hi) > 0)


def safe_between(
    arena: Arena, confinement: Shape | None, ends: Sequence[tuple[Axes, Axes]], sag: Axes, trends: Array
) -> Array:
    """Whether safe paths stay safe between two boxes (centre, radii), if they stay within `sag` of their chords.

    The safe set's outline is convex, so for it the ends suffice.
    """
    boxes = [geometry.widened(center, radii, sag) for center, radii in ends]
    safe = all_clear(arena, confinement, *geometry.hull(*boxes))
    for box in boxes:
        safe &= geometry.depth(trend.crossable(arena.safe, trends), arena.space, *box) >= 0
    return safe


def doomed(arena: Arena, confinement: Shape | None, box: BoxImage, center: Axes) -> Array:
    """Whether the box was doomed before, or all of it is lost where it is now."""
    return box.doomed | box.bounded & all_lost(arena, confinement, *geometry.widened(center, box.radii))
