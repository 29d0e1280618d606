"""Local constants: enclosures of the dynamics on a lattice of blocks, pooled over each block's surroundings.

A leg that begins in a block uses the constants of the box made of that block and its neighbours. Why a tube stays in
that box, where they hold, is `room`. The lattice reaches past the safe set, where tubes may go. Any lattice is sound.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxsl.numerics import arithmetic as ia
from jaxsl.numerics import pads
from jaxsl.numerics.arithmetic import Interval, up
from jaxsl.numerics.arrays import Array
from jaxsl.reach import nagumo
from jaxsl.reach.euler import steering
from jaxsl.reach.euler.stepping import Stepping, affine_leg
from jaxsl.reach.flow import FlowProblem
from jaxsl.reach.geometry import Lattice

Record = TypeVar("Record", bound=tuple)


@dataclasses.dataclass(frozen=True, eq=False)
class EulerParameters:
    """The guesses behind Euler tubes. They decide how much is proved, and never whether it is true."""

    stepping: Stepping
    lattice: Lattice
    needed: Interval
    """The blocks are cut off at this box, beyond which the dynamics may be wild. A block that is cut has no room."""
    reaches: list[np.ndarray]
    """Candidates for the surroundings of a block: its neighbours on each side, per axis."""
    merit: Callable[[Any], np.ndarray] | None = None
    """Rates the constants that a candidate gives to each block, if there are several."""
    local: bool = True
    """False gives each mode one λ for the whole safe set."""
    crosses_jumps: bool = False
    """Otherwise there is no room near a jump, and the path is Euler's own, as the paper has it."""


class Surroundings(NamedTuple):
    """What holds around each block during one leg. Shapes broadcast to (modes, *blocks, n); NaN means nothing does."""

    jacobian: Interval
    acceleration: Interval
    """J·v, for the velocity v of the Euler path or of an exact one."""
    wobble: np.ndarray
    """A rate that bounds the disturbance, the parameters' and jumps' share, and the rounding of the Euler steps."""
    jump: np.ndarray
    """The rounding of a whole leg that is composed in advance."""
    room: np.ndarray
    sag: np.ndarray
    trend: np.ndarray
    """Shape (modes, *blocks)."""
    steering: np.ndarray
    """Shape (modes, *blocks, 2, n): not `follows`, and `shift`, of `flow.steering`. No rows if nothing steers."""


def room(side: np.ndarray, speed: np.ndarray, leg: float, size: np.ndarray) -> np.ndarray:
    """room ≤ side − leg·speed, per axis: a path that begins within `room` of the block stays in its surroundings.

    They reach `side` past the block, and in them no path, Euler's or exact, is faster than `speed`. To be the first to
    leave them, a path would have to cover side − room while it is still inside, which takes longer than the leg.
    """
    return ia.down(ia.down(side) - up(leg * speed + pads.BLOCK_INDEX * size))


def sag(acceleration: np.ndarray, disturbance: np.ndarray, leg: float) -> np.ndarray:
    """|z(t) − chord(t)| ≤ |J·v|·H²/8 + W·H/2, per axis, for the chord between a path's ends on a leg of length H."""
    return up(acceleration * leg * leg / 8 + disturbance * leg / 2, pads.SUM)


def wobble(disturbance: np.ndarray, error: np.ndarray, speed: np.ndarray, size: np.ndarray, substep: float) -> Array:
    """W ≥ disturbance + the error of f + the rounding of y + h·f, spread over the substep h, for |y| ≤ size."""
    return up(disturbance + error + pads.STEP * (size / substep + speed))


def affine_rounding(matrix: Interval, speed: np.ndarray, error: np.ndarray, size: np.ndarray) -> np.ndarray:
    """How far y + Ψ·f(y), computed with the matrix's lower end, is from the exact Euler path's end, at most."""
    matrix = Interval(*(end.reshape(len(end), *[1] * (speed.ndim - 2), *end.shape[1:]) for end in matrix))
    terms = (matrix.hi - matrix.lo) * speed[..., None, :]
    terms = terms + ia.magnitude(matrix) * (error + pads.SUM * speed)[..., None, :]
    return up(terms.sum(-1) + pads.affine_step(terms.shape[-1]) * size, pads.SUM)


