"""A leg of `linearised.py` for dynamics that jump. It holds all of Filippov's solutions, sliding included.

A row with no bounded slope on the swept box B gets the slope 0, and its whole enclosure on B in place of f(y). That
interval holds every average of the rates in B, and so Filippov's. It widens the set by half the jump for as long as B
meets it, even where paths close in on the jump. `face_after` takes that back.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.numerics import arithmetic as ia
from jaxsl.numerics.arithmetic import Interval, point
from jaxsl.numerics.arrays import Array
from jaxsl.numerics.loops import briefly, either
from jaxsl.reach.zonotopes import linearised
from jaxsl.reach.zonotopes.linearised import Field, Linearisation, Stepping
from jaxsl.reach.zonotopes.zonotope import Zonotope, center_and_radii, mapped, padded

_ATTEMPTS = 6
_WORTH_LIFTING = 0.25
"""A state loses its ties to the others when it is cut back to its faces. This share of the leg's loss must be won."""


class _Attempt(NamedTuple):
    count: Array
    leg: Linearisation
    rates: Interval
    """f(y) in the rows that have a slope, and f(B) in the others."""
    rough: Array
    """Marks the others."""
    stray: Array
    contained: Array


@dataclasses.dataclass(frozen=True)
class JumpingLeg:
    rows: tuple[int, ...]
    """The states whose rates may jump."""

    def __call__(
        self, field: Field, stepping: Stepping, sets: Zonotope, slopes: Array
    ) -> tuple[Zonotope, Array, Interval]:
        """As `linearised.flow_leg`."""
        h, radii, at_center = stepping.leg, sets.radii, field("value", point(sets.center))
        pushed = stepping.disturbance[:, None]

        def attempt(last: _Attempt) -> _Attempt:
            velocity, spread = center_and_radii(last.rates)
            travel = h * abs(velocity)
            guess = linearised.stray_guess(h, last.leg.size, travel, spread + pushed, radii)
            box = linearised.swept(h, sets, velocity, guess)
            slope, slope_error = (part.reshape(slopes.shape) for part in center_and_radii(field("jacobian", box)))
            rough = ~jnp.isfinite(abs(slope) + slope_error).all(1)
            rates = Interval(*(jnp.where(rough, a, b) for a, b in zip(field("value", box), at_center, strict=True)))
            spread = padded(ia.magnitude(ia.sub(rates, point(velocity))) + pushed)
            leg = Linearisation(velocity, spread, *(jnp.where(rough[:, None], 0.0, m) for m in (slope, slope_error)))
            stray = linearised.stray_bound(h, leg.size, travel, spread, radii + guess)
            return _Attempt(last.count + 1, leg, rates, rough, stray, (stray < guess).all(0))

        def pending(last: _Attempt) -> Array:
            return (last.count < _ATTEMPTS) & (~last.contained & jnp.isfinite(last.stray).all(0)).any()

        zeros = jnp.zeros_like(radii)
        first = Linearisation(zeros, zeros, slopes, jnp.zeros_like(slopes))
        found = briefly(pending, attempt, _Attempt(0, first, at_center, zeros > 0, zeros, zeros[0] > 0), _ATTEMPTS)
        stray = jnp.where(found.contained[None], found.stray, jnp.nan)
        moved = linearised.solved(found.leg, stepping, sets, radii + stray)
        box = linearised.swept(h, sets, found.leg.velocity, stray)
        moved = either(found.rough.any(), lambda: self._lifted(field, stepping, sets, box, found, moved), lambda: moved)
        return moved, found.leg.size, box

    def _lifted(
        self, field: Field, stepping: Stepping, sets: Zonotope, swept: Interval, found: _Attempt, moved: Zonotope
    ) -> Zonotope:
        """The moved sets, with each jumping state cut back to where its two faces can have got to."""
        size, signs = len(sets.center), np.tile([-1.0, 1.0], len(self.rows))
        own = np.eye(size, dtype=bool)[np.repeat(self.rows, 2), :, None]

        def narrow(box: Interval, face: tuple[Array, Array]) -> tuple[Interval, None]:
            end = face_after(field, stepping, sets.box, swept, found.rates, *face)
            lower, upper = (face[0] & (face[1] == sign) for sign in (-1, 1))
            lo, hi = jnp.where(lower & (-end > box.lo), -end, box.lo), jnp.where(upper & (end < box.hi), end, box.hi)
            return Interval(lo, hi), None

        middle, reach = center_and_radii(jax.lax.scan(narrow, moved.box, (own, signs))[0])
        cut = found.rough & (reach < moved.radii - _WORTH_LIFTING * stepping.leg * found.leg.spread)
        kept = jnp.eye(size)[:, :, None] * ~cut[:, None]
        return mapped(moved, jnp.where(cut, middle, moved.center), kept, jnp.where(cut, reach, 0.0), stepping.units)


def face_after(
    field: Field, stepping: Stepping, start: Interval, swept: Interval, rates: Interval, own: Array, sign: Array
) -> Array:
    """s(h) ≤ max(top + m·h, θ + max(m, 0)·h), where s = sign·x_i begins below `top`, and s' ≤ m wherever s ≥ θ.

    Since the last instant at which s was at most θ, or since the start if there is none, it has risen no faster than m.
    Any θ will do. Only the row that `own` marks has a meaning.
    """

    def signed(box: Interval) -> Interval:
        return Interval(jnp.where(sign > 0, box.lo, -box.hi), jnp.where(sign > 0, box.hi, -box.lo))

    h, top, region = stepping.leg, signed(start).hi, signed(swept)
    threshold = jnp.minimum(top + h * jnp.minimum(signed(rates).lo, 0), region.hi)
    slab = signed(Interval(jnp.where(own, threshold, region.lo), region.hi))
    rise = ia.up(h * ia.up(signed(field("value", slab)).hi + stepping.disturbance[:, None]))
    return ia.up(jnp.maximum(top + rise, threshold + jnp.maximum(rise, 0)))
