"""The flow of whole boxes under nonlinear dynamics, in short legs on which the field is nearly linear.

On a leg of length h from the centre y, take any v near f(y), and let z = x − y. While the path stays in a convex box B
around y, the mean value theorem gives

    z' = v + J₀·z + g,    |g| ≤ rad[J]·|z| + |f(y) − v| + W,

where [J] encloses the Jacobian on B, J₀ is its middle and W bounds the disturbance. The linear part is solved by its
series, and g goes into the enclosure's error. The cost is n³ per leg, with no lattice of blocks.
The enclosures of f(y) and of J hold for all values of uncertain parameters, so g takes those in, however they vary.

A discrete-time map is one leg of its own kind: see `map_leg`. For dynamics that jump, see `jumps.py`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.numerics.arithmetic import ARITHMETIC_PAD, Interval
from jaxsl.numerics.arrays import Array
from jaxsl.numerics.batches import Batches
from jaxsl.numerics.loops import Trips, briefly, either
from jaxsl.reach.zonotopes import families
from jaxsl.reach.zonotopes.families import Codes, Families, Numbers
from jaxsl.reach.zonotopes.zonotope import SUM_PAD, Frames, Zonotope, around, center_and_radii, mapped, padded, times

FRAMES_PER_CALL = 16
_ATTEMPTS = 4


class Stepping(NamedTuple):
    leg: Array
    """h. A period is a power of two of legs, so that this is exact."""
    legs_per_frame: Trips
    disturbance: Array
    units: Array


Field: TypeAlias = Callable[[str, Interval], Interval]
"""Encloses the "value" or the "jacobian" on boxes."""
Leg: TypeAlias = Callable[[Field, Stepping, Zonotope, Array], tuple[Zonotope, Array, Interval]]


class Linearisation(NamedTuple):
    """What is known of the field on one leg."""

    velocity: Array
    """v."""
    spread: Array
    """At least |f(y) − v| + W."""
    slope: Array
    """J₀."""
    slope_error: Array
    """rad[J]."""

    @property
    def size(self) -> Array:
        """At least |J|."""
        return abs(self.slope) + self.slope_error


@dataclasses.dataclass(frozen=True)
class LinearisedFlow:
    leg: Leg
    """`flow_leg`, `map_leg` or a `JumpingLeg`."""
    families: Families
    stepping: Stepping
    frames_per_period: int
    batches: Batches

    def advance(self, sets: Zonotope, modes: np.ndarray, frames: int) -> tuple[Zonotope, Frames]:
        numbers = tuple(own.of(modes) for own in self.families.numbers)
        parts = []
        for first in range(0, frames, FRAMES_PER_CALL):
            count = min(frames - first, FRAMES_PER_CALL)
            run = functools.partial(kernel, self.leg, self.families.codes, self.stepping, Trips.of(count))
            sets, passed = self.batches.map(run, sets, numbers)
            parts.append(jax.tree.map(lambda boxes, count=count: boxes[:count], passed))
        return sets, jax.tree.map(lambda *boxes: np.concatenate(boxes), *parts)


@functools.partial(jax.jit, static_argnums=(0, 1))
def kernel(
    one_leg: Leg,
    codes: tuple[Codes, ...],
    stepping: Stepping,
    frames: Trips,
    sets: Zonotope,
    numbers: tuple[Numbers, ...],
) -> tuple[Zonotope, Frames]:
    """The sets after some frames, and their boxes on the way."""

    def field(part: str, box: Interval) -> Interval:
        def of_family(own: Codes, values: Numbers) -> Interval:
            run = functools.partial(
                families.evaluated, getattr(own, part), getattr(values, part), values.member, box, jnp
            )
            empty = jnp.full((len(getattr(own, part).outputs), *values.member.shape), jnp.inf)
            return either(values.member.any(), run, lambda: Interval(empty, -empty))

        return functools.reduce(lambda a, b: families.hull(a, b, jnp), map(of_family, codes, numbers))

    def leg(_: Array, carry: tuple[Zonotope, Array, Interval]) -> tuple[Zonotope, Array, Interval]:
        sets, slopes, swept = carry
        sets, slopes, passed = one_leg(field, stepping, sets, slopes)
        return sets, slopes, families.hull(swept, passed, jnp)

    def frame(index: Array, carry: tuple[Zonotope, Array, Frames]) -> tuple[Zonotope, Array, Frames]:
        sets, slopes, record = carry
        sets, slopes, swept = jax.lax.fori_loop(0, stepping.legs_per_frame.count, leg, (sets, slopes, sets.box))
        return sets, slopes, jax.tree.map(lambda rows, row: rows.at[index].set(row), record, Frames(sets.box, swept))

    blank = Interval(*[jnp.zeros((FRAMES_PER_CALL, *sets.center.shape))] * 2)
    sets, _, record = jax.lax.fori_loop(
        0, frames.count, frame, (sets, jnp.zeros_like(sets.matrix), Frames(blank, blank))
    )
    return sets, record


def flow_leg(field: Field, stepping: Stepping, sets: Zonotope, slopes: Array) -> tuple[Zonotope, Array, Interval]:
    """The sets a leg later, |J| on this leg, and the box that they swept. `slopes`, the last |J|, serves to guess B."""
    h, center, radii = stepping.leg, sets.center, sets.radii
    velocity, spread = center_and_radii(field("value", Interval(center, center)))
    spread = spread + stepping.disturbance[:, None]
    travel = h * abs(velocity)

    def attempt(carry: tuple[Array, Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array, Array]:
        count, slope, slope_error = carry[:3]
        guess = stray_guess(h, abs(slope) + slope_error, travel, spread, radii)
        box = swept(h, sets, velocity, guess)
        slope, slope_error = (part.reshape(slope.shape) for part in center_and_radii(field("jacobian", box)))
        stray = stray_bound(h, abs(slope) + slope_error, travel, spread, radii + guess)
        return count + 1, slope, slope_error, stray, (stray < guess).all(0)

    def pending(carry: tuple[Array, Array, Array, Array, Array]) -> Array:
        count, _, _, stray, contained = carry
        return (count < _ATTEMPTS) & (~contained & jnp.isfinite(stray).all(0)).any()

    first = (0, slopes, jnp.zeros_like(slopes), jnp.zeros_like(radii), jnp.zeros_like(sets.ball, bool))
    _, slope, slope_error, stray, contained = briefly(pending, attempt, first, _ATTEMPTS)
    stray = jnp.where(contained[None], stray, jnp.nan)
    moved = solved(Linearisation(velocity, spread, slope, slope_error), stepping, sets, radii + stray)
    return moved, abs(slope) + slope_error, swept(h, sets, velocity, stray)


def map_leg(field: Field, stepping: Stepping, sets: Zonotope, slopes: Array) -> tuple[Zonotope, Array, Interval]:
    """|f(x) − f(y) − J₀·(x − y)| ≤ rad[J]·|x − y| on the set's box.

    Where a state's map jumps on the box, or where that is tighter, the state takes the hull of the box's images.
    """
    box, radii = sets.box, sets.radii
    center, spread = center_and_radii(field("value", Interval(sets.center, sets.center)))
    slope, slope_error = (part.reshape(sets.matrix.shape) for part in center_and_radii(field("jacobian", box)))
    middle, reach = center_and_radii(field("value", box))
    rest = spread + times(slope_error, radii)
    linear = jnp.isfinite(rest) & ~(rest > reach)
    forcing = padded(jnp.where(linear, rest, reach) + stepping.disturbance[:, None])
    moved = mapped(
        sets, jnp.where(linear, center, middle), jnp.where(linear[:, None], slope, 0), forcing, stepping.units
    )
    return moved, slopes, moved.box


def swept(h: Array, sets: Zonotope, velocity: Array, stray: Array) -> Interval:
    """y + t·v ± (radii + stray), for t from 0 to h."""
    reach = padded(h * abs(velocity) / 2 + sets.radii + stray) + ARITHMETIC_PAD * abs(sets.center)
    return around(sets.center + h * velocity / 2, reach)


def stray_guess(h: Array, size: Array, travel: Array, spread: Array, radii: Array) -> Array:
    """A little more than `stray_bound` is likely to be. Any value is sound."""
    first = stray_bound(h, size, travel, spread, radii)
    return 1.3 * stray_bound(h, size, travel, spread, radii + 1.5 * first) + 0.03 * (radii + travel)


def stray_bound(h: Array, size: Array, travel: Array, spread: Array, reach: Array) -> Array:
    """While |z − t·v| ≤ reach and |J| ≤ size, z − t·v moves by at most h·(size·(h·|v|/2 + reach) + spread).

    So if that is below the guess from which B and `reach` were made, no path can be the first to leave B.
    """
    return padded(h * (times(size, travel / 2 + reach) + spread))


def solved(leg: Linearisation, stepping: Stepping, sets: Zonotope, reach: Array) -> Zonotope:
    """z(h) = P·z(0) + Q·h·v + d, where P and Q are the series of e^{hJ₀} and of its mean, up to (hJ₀)³ and (hJ₀)².

    They leave the defect t³·J₀³·(J₀·z(0) + v)/6 in the equation, which joins g. `reach` bounds |z − t·v|.
    """
    h, identity = stepping.leg, jnp.eye(len(reach))[:, :, None]
    step, stride = h * leg.slope, h * leg.velocity
    size, travel = abs(step), abs(stride)
    transition = identity + step + times(step, step / 2 + times(step, step / 6))
    center = sets.center + stride + times(step, stride / 2 + times(step, stride / 6))
    defect = times(size, times(size, times(size, times(size, reach) + travel))) / 24
    integral = padded(h * (times(leg.slope_error, travel / 2 + reach) + leg.spread) + defect)
    # h·|J₀|·(h·|v|/2 + reach) ≤ reach, so no term of P·z(0) or of Q·h·v is above three times these.
    rounding = SUM_PAD * 3 * (reach + travel) + 4 * ARITHMETIC_PAD * abs(sets.center)
    return mapped(sets, center, transition, _response(size, integral, reach) + rounding, stepping.units)


def _response(size: Array, integral: Array, reach: Array) -> Array:
    """|d| ≤ Σ (size/2)^k·integral, where d' = J₀·d + g, size = h·|J₀|, and `integral` is that of a rising bound on |g|.

    That is Chebyshev's integral inequality, with (k + 1)! ≥ 2^k. Since size·reach ≤ reach, the sum is at most twice
    any multiple of `reach` that is above `integral`, and each pass below keeps it a bound.
    """
    bound = 2 * (integral / reach).max(0)[None] * reach
    for _ in range(3):
        bound = integral + times(size, bound) / 2
    return padded(bound)