@dataclasses.dataclass(frozen=True, eq=False)
class LocalBounds:
    """The rate, its Jacobian and its rounding error on every block, for every mode."""

    problem: FlowProblem
    plan: EulerParameters
    edges: list[np.ndarray]
    rate: Interval
    jacobian: Interval
    error: np.ndarray
    composed: Interval | None
    """For affine dynamics: see `affine_leg`."""
    offset: Interval | None
    """For dynamics that are uncertain or may jump: see `steering.offsets`."""

    @staticmethod
    def of(problem: FlowProblem, plan: EulerParameters) -> "LocalBounds":
        dynamics = problem.dynamics
        assert not problem.plant.discrete
        assert all(plan.lattice.counts[axis] > 1 for axis in dynamics.value.axes)  # Other axes have endless room.
        edges = [
            np.clip(origin + np.arange(count + 1) * step, low, high)
            for origin, step, count, low, high in zip(*plan.lattice, *plan.needed, strict=True)
        ]
        blocks = list(map(Interval, np.ix_(*(edge[:-1] for edge in edges)), np.ix_(*(edge[1:] for edge in edges))))
        rate, jacobian = dynamics.value.enclose(blocks), dynamics.jacobian.enclose(blocks)
        steers = dynamics.uncertain.any() or plan.crosses_jumps and dynamics.jumps.any()
        offset = steering.offsets(dynamics, blocks, jacobian) if steers else None
        # A leg that is composed in advance cannot be steered.
        composed = affine_leg(dynamics, plan.stepping) if dynamics.affine and not steers else None
        return LocalBounds(problem, plan, edges, rate, jacobian, dynamics.rounding.enclose(blocks).hi, composed, offset)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.problem.dynamics.modes, *self.plan.lattice.counts.tolist())

    @property
    def over_safe_set(self) -> tuple[slice, ...]:
        """Selects the blocks that meet the safe set's box, from an array of the full shape."""
        (origin, spacing, counts), box = self.plan.lattice, self.problem.plant.safe.bounds
        first, last = (np.nan_to_num((end - origin) / spacing) for end in (box.low, box.high))
        sides = zip(first, last, counts, strict=True)
        return (slice(None), *(slice(int(a), int(b) + 1) if count > 1 else slice(None) for a, b, count in sides))

    def undefined(self) -> float:
        """The share of the safe set's blocks that have one without bounds within the narrowest surroundings."""
        slopes = ia.magnitude(self.jacobian).sum((-1, -2)) if self.offset is None else 0.0
        bounded = np.isfinite(ia.magnitude(self.rate).sum(-1) + slopes)
        near = pooled(~bounded, self.plan.reaches[-1])
        return float(np.broadcast_to(near, self.shape)[self.over_safe_set].mean())

    def surroundings(self, reach: np.ndarray) -> Surroundings:
        def hull(interval: Interval) -> Interval:
            return Interval(pooled(interval.lo, reach, np.minimum), pooled(interval.hi, reach))

        stepping, disturbance = self.plan.stepping, self.problem.plant.disturbance
        rate, jacobian, error, leg = hull(self.rate), hull(self.jacobian), pooled(self.error, reach), up(stepping.leg)
        shift, spread, steered = np.zeros(1), np.zeros(1), np.zeros((*[1] * len(self.shape), 0, len(disturbance)))
        if self.offset is not None:
            follows, shift, spread = steering.around(rate, jacobian, error, hull(self.offset))
            jacobian = Interval(*(np.where(follows[..., None], end, 0.0) for end in jacobian))
            steered = np.stack(np.broadcast_arrays(~follows, shift), axis=-2)
            error, shift = np.where(follows, error, 0.0), np.where(follows, np.abs(shift), 0.0)
        speed = ia.magnitude(rate) + shift
        size = self._size(speed)
        stray = wobble(disturbance, error, speed, size, stepping.substep)
        velocity = ia.add(rate, Interval(-up(stray + shift), up(stray + shift)))
        acceleration = ia.matmul(jacobian, Interval(velocity.lo[..., None], velocity.hi[..., None]))
        acceleration = Interval(acceleration.lo[..., 0], acceleration.hi[..., 0])
        sides = np.stack(np.broadcast_arrays(*np.ix_(*map(_narrower_side, self.edges, reach))), axis=-1)
        spare = np.where(self.plan.lattice.counts > 1, room(sides, ia.magnitude(velocity), leg, size), np.inf)
        defined = np.isfinite(ia.magnitude(acceleration) + stray + spread).all(-1, keepdims=True)
        return Surroundings(
            jacobian=jacobian,
            acceleration=acceleration,
            wobble=up(stray + spread),
            jump=np.zeros(1) if self.composed is None else affine_rounding(self.composed, speed, error, size),
            room=np.where(defined, spare, np.nan),
            sag=sag(ia.magnitude(acceleration), disturbance + spread, leg),
            trend=nagumo.trend_of(rate, disturbance),
            steering=steered,
        )

    def filled(self, record: Record, valid: np.ndarray, otherwise: Any) -> Record:
        """Each field of `record` for every mode and block, with that of `otherwise` where they are not valid or NaN."""
        rank = len(self.shape)
        for field in record:
            valid = valid & ~np.isnan(field).any(tuple(range(rank, field.ndim)))
        fields = (
            np.where(np.expand_dims(valid, tuple(range(rank, field.ndim))), field, fallback)
            for field, fallback in zip(record, otherwise, strict=True)
        )
        return type(record)(*fields)

    def flattened(self, record: Record) -> Record:
        """Each field as (modes, blocks, ...), padded to a power of four so that similar problems share kernels."""
        modes, blocks = self.shape[0], math.prod(self.shape[1:])
        rows = max(4 ** math.ceil(math.log(blocks, 4) - 1e-9), 16384 if modes <= 16 else 1)

        def flat(field: np.ndarray) -> np.ndarray:
            result = np.zeros((modes, rows, *field.shape[len(self.shape) :]), field.dtype)
            result[:, :blocks] = field.reshape(modes, blocks, *result.shape[2:])
            return result

        return type(record)(*map(flat, record))

    def _size(self, speed: np.ndarray) -> np.ndarray:
        """Per axis, the largest number that the Euler code carries: along an unread axis, only a displacement."""
        origin, spacing, counts = self.plan.lattice
        fastest = np.max(speed, axis=tuple(range(speed.ndim - 1)), where=np.isfinite(speed), initial=0.0)
        farthest = np.maximum(-origin, origin + counts * spacing)
        return np.where(counts > 1, farthest, 2 * self.plan.stepping.period * fastest)


def pooled(values: np.ndarray, reach: np.ndarray, combine: Callable = np.maximum) -> np.ndarray:
    """The maximum over each block and those of its neighbours that exist."""
    for axis, side in enumerate(reach.tolist(), start=1):
        if values.shape[axis] > 1:
            values = _sliding(values, axis, side, combine)
    return values


def _narrower_side(edges: np.ndarray, neighbours: int) -> np.ndarray:
    """Per block, how far its surroundings reach past it, on the side where that is less."""
    lower = np.arange(len(edges) - 1)
    below, above = edges[np.maximum(lower - neighbours, 0)], edges[np.minimum(lower + 1 + neighbours, len(lower))]
    return np.minimum(edges[:-1] - below, above - edges[1:])


def _sliding(values: np.ndarray, axis: int, side: int, combine: Callable) -> np.ndarray:
    count = values.shape[axis]
    side = min(side, count)
    values, covered = np.moveaxis(values, axis, 0)[np.clip(np.arange(-side, count + side), 0, count - 1)], 1
    while covered <= 2 * side:
        shift = min(covered, 2 * side + 1 - covered)
        values, covered = combine(values[:-shift], values[shift:]), covered + shift
    return np.moveaxis(values, 0, axis)
