"""Images of balls and boxes under the exact flow of affine modes x' = J·x + b + w.

A path is x = z + e, where z is the undisturbed path of the centre and e(t) = e^{tJ}·e(0) + d(t), with d the response to
the disturbance. Every bound on e is taken from the start of the period, so there is no wrapping effect (Girard, Le
Guernic and Maler). The period is cut into sub-intervals, and each is one exact step.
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
from jaxsl.reach.affine.exponential import Discretisation, centred, coefficients, middle_and_radius, product, propagator
from jaxsl.reach.dynamics import Dynamics
from jaxsl.reach.euler.growth import box_growth
from jaxsl.reach.flow import Algorithm, BallImage, BoxImage, Coverage, Flow, FlowProblem, Image, Move
from jaxsl.reach.geometry import Arena, Axes, BoxShape, Shape, widened
from jaxsl.reach.nagumo import AffineFaces
from jaxsl.reach.safety import all_clear, all_lost


@dataclasses.dataclass(frozen=True)
class Exact(Algorithm):
    sub_intervals: int
    """A power of two. Under continuous safety, a path is bounded on each of so many parts of the period."""
    enough: float | None = None
    """A guess at a radius that no tube exceeds. With one, a grid follows only the cells near a border of safety."""
    failure = "In {:.1%} of the modes, a period's growth overflows. Use a shorter period."

    @property
    def substeps(self) -> int:
        return self.sub_intervals

    def work(self, dynamics: Dynamics, sets: int) -> float:
        return self.sub_intervals * dynamics.dimension**2

    def boxes(self, problem: FlowProblem, radii: np.ndarray) -> Flow[BoxImage]:
        shared = shapes.arena_of(problem.plant), problem.confinement

        def make(part: FlowProblem) -> tuple[list[Move[BoxImage]], Coverage]:
            period = _period(part, self.sub_intervals, with_faces=True)
            at_end = up(box_after(period.whole.transition, radii, period.whole.pushed) + period.numbers.end.error)
            at_steps = box_after(period.transitions, radii, period.pushed)
            on_steps = box_after(_per_step(period.step.passing), at_steps, period.step.pushed[:, None])
            coverage = Coverage(float(np.isfinite(at_end).all(-1).mean()))
            return _moves(_box_image, period.numbers._replace(at_end=at_end, on_steps=on_steps), shared), coverage

        return Flow(problem, make, 4 * self.sub_intervals * (problem.plant.dimension + 1) ** 2)

    def balls(self, problem: FlowProblem, norm: Norm, margin: float | None = None) -> Flow[BallImage]:
        plant, first_error = problem.plant, norm.of_half_widths(problem.rounding)
        shared = shapes.arena_of(plant, norm), first_error, np.float64(margin or 0)

        def make(part: FlowProblem) -> tuple[list[Move[BallImage]], Coverage]:
            period = _period(part, self.sub_intervals, with_faces=margin is None)
            osl, push = matrices.log_norm(norm.conjugate(period.jacobian)), norm.of_half_widths(period.disturbance)

            def pushed(box: np.ndarray, time: Array) -> np.ndarray:
                """‖d(t)‖ ≤ ‖W‖·t·φ₁(λt), and d(t) is in the box."""
                rate, size = (own.reshape(-1, *[1] * (box.ndim - 2)) for own in (osl, push))
                by_rate = up(size * time * matrices.phi(1, up(rate * time)), pads.FORMULA)
                return np.fmin(norm.of_half_widths(box), by_rate)

            gain = np.maximum(matrices.spectral_norm(norm.conjugate(period.whole.transition)), 1e-30)
            rounding = norm.of_half_widths(period.numbers.end.error) + gain * first_error
            at_end = _Ball(gain, up(pushed(period.whole.pushed, plant.period) + rounding, pads.SUM))
            gains = np.maximum(matrices.spectral_norm(norm.conjugate(period.transitions)), 1e-30)
            errors = gains * first_error + pushed(period.pushed, up(period.step_time * np.arange(gains.shape[1])))
            peak = peak_gain(period.step, osl, period.step_time, norm)[:, None]
            within = pushed(period.step.pushed, period.step_time)[:, None]
            on_steps = _Ball(up(peak * gains, pads.SUM), up(peak * errors + within, pads.SUM))
            coverage = Coverage(float(np.mean(gain < 1e30)), float(np.log(np.fmin(gain, 1e300).max()) / plant.period))
            return _moves(_ball_image, period.numbers._replace(at_end=at_end, on_steps=on_steps), shared), coverage

        return Flow(problem, make, 4 * self.sub_intervals * (plant.dimension + 1) ** 2, uniform=True)


class Map(NamedTuple):
    """x ↦ matrix·(x, 1), which is within `error` of the exact map for every x in the safe set's box."""

    matrix: Array
    error: Array

    def at(self, point: Axes) -> Axes:
        return [sum((row[j] * x for j, x in enumerate(point)), row[-1]) for row in self.matrix]

    def row(self, index: Array) -> "Map":
        return Map(self.matrix[index], self.error[index])


