"""Local bounds: interval enclosures of the dynamics on a lattice of blocks, and their hulls over neighbourhoods.

A time step that begins in a block uses the bounds of the box made of that block and its neighbours. They hold for tubes
up to the block's `validity_radius`. The lattice reaches past the safe set, where tubes may go. Any lattice is sound.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxsl.numerics import arithmetic as ia
from jaxsl.numerics import pads
from jaxsl.numerics.arithmetic import ARITHMETIC_PAD, Interval, point, up
from jaxsl.numerics.arrays import Array
from jaxsl.reach import nagumo
from jaxsl.reach.dynamics import Dynamics
from jaxsl.reach.flow import FlowProblem
from jaxsl.reach.geometry import Lattice

Record = TypeVar("Record", bound=tuple)


class Stepping(NamedTuple):
    """A period is cut into time steps, at whose ends the bounds are updated, and those into Euler substeps."""

    period: float
    substeps: int
    time_steps: int

    @property
    def repeats(self) -> int:
        """Substeps per time step."""
        return self.substeps // self.time_steps

    @property
    def substep(self) -> float:
        return self.period / self.substeps

    @property
    def time_step(self) -> float:
        return self.period / self.time_steps


@dataclasses.dataclass(frozen=True, eq=False)
class EulerParameters:
    """They decide how much is proved, and never whether it is true."""

    stepping: Stepping
    lattice: Lattice
    needed: Interval
    """The blocks are cut off at this box, beyond which the dynamics may be wild. One that is cut serves no tube."""
    neighbours: list[np.ndarray]
    """Candidates for the neighbourhood of a block: how many neighbours on each side, per axis."""
    merit: Callable[[Any], np.ndarray] | None = None
    """Rates the constants that a candidate gives to each block, if there are several."""
    local: bool = True
    """False gives each mode one λ for the whole safe set."""
    crosses_jumps: bool = False
    """Otherwise no tube is valid near a jump, and the path is Euler's own, as the paper has it."""


class Neighbourhood(NamedTuple):
    """The bounds around each block, for one time step. Shapes broadcast to (modes, *blocks, n). NaN is no bound."""

    jacobian: Interval
    acceleration: Interval
    """J·v, for the velocity v of the Euler path or of an exact one."""
    perturbation: np.ndarray
    """A rate that bounds the disturbance, the parameters' and jumps' share, and the rounding of the Euler steps."""
    validity: np.ndarray
    chord_error: np.ndarray
    trend: np.ndarray
    """Shape (modes, *blocks)."""
    steering: np.ndarray
    """Shape (modes, *blocks, 2, n): not `follows`, and `shift`, of `steered`. No rows if nothing is steered."""


def validity_radius(side: np.ndarray, speed: np.ndarray, time: float, size: np.ndarray) -> np.ndarray:
    """ρ ≤ side − time·speed, per axis: a path that begins within ρ of the block stays in its neighbourhood that long.

    That reaches `side` past the block, and in it no path, Euler's or exact, is faster than `speed`. To be the first to
    leave it, a path would have to cover side − ρ while it is still inside, which takes longer than `time`.
    """
    return ia.down(ia.down(side) - up(time * speed + pads.BLOCK_INDEX * size))


def chord_error(acceleration: np.ndarray, disturbance: np.ndarray, time: float) -> np.ndarray:
    """|z(t) − chord(t)| ≤ |J·v|·H²/8 + W·H/2, per axis, for the chord between a path's ends after the time H."""
    return up(acceleration * time * time / 8 + disturbance * time / 2, pads.SUM)


def perturbation_bound(
    disturbance: np.ndarray, error: np.ndarray, speed: np.ndarray, size: np.ndarray, substep: float
) -> Array:
    """W ≥ disturbance + the error of f + the rounding of y + h·f, spread over the substep h, for |y| ≤ size."""
    return up(disturbance + error + pads.STEP * (size / substep + speed))


