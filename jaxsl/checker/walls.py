"""Faces that no path can cross. Without them, no box that touches a face could be shown to stay on its side."""

import math
from collections.abc import Iterator, Sequence

from jaxsl.checker.flow import Leg
from jaxsl.checker.numbers import Span, joined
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
    """Those walls that no path passes, provided that all of them stand. So ask again whenever one falls."""
    result = []
    reached = leg.end if leg.field.plant.discrete else leg.sweep
    for axis, ((low, high), (a, b)) in enumerate(zip(walls, reached, strict=True)):
        falls = a < low and _at_wall(leg, walls, axis, 0)[0] < 0
        rises = b > high and _at_wall(leg, walls, axis, 1)[1] > 0
        result.append((-math.inf if falls else low, math.inf if rises else high))
    return result


def _at_wall(leg: Leg, walls: Box, axis: int, side: int) -> Span:
    """Rates of which one must point outwards, if a path is to get past the lower wall (side 0) or the upper one.

    A map must move outwards. Any flow must do so somewhere beyond the wall. A flow with a Lipschitz constant must do so
    on the walls themselves: otherwise its distance from their box grows at most in proportion to itself (Nagumo).
    """
    if leg.field.plant.discrete:
        return leg.trend()[axis]
    wall = walls[axis][side]
    if leg.linear.smooth:
        box = list(clipped(leg.sweep, walls))
        box[axis] = wall, wall
    else:
        box = list(leg.surroundings())
        box[axis] = (wall, box[axis][1]) if side else (box[axis][0], wall)
    return leg.field.values(box)[axis]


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
        walls, trends = [], map(joined, zip(*(leg.trend() for leg in legs), strict=True))
        for (low, high), (least, most), error in zip(located, trends, sensor, strict=True):
            exact = not any(error)
            walls.append((low if exact and least >= 0 else -math.inf, high if exact and most <= 0 else math.inf))
        end = clipped(end, walls)
    return widened(end, sensor)
