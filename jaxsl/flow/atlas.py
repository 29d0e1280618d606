"""Local constants: enclosures of the dynamics on a lattice of blocks, pooled over each block's surroundings.

A leg that starts in a block uses the constants of the box made of that block and its neighbours. The box is convex,
and `room` says how wide the tube may be for both the Euler path and the exact one to stay inside it. The lattice
reaches past the safe set, where tubes may go. Choices made here affect how much is proved, never whether it is true.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsl.arrays import Array, namespace
from jaxsl.flow.stepping import Stepping, affine_leg
from jaxsl.intervals import arithmetic as ia
from jaxsl.intervals.arithmetic import ARITHMETIC_PAD, FUNCTION_PAD, Interval, up
from jaxsl.model.grid import Grid
from jaxsl.tuning.survey import Survey


class Lattice(NamedTuple):
    """Blocks along the axes that the field reads. The other axes have one block, of no width."""

    origin: Array
    spacing: Array
    counts: Array

    def block(self, position: list[Array], axes: tuple[int, ...]) -> Array:
        """The block of a point. NaN and points beyond the lattice get one on its rim, where there is no room."""
        xp = namespace(*position, self.origin)
        number = xp.zeros((), np.int32)
        for axis in axes:
            steps = (position[axis] - self.origin[axis]) / self.spacing[axis]
            index = xp.where(steps > 0, xp.minimum(steps, self.counts[axis] - 1), 0).astype(np.int32)
            number = number * self.counts[axis] + index
        return number


class Surroundings(NamedTuple):
    """What holds around each block during one leg. Shapes broadcast to (modes, *blocks, n); NaN means nothing does."""

    jacobian: Interval
    acceleration: Interval
    """J·v, for the velocity v of the Euler path or of an exact one."""
    wobble: np.ndarray
    """A rate that bounds the disturbance and the rounding of the Euler steps."""
    jump: np.ndarray
    """The rounding of a whole leg."""
    room: np.ndarray
    sag: np.ndarray
    """How far an exact path strays from the chord between its ends."""
    trend: np.ndarray
    """Shape (modes, *blocks). Bit 2i is set if state i cannot fall, and bit 2i + 1 if it cannot rise."""


@dataclasses.dataclass(frozen=True, eq=False)
class Atlas:
    survey: Survey
    grid: Grid
    stepping: Stepping
    lattice: Lattice
    edges: list[np.ndarray]
    """Those of the lattice, but cut off where no more is needed. A block that is cut has no room."""
    rate: Interval
    jacobian: Interval
    rounding: np.ndarray
    composed: Interval | None
    """For affine dynamics: see `affine_leg`."""

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.survey.dynamics.modes, *self.lattice.counts.tolist())

    @property
    def over_safe_set(self) -> tuple[slice, ...]:
        """Selects the blocks that meet the grid, from an array of the full shape."""
        origin, spacing, counts = self.lattice
        first, last = (np.nan_to_num((end - origin) / spacing) for end in (self.grid.box.low, self.grid.box.high))
        sides = zip(first, last, counts, strict=True)
        return (slice(None), *(slice(int(a), int(b) + 1) if count > 1 else slice(None) for a, b, count in sides))

    def reach(self, radii: np.ndarray) -> np.ndarray:
        """The neighbours per side that a tube of these half-widths needs."""
        window = _window(self.survey, self.stepping, radii, self.lattice.spacing)
        return np.where(self.lattice.counts > 1, np.ceil(window / self.lattice.spacing), 0).astype(int)

    def pooled(self, values: np.ndarray, reach: np.ndarray, combine: Callable = np.maximum) -> np.ndarray:
        """The maximum over each block and those of its neighbours that exist."""
        for axis, side in enumerate(reach.tolist(), start=1):
            if values.shape[axis] > 1:
                values = _sliding(values, axis, side, combine)
        return values

    def surroundings(self, reach: np.ndarray) -> Surroundings:
        def hull(interval: Interval) -> Interval:
            return Interval(self.pooled(interval.lo, reach, np.minimum), self.pooled(interval.hi, reach))

        origin, spacing, counts = self.lattice
        disturbance, leg = self.survey.plant.disturbance, up(self.stepping.leg)
        rate, jacobian, error = hull(self.rate), hull(self.jacobian), self.pooled(self.rounding, reach)
        speed = ia.magnitude(rate)
        # Along an axis that the field does not read, the Euler code carries the displacement alone.
        fastest = np.max(speed, axis=tuple(range(speed.ndim - 1)), where=np.isfinite(speed), initial=0.0)
        size = np.where(counts > 1, np.maximum(-origin, origin + counts * spacing), 2 * self.stepping.period * fastest)
        wobble = up(disturbance + error + 2 * ARITHMETIC_PAD * (size / self.stepping.substep + speed))
        velocity = ia.add(rate, Interval(-wobble, wobble))
        acceleration = ia.matmul(jacobian, Interval(velocity.lo[..., None], velocity.hi[..., None]))
        acceleration = Interval(acceleration.lo[..., 0], acceleration.hi[..., 0])
        jump = np.zeros(1) if self.composed is None else _affine_rounding(self.composed, speed, error, size)
        sides = np.stack(np.broadcast_arrays(*np.ix_(*map(_narrower_side, self.edges, reach))), axis=-1)
        # The last term is for rounding in the blocks' edges and in `Lattice.block`.
        room = ia.down(sides) - up(leg * ia.magnitude(velocity) + 2.0**-46 * size)
        room = np.where(counts > 1, ia.down(room), np.inf)
        room = np.where(np.isfinite(ia.magnitude(acceleration) + wobble).all(-1, keepdims=True), room, np.nan)
        sag = up(ia.magnitude(acceleration) * leg * leg / 8 + disturbance * leg / 2, FUNCTION_PAD)
        trend = ((rate.lo >= disturbance) + 2 * (rate.hi <= -disturbance)) @ (4 ** np.arange(len(counts)))
        return Surroundings(jacobian, acceleration, wobble, jump, room, sag, trend)


def least_memory(survey: Survey) -> float:
    """The bytes that even the coarsest atlas needs. They matter only with many states or modes."""
    return 200.0 * 3 ** len(survey.dynamics.value.axes) * survey.dynamics.modes * survey.plant.dimension**2


def build(survey: Survey, grid: Grid, stepping: Stepping, radii: np.ndarray, *, continuous: bool) -> Atlas:
    """An atlas that holds tubes of the half-widths `radii` wherever they matter."""
    dynamics, box = survey.dynamics, grid.box
    reads, periodic = np.isin(np.arange(grid.dimension), dynamics.value.axes), np.array(grid.periodic)
    # Affine dynamics need local constants only to tell where a face of the safe set cannot be crossed.
    budget = (
        continuous * min(grid.size / 64, 16000) if dynamics.affine else max(grid.size / 16, 4096, 10.0 ** reads.sum())
    )
    most = min(2**19, 2**22 / grid.dimension**2, 2**28 / dynamics.cost) / dynamics.modes
    per_axis = max(max(min(budget, most), 1024) ** (1 / max(reads.sum(), 1)), 3)
    counts = np.minimum(per_axis, 8.0 * np.array(grid.cells) + 64).astype(np.int32)
    window = _window(survey, stepping, radii, np.minimum(box.widths / counts, radii))
    # Under continuous safety a tube is of interest until it has wholly left the safe set; otherwise for a period.
    travel = 1.25 * stepping.period * survey.speeds
    leaving = 2 * grid.spacing + window * np.clip(counts / 8 - 1, 0, 3)  # More, where there are blocks to spare.
    excursion = np.where(periodic | (not continuous), travel, np.minimum(travel, leaving))
    core = box.widths + 2 * np.minimum(excursion + grid.spacing / 4, np.where(periodic, 64, 4) * box.widths)
    # The core gets most blocks, and those on either side of it hold the window.
    rims = np.arange(1, (counts.max() + 1) // 2)[:, None]
    spacing = np.where(counts > 2 * rims, np.maximum(window / rims, core / (counts - 2 * rims)), np.inf).min(0)
    spacing, counts = spacing * (1 + 2.0**-20), np.where(reads, counts, 1).astype(np.int32)
    lattice = Lattice(box.center - counts * spacing / 2, spacing, counts)
    outermost = np.maximum(core / 2, np.minimum((counts - 2) * spacing / 2, core / 2 + spacing))
    outermost += _window(survey, stepping, radii, outermost - box.widths / 2)
    edges = [
        np.clip(origin + np.arange(count + 1) * step, center - half, center + half)
        for origin, step, count, center, half in zip(*lattice, box.center, outermost, strict=True)
    ]
    blocks = list(map(Interval, np.ix_(*(edge[:-1] for edge in edges)), np.ix_(*(edge[1:] for edge in edges))))
    rate, jacobian = dynamics.value.enclose(blocks), dynamics.jacobian.enclose(blocks)
    composed = affine_leg(dynamics, stepping) if dynamics.affine else None
    return Atlas(survey, grid, stepping, lattice, edges, rate, jacobian, dynamics.rounding.enclose(blocks).hi, composed)


def packed(atlas: Atlas, columns: list[np.ndarray], valid: np.ndarray, otherwise: list[float]) -> np.ndarray:
    """Constants side by side, as (modes, blocks, columns), with `otherwise` in the blocks that are not valid.

    Blocks are padded to a power of four, so that similar problems share compiled code.
    """
    table = np.concatenate([np.broadcast_to(c, (*atlas.shape, c.shape[-1])) for c in columns], axis=-1)
    fallback = np.repeat(otherwise, [column.shape[-1] for column in columns])
    table = np.where(valid[..., None] & ~np.isnan(table).any(-1, keepdims=True), table, fallback)
    blocks = math.prod(atlas.shape[1:])
    result = np.zeros(
        (len(table), max(4 ** math.ceil(math.log(blocks, 4) + 1e-9), 16384 if len(table) <= 16 else 1), table.shape[-1])
    )
    result[:, :blocks] = table.reshape(len(table), blocks, -1)
    return result


def _narrower_side(edges: np.ndarray, neighbours: int) -> np.ndarray:
    """Per block, how far its surroundings reach past it, on the side where that is less."""
    lower = np.arange(len(edges) - 1)
    below, above = edges[np.maximum(lower - neighbours, 0)], edges[np.minimum(lower + 1 + neighbours, len(lower))]
    return np.minimum(edges[:-1] - below, above - edges[1:])


def _window(survey: Survey, stepping: Stepping, radii: np.ndarray, beyond: np.ndarray) -> np.ndarray:
    """A guess at the half-widths of a box that holds a tube for one leg, that far `beyond` the sampled states."""
    window = radii
    for _ in range(8):
        travel = 1.25 * stepping.leg * (survey.speeds + survey.slopes @ (window + beyond))
        window = np.minimum(radii + travel, 4 * survey.plant.safe.bounds.widths)
    return window


def _affine_rounding(matrix: Interval, speed: np.ndarray, error: np.ndarray, size: np.ndarray) -> np.ndarray:
    """How far y + Ψ·f(y), computed with the matrix's lower end, is from the exact Euler path's end."""
    matrix = Interval(*(end.reshape(len(end), *[1] * (speed.ndim - 2), *end.shape[1:]) for end in matrix))
    terms = (matrix.hi - matrix.lo) * speed[..., None, :]
    terms = terms + ia.magnitude(matrix) * (error + FUNCTION_PAD * speed)[..., None, :]
    return up(terms.sum(-1) + 2.0**-46 * size, FUNCTION_PAD)


def _sliding(values: np.ndarray, axis: int, side: int, combine: Callable) -> np.ndarray:
    count = values.shape[axis]
    side = min(side, count)
    values, covered = np.moveaxis(values, axis, 0)[np.clip(np.arange(-side, count + side), 0, count - 1)], 1
    while covered <= 2 * side:
        shift = min(covered, 2 * side + 1 - covered)
        values, covered = combine(values[:-shift], values[shift:]), covered + shift
    return np.moveaxis(values, 0, axis)
