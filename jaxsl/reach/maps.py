"""Images of balls and boxes under maps x⁺ = f(x) + w, with |w| ≤ W, by the mean value form (Moore).

Only safe states move on, so f is read in the safe set's box alone. That box is convex, as mean values need.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsl.model.plant import Plant
from jaxsl.numerics import arithmetic as ia
from jaxsl.numerics import matrices, pads
from jaxsl.numerics.arithmetic import Interval, down, point, up
from jaxsl.numerics.arrays import Array, gather, namespace
from jaxsl.numerics.norm import Norm
from jaxsl.reach import geometry, nagumo, shapes
from jaxsl.reach.dynamics import Code, Dynamics
from jaxsl.reach.flow import Algorithm, BallImage, BoxImage, Coverage, Flow, FlowProblem, Move
from jaxsl.reach.geometry import Arena, Axes, BoxShape, Lattice
from jaxsl.reach.safety import all_lost


@dataclasses.dataclass(frozen=True)
class MeanValue(Algorithm):
    """The parameters are for balls. Boxes need none."""

    blocks: int = 1
    """Along each axis that the Jacobian reads."""
    radii: tuple[float, ...] = ()
    """Candidates for how far around a block its gain is to hold."""
    merit: Callable[[np.ndarray, float], np.ndarray] | None = None
    """Rates the gains that a radius gives to the blocks."""
    hull_radius: float = 0.0
    """The widest ball that has an image where no gain holds. A narrower one gets the same image."""

    @property
    def substeps(self) -> int:
        return 1

    def work(self, dynamics: Dynamics, sets: int) -> float:
        return dynamics.cost + dynamics.dimension**2

    def boxes(self, problem: FlowProblem, radii: np.ndarray) -> Flow[BoxImage]:
        plant = problem.plant
        assert plant.discrete
        shared = shapes.arena_of(plant), limits_of(plant), radii, plant.disturbance

        def make(part: FlowProblem) -> tuple[list[Move[BoxImage]], Coverage]:
            modes = zip(part.dynamics.value.per_mode, part.dynamics.jacobian.per_mode, _trends(part), strict=True)
            moves = [
                Move(_box_image, (value.code, slopes.code), (value.numbers[:, 0], slopes.numbers[:, 0], own, shared))
                for value, slopes, own in modes
            ]
            return moves, Coverage(1.0)

        return Flow(problem, make, plant.dimension**2)

    def balls(self, problem: FlowProblem, norm: Norm, margin: float | None = None) -> Flow[BallImage]:
        plant, box, axes = problem.plant, problem.plant.safe.bounds, problem.dynamics.jacobian.axes
        assert plant.discrete
        counts = np.where(np.isin(np.arange(plant.dimension), axes), self.blocks, 1).astype(np.int32)
        lattice, limits = Lattice(box.low, box.widths / counts, counts), limits_of(plant)
        errors = norm.of_half_widths(problem.rounding), np.float64(norm.of_box(plant.disturbance))
        distances = np.float64(self.hull_radius), np.float64(margin or 0)
        shared = _Balls(shapes.arena_of(plant, norm), limits, lattice, np.abs(norm.weights), *errors, *distances)
        edges = [origin + np.arange(count + 1) * step for origin, step, count in zip(*lattice, strict=True)]
        blocks = np.ix_(*(edge[:-1] for edge in edges)), np.ix_(*(edge[1:] for edge in edges))
        slop = problem.rounding + pads.BLOCK_INDEX * np.maximum(-box.low, box.high)

        def make(part: FlowProblem) -> tuple[list[Move[BallImage]], Coverage]:
            assert self.merit is not None
            shape = (part.dynamics.modes, *counts)
            gain, validity, most = np.ones(shape), np.full(shape, -1.0), np.full(shape, -np.inf)
            for radius in self.radii if axes else self.radii[:1]:
                boxes = around(*blocks, up(radius * norm.extents + slop), limits)
                own = np.maximum(matrices.spectral_norm(norm.conjugate(part.dynamics.jacobian.enclose(boxes))), 1e-30)
                merit = np.where(own < 1e30, self.merit(own, radius), -np.inf)
                better, most = merit > most, np.fmax(merit, most)
                gain, validity = np.where(better, own, gain), np.where(better, radius if axes else np.inf, validity)
            moves = [
                Move(_ball_image, (value.code, axes), (value.numbers[:, 0], gains.ravel(), validities.ravel(), shared))
                for value, gains, validities in zip(part.dynamics.value.per_mode, gain, validity, strict=True)
            ]
            return moves, Coverage(1.0, float(np.log(np.max(gain, where=validity > 0, initial=1e-30)) / plant.period))

        return Flow(problem, make, counts.prod() * plant.dimension**2)


class _Balls(NamedTuple):
    arena: Arena
    limits: BoxShape
    lattice: Lattice
    weights: Array
    """|T|."""
    first_error: Array
    pushed: Array
    """‖w‖, at most."""
    hull_radius: Array
    margin: Array


def limits_of(plant: Plant) -> BoxShape:
    """The safe set's box, with no faces along periodic axes."""
    box, wraps = plant.safe.bounds, np.array(plant.wraps)
    return BoxShape(np.where(wraps, -np.inf, box.low), np.where(wraps, np.inf, box.high))


