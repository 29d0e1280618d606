"""How a tube around the Euler path grows over one leg: as a ball in a norm, or as a box."""

from typing import NamedTuple

import numpy as np

from jaxsl.numerics import arithmetic as ia
from jaxsl.numerics import matrices, pads
from jaxsl.numerics.arithmetic import up
from jaxsl.numerics.arrays import Array, namespace
from jaxsl.numerics.matrices import phi
from jaxsl.numerics.norm import Norm
from jaxsl.reach import nagumo
from jaxsl.reach.euler.local_bounds import LocalBounds, pooled
from jaxsl.reach.euler.stepping import Stepping
from jaxsl.reach.flow import Coverage


class Leg(NamedTuple):
    """The constants of a leg that begins in a block: a radius r within `room` becomes at most gain·r + drift.

    For a ball those three are numbers. For a box they are a matrix and two vectors.
    """

    gain: Array
    drift: Array
    room: Array
    sag: Array
    """Per axis, how far an exact path strays from the chord between its ends."""
    trend: Array
    steering: Array
    """See `Surroundings.steering`."""

    def steered(self, rates: list[Array]) -> list[Array]:
        """The rates of the Euler path on this leg, from those of the field. The other constants assume them."""
        if not self.steering.shape[-2]:
            return rates
        dropped, shift, where = self.steering[..., 0, :], self.steering[..., 1, :], namespace(self.steering).where
        return [where(dropped[..., i] > 0, 0.0, rate) + shift[..., i] for i, rate in enumerate(rates)]


_NO_ROOM = Leg(gain=1.0, drift=0.0, room=-np.inf, sag=0.0, trend=nagumo.NONE, steering=0.0)


def tube_radius(radius: Array, osl: Array, curvature: Array, rate: Array, time: float) -> np.ndarray:
    """‖z(t) − y(t)‖ ≤ μ·e^{λt} + C·t²·φ₂(λt) + W·t·φ₁(λt), for an exact path z and one Euler step y.

    That solves r' = λ·r + C·t + W from μ = `radius`, with C = `curvature` ≥ ‖J·v‖ and W = `rate`.
    """
    exponent = up(osl * time)
    grown = radius * np.exp(exponent) + curvature * time * time * phi(2, exponent) + rate * time * phi(1, exponent)
    return up(grown, pads.FORMULA)


def ball_drift(osl: Array, curvature: Array, rate: Array, jump: Array, stepping: Stepping) -> np.ndarray:
    """drift ≥ e·(1 + e^{λh} + ... + e^{λ(H − h)}) + jump, where each substep h of the leg H adds e = `tube_radius`."""
    per_substep, exponent = tube_radius(np.zeros(1), osl, curvature, rate, stepping.substep), up(osl * stepping.leg)
    geometric_sum = stepping.repeats * phi(1, exponent) / phi(1, exponent / stepping.repeats)
    return up(per_substep * geometric_sum + jump, pads.FORMULA)


