"""Images from tubes around the Euler path.

Before each leg the tube must fit the `room` of the block that it is in. Then all its paths stay where that block's
constants hold (see `local_bounds.room`), so the leg's gain and drift bound the next tube, and so on by induction.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsl.numerics import pads
from jaxsl.numerics.arrays import Array
from jaxsl.numerics.norm import Norm
from jaxsl.reach import geometry, nagumo, shapes
from jaxsl.reach.dynamics import Dynamics
from jaxsl.reach.euler import euler_path, growth
from jaxsl.reach.euler.euler_path import Form, Path
from jaxsl.reach.euler.growth import Leg
from jaxsl.reach.euler.local_bounds import EulerParameters, LocalBounds
from jaxsl.reach.flow import Algorithm, BallImage, BoxImage, Coverage, Flow, FlowProblem, Move
from jaxsl.reach.geometry import Arena, Axes, Shape, widened
from jaxsl.reach.safety import doomed, safe_between


class Euler(EulerParameters, Algorithm):
    failure = "No constants hold on {:.1%} of the safe set"

    @property
    def substeps(self) -> int:
        return self.stepping.substeps

    def work(self, dynamics: Dynamics, sets: int) -> float:
        return 2 * self.stepping.legs * dynamics.dimension**2 + self.substeps * dynamics.cost / 20

    def balls(self, problem: FlowProblem, norm: Norm, margin: float | None = None) -> Flow[BallImage]:
        arena, error = shapes.arena_of(problem.plant, norm), norm.of_half_widths(problem.rounding)
        shared = _Balls(arena, error, None if margin is None else np.float64(margin))

        def make(part: FlowProblem) -> tuple[list[Move[BallImage]], Coverage]:
            atlas = LocalBounds.of(part, self)
            constants, coverage = growth.of_balls(atlas, norm)
            return euler_path.moves(_ball_image, atlas, constants, shared), coverage

        return Flow(problem, make, self.lattice.counts.prod() * problem.plant.dimension**2)

    def boxes(self, problem: FlowProblem, radii: np.ndarray) -> Flow[BoxImage]:
        shared = _Boxes(shapes.arena_of(problem.plant), problem.confinement, radii)

        def make(part: FlowProblem) -> tuple[list[Move[BoxImage]], Coverage]:
            atlas = LocalBounds.of(part, self)
            constants, coverage = growth.of_boxes(atlas)
            return euler_path.moves(_box_image, atlas, constants, shared), coverage

        return Flow(problem, make, self.lattice.counts.prod() * problem.plant.dimension**2)


class _Balls(NamedTuple):
    arena: Arena
    first_error: Array
    margin: Array | None


class _Boxes(NamedTuple):
    arena: Arena
    confinement: Shape | None
    first_radii: Array


def grown_ball(ball: BallImage, leg: Leg) -> BallImage:
    """The radius gain·μ + error becomes leg.gain·(gain·μ + error) + leg.drift, for the μ at which it fits the room."""
    return ball._replace(
        gain=jnp.maximum(ball.gain * leg.gain * (1 + pads.STEP), 1e-30),
        error=(ball.error * leg.gain + leg.drift) * (1 + pads.STEP),
        valid=jnp.minimum(ball.valid, ball.largest_within(leg.room)),
    )


def grown_box(box: BoxImage, leg: Leg) -> BoxImage:
    """The half-widths r become leg.gain·r + leg.drift, if they fit the room."""
    fits = [radius <= leg.room[..., axis] for axis, radius in enumerate(box.radii)]
    radii = [
        sum((leg.gain[..., i, j] * r for j, r in enumerate(box.radii)), leg.drift[..., i]) * (1 + pads.SUM)
        for i in range(len(box.radii))
    ]
    bounded = functools.reduce(jnp.logical_and, fits, box.bounded)
    return box._replace(radii=radii, bounded=bounded, trend=box.trend & leg.trend)


def _ball_image(form: Form, numbers: tuple[Path, _Balls], start: Axes) -> BallImage:
    path, (arena, first_error, margin) = numbers

    def capped(cap: Array, ball: BallImage, clearance: Array) -> Array:
        return jnp.minimum(cap, ball.largest_within(clearance if margin is None else clearance - margin))

    def grow(old: BallImage, leg: Leg, before: Axes, after: Axes) -> BallImage:
        new = grown_ball(old, leg)
        if not form.continuous:
            return new
        # An exact path stays within `sag` of the chord between its ends, and the safe set's outline is convex.
        sag = list(jnp.moveaxis(leg.sag, -1, 0))
        ends = widened(before, sag), widened(after, sag)
        safe = nagumo.crossable(arena.safe, leg.trend) if margin is None else arena.safe
        between, cap = geometry.obstacle_gap(arena, *geometry.hull(*ends)), old.cap
        for box, ball in zip(ends, (old, new), strict=True):
            cap = capped(cap, ball, jnp.minimum(geometry.depth(safe, arena.space, *box), between))
        return new._replace(cap=cap).escaped(geometry.danger(arena, after, after))

    endless = jnp.float64(jnp.inf)
    first = BallImage([], jnp.float64(1), first_error, valid=endless, cap=endless, escape=jnp.float64(-1))
    end, ball = euler_path.follow(form, path, start, first.escaped(geometry.danger(arena, start, start)), grow)
    if not form.continuous:
        ball = ball._replace(cap=capped(ball.cap, ball, geometry.clearance(arena, end, end)))
        ball = ball.escaped(geometry.danger(arena, end, end))
    return ball._replace(center=end)


def _box_image(form: Form, numbers: tuple[Path, _Boxes], start: Axes) -> BoxImage:
    path, (arena, confinement, first_radii) = numbers

    def grow(old: BoxImage, leg: Leg, before: Axes, after: Axes) -> BoxImage:
        new = grown_box(old, leg)
        if not form.continuous:
            return new
        ends = (before, old.radii), (after, new.radii)
        safe = old.safe & safe_between(arena, confinement, ends, list(jnp.moveaxis(leg.sag, -1, 0)), leg.trend)
        return new._replace(safe=safe, doomed=doomed(arena, confinement, new, after))

    first = BoxImage([], list(first_radii), bounded=True, safe=form.continuous or None, doomed=False, trend=nagumo.ALL)
    end, box = euler_path.follow(form, path, start, first, grow)
    return box._replace(center=end, doomed=doomed(arena, confinement, box, end))
