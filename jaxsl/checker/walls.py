"""Faces that no path can cross. Without them, no box that touches a face could be shown to stay on its side."""

import math
from collections.abc import Iterator, Sequence

from jaxsl.checker.flow import Leg
from jaxsl.checker.numbers import Span
from jaxsl.checker.sets import Box, clipped, widened, within


def walled(legs: Sequence[Leg], walls: Box) -> Iterator[Leg]:
    """The legs of paths that begin within the walls, cut off at each wall that they cannot have crossed."""
    for leg in legs:
        if not (within(leg.sweep, walls) and within(leg.end, walls)):
            while walls != (standing := _standing(leg, walls)):
                walls = standing
            leg = leg._replace(sweep=clipped(leg.sweep, walls), end=clipped(leg.end, walls))
        yield leg


def _standing(leg: Leg, walls: Box) -> Box:
    """To get past a wall, a path needs an outward rate beyond it. A smooth path needs one on the walls (Nagumo)."""
    discrete, smooth = leg.field.plant.discrete, leg.linear.smooth
    around, result = clipped(leg.sweep, walls) if smooth else leg.surroundings(), []

    def rate(axis: int, wall: float, end: int) -> Span:
        side = (wall, wall) if smooth else (wall, around[axis][1]) if end else (around[axis][0], wall)
        return (leg.trend() if discrete else leg.field.values([*around[:axis], side, *around[axis + 1 :]]))[axis]

    for axis, ((low, high), (a, b)) in enumerate(zip(walls, leg.end if discrete else leg.sweep, strict=True)):
        falls, rises = a < low and rate(axis, low, 0)[0] < 0, b > high and rate(axis, high, 1)[1] > 0
        result.append((-math.inf if falls else low, math.inf if rises else high))
    return result


def faces_around(box: Box, bounds: Box) -> Box:
    """Those faces of the bounds on whose inner side the box lies."""
    sides = zip(box, bounds, strict=True)
    return [(low if low <= a else -math.inf, high if b <= high else math.inf) for (a, b), (low, high) in sides]


def landing(legs: Sequence[Leg], end: Box, located: Box | None) -> Box:
    """Where the state may be looked up at the `end` of the legs, if it was in the parts `located` before them.

    A state that is measured exactly, and that never falls, is found in no lower part. The same holds upwards.
    """
    sensor = legs[0].field.plant.sensor
    if located is not None:
        trends = zip(located, sensor, zip(*(leg.trend() for leg in legs), strict=True), strict=True)
        walls = [
            (
                a if min(own)[0] >= 0 == error[0] else -math.inf,
                b if max(x for _, x in own) <= 0 == error[1] else math.inf,
            )
            for (a, b), error, own in trends
        ]
        end = clipped(end, walls)
    return widened(end, sensor)
