"""How a tube around the Euler path grows over one time step: as a ball in a norm, or as a box."""

from typing import NamedTuple

import numpy as np

from jaxsl.numerics import arithmetic as ia
from jaxsl.numerics import matrices, pads
from jaxsl.numerics.arithmetic import up
from jaxsl.numerics.arrays import Array, namespace
from jaxsl.numerics.matrices import phi
from jaxsl.numerics.norm import Norm
from jaxsl.reach import nagumo
from jaxsl.reach.euler.local_bounds import LocalBounds, Stepping, pooled
from jaxsl.reach.flow import Coverage


class StepBound(NamedTuple):
    """For a time step that begins in a block: a radius r of at most `validity` becomes at most gain·r + drift.

    For a ball those three are numbers. For a box they are a matrix and two vectors.
    """

    gain: Array
    drift: Array
    validity: Array
    chord_error: Array
    """Per axis, how far an exact path strays from the chord between its ends."""
    trend: Array
    steering: Array
    """See `Neighbourhood.steering`."""

    def steered(self, rates: list[Array]) -> list[Array]:
        """The rates of the Euler path on this time step, from those of the field. The other constants assume them."""
        if not self.steering.shape[-2]:
            return rates
        dropped, shift, where = self.steering[..., 0, :], self.steering[..., 1, :], namespace(self.steering).where
        return [where(dropped[..., i] > 0, 0.0, rate) + shift[..., i] for i, rate in enumerate(rates)]


_INVALID = StepBound(gain=1.0, drift=0.0, validity=-np.inf, chord_error=0.0, trend=nagumo.NONE, steering=0.0)


def tube_radius(radius: Array, osl: Array, curvature: Array, rate: Array, time: float) -> np.ndarray:
    """‖z(t) − y(t)‖ ≤ μ·e^{λt} + C·t²·φ₂(λt) + W·t·φ₁(λt), for an exact path z and one Euler step y.

    That solves r' = λ·r + C·t + W from μ = `radius`, with C = `curvature` ≥ ‖J·v‖ and W = `rate`.
    """
    exponent = up(osl * time)
    grown = radius * np.exp(exponent) + curvature * time * time * phi(2, exponent) + rate * time * phi(1, exponent)
    return up(grown, pads.FORMULA)


def ball_drift(osl: Array, curvature: Array, rate: Array, rounding: Array, stepping: Stepping) -> np.ndarray:
    """drift ≥ e·(1 + e^{λh} + ... + e^{λ(H − h)}) + rounding, where each substep h of the step H adds e.

    Here e is the `tube_radius` from a point.
    """
    per_substep = tube_radius(np.zeros(1), osl, curvature, rate, stepping.substep)
    exponent = up(osl * stepping.time_step)
    geometric_sum = stepping.repeats * phi(1, exponent) / phi(1, exponent / stepping.repeats)
    return up(per_substep * geometric_sum + rounding, pads.FORMULA)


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


def of_balls(bounds: LocalBounds, norm: Norm) -> tuple[StepBound, Coverage]:
    """Constants of shape (modes, blocks, ...). Each block takes those of its neighbourhood with the most merit."""
    parameters, osl = bounds.parameters, matrices.log_norm(norm.conjugate(bounds.jacobian))
    assert parameters.merit is not None
    if not parameters.local:
        worst = np.broadcast_to(osl, bounds.shape)[bounds.over_safe_set].reshape(len(osl), -1).max(1)
        osl = np.maximum(osl, worst.reshape(-1, *[1] * (osl.ndim - 1)))
    best, most = _INVALID, np.full(bounds.shape, -np.inf)
    for reach in parameters.neighbours:
        step = _ball_step(bounds, norm, pooled(osl, reach), reach)
        merit = np.where(step.validity > 0, parameters.merit(step), np.nan)
        best, most = bounds.filled(step, merit > most, best), np.fmax(merit, most)
    valid = most[bounds.over_safe_set] > -np.inf
    gain = np.max(best.gain[bounds.over_safe_set], where=valid, initial=ia.TINY)
    coverage = Coverage(float(valid.mean()), float(np.log(gain) / parameters.stepping.time_step), bounds.undefined())
    return bounds.flattened(best), coverage


def _ball_step(bounds: LocalBounds, norm: Norm, osl: np.ndarray, reach: np.ndarray) -> StepBound:
    around, stepping, rounding = bounds.neighbourhood(reach), bounds.parameters.stepping, bounds.problem.rounding
    if around.steering.size and (dropped := around.steering[..., 0, :].any(-1)).any():
        osl = np.where(dropped, matrices.log_norm(norm.conjugate(around.jacobian)), osl)  # Some rows count as zero.
    curvature, rate = norm.of_vectors(around.acceleration), norm.of_half_widths(around.perturbation)
    return StepBound(
        gain=up(np.exp(up(osl * stepping.time_step)), pads.FORMULA),
        drift=ball_drift(osl, curvature, rate, norm.of_half_widths(rounding), stepping),
        validity=ia.down((around.validity / norm.extents).min(-1)),  # A ball of radius r reaches r·extent per axis.
        chord_error=up(around.chord_error + rounding),
        trend=around.trend,
        steering=around.steering,
    )


def of_boxes(bounds: LocalBounds) -> tuple[StepBound, Coverage]:
    """Constants of shape (modes, blocks, ...).

    The half-widths obey r' ≤ M·r + C·t + W, with M the Metzler matrix of the interval Jacobian and t the time since
    the last substep.
    """
    plant, rounding, stepping = bounds.problem.plant, bounds.problem.rounding, bounds.parameters.stepping
    around = bounds.neighbourhood(*bounds.parameters.neighbours)
    metzler = matrices.metzler(around.jacobian)
    euler_rate = sawtooth_rate(metzler, ia.magnitude(around.acceleration), stepping.substep)
    rate = up(around.perturbation + euler_rate, pads.FORMULA)
    gain, drift = box_growth(metzler, rate, stepping.time_step, plant.safe.bounds.widths)
    valid = np.broadcast_to((around.validity > 0).all(-1) & np.isfinite(drift + gain.sum(-1)).all(-1), bounds.shape)
    drift, chord_error = up(drift + rounding), up(around.chord_error + rounding)
    step = StepBound(gain, drift, around.validity, chord_error, around.trend, around.steering)
    coverage = Coverage(float(valid[bounds.over_safe_set].mean()), undefined=bounds.undefined())
    return bounds.flattened(bounds.filled(step, valid, _INVALID)), coverage
