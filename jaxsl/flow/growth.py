"""How a tube around the Euler path grows over one leg: as a ball in a norm, or as a box."""

import math
from typing import NamedTuple

import numpy as np

from jaxsl.flow import atlas as atlases
from jaxsl.flow.atlas import Atlas
from jaxsl.flow.stepping import Stepping
from jaxsl.intervals import arithmetic as ia
from jaxsl.intervals import matrices
from jaxsl.intervals.arithmetic import FUNCTION_PAD, up
from jaxsl.intervals.matrices import phi
from jaxsl.intervals.norm import Norm
from jaxsl.model.grid import Grid
from jaxsl.tuning.survey import Survey

_PAD = 8 * FUNCTION_PAD  # For a handful of products, sums and exponentials of non-negative numbers.
_LEVELS = 4


class Growth(NamedTuple):
    """Constants per mode and block, and a few typical figures that are for advice only."""

    atlas: Atlas
    constants: np.ndarray
    """Columns: gain, drift, room, sag, trend. A radius r within `room` becomes at most gain·r + drift.

    For balls the first three are numbers. For boxes they are a matrix and two vectors.
    """
    valid_share: float
    """The share of the safe set on which there are constants."""
    osl: float = np.nan
    """The largest λ used on the safe set."""


def tube_radius(
    radius: np.ndarray, osl: np.ndarray, curvature: np.ndarray, rate: np.ndarray, time: float
) -> np.ndarray:
    """The solution of r' = λ·r + C·t + W: how far an exact path is from one Euler step, at most."""
    exponent = up(osl * time)
    grown = radius * np.exp(exponent) + curvature * time * time * phi(2, exponent) + rate * time * phi(1, exponent)
    return up(grown, _PAD)


def radius_after(radius: float, gain: np.ndarray | float, steps: int) -> np.ndarray:
    """A guess at the radius after some periods, each of which multiplies it by `gain` and adds `radius`."""
    exponent = np.log(np.maximum(gain, ia.TINY))
    return radius * (steps + 1) * phi(1, np.minimum(exponent * (steps + 1), 600)) / phi(1, exponent)


def of_balls(
    survey: Survey, grid: Grid, stepping: Stepping, norm: Norm, steps: int, *, continuous: bool, local: bool = True
) -> Growth:
    """Constants for tubes that start at a cell's size and last `steps` periods.

    Wide surroundings allow wide tubes, and narrow ones give better constants. Each block takes, of a few widths, the
    one with the most room for the radius that its constants would lead to.
    """
    plant = survey.plant
    start = norm.of_box(grid.half_widths + plant.measurement)
    sampled = norm.weights @ survey.jacobians @ norm.inverse.lo
    gain = np.exp(min(plant.period * np.linalg.eigvalsh(sampled + np.swapaxes(sampled, -1, -2)).max() / 2, 50))
    drift = plant.period * norm.of_half_widths(plant.disturbance + survey.euler_rate(stepping.substep))
    widest = min(1.25 * radius_after(start + drift, gain, steps), max(norm.of_box(grid.box.widths) / 4, 2 * start))
    atlas = atlases.build(survey, grid, stepping, max(widest / 2, 2 * start) * norm.extents, continuous=continuous)
    osl = matrices.log_norm(norm.conjugate(atlas.jacobian))
    if not local:
        worst = np.broadcast_to(osl, atlas.shape)[atlas.over_safe_set].reshape(len(osl), -1).max(1)
        osl = np.maximum(osl, worst.reshape(-1, *[1] * grid.dimension))
    radii = np.geomspace(widest, min(widest, 3 * start), _LEVELS)
    reaches = dict.fromkeys(tuple(atlas.reach(radius * norm.extents)) for radius in radii)
    best: list[np.ndarray] = []
    best_score = np.full(atlas.shape, -np.inf)
    for reach in reaches:
        columns = _ball_columns(atlas, norm, osl, np.array(reach))
        leg_gain, leg_drift, room = (column[..., 0] for column in columns[:3])
        expected = radius_after(start + stepping.legs * leg_drift, leg_gain**stepping.legs, steps)
        score = np.where(room > 0, np.log(np.minimum(room, widest) / expected), np.nan)
        better = score > best_score
        best = [np.where(better[..., None], new, old) for new, old in zip(columns, best or columns, strict=True)]
        best_score = np.where(better, score, best_score)
    valid = best_score > -np.inf
    used = np.max(best[0][atlas.over_safe_set][..., 0], where=valid[atlas.over_safe_set], initial=ia.TINY)
    constants = atlases.packed(atlas, best, valid, [1.0, 0.0, -np.inf, 0.0, 0.0])
    return Growth(atlas, constants, float(valid[atlas.over_safe_set].mean()), float(np.log(used) / stepping.leg))