@dataclasses.dataclass(frozen=True, eq=False)
class LocalBounds:
    """The rate, its Jacobian and its rounding error on every block, for every mode."""

    problem: FlowProblem
    parameters: EulerParameters
    edges: list[np.ndarray]
    rate: Interval
    jacobian: Interval
    error: np.ndarray
    offset: Interval | None
    """For dynamics that are uncertain or may jump: see `offsets`."""

    @staticmethod
    def of(problem: FlowProblem, parameters: EulerParameters) -> "LocalBounds":
        dynamics, lattice = problem.dynamics, parameters.lattice
        assert not problem.plant.discrete
        assert all(lattice.counts[axis] > 1 for axis in dynamics.value.axes)  # Along the others, any radius is valid.
        edges = [
            np.clip(origin + np.arange(count + 1) * step, low, high)
            for origin, step, count, low, high in zip(*lattice, *parameters.needed, strict=True)
        ]
        blocks = list(map(Interval, np.ix_(*(edge[:-1] for edge in edges)), np.ix_(*(edge[1:] for edge in edges))))
        rate, jacobian, error = (own.enclose(blocks) for own in (dynamics.value, dynamics.jacobian, dynamics.rounding))
        steers = dynamics.uncertain.any() or parameters.crosses_jumps and dynamics.jumps.any()
        offset = offsets(dynamics, blocks, jacobian) if steers else None
        return LocalBounds(problem, parameters, edges, rate, jacobian, error.hi, offset)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.problem.dynamics.modes, *self.parameters.lattice.counts.tolist())

    @property
    def over_safe_set(self) -> tuple[slice, ...]:
        """Selects the blocks that meet the safe set's box, from an array of the full shape."""
        (origin, spacing, counts), box = self.parameters.lattice, self.problem.plant.safe.bounds
        first, last = (np.nan_to_num((end - origin) / spacing) for end in (box.low, box.high))
        sides = zip(first, last, counts, strict=True)
        return (slice(None), *(slice(int(a), int(b) + 1) if count > 1 else slice(None) for a, b, count in sides))

    def undefined(self) -> float:
        """The share of the safe set's blocks that have one without bounds within the narrowest neighbourhood."""
        slopes = ia.magnitude(self.jacobian).sum((-1, -2)) if self.offset is None else 0.0
        bounded = np.isfinite(ia.magnitude(self.rate).sum(-1) + slopes)
        near = pooled(~bounded, self.parameters.neighbours[-1])
        return float(np.broadcast_to(near, self.shape)[self.over_safe_set].mean())

    def neighbourhood(self, reach: np.ndarray) -> Neighbourhood:
        def hull(interval: Interval) -> Interval:
            return Interval(pooled(interval.lo, reach, np.minimum), pooled(interval.hi, reach))

        stepping, disturbance = self.parameters.stepping, self.problem.plant.disturbance
        time, read = up(stepping.time_step), self.parameters.lattice.counts > 1
        rate, jacobian, error = hull(self.rate), hull(self.jacobian), pooled(self.error, reach)
        shift, spread, steering = np.zeros(1), np.zeros(1), np.zeros((*[1] * len(self.shape), 0, len(disturbance)))
        if self.offset is not None:
            follows, shift, spread = steered(rate, jacobian, error, hull(self.offset))
            jacobian = Interval(*(np.where(follows[..., None], end, 0.0) for end in jacobian))
            steering = np.stack(np.broadcast_arrays(~follows, shift), axis=-2)
            error, shift = np.where(follows, error, 0.0), np.where(follows, np.abs(shift), 0.0)
        speed = ia.magnitude(rate) + shift
        size = self._size(speed)
        perturbation = perturbation_bound(disturbance, error, speed, size, stepping.substep)
        velocity = ia.add(rate, Interval(-up(perturbation + shift), up(perturbation + shift)))
        acceleration = ia.matmul(jacobian, Interval(velocity.lo[..., None], velocity.hi[..., None]))
        acceleration = Interval(acceleration.lo[..., 0], acceleration.hi[..., 0])
        sides = np.stack(np.broadcast_arrays(*np.ix_(*map(_narrower_side, self.edges, reach))), axis=-1)
        validity = np.where(read, validity_radius(sides, ia.magnitude(velocity), time, size), np.inf)
        defined = np.isfinite(ia.magnitude(acceleration) + perturbation + spread).all(-1, keepdims=True)
        return Neighbourhood(
            jacobian=jacobian,
            acceleration=acceleration,
            perturbation=up(perturbation + spread),
            validity=np.where(defined, validity, np.nan),
            chord_error=chord_error(ia.magnitude(acceleration), disturbance + spread, time),
            trend=nagumo.trend_of(rate, disturbance),
            steering=steering,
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
        origin, spacing, counts = self.parameters.lattice
        fastest = np.max(speed, axis=tuple(range(speed.ndim - 1)), where=np.isfinite(speed), initial=0.0)
        farthest = np.maximum(-origin, origin + counts * spacing)
        return np.where(counts > 1, farthest, 2 * self.parameters.stepping.period * fastest)


def pooled(values: np.ndarray, reach: np.ndarray, combine: Callable = np.maximum) -> np.ndarray:
    """The maximum over each block and those of its neighbours that exist."""
    for axis, side in enumerate(reach.tolist(), start=1):
        if values.shape[axis] > 1:
            values = _sliding(values, axis, side, combine)
    return values


def _narrower_side(edges: np.ndarray, neighbours: int) -> np.ndarray:
    """Per block, how far its neighbourhood reaches past it, on the side where that is less."""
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


def offsets(dynamics: Dynamics, blocks: Sequence[Interval], jacobian: Interval) -> Interval:
    """f(x, p) − f(x, p̄) ∈ f(c, P) − f(c, p̄) ± width[J]·|x − c|, for all x of a block with the centre c."""
    if not dynamics.uncertain.any():
        return point(np.zeros((1,) * (len(blocks) + 1) + (len(blocks),)))
    centers, radii = zip(*map(_middle_and_radius, blocks), strict=True)
    at_center = ia.sub(*(value.enclose(list(map(point, centers))) for value in (dynamics.value, dynamics.value.middle)))
    widths = up(jacobian.hi - jacobian.lo)
    bend = up(sum(widths[..., axis] * radius[..., None] for axis, radius in enumerate(radii)), pads.SUM)
    return Interval(*(np.where(dynamics.uncertain, end, 0.0) for end in ia.add(at_center, Interval(-bend, bend))))


def steered(rate: Interval, jacobian: Interval, error: np.ndarray, offset: Interval) -> tuple[np.ndarray, ...]:
    """The Euler path of uncertain or jumping dynamics: per state, whether it `follows` f, its `shift`, and a `spread`.

    Where a row's enclosures are all bounded, the path takes the rate f_i(y, p̄) + shift, for the middle parameters p̄.
    Any other row takes the shift alone, which is the middle of its enclosure. Every exact rate is within `spread` of
    the path's, which then acts as a disturbance. An interval holds its averages, and so Filippov's sliding rates.
    """
    follows = np.isfinite(ia.magnitude(jacobian).sum(-1) + error + ia.magnitude(offset))
    shift, radius = _middle_and_radius(Interval(*(np.where(follows, a, b) for a, b in zip(offset, rate, strict=True))))
    # Adding the shift is one more rounding.
    return follows, shift, up(radius + ARITHMETIC_PAD * (ia.magnitude(rate) + np.abs(shift)))


def _middle_and_radius(interval: Interval) -> tuple[np.ndarray, np.ndarray]:
    middle = np.clip(interval.lo / 2 + interval.hi / 2, *interval)
    return middle, up(np.maximum(interval.hi - middle, middle - interval.lo))
