"""Lets many boxes share one flow, where only the ends of the periods count.

Often f is affine in some states, such as a vehicle's position, and the others move on their own. Then a slab, which is
the box stretched over the whole range of those states, can be followed as tightly as the box. Each of its paths ends
in center + generators·ξ, where the first entries of ξ say where it began. So those are set to the box's place.
"""

from flint import arb, arb_mat

from jaxsl.checker.flow import Field, TimeStep, follow
from jaxsl.checker.numbers import as_ball, down, joined, up
from jaxsl.checker.sets import Box, widened

_MOST_KEPT = 1 << 14


def follow_slab(field: Field, mode: int, box: Box, substeps: int) -> TimeStep:
    """One period as one time step, whose sweep is the slab's."""
    whole = widened(field.plant.space.box, field.plant.sensor)
    slab = tuple(span if axis in field.curved else joined([span, whole[axis]]) for axis, span in enumerate(box))
    if (slab, substeps) not in field.slabs:
        if len(field.slabs) * len(field.plant.fields) > _MOST_KEPT:
            field.slabs.clear()
        field.slabs[slab, substeps] = _as_one(next(follow(field.plant, slab, [mode], substeps)))
    step = field.slabs[slab, substeps]
    place = arb_mat(step.zonotope.unit)
    for axis, (low, high) in enumerate(slab):
        if axis not in field.curved:
            place[axis, 0] = (2 * as_ball(box[axis]) - low - high) / (arb(high) - low)
    ends = (step.zonotope.center + step.zonotope.generators * place).entries()
    return step._replace(end=[(max(down(x), a), min(up(x), b)) for x, (a, b) in zip(ends, step.end, strict=True)])


def _as_one(steps: list[TimeStep]) -> TimeStep:
    sweep = list(map(joined, zip(*(step.sweep for step in steps), strict=True)))
    return steps[-1]._replace(sweep=sweep, linear=steps[-1].linear._replace(smooth=False))