def box_after(plain: Interval, at_center: Interval, slopes: list[Interval], radii: Axes) -> Interval:
    """f(X) ⊂ f(c) ± |J(X)|·r, and f(X) is in f's own enclosure `plain`, for one state.

    Where f may jump J has no bound, and `plain` is left: the hull of the branches that the box may take.
    """
    spread = up(sum(ia.magnitude(slope) * radius for slope, radius in zip(slopes, radii, strict=True)), pads.SUM)
    lo, hi = ia.add(at_center, Interval(-spread, spread))
    return Interval(jnp.where(lo > plain.lo, lo, plain.lo), jnp.where(hi < plain.hi, hi, plain.hi))


def around(lo: Axes, hi: Axes, reach: Axes, limits: BoxShape) -> list[Interval]:
    """The widened box, cut off at the limits."""
    xp = namespace(*lo, *reach)
    sides = zip(lo, hi, reach, *limits, strict=True)
    return [Interval(xp.maximum(down(a - r), low), xp.minimum(up(b + r), high)) for a, b, r, low, high in sides]


def _trends(problem: FlowProblem) -> np.ndarray:
    """Per mode. Where ∂f_i/∂x_i is exactly 1, the step f_i(x) − x_i is f_i with 0 put for x_i."""
    plant, box = problem.plant, problem.plant.safe.bounds
    lo, hi = np.full((2, problem.dynamics.modes, plant.dimension), np.nan)
    for axis, own in enumerate(np.eye(plant.dimension, dtype=bool)):
        low, high = np.where(own, 0.0, box.low)[:, None], np.where(own, 0.0, box.high)[:, None]
        on_the_way = map(Interval, np.minimum(low, box.low[:, None]), np.maximum(high, box.high[:, None]))
        unit = np.all([end[:, 0, axis, axis] == 1 for end in problem.dynamics.jacobian.enclose(list(on_the_way))], 0)
        step = problem.dynamics.value.enclose(list(map(Interval, low, high)))
        lo[unit, axis], hi[unit, axis] = (end[unit, 0, axis] for end in step)
    return nagumo.trend_of(Interval(lo, hi), plant.disturbance)


def _box_image(codes: tuple[Code, Code], numbers: Any, start: Axes) -> BoxImage:
    (value, jacobian), (own, of_slopes, trends, (arena, limits, radii, disturbance)) = codes, numbers
    box, size = around(start, start, list(radii), limits), len(start)
    slopes, centers = jacobian.enclose(box, list(of_slopes)), value.enclose(list(map(point, start)), list(own))
    ends = []
    for axis, (plain, push) in enumerate(zip(value.enclose(box, list(own)), disturbance, strict=True)):
        end = box_after(plain, centers[axis], slopes[axis * size : (axis + 1) * size], list(radii))
        # With no disturbance nothing is padded, so that a map which saturates at a face stays in the safe set.
        ends.append(Interval(*map(functools.partial(jnp.where, push > 0), ia.add(end, Interval(-push, push)), end)))
    lo, hi = [end.lo for end in ends], [end.hi for end in ends]
    middle = [a / 2 + b / 2 for a, b in ends]
    half_widths = [_half_width(end, x) for end, x in zip(ends, middle, strict=True)]
    bounded = jnp.isfinite(sum(half_widths))
    safe = geometry.depth(nagumo.crossable(arena.safe, trends), arena.space, lo, hi) >= 0
    return BoxImage(middle, half_widths, bounded, safe, bounded & all_lost(arena, None, lo, hi), trends)


def _ball_image(form: tuple[Code, tuple[int, ...]], numbers: Any, start: Axes) -> BallImage:
    """‖f(x) − f(c)‖ ≤ gain·‖x − c‖ within the block's validity radius.

    A block next to a jump has none. There the image is the interval enclosure of f on a ball of `hull_radius`.
    """
    (value, axes), (own, gains, validities, shared) = form, numbers
    block, arena = shared.lattice.block(list(start), axes), shared.arena
    validity = gather(validities, block)
    smooth = validity > 0
    reach = [jnp.where(smooth, 0.0, up(shared.hull_radius * extent)) for extent in arena.space.extents]
    ends = value.enclose(around(start, start, reach, shared.limits), list(own))
    middle = [a / 2 + b / 2 for a, b in ends]
    half_widths = [_half_width(end, x) for end, x in zip(ends, middle, strict=True)]
    rows = [sum(weight * half for weight, half in zip(row, half_widths, strict=True)) for row in shared.weights]
    gain = jnp.where(smooth, gather(gains, block), 1e-30)
    error = up(jnp.sqrt(sum(row * row for row in rows)) + shared.pushed + gain * shared.first_error, pads.FORMULA)
    valid = down(jnp.where(smooth, validity, shared.hull_radius) - shared.first_error)
    ball = BallImage(middle, gain, error, valid, cap=jnp.inf, escape=jnp.float64(-1))
    ball = ball._replace(cap=ball.largest_within(geometry.clearance(arena, middle, middle) - shared.margin))
    return ball.escaped(geometry.danger(arena, middle, middle))


def _half_width(interval: Interval, middle: Array) -> Array:
    return up(jnp.maximum(interval.hi - middle, middle - interval.lo))