class CenterPath(NamedTuple):
    """The path z, per mode. The maps take its start to z and to z' at each end of a sub-interval."""

    position: Map
    rate: Map
    bend: Array
    """h²/8·|e^{tJ}|·|J|, for every t within a sub-interval of length h."""
    partial: Array
    """Within `partial_error` of Ψ(t), for every t within a sub-interval."""
    partial_error: Array


class Segment(NamedTuple):
    """The path z over one sub-interval."""

    after: Axes
    ends: tuple[tuple[Axes, Axes], tuple[Axes, Axes]]
    """Two boxes whose convex hull holds it."""
    swept: tuple[Axes, Axes]
    """One box that holds it."""


class _Ball(NamedTuple):
    """‖e‖ ≤ gain·μ + error."""

    gain: Array
    error: Array


class _Mode(NamedTuple):
    """The numbers of one mode. A bound on e is a `_Ball`, or half-widths."""

    end: Map
    at_end: Any
    path: CenterPath | None
    on_steps: Any
    """Per sub-interval, a bound on e for all of it."""
    faces: AffineFaces | None
    trend: Array


class _Period(NamedTuple):
    """The flow of some modes over the period, over one sub-interval, and over 0, 1, ... of them."""

    jacobian: Interval
    disturbance: np.ndarray
    """Per mode, with what the uncertain parameters add."""
    whole: Discretisation
    step: Discretisation
    step_time: float
    transitions: Interval
    pushed: np.ndarray
    """|d| at the start of each sub-interval, at most."""
    numbers: _Mode


def box_after(transition: Interval, radii: np.ndarray, pushed: np.ndarray) -> np.ndarray:
    """|E·e + d| ≤ |E|·radii + pushed."""
    return up((ia.magnitude(transition) @ radii[..., None])[..., 0] + pushed, pads.SUM)


def peak_gain(step: Discretisation, osl: np.ndarray, time: float, norm: Norm) -> np.ndarray:
    """‖e^{tJ}‖ ≤ e^{max(λ, 0)·h} for every t within a sub-interval, and it is at most the norm of their enclosure."""
    by_rate = up(np.exp(up(np.maximum(osl, 0) * time)), pads.FORMULA)
    return np.fmin(by_rate, matrices.spectral_norm(norm.conjugate(step.passing)))


def _period(problem: FlowProblem, sub_intervals: int, *, with_faces: bool) -> _Period:
    plant, box, steps = problem.plant, problem.plant.safe.bounds, sub_intervals if problem.continuous else 1
    assert steps.bit_count() == 1 and problem.dynamics.affine and not plant.discrete
    jacobian, constant, disturbance = centred(problem.dynamics, plant.disturbance)
    scale = np.maximum(-box.low, box.high) + problem.rounding

    def over(time: float) -> Discretisation:
        found = propagator(problem.dynamics, time, plant.disturbance, box.widths)
        if not disturbance.any():
            return found
        growth = box_growth(matrices.metzler(jacobian), disturbance, time, box.widths)[1]
        return found._replace(pushed=np.fmin(found.pushed, growth))  # The second is sharp where nothing rotates.

    whole, time = over(plant.period), plant.period / steps
    step = whole if steps == 1 else over(time)
    maps = powers(step, steps)
    transitions = Interval(*(end[:, :-1, :-1, :-1] for end in maps))
    # ∫ |e^{sJ}|·W ds over k sub-intervals is at most Σ |E^j|·(the same over one), for j < k.
    pieces = box_after(transitions, step.pushed[:, None], np.zeros(1))
    pushed = up(np.concatenate([np.zeros_like(pieces[:, :1]), pieces[:, :-1].cumsum(1)], 1), steps * pads.STEP)
    field = joined(jacobian, constant)
    steady = ~ia.magnitude(jacobian).any(-1)  # The rate of such a state is its constant.
    rates = Interval(*(np.where(steady, end, np.nan) for end in coefficients(problem.dynamics)[1]))
    numbers = _Mode(
        end=rounded(joined(whole.transition, whole.offset), scale),
        at_end=None,
        path=center_path(field, step, maps, time, scale) if problem.continuous else None,
        on_steps=None,
        faces=nagumo.affine_faces(problem) if with_faces and isinstance(plant.safe, Box) else None,
        trend=nagumo.trend_of(rates, plant.disturbance),
    )
    return _Period(jacobian, disturbance, whole, step, time, transitions, pushed, numbers)


