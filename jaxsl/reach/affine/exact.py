"""Images from the exact flow of affine modes. Their constants hold everywhere, so they need no atlas and no room.

A path is x = z + e, where z is the course of the centre and e(t) = e^{tJ}·e(0) + d(t), with d the disturbance's work.
Every bound on e is taken from the start of the period, so nothing is wrapped in a box and then rotated.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.model.sets import Box
from jaxsl.numerics import arithmetic as ia
from jaxsl.numerics import matrices, pads
from jaxsl.numerics.arithmetic import Interval, up
from jaxsl.numerics.arrays import Array
from jaxsl.numerics.loops import repeated
from jaxsl.numerics.norm import Norm
from jaxsl.reach import geometry, nagumo, shapes
from jaxsl.reach.affine import course, walls
from jaxsl.reach.affine.course import Course, Map, Stretch
from jaxsl.reach.affine.exponential import Propagator, centred, coefficients, propagator
from jaxsl.reach.affine.walls import Walls
from jaxsl.reach.dynamics import Dynamics
from jaxsl.reach.euler.growth import box_growth
from jaxsl.reach.flow import Algorithm, BallImage, BoxImage, Coverage, Flow, FlowProblem, Image, Move
from jaxsl.reach.geometry import Arena, Axes, BoxShape, Shape, widened
from jaxsl.reach.safety import all_clear, all_lost


@dataclasses.dataclass(frozen=True)
class Exact(Algorithm):
    sub_intervals: int
    """A power of two. Under continuous safety, a path is bounded on each of so many parts of the period."""
    enough: float | None = None
    failure = "In {:.1%} of the modes, a period's growth overflows. Use a shorter period."

    @property
    def substeps(self) -> int:
        return self.sub_intervals

    def work(self, dynamics: Dynamics, sets: int) -> float:
        return self.sub_intervals * dynamics.dimension**2

    def boxes(self, problem: FlowProblem, radii: np.ndarray) -> Flow[BoxImage]:
        shared = shapes.arena_of(problem.plant), problem.confinement

        def make(part: FlowProblem) -> tuple[list[Move[BoxImage]], Coverage]:
            period = _period(part, self.sub_intervals, with_walls=True)
            at_end = up(box_after(period.whole.transition, radii, period.whole.pushed) + period.numbers.end.error)
            at_legs = box_after(period.transitions, radii, period.pushed)
            on_legs = box_after(_per_leg(period.leg.passing), at_legs, period.leg.pushed[:, None])
            coverage = Coverage(float(np.isfinite(at_end).all(-1).mean()))
            return _moves(_box_image, period.numbers._replace(at_end=at_end, on_legs=on_legs), shared), coverage

        return Flow(problem, make, 4 * self.sub_intervals * (problem.plant.dimension + 1) ** 2)

    def balls(self, problem: FlowProblem, norm: Norm, margin: float | None = None) -> Flow[BallImage]:
        plant, first_error = problem.plant, norm.of_half_widths(problem.rounding)
        shared = shapes.arena_of(plant, norm), first_error, np.float64(margin or 0)

        def make(part: FlowProblem) -> tuple[list[Move[BallImage]], Coverage]:
            period = _period(part, self.sub_intervals, with_walls=margin is None)
            osl, push = matrices.log_norm(norm.conjugate(period.jacobian)), norm.of_half_widths(period.disturbance)

            def pushed(box: np.ndarray, time: Array) -> np.ndarray:
                """‖d(t)‖ ≤ ‖W‖·t·φ₁(λt), and d(t) is in the box."""
                rate, size = (own.reshape(-1, *[1] * (box.ndim - 2)) for own in (osl, push))
                return np.fmin(
                    norm.of_half_widths(box), up(size * time * matrices.phi(1, up(rate * time)), pads.FORMULA)
                )

            gain = np.maximum(matrices.spectral_norm(norm.conjugate(period.whole.transition)), 1e-30)
            rounding = norm.of_half_widths(period.numbers.end.error) + gain * first_error
            at_end = _Ball(gain, up(pushed(period.whole.pushed, plant.period) + rounding, pads.SUM))
            gains = np.maximum(matrices.spectral_norm(norm.conjugate(period.transitions)), 1e-30)
            errors = gains * first_error + pushed(period.pushed, up(period.leg_time * np.arange(gains.shape[1])))
            swell, within = (
                leg_swell(period.leg, osl, period.leg_time, norm),
                pushed(period.leg.pushed, period.leg_time),
            )
            on_legs = _Ball(
                up(swell[:, None] * gains, pads.SUM), up(swell[:, None] * errors + within[:, None], pads.SUM)
            )
            coverage = Coverage(float(np.mean(gain < 1e30)), float(np.log(np.fmin(gain, 1e300).max()) / plant.period))
            return _moves(_ball_image, period.numbers._replace(at_end=at_end, on_legs=on_legs), shared), coverage

        return Flow(problem, make, 4 * self.sub_intervals * (plant.dimension + 1) ** 2, uniform=True)


class _Ball(NamedTuple):
    """‖e‖ ≤ gain·μ + error."""

    gain: Array
    error: Array


class _Mode(NamedTuple):
    """The numbers of one mode. A bound on e is a `_Ball`, or half-widths."""

    end: Map
    at_end: Any
    course: Course | None
    on_legs: Any
    """Per leg, a bound on e for all of it."""
    walls: Walls | None
    trend: Array


class _Period(NamedTuple):
    """The flow of some modes over the period, over a leg, and over 0, 1, ... legs."""

    jacobian: Interval
    disturbance: np.ndarray
    """Per mode, with what the uncertain parameters add."""
    whole: Propagator
    leg: Propagator
    leg_time: float
    transitions: Interval
    pushed: np.ndarray
    """|d| at the start of each leg, at most."""
    numbers: _Mode


def box_after(transition: Interval, radii: np.ndarray, pushed: np.ndarray) -> np.ndarray:
    """|E·e + d| ≤ |E|·radii + pushed."""
    return up((ia.magnitude(transition) @ radii[..., None])[..., 0] + pushed, pads.SUM)


def leg_swell(leg: Propagator, osl: np.ndarray, time: float, norm: Norm) -> np.ndarray:
    """‖e^{tJ}‖ ≤ e^{max(λ, 0)·h} for every t within a leg, and it is at most the norm of their enclosure."""
    by_rate = up(np.exp(up(np.maximum(osl, 0) * time)), pads.FORMULA)
    return np.fmin(by_rate, matrices.spectral_norm(norm.conjugate(leg.passing)))


def _period(problem: FlowProblem, sub_intervals: int, *, with_walls: bool) -> _Period:
    plant, box, legs = problem.plant, problem.plant.safe.bounds, sub_intervals if problem.continuous else 1
    assert legs.bit_count() == 1 and problem.dynamics.affine and not plant.discrete
    jacobian, constant, disturbance = centred(problem.dynamics, plant.disturbance)
    scale = np.maximum(-box.low, box.high) + problem.rounding

    def over(time: float) -> Propagator:
        found = propagator(problem.dynamics, time, plant.disturbance, box.widths)
        if not disturbance.any():
            return found
        growth = box_growth(matrices.metzler(jacobian), disturbance, time, box.widths)[1]
        return found._replace(pushed=np.fmin(found.pushed, growth))  # The second is sharp where nothing rotates.

    whole, time = over(plant.period), plant.period / legs
    leg = whole if legs == 1 else over(time)
    maps = course.powers(leg, legs)
    transitions = Interval(*(end[:, :-1, :-1, :-1] for end in maps))
    # ∫ |e^{sJ}|·W ds over k legs is at most Σ |E^j|·(the same over one leg), for j < k.
    pieces = box_after(transitions, leg.pushed[:, None], np.zeros(1))
    pushed = up(np.concatenate([np.zeros_like(pieces[:, :1]), pieces[:, :-1].cumsum(1)], 1), legs * pads.STEP)
    field = course.joined(jacobian, constant)
    steady = ~ia.magnitude(jacobian).any(-1)  # The rate of such a state is its constant.
    rates = Interval(*(np.where(steady, end, np.nan) for end in coefficients(problem.dynamics)[1]))
    numbers = _Mode(
        end=course.rounded(course.joined(whole.transition, whole.offset), scale),
        at_end=None,
        course=course.of_modes(field, leg, maps, time, scale) if problem.continuous else None,
        on_legs=None,
        walls=walls.of_problem(problem) if with_walls and isinstance(plant.safe, Box) else None,
        trend=nagumo.trend_of(rates, plant.disturbance),
    )
    return _Period(jacobian, disturbance, whole, leg, time, transitions, pushed, numbers)


def _per_leg(matrix: Interval) -> Interval:
    return Interval(matrix.lo[:, None], matrix.hi[:, None])


def _moves(code: Any, numbers: _Mode, shared: Any) -> list[Move[Image]]:
    leaves, tree = jax.tree.flatten(numbers)
    return [Move(code, None, (jax.tree.unflatten(tree, own), shared)) for own in zip(*leaves, strict=True)]


def _depth_at_end(mode: _Mode, arena: Arena, lo: Axes, hi: Axes) -> Array:
    return geometry.depth(arena.safe if mode.walls is None else mode.walls.faces, arena.space, lo, hi)


def _depth_on_leg(mode: _Mode, arena: Arena, path: Stretch) -> Array:
    """How far from the stretch a path that begins safe may stray, and not leave the safe set."""
    if mode.walls is not None:
        return walls.depth(mode.walls, arena.space, *path.swept)
    depth = geometry.depth(arena.safe, arena.space, *path.swept)
    if isinstance(arena.safe, BoxShape):
        return depth
    return jnp.maximum(depth, jnp.minimum(*(geometry.depth(arena.safe, arena.space, *end) for end in path.ends)))


def _box_image(_: None, numbers: tuple[_Mode, tuple[Arena, Shape | None]], start: Axes) -> BoxImage:
    mode, (arena, confinement) = numbers
    end, radii = mode.end.at(start), list(mode.at_end)
    doomed = all_lost(arena, confinement, *widened(end, radii))

    def leg(index: Array, flags: tuple[Array, Array]) -> tuple[Array, Array]:
        assert mode.course is not None
        path, spread = course.stretch(mode.course, index, start), list(mode.on_legs[index])
        first, second, swept = (geometry.padded(box, spread) for box in (*path.ends, path.swept))
        inside = _depth_on_leg(mode, arena, Stretch(path.after, (first, second), swept)) >= 0
        lost = all_lost(arena, confinement, *widened(path.after, spread, list(mode.course.position.error[index + 1])))
        return flags[0] & inside & all_clear(arena, confinement, *swept), flags[1] | lost

    if mode.course is None:
        safe = _depth_at_end(mode, arena, *widened(end, radii)) >= 0
    else:
        safe, doomed = repeated(leg, len(mode.on_legs), (True, doomed))
    return BoxImage(end, radii, jnp.isfinite(mode.at_end).all(), safe, doomed, mode.trend)


def _ball_image(_: None, numbers: tuple[_Mode, tuple[Arena, Array, Array]], start: Axes) -> BallImage:
    mode, (arena, first_error, margin) = numbers
    end, endless = mode.end.at(start), jnp.float64(jnp.inf)
    ball = BallImage([], jnp.float64(1), first_error, valid=endless, cap=endless, escape=jnp.float64(-1))
    ball = ball.escaped(geometry.danger(arena, start, start))

    def capped(ball: BallImage, depth: Array, box: tuple[Axes, Axes]) -> BallImage:
        clearance = jnp.minimum(depth, geometry.obstacle_gap(arena, *box))
        return ball._replace(cap=jnp.minimum(ball.cap, ball.largest_within(clearance - margin)))

    def leg(index: Array, ball: BallImage) -> BallImage:
        assert mode.course is not None
        path = course.stretch(mode.course, index, start)
        ball = ball._replace(gain=mode.on_legs.gain[index], error=mode.on_legs.error[index])
        after = widened(path.after, list(mode.course.position.error[index + 1]))
        return capped(ball, _depth_on_leg(mode, arena, path), path.swept).escaped(geometry.danger(arena, *after))

    if mode.course is not None:
        ball = repeated(leg, len(mode.on_legs.gain), ball)
    ball = ball._replace(center=end, gain=mode.at_end.gain, error=mode.at_end.error, valid=endless)
    if mode.course is None:
        ball = capped(ball, _depth_at_end(mode, arena, end, end), (end, end))
    return ball.escaped(geometry.danger(arena, end, end))
