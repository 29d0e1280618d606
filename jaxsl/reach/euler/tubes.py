"""Images of balls and boxes from tubes around the Euler path.

Before each time step, the tube must fit the validity radius of the block that it is in. Then all its paths stay where
that block's bounds hold, so the step's gain and drift bound the next tube, and so on by induction.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.numerics import pads
from jaxsl.numerics.arrays import Array, gather
from jaxsl.numerics.loops import Trips, repeated
from jaxsl.numerics.norm import Norm
from jaxsl.reach import geometry, nagumo, shapes
from jaxsl.reach.dynamics import Code, Dynamics
from jaxsl.reach.euler import growth
from jaxsl.reach.euler.growth import StepBound
from jaxsl.reach.euler.local_bounds import EulerParameters, LocalBounds
from jaxsl.reach.flow import Algorithm, BallImage, BoxImage, Coverage, Flow, FlowProblem, Image, Move
from jaxsl.reach.geometry import Arena, Axes, Lattice, Shape, widened
from jaxsl.reach.safety import doomed, safe_between

Tube = TypeVar("Tube")


class Euler(EulerParameters, Algorithm):
    failure = "No constants hold on {:.1%} of the safe set"

    @property
    def substeps(self) -> int:
        return self.stepping.substeps

    def work(self, dynamics: Dynamics, sets: int) -> float:
        return 2 * self.stepping.time_steps * dynamics.dimension**2 + self.substeps * dynamics.cost / 20

    def balls(self, problem: FlowProblem, norm: Norm, margin: float | None = None) -> Flow[BallImage]:
        arena, error = shapes.arena_of(problem.plant, norm), norm.of_half_widths(problem.rounding)
        shared = _Balls(arena, error, None if margin is None else np.float64(margin))

        def make(part: FlowProblem) -> tuple[list[Move[BallImage]], Coverage]:
            bounds = LocalBounds.of(part, self)
            constants, coverage = growth.of_balls(bounds, norm)
            return _moves(_ball_image, bounds, constants, shared), coverage

        return Flow(problem, make, self.lattice.counts.prod() * problem.plant.dimension**2)

    def boxes(self, problem: FlowProblem, radii: np.ndarray) -> Flow[BoxImage]:
        shared = _Boxes(shapes.arena_of(problem.plant), problem.confinement, radii)

        def make(part: FlowProblem) -> tuple[list[Move[BoxImage]], Coverage]:
            bounds = LocalBounds.of(part, self)
            constants, coverage = growth.of_boxes(bounds)
            return _moves(_box_image, bounds, constants, shared), coverage

        return Flow(problem, make, self.lattice.counts.prod() * problem.plant.dimension**2)


class Form(NamedTuple):
    """What a kernel is compiled for. Numbers are in `Path`, so that changing them compiles nothing."""

    field: Code
    axes: tuple[int, ...]
    """The states that some mode reads."""
    continuous: bool
    one_step: bool


class Path(NamedTuple):
    substep: Array
    repeats: Trips
    time_steps: Trips
    lattice: Lattice
    numbers: Array
    constants: StepBound
    """A row per block."""


def _moves(
    code: Callable[[Form, Any, Axes], Image], bounds: LocalBounds, constants: StepBound, shared: Any
) -> list[Move[Image]]:
    """Per mode, the move `code(form, (path, shared), centers)`."""
    stepping, lattice, field = bounds.parameters.stepping, bounds.parameters.lattice, bounds.problem.dynamics.value
    axes = tuple(np.flatnonzero(lattice.counts > 1).tolist())
    timing = np.float64(stepping.substep), Trips.of(stepping.repeats), Trips.of(stepping.time_steps)

    def move(mode: int) -> Move[Image]:
        piece = field.per_mode[mode]
        path = Path(*timing, lattice, piece.numbers[:, 0], StepBound(*(c[mode] for c in constants)))
        return Move(code, Form(piece.code, axes, bounds.problem.continuous, stepping.time_steps == 1), (path, shared))

    return [move(mode) for mode in range(bounds.problem.dynamics.modes)]


def _follow(
    form: Form, path: Path, start: Axes, tube: Tube, grow: Callable[[Tube, StepBound, Axes, Axes], Tube]
) -> tuple[Axes, Tube]:
    """The end of the period, and the tube there.

    After each time step, `grow(tube, step, before, after)` updates the tube, with the bounds of the block in which the
    step began. Along axes that the field does not read, only the displacement is integrated.
    """
    numbers = list(path.numbers)

    def position(state: Axes) -> Axes:
        return [y if axis in form.axes else start[axis] + y for axis, y in enumerate(state)]

    def time_step(_: Array, carry: tuple[Axes, Tube]) -> tuple[Axes, Tube]:
        state, tube = carry
        block = path.lattice.block(list(state), form.axes)
        constants = StepBound(*(gather(table, block) for table in path.constants))

        def substep(_: Array, state: Axes) -> Axes:
            rates = constants.steered(form.field(state, numbers))
            return [y + path.substep * rate for y, rate in zip(state, rates, strict=True)]

        moved = jax.lax.fori_loop(0, path.repeats.count, substep, state)
        return moved, grow(tube, constants, position(state), position(moved))

    shape = jnp.broadcast_shapes(*(start[axis].shape for axis in form.axes))
    state: Axes = [
        jnp.broadcast_to(y if axis in form.axes else 0.0, shape).astype(jnp.float64) for axis, y in enumerate(start)
    ]
    state, tube = repeated(time_step, 1 if form.one_step else path.time_steps.count, (state, tube))
    return position(state), tube


class _Balls(NamedTuple):
    arena: Arena
    first_error: Array
    margin: Array | None


class _Boxes(NamedTuple):
    arena: Arena
    confinement: Shape | None
    first_radii: Array


def grown_ball(ball: BallImage, step: StepBound) -> BallImage:
    """The radius r = gain·μ + error becomes step.gain·r + step.drift, for the μ at which r is a valid radius."""
    return ball._replace(
        gain=jnp.maximum(ball.gain * step.gain * (1 + pads.STEP), 1e-30),
        error=(ball.error * step.gain + step.drift) * (1 + pads.STEP),
        valid=jnp.minimum(ball.valid, ball.largest_within(step.validity)),
    )


def grown_box(box: BoxImage, step: StepBound) -> BoxImage:
    """The half-widths r become step.gain·r + step.drift, if they are within the validity radius."""
    fits = [radius <= step.validity[..., axis] for axis, radius in enumerate(box.radii)]
    radii = [
        sum((step.gain[..., i, j] * r for j, r in enumerate(box.radii)), step.drift[..., i]) * (1 + pads.SUM)
        for i in range(len(box.radii))
    ]
    bounded = functools.reduce(jnp.logical_and, fits, box.bounded)
    return box._replace(radii=radii, bounded=bounded, trend=box.trend & step.trend)


def _ball_image(form: Form, numbers: tuple[Path, _Balls], start: Axes) -> BallImage:
    path, (arena, first_error, margin) = numbers

    def capped(cap: Array, ball: BallImage, clearance: Array) -> Array:
        return jnp.minimum(cap, ball.largest_within(clearance if margin is None else clearance - margin))

    def grow(old: BallImage, step: StepBound, before: Axes, after: Axes) -> BallImage:
        new = grown_ball(old, step)
        if not form.continuous:
            return new
        # An exact path stays near the chord between its ends, and the safe set's outline is convex.
        chord_error = list(jnp.moveaxis(step.chord_error, -1, 0))
        ends = widened(before, chord_error), widened(after, chord_error)
        safe = nagumo.crossable(arena.safe, step.trend) if margin is None else arena.safe
        between, cap = geometry.obstacle_gap(arena, *geometry.hull(*ends)), old.cap
        for box, ball in zip(ends, (old, new), strict=True):
            cap = capped(cap, ball, jnp.minimum(geometry.depth(safe, arena.space, *box), between))
        return new._replace(cap=cap).escaped(geometry.danger(arena, after, after))

    endless = jnp.float64(jnp.inf)
    first = BallImage([], jnp.float64(1), first_error, valid=endless, cap=endless, escape=jnp.float64(-1))
    end, ball = _follow(form, path, start, first.escaped(geometry.danger(arena, start, start)), grow)
    if not form.continuous:
        ball = ball._replace(cap=capped(ball.cap, ball, geometry.clearance(arena, end, end)))
        ball = ball.escaped(geometry.danger(arena, end, end))
    return ball._replace(center=end)


def _box_image(form: Form, numbers: tuple[Path, _Boxes], start: Axes) -> BoxImage:
    path, (arena, confinement, first_radii) = numbers

    def grow(old: BoxImage, step: StepBound, before: Axes, after: Axes) -> BoxImage:
        new = grown_box(old, step)
        if not form.continuous:
            return new
        ends, chord_error = ((before, old.radii), (after, new.radii)), list(jnp.moveaxis(step.chord_error, -1, 0))
        safe = old.safe & safe_between(arena, confinement, ends, chord_error, step.trend)
        return new._replace(safe=safe, doomed=doomed(arena, confinement, new, after))

    first = BoxImage([], list(first_radii), bounded=True, safe=form.continuous or None, doomed=False, trend=nagumo.ALL)
    end, box = _follow(form, path, start, first, grow)
    return box._replace(center=end, doomed=doomed(arena, confinement, box, end))