def _per_step(matrix: Interval) -> Interval:
    return Interval(matrix.lo[:, None], matrix.hi[:, None])


def _moves(code: Any, numbers: _Mode, shared: Any) -> list[Move[Image]]:
    leaves, tree = jax.tree.flatten(numbers)
    return [Move(code, None, (jax.tree.unflatten(tree, own), shared)) for own in zip(*leaves, strict=True)]


def _depth_at_end(mode: _Mode, arena: Arena, lo: Axes, hi: Axes) -> Array:
    return geometry.depth(arena.safe if mode.faces is None else mode.faces.crossable, arena.space, lo, hi)


def _depth_on_step(mode: _Mode, arena: Arena, arc: Segment) -> Array:
    """How far from the segment a path that begins safe may stray, and not leave the safe set."""
    if mode.faces is not None:
        return nagumo.depth_within(mode.faces, arena.space, *arc.swept)
    depth = geometry.depth(arena.safe, arena.space, *arc.swept)
    if isinstance(arena.safe, BoxShape):
        return depth
    return jnp.maximum(depth, jnp.minimum(*(geometry.depth(arena.safe, arena.space, *end) for end in arc.ends)))


def _box_image(_: None, numbers: tuple[_Mode, tuple[Arena, Shape | None]], start: Axes) -> BoxImage:
    mode, (arena, confinement) = numbers
    end, radii = mode.end.at(start), list(mode.at_end)
    doomed = all_lost(arena, confinement, *widened(end, radii))

    def step(index: Array, flags: tuple[Array, Array]) -> tuple[Array, Array]:
        assert mode.path is not None
        arc, spread = segment(mode.path, index, start), list(mode.on_steps[index])
        first, second, swept = (geometry.padded(box, spread) for box in (*arc.ends, arc.swept))
        inside = _depth_on_step(mode, arena, Segment(arc.after, (first, second), swept)) >= 0
        lost = all_lost(arena, confinement, *widened(arc.after, spread, list(mode.path.position.error[index + 1])))
        return flags[0] & inside & all_clear(arena, confinement, *swept), flags[1] | lost

    if mode.path is None:
        safe = _depth_at_end(mode, arena, *widened(end, radii)) >= 0
    else:
        safe, doomed = repeated(step, len(mode.on_steps), (True, doomed))
    return BoxImage(end, radii, jnp.isfinite(mode.at_end).all(), safe, doomed, mode.trend)


def _ball_image(_: None, numbers: tuple[_Mode, tuple[Arena, Array, Array]], start: Axes) -> BallImage:
    mode, (arena, first_error, margin) = numbers
    end, endless = mode.end.at(start), jnp.float64(jnp.inf)
    ball = BallImage([], jnp.float64(1), first_error, valid=endless, cap=endless, escape=jnp.float64(-1))
    ball = ball.escaped(geometry.danger(arena, start, start))

    def capped(ball: BallImage, depth: Array, box: tuple[Axes, Axes]) -> BallImage:
        clearance = jnp.minimum(depth, geometry.obstacle_gap(arena, *box))
        return ball._replace(cap=jnp.minimum(ball.cap, ball.largest_within(clearance - margin)))

    def step(index: Array, ball: BallImage) -> BallImage:
        assert mode.path is not None
        arc = segment(mode.path, index, start)
        ball = ball._replace(gain=mode.on_steps.gain[index], error=mode.on_steps.error[index])
        after = widened(arc.after, list(mode.path.position.error[index + 1]))
        return capped(ball, _depth_on_step(mode, arena, arc), arc.swept).escaped(geometry.danger(arena, *after))

    if mode.path is not None:
        ball = repeated(step, len(mode.on_steps.gain), ball)
    ball = ball._replace(center=end, gain=mode.at_end.gain, error=mode.at_end.error, valid=endless)
    if mode.path is None:
        ball = capped(ball, _depth_at_end(mode, arena, end, end), (end, end))
    return ball.escaped(geometry.danger(arena, end, end))


