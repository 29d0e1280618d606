"""Faces that no path can cross. Without them, no box that touches a face could be shown to stay on its side."""

import math
from collections.abc import Iterator, Sequence

from jaxsl.checker.flow import TimeStep
from jaxsl.checker.numbers import Span, joined
from jaxsl.checker.sets import Box, clipped, widened, within


def walled(steps: Sequence[TimeStep], walls: Box) -> Iterator[TimeStep]:
    """The time steps of paths that begin within the walls, cut off at each wall that they cannot have crossed."""
    for step in steps:
        if not (within(step.sweep, walls) and within(step.end, walls)):
            while walls != (standing := _standing(step, walls)):
                walls = standing
            step = step._replace(sweep=clipped(step.sweep, walls), end=clipped(step.end, walls))
        yield step


def _standing(step: TimeStep, walls: Box) -> Box:
    """Those walls that no path passes, provided that all of them stand. So ask again whenever one falls."""
    result = []
    reached = step.end if step.field.plant.discrete else step.sweep
    for axis, ((low, high), (a, b)) in enumerate(zip(walls, reached, strict=True)):
        falls = a < low and _at_wall(step, walls, axis, 0)[0] < 0
        rises = b > high and _at_wall(step, walls, axis, 1)[1] > 0
        result.append((-math.inf if falls else low, math.inf if rises else high))
    return result


def _at_wall(step: TimeStep, walls: Box, axis: int, side: int) -> Span:
    """Rates of which one must point outwards, if a path is to get past the lower wall (side 0) or the upper one.

    A map must move outwards. Any flow must do so somewhere beyond the wall. A flow with a Lipschitz constant must do so
    on the walls themselves: otherwise its distance from their box grows at most in proportion to itself (Nagumo).
    """
    if step.field.plant.discrete:
        return step.trend()[axis]
    wall = walls[axis][side]
    if step.linear.smooth:
        box = list(clipped(step.sweep, walls))
        box[axis] = wall, wall
    else:
        box = list(step.surroundings())
        box[axis] = (wall, box[axis][1]) if side else (box[axis][0], wall)
    return step.field.values(box)[axis]


def faces_around(box: Box, bounds: Box) -> Box:
    """Those faces of the bounds on whose inner side the box lies."""
    sides = zip(box, bounds, strict=True)
    return [(low if low <= a else -math.inf, high if b <= high else math.inf) for (a, b), (low, high) in sides]


def landing(steps: Sequence[TimeStep], end: Box, located: Box | None) -> Box:
    """Where the state may be looked up at the `end` of the time steps, if it was in the parts `located` before them.

    A state that is measured exactly, and that never falls, is found in no lower part. The same holds upwards.
    """
    sensor = steps[0].field.plant.sensor
    if located is not None:
        walls, trends = [], map(joined, zip(*(step.trend() for step in steps), strict=True))
        for (low, high), (least, most), error in zip(located, trends, sensor, strict=True):
            exact = not any(error)
            walls.append((low if exact and least >= 0 else -math.inf, high if exact and most <= 0 else math.inf))
        end = clipped(end, walls)
    return widened(end, sensor)
