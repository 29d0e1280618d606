"""The exact path z of a cell's centre under an affine mode, with no disturbance: at the legs' ends, and between."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsl.numerics import arithmetic as ia
from jaxsl.numerics import pads
from jaxsl.numerics.arithmetic import Interval, up
from jaxsl.numerics.arrays import Array
from jaxsl.reach import geometry
from jaxsl.reach.affine.exponential import Propagator, middle_and_radius, product
from jaxsl.reach.geometry import Axes, widened


class Map(NamedTuple):
    """x ↦ matrix·(x, 1), which is within `error` of the exact map for every x in the safe set's box."""

    matrix: Array
    error: Array

    def at(self, point: Axes) -> Axes:
        return [sum((row[j] * x for j, x in enumerate(point)), row[-1]) for row in self.matrix]

    def of_leg(self, leg: Array) -> "Map":
        return Map(self.matrix[leg], self.error[leg])


class Course(NamedTuple):
    """Per mode. The maps take the start to z and to z' at each end of a leg."""

    position: Map
    rate: Map
    bend: Array
    """h²/8·|e^{tJ}|·|J|, for every t within a leg of length h."""
    partial: Array
    """Within `partial_error` of Ψ(t), for every t within a leg."""
    partial_error: Array


class Stretch(NamedTuple):
    """The path over one leg."""

    after: Axes
    ends: tuple[tuple[Axes, Axes], tuple[Axes, Axes]]
    """Two boxes whose convex hull holds it."""
    swept: tuple[Axes, Axes]
    """One box that holds it."""


def joined(matrix: Interval, vector: Interval) -> Interval:
    """The affine map as one matrix [A | b]."""
    return Interval(*(np.concatenate([a, b[..., None]], -1) for a, b in zip(matrix, vector, strict=True)))


def rounded(exact: Interval, scale: np.ndarray) -> Map:
    """error ≥ rad·(|x|, 1) + the rounding of mid·(x, 1), for |x| ≤ scale."""
    middle, radius = middle_and_radius(exact)
    return Map(middle, up((radius + pads.affine_map(len(scale)) * np.abs(middle)) @ np.append(scale, 1.0), pads.SUM))


def powers(leg: Propagator, legs: int) -> Interval:
    """The maps over 0, 1, ..., `legs` legs, of shape (modes, legs + 1, n + 1, n + 1). `legs` is a power of two."""
    one = joined(leg.transition, leg.offset)
    identity = np.broadcast_to(np.eye(one.lo.shape[-1]), (len(one.lo), 1, *[one.lo.shape[-1]] * 2))
    maps = Interval(*(np.concatenate([end[:, None], identity[:, :, -1:]], -2) for end in one))
    while maps.lo.shape[1] < legs:  # Each map comes from few products, so that no error is carried through many.
        later = product(Interval(maps.lo[:, -1:], maps.hi[:, -1:]), maps)
        maps = Interval(*(np.concatenate(pair, 1) for pair in zip(maps, later, strict=True)))
    return Interval(*(np.concatenate([identity, end], 1) for end in maps))


def of_modes(field: Interval, leg: Propagator, maps: Interval, time: float, scale: np.ndarray) -> Course:
    """`field` is [J | b], `maps` are the `powers` of `leg`, and `time` is its length."""
    positions = Interval(maps.lo[..., :-1, :], maps.hi[..., :-1, :])
    rates = product(Interval(field.lo[:, None], field.hi[:, None]), maps)
    bend = up(ia.magnitude(leg.passing) @ ia.magnitude(field)[..., :-1] * (time * time / 8), pads.SUM)
    middle, radius = middle_and_radius(leg.partial)
    spread = up(radius + pads.affine_map(len(scale)) * np.abs(middle), pads.SUM)
    return Course(rounded(positions, scale), rounded(rates, scale), bend, middle, spread)


def stretch(course: Course, leg: Array, start: Axes) -> Stretch:
    """Two bounds hold on a leg from z₀, and `swept` takes the better on each side.

    |z(t) − chord(t)| ≤ h²/8·sup|z″| with z″ = e^{tJ}·J·z₀′, which is sharp for smooth paths. And z(t) = z₀ + Ψ(t)·z₀′,
    which is sharp for stiff ones.
    """
    first, second, rate = course.position.of_leg(leg), course.position.of_leg(leg + 1), course.rate.of_leg(leg)
    before, after, velocity = first.at(start), second.at(start), rate.at(start)
    speed, blur = [jnp.abs(v) + e for v, e in zip(velocity, rate.error, strict=True)], first.error + second.error
    sag = [(x + e) * (1 + pads.SUM) for x, e in zip(_times(course.bend, speed), blur, strict=True)]
    ends = widened(before, sag), widened(after, sag)
    drawn = [x + y for x, y in zip(before, _times(course.partial, velocity), strict=True)]
    unsure = (jnp.abs(course.partial) @ rate.error + blur) * (1 + pads.SUM)
    stiff, smooth = widened(drawn, _times(course.partial_error, speed), list(unsure)), geometry.hull(*ends)
    swept = list(map(jnp.maximum, stiff[0], smooth[0])), list(map(jnp.minimum, stiff[1], smooth[1]))
    return Stretch(after, ends, swept)


def _times(matrix: Array, vector: Axes) -> Axes:
    return [sum(row[j] * x for j, x in enumerate(vector)) for row in matrix]