def joined(matrix: Interval, vector: Interval) -> Interval:
    """The affine map as one matrix [A | b]."""
    return Interval(*(np.concatenate([a, b[..., None]], -1) for a, b in zip(matrix, vector, strict=True)))


def rounded(exact: Interval, scale: np.ndarray) -> Map:
    """error ≥ rad·(|x|, 1) + the rounding of mid·(x, 1), for |x| ≤ scale."""
    middle, radius = middle_and_radius(exact)
    return Map(middle, up((radius + pads.affine_map(len(scale)) * np.abs(middle)) @ np.append(scale, 1.0), pads.SUM))


def powers(step: Discretisation, steps: int) -> Interval:
    """The maps over 0, 1, ..., `steps` steps, of shape (modes, steps + 1, n + 1, n + 1)."""
    one = joined(step.transition, step.offset)
    identity = np.broadcast_to(np.eye(one.lo.shape[-1]), (len(one.lo), 1, *[one.lo.shape[-1]] * 2))
    maps = Interval(*(np.concatenate([end[:, None], identity[:, :, -1:]], -2) for end in one))
    while maps.lo.shape[1] < steps:  # Each map comes from few products, so that no error is carried through many.
        later = product(Interval(maps.lo[:, -1:], maps.hi[:, -1:]), maps)
        maps = Interval(*(np.concatenate(pair, 1) for pair in zip(maps, later, strict=True)))
    return Interval(*(np.concatenate([identity, end], 1) for end in maps))


def center_path(field: Interval, step: Discretisation, maps: Interval, time: float, scale: np.ndarray) -> CenterPath:
    """`field` is [J | b], `maps` are the `powers` of `step`, and `time` is its length."""
    positions = Interval(maps.lo[..., :-1, :], maps.hi[..., :-1, :])
    rates = product(Interval(field.lo[:, None], field.hi[:, None]), maps)
    bend = up(ia.magnitude(step.passing) @ ia.magnitude(field)[..., :-1] * (time * time / 8), pads.SUM)
    middle, radius = middle_and_radius(step.partial)
    spread = up(radius + pads.affine_map(len(scale)) * np.abs(middle), pads.SUM)
    return CenterPath(rounded(positions, scale), rounded(rates, scale), bend, middle, spread)


def segment(path: CenterPath, index: Array, start: Axes) -> Segment:
    """Two bounds hold on a sub-interval from z₀, and `swept` takes the better on each side.

    |z(t) − chord(t)| ≤ h²/8·sup|z″| with z″ = e^{tJ}·J·z₀′, which is sharp for smooth paths. And z(t) = z₀ + Ψ(t)·z₀′,
    which is sharp for stiff ones.
    """
    first, second, rate = path.position.row(index), path.position.row(index + 1), path.rate.row(index)
    before, after, velocity = first.at(start), second.at(start), rate.at(start)
    speed, blur = [jnp.abs(v) + e for v, e in zip(velocity, rate.error, strict=True)], first.error + second.error
    chord_error = [(x + e) * (1 + pads.SUM) for x, e in zip(_times(path.bend, speed), blur, strict=True)]
    ends = widened(before, chord_error), widened(after, chord_error)
    drawn = [x + y for x, y in zip(before, _times(path.partial, velocity), strict=True)]
    unsure = (jnp.abs(path.partial) @ rate.error + blur) * (1 + pads.SUM)
    stiff, smooth = widened(drawn, _times(path.partial_error, speed), list(unsure)), geometry.hull(*ends)
    swept = list(map(jnp.maximum, stiff[0], smooth[0])), list(map(jnp.minimum, stiff[1], smooth[1]))
    return Segment(after, ends, swept)


def _times(matrix: Array, vector: Axes) -> Axes:
    return [sum(row[j] * x for j, x in enumerate(vector)) for row in matrix]
