"""Lets many boxes share one flow, where only the ends of the periods count.

Often f is affine in some states, such as a vehicle's position, and the others move on their own. Then a slab, which is
the box stretched over the whole range of those states, can be followed as tightly as the box. Each of its paths ends
in center + generators·ξ, where the first entries of ξ say where it began. So those are set to the box's place.
"""

from flint import arb, arb_mat

from jaxsl.checker.flow import Field, Leg, follow
from jaxsl.checker.numbers import as_ball, down, joined, up
from jaxsl.checker.sets import Box, widened

_MOST_KEPT = 1 << 14


def follow_slab(field: Field, mode: int, box: Box, legs: int) -> Leg:
    """One period as one leg, whose sweep is the slab's."""
    whole = widened(field.plant.space.box, field.plant.sensor)
    slab = tuple(own if axis in field.curved else joined([own, whole[axis]]) for axis, own in enumerate(box))
    if (slab, legs) not in field.slabs:
        if len(field.slabs) * len(field.plant.fields) > _MOST_KEPT:
            field.slabs.clear()
        field.slabs[slab, legs] = _as_one(next(follow(field.plant, slab, [mode], legs)))
    leg = field.slabs[slab, legs]
    place = arb_mat(leg.cloud.unit)
    for axis, (low, high) in enumerate(slab):
        if axis not in field.curved:
            place[axis, 0] = (2 * as_ball(box[axis]) - low - high) / (arb(high) - low)
    ends = (leg.cloud.center + leg.cloud.generators * place).entries()
    return leg._replace(end=[(max(down(x), a), min(up(x), b)) for x, (a, b) in zip(ends, leg.end, strict=True)])


def _as_one(legs: list[Leg]) -> Leg:
    sweep = list(map(joined, zip(*(leg.sweep for leg in legs), strict=True)))
    return legs[-1]._replace(sweep=sweep, linear=legs[-1].linear._replace(smooth=False))
