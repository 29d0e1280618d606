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

from jaxsl.model.plant import Plant
from jaxsl.numerics import arithmetic as ia
from jaxsl.numerics.arithmetic import ARITHMETIC_PAD, Interval, point
from jaxsl.numerics.arrays import Array
from jaxsl.numerics.cores import Batches
from jaxsl.numerics.loops import Trips, briefly, either
from jaxsl.reach.dynamics import Dynamics
from jaxsl.reach.flow import Algorithm, ZonotopeFlow
from jaxsl.reach.zonotopes import families
from jaxsl.reach.zonotopes.families import Codes, Families, Numbers
from jaxsl.reach.zonotopes.linear import LinearFlow
from jaxsl.reach.zonotopes.zonotope import SUM_PAD, Segments, Zonotope, around, center_and_radii, mapped, padded, times

FRAMES_PER_CALL = 16
_ATTEMPTS = 4


@dataclasses.dataclass(frozen=True, eq=False)
class Linearisation(Algorithm):
    """Both counts are per period, and are powers of two so that the lengths are exact. A map ignores them."""

    sub_intervals: int
    time_steps: int
    units: np.ndarray
    """Per state, the unit in which errors are measured as a ball."""
    batch: int = 64
    """The sets per call of the kernel."""

    @property
    def substeps(self) -> int:
        return self.time_steps

    def zonotopes(self, plant: Plant, dynamics: Dynamics, devices: tuple[jax.Device, ...]) -> ZonotopeFlow:
        parts, steps = (1, 1) if plant.discrete else (self.sub_intervals, self.time_steps)
        assert parts.bit_count() == steps.bit_count() == 1 and parts <= steps
        units = np.clip(np.nan_to_num(self.units), 1e-120, 1e120)
        if dynamics.affine:
            return LinearFlow(plant, dynamics, parts, units)
        stepping = Stepping(np.float64(plant.period / steps), Trips.of(steps // parts), plant.disturbance, units)
        jumping = tuple(np.flatnonzero(dynamics.jumps).tolist())
        leg: Leg = map_leg if plant.discrete else JumpingLeg(jumping) if jumping else flow_leg
        return LinearisedFlow(leg, Families.of(dynamics), stepping, parts, Batches(devices, self.batch))


class Stepping(NamedTuple):
    leg: Array
    """h. A period is a power of two of legs, so that this is exact."""
    legs_per_frame: Trips
    disturbance: Array
    units: Array


Field: TypeAlias = Callable[[str, Interval], Interval]
"""Encloses the "value" or the "jacobian" on boxes."""
Leg: TypeAlias = Callable[[Field, Stepping, Zonotope, Array], tuple[Zonotope, Array, Interval]]


class LinearModel(NamedTuple):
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
    sub_intervals: int
    batches: Batches

    def advance(self, sets: Zonotope, modes: np.ndarray, frames: int) -> tuple[Zonotope, Segments]:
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
) -> tuple[Zonotope, Segments]:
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

    def frame(index: Array, carry: tuple[Zonotope, Array, Segments]) -> tuple[Zonotope, Array, Segments]:
        sets, slopes, record = carry
        sets, slopes, swept = jax.lax.fori_loop(0, stepping.legs_per_frame.count, leg, (sets, slopes, sets.box))
        return sets, slopes, jax.tree.map(lambda rows, row: rows.at[index].set(row), record, Segments(sets.box, swept))

    blank = Interval(*[jnp.zeros((FRAMES_PER_CALL, *sets.center.shape))] * 2)
    sets, _, record = jax.lax.fori_loop(
        0, frames.count, frame, (sets, jnp.zeros_like(sets.matrix), Segments(blank, blank))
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
    moved = solved(LinearModel(velocity, spread, slope, slope_error), stepping, sets, radii + stray)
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


def solved(leg: LinearModel, stepping: Stepping, sets: Zonotope, reach: Array) -> Zonotope:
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


_JUMP_ATTEMPTS = 6
_WORTH_LIFTING = 0.25
"""A state loses its ties to the others when it is cut back to its faces. This share of the leg's loss must be won."""


class _Attempt(NamedTuple):
    count: Array
    leg: LinearModel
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
        """As `flow_leg`."""
        h, radii, at_center = stepping.leg, sets.radii, field("value", point(sets.center))
        pushed = stepping.disturbance[:, None]

        def attempt(last: _Attempt) -> _Attempt:
            velocity, spread = center_and_radii(last.rates)
            travel = h * abs(velocity)
            guess = stray_guess(h, last.leg.size, travel, spread + pushed, radii)
            box = swept(h, sets, velocity, guess)
            slope, slope_error = (part.reshape(slopes.shape) for part in center_and_radii(field("jacobian", box)))
            rough = ~jnp.isfinite(abs(slope) + slope_error).all(1)
            rates = Interval(*(jnp.where(rough, a, b) for a, b in zip(field("value", box), at_center, strict=True)))
            spread = padded(ia.magnitude(ia.sub(rates, point(velocity))) + pushed)
            leg = LinearModel(velocity, spread, *(jnp.where(rough[:, None], 0.0, m) for m in (slope, slope_error)))
            stray = stray_bound(h, leg.size, travel, spread, radii + guess)
            return _Attempt(last.count + 1, leg, rates, rough, stray, (stray < guess).all(0))

        def pending(last: _Attempt) -> Array:
            return (last.count < _JUMP_ATTEMPTS) & (~last.contained & jnp.isfinite(last.stray).all(0)).any()

        zeros = jnp.zeros_like(radii)
        first = LinearModel(zeros, zeros, slopes, jnp.zeros_like(slopes))
        found = briefly(pending, attempt, _Attempt(0, first, at_center, zeros > 0, zeros, zeros[0] > 0), _JUMP_ATTEMPTS)
        stray = jnp.where(found.contained[None], found.stray, jnp.nan)
        moved = solved(found.leg, stepping, sets, radii + stray)
        box = swept(h, sets, found.leg.velocity, stray)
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