def box_growth(metzler: np.ndarray, rate: np.ndarray, time: float, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """r(time) ≤ G·r(0) + d, where r' = M·r + rate. Gives G and d. The states' `widths` only balance the matrix."""
    size, units = len(widths), 2.0 ** np.round(np.log2(widths))  # Powers of two, so that scaling is exact.
    system = np.zeros((*metzler.shape[:-2], 2 * size, 2 * size))
    system[..., :size, :size] = up(metzler * time * units / units[:, None])
    system[..., :size, size:] = np.eye(size)
    flow = matrices.exponential(system)[..., :size, :] * units[:, None] / np.tile(units, 2)
    return flow[..., :size], up((flow[..., size:] @ rate[..., None])[..., 0] * time, pads.FORMULA)


def sawtooth_rate(metzler: np.ndarray, acceleration: np.ndarray, substep: float) -> np.ndarray:
    """A steady rate that adds no less to r' = M·r than C·t does, with t the time since the last substep.

    By Chebyshev's integral inequality, that is the mean C·h/2 times e^{dh}, where d is the fastest decay in M.
    """
    decay = np.maximum(-np.diagonal(metzler, axis1=-2, axis2=-1).min(-1, keepdims=True), 0)
    return acceleration * (substep / 2) * np.exp(decay * substep)


def of_balls(atlas: LocalBounds, norm: Norm) -> tuple[Leg, Coverage]:
    """Constants of shape (modes, blocks, ...). Each block takes those of the plan's surroundings of the most merit."""
    plan, osl = atlas.plan, matrices.log_norm(norm.conjugate(atlas.jacobian))
    assert plan.merit is not None
    if not plan.local:
        worst = np.broadcast_to(osl, atlas.shape)[atlas.over_safe_set].reshape(len(osl), -1).max(1)
        osl = np.maximum(osl, worst.reshape(-1, *[1] * (osl.ndim - 1)))
    best, most = _NO_ROOM, np.full(atlas.shape, -np.inf)
    for reach in plan.reaches:
        leg = _ball_leg(atlas, norm, pooled(osl, reach), reach)
        merit = np.where(leg.room > 0, plan.merit(leg), np.nan)
        best, most = atlas.filled(leg, merit > most, best), np.fmax(merit, most)
    valid = most[atlas.over_safe_set] > -np.inf
    gain = np.max(best.gain[atlas.over_safe_set], where=valid, initial=ia.TINY)
    coverage = Coverage(float(valid.mean()), float(np.log(gain) / plan.stepping.leg), atlas.undefined())
    return atlas.flattened(best), coverage


def _ball_leg(atlas: LocalBounds, norm: Norm, osl: np.ndarray, reach: np.ndarray) -> Leg:
    around, stepping, rounding = atlas.surroundings(reach), atlas.plan.stepping, atlas.problem.rounding
    if around.steering.size and (dropped := around.steering[..., 0, :].any(-1)).any():
        osl = np.where(dropped, matrices.log_norm(norm.conjugate(around.jacobian)), osl)  # Some rows count as zero.
    curvature, rate = norm.of_vectors(around.acceleration), norm.of_half_widths(around.wobble)
    return Leg(
        gain=up(np.exp(up(osl * stepping.leg)), pads.FORMULA),
        drift=ball_drift(osl, curvature, rate, norm.of_half_widths(around.jump + rounding), stepping),
        room=ia.down((around.room / norm.extents).min(-1)),  # A ball of radius r reaches r·extent along each axis.
        sag=up(around.sag + rounding),
        trend=around.trend,
        steering=around.steering,
    )


def of_boxes(atlas: LocalBounds) -> tuple[Leg, Coverage]:
    """Constants of shape (modes, blocks, ...).

    The half-widths obey r' ≤ M·r + C·t + W, with M the Metzler matrix of the interval Jacobian (the growth bound of
    Reissig and Rungger) and t the time since the last substep.
    """
    plant, rounding, stepping = atlas.problem.plant, atlas.problem.rounding, atlas.plan.stepping
    around = atlas.surroundings(*atlas.plan.reaches)
    metzler = matrices.metzler(around.jacobian)
    rate = up(around.wobble + sawtooth_rate(metzler, ia.magnitude(around.acceleration), stepping.substep), pads.FORMULA)
    gain, drift = box_growth(metzler, rate, stepping.leg, plant.safe.bounds.widths)
    valid = np.broadcast_to((around.room > 0).all(-1) & np.isfinite(drift + gain.sum(-1)).all(-1), atlas.shape)
    drift, sag = up(drift + around.jump + rounding), up(around.sag + rounding)
    leg = Leg(gain, drift, around.room, sag, around.trend, around.steering)
    coverage = Coverage(float(valid[atlas.over_safe_set].mean()), undefined=atlas.undefined())
    return atlas.flattened(atlas.filled(leg, valid, _NO_ROOM)), coverage