def _ball_columns(atlas: Atlas, norm: Norm, osl: np.ndarray, reach: np.ndarray) -> list[np.ndarray]:
    around, stepping = atlas.surroundings(reach), atlas.stepping
    osl = atlas.pooled(osl, reach)
    curvature, rate = norm.of_vectors(around.acceleration), norm.of_half_widths(around.wobble)
    per_substep = tube_radius(np.zeros(1), osl, curvature, rate, stepping.substep)
    exponent = up(osl * stepping.leg)
    geometric_sum = stepping.repeats * phi(1, exponent) / phi(1, exponent / stepping.repeats)
    drift = up(per_substep * geometric_sum + norm.of_half_widths(around.jump + atlas.grid.rounding), _PAD)
    room = ia.down((around.room / norm.extents).min(-1))
    scalars = [up(np.exp(exponent), _PAD), drift, room]
    return [*(column[..., None] for column in scalars), up(around.sag + atlas.grid.rounding), around.trend[..., None]]


def of_boxes(survey: Survey, grid: Grid, stepping: Stepping, *, continuous: bool) -> Growth:
    """Constants for boxes that start as a cell and last one period.

    The half-widths obey r' ≤ M·r + C·t + W, with M the Metzler matrix of the interval Jacobian (the growth bound of
    Reissig and Rungger) and t the time since the last substep.
    """
    plant, size = survey.plant, grid.dimension
    units = 2.0 ** np.round(np.log2(grid.box.widths))
    sampled = matrices.metzler(ia.Interval(survey.jacobians.min((0, 1)), survey.jacobians.max((0, 1))))
    rate = plant.disturbance + survey.euler_rate(stepping.substep)
    start = grid.half_widths + plant.measurement
    gain, drift = _flow(np.maximum(sampled, 0), rate, plant.period, units)
    radii = np.fmin(1.25 * (gain @ start + drift), np.maximum(grid.box.widths / 4, 2 * start))
    atlas = atlases.build(survey, grid, stepping, radii, continuous=continuous)
    around = atlas.surroundings(atlas.reach(radii))
    metzler = matrices.metzler(around.jacobian)
    # By Chebyshev's integral inequality, the sawtooth C·t may be replaced by its mean, times this factor.
    decay = np.maximum(-np.diagonal(metzler, axis1=-2, axis2=-1).min(-1, keepdims=True), 0)
    sawtooth = ia.magnitude(around.acceleration) * (stepping.substep / 2) * np.exp(decay * stepping.substep)
    gain, drift = _flow(metzler, up(around.wobble + sawtooth, _PAD), stepping.leg, units)
    columns = [gain.reshape(*gain.shape[:-2], size * size), up(drift + around.jump + grid.rounding), around.room]
    columns += [up(around.sag + grid.rounding), around.trend[..., None]]
    valid = np.broadcast_to((around.room > 0).all(-1) & np.isfinite(drift + gain.sum(-1)).all(-1), atlas.shape)
    constants = atlases.packed(atlas, columns, valid, [0.0, 0.0, -np.inf, 0.0, 0.0])
    if survey.dynamics.affine and stepping.legs == 1 and not continuous and valid[atlas.over_safe_set].all():
        # The only leg begins on the grid, and the blocks differ little. Their worst spares the kernel a lookup.
        blocks = constants[:, : math.prod(atlas.shape[1:])].reshape(*atlas.shape, -1)[atlas.over_safe_set]
        signs = np.repeat([1, 1, -1, 1, 1], [column.shape[-1] for column in columns])
        constants = signs * (signs * blocks).reshape(len(blocks), -1, len(signs)).max(1, keepdims=True)
        constants[:, 0, -1] = np.bitwise_and.reduce(blocks[..., -1].astype(int).reshape(len(blocks), -1), axis=1)
    return Growth(atlas, constants, float(valid[atlas.over_safe_set].mean()))


def _flow(metzler: np.ndarray, rate: np.ndarray, time: float, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Upper bounds G and d with r(time) ≤ G·r(0) + d, where r' = M·r + rate. `units` are powers of two."""
    size = len(units)
    system = np.zeros((*metzler.shape[:-2], 2 * size, 2 * size))
    system[..., :size, :size] = up(metzler * time * units / units[:, None])
    system[..., :size, size:] = np.eye(size)
    flow = matrices.exponential(system)[..., :size, :] * units[:, None] / np.tile(units, 2)
    return flow[..., :size], up((flow[..., size:] @ rate[..., None])[..., 0] * time, _PAD)
