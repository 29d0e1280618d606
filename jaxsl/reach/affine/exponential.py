"""The exact flow of affine modes, x' = J·x + b + w, as interval matrices. Stiffness and rotation cost no accuracy."""

import math
import weakref
from typing import NamedTuple

import numpy as np

from jaxsl.numerics import arithmetic as ia
from jaxsl.numerics.arithmetic import ARITHMETIC_PAD, TINY, Interval, point, up
from jaxsl.reach.dynamics import Dynamics
from jaxsl.reach.zonotopes.families import Families

_SMALL = 1 / 16
"""The series is summed over a time so short that ‖t·J‖ is at most this."""
_TERMS = 10
_PIECES = 32
"""The effect of a disturbance is summed over this many pieces of the time, so that a rotation does not inflate it."""
_COEFFICIENTS: weakref.WeakKeyDictionary[Dynamics, tuple[Interval, Interval]] = weakref.WeakKeyDictionary()


class Discretisation(NamedTuple):
    """Per mode, over a time h. Entries are NaN where the flow overflows.

    x(h) = transition·x(0) + offset + d, and x(t) = x(0) + Ψ(t)·f(x(0)) + d for t ≤ h, each with some |d| ≤ pushed.
    Here f, b and W are those of `centred`.
    """

    transition: Interval
    """e^{hJ}, of shape (modes, n, n)."""
    offset: Interval
    """Ψ(h)·b, of shape (modes, n)."""
    integral: Interval
    """Ψ(h), where Ψ(t) = ∫ e^{sJ} ds from 0 to t."""
    partial: Interval
    """Holds Ψ(t) for every t from 0 to h."""
    pushed: np.ndarray
    """At least ∫ |e^{sJ}|·W ds from 0 to h, for the disturbance's bounds W."""
    passing: Interval
    """Holds e^{tJ} for every t from 0 to h."""


class _Span(NamedTuple):
    """The same over a shorter time, in scaled states."""

    transition: Interval
    change: Interval
    """e^{hJ} − I. It keeps the digits of slow states, which `transition` rounds away next to its diagonal of ones."""
    integral: Interval
    partial: Interval
    pushed: np.ndarray
    passing: Interval


class Centred(NamedTuple):
    """Per mode, x' = jacobian·x + constant + w, with a `constant` that does not vary and |w| ≤ disturbance."""

    jacobian: Interval
    constant: Interval
    disturbance: np.ndarray


def coefficients(dynamics: Dynamics) -> tuple[Interval, Interval]:
    """J and b of each mode of affine dynamics. Uncertain parameters may move b within its interval at any time."""
    if dynamics not in _COEFFICIENTS:
        size, modes = dynamics.value.shape[0], np.arange(dynamics.modes)
        origin = [point(np.zeros(1))] * size
        matrix, vector = (
            Interval(*(end[:, 0] for end in own.enclose(origin))) for own in (dynamics.jacobian, dynamics.value)
        )
        if dynamics.uncertain.any():  # This is tighter where a parameter occurs twice.
            ends = Families.of(dynamics).enclose("value", point(np.zeros((size, len(modes)))), modes)
            vector = Interval(np.fmax(vector.lo, ends.lo.T), np.fmin(vector.hi, ends.hi.T))
        _COEFFICIENTS[dynamics] = matrix, vector
    return _COEFFICIENTS[dynamics]


def centred(dynamics: Dynamics, disturbance: np.ndarray) -> Centred:
    """b(p) + w = mid[b] + w′, with |w′| ≤ rad[b] + W."""
    jacobian, constant = coefficients(dynamics)
    (middle, radius), moves = middle_and_radius(constant), dynamics.uncertain
    fixed = Interval(*(np.where(moves, middle, end) for end in constant))
    return Centred(jacobian, fixed, np.where(moves, up(radius + disturbance), disturbance))


def propagator(dynamics: Dynamics, time: float, disturbance: np.ndarray, widths: np.ndarray) -> Discretisation:
    """By scaling and squaring. `time` is taken as exact. `widths` are typical sizes of the states, to scale them by."""
    jacobian, constant, disturbance = centred(dynamics, disturbance)
    units = 2.0 ** np.round(np.log2(widths))
    scaled = ia.mul(jacobian, point(units / units[:, None]))
    sizes = time * ia.magnitude(scaled).sum(-1).max(-1)
    usable = sizes < 1e60
    scaled = Interval(*(np.where(usable[:, None, None], end, 0.0) for end in scaled))
    last = _PIECES.bit_length() - 1 if disturbance.any() else 0
    doublings = max(math.ceil(math.log2(np.max(sizes, where=usable, initial=_SMALL) / _SMALL * 1.01)), last)
    span = _short(scaled, time / 2**doublings, up(disturbance / units))
    for _ in range(doublings - last):
        span = _doubled(span)
    pushed = _pushed_over_pieces(span) if last else np.zeros_like(span.pushed)
    for _ in range(last):
        span = _doubled(span)
    back = point(np.where(usable[:, None, None], units[:, None] / units, np.nan))
    transition, integral, partial = (ia.mul(matrix, back) for matrix in (span.transition, span.integral, span.partial))
    offset = product(integral, Interval(constant.lo[..., None], constant.hi[..., None]))
    pushed = up(np.fmin(pushed, span.pushed) * units)
    offset = Interval(offset.lo[..., 0], offset.hi[..., 0])
    return Discretisation(transition, offset, integral, partial, pushed, ia.mul(span.passing, back))


def middle_and_radius(a: Interval) -> tuple[np.ndarray, np.ndarray]:
    middle = a.lo / 2 + a.hi / 2
    return middle, up(ia.magnitude(Interval(a.lo - middle, a.hi - middle)))


def product(a: Interval, b: Interval) -> Interval:
    """|A·B − mid(A)·mid(B)| ≤ |mid A|·rad B + rad A·(|mid B| + rad B). Far quicker than `ia.matmul`, and as tight
    where one factor is thin.
    """
    (left, left_radius), (right, right_radius) = middle_and_radius(a), middle_and_radius(b)
    pad = (left.shape[-1] + 2) * ARITHMETIC_PAD  # One rounding per term of a sum, and two to add it up.
    radius = np.abs(left) @ (right_radius + pad * np.abs(right)) + left_radius @ (np.abs(right) + right_radius)
    middle, radius = left @ right, radius * (1 + 2 * pad) + TINY
    return Interval(ia.down(middle - radius), ia.up(middle + radius))


def _short(jacobian: Interval, time: float, disturbance: np.ndarray) -> _Span:
    """Ψ(h) = h·Σ (hJ)^k/(k + 1)!. With ‖hJ‖ ≤ 1/16, the terms left out add up to less than twice the first of them."""
    identity, step = point(np.eye(jacobian.lo.shape[-1])), ia.mul(jacobian, point(np.float64(time)))
    size = ia.magnitude(step)
    series = identity
    for order in range(_TERMS, 1, -1):
        series = ia.add(identity, product(ia.div(step, point(np.float64(order))), series))
    rest = 2 * size.sum(-1, keepdims=True) * _SMALL ** (_TERMS - 1) / math.factorial(_TERMS + 1)
    series = ia.add(series, Interval(-rest, rest))
    change = product(step, series)
    # For s ≤ h, |e^{sJ} − I| ≤ |hJ| + |hJ|² + ..., and the terms from the second on are at most 2/16 of a row's sum.
    wander = up(size + 2 * _SMALL * size.sum(-1, keepdims=True))
    passing = ia.add(identity, Interval(-wander, wander))
    partial = ia.mul(passing, Interval(np.float64(0), np.float64(time)))
    pushed = _times(ia.magnitude(partial), np.broadcast_to(disturbance, size.shape[:-1]))
    return _Span(ia.add(identity, change), change, ia.mul(series, point(np.float64(time))), partial, pushed, passing)


def _doubled(span: _Span) -> _Span:
    """E(2h) = E², E(2h) − I = (E − I)·(I + E), and Ψ(h + t) = Ψ(h) + E·Ψ(t). Each form of E narrows the other."""
    identity = point(np.eye(span.change.lo.shape[-1]))
    both = ia.add(identity, span.transition)
    squared, change = product(span.transition, span.transition), product(span.change, both)
    later = ia.add(span.integral, product(span.transition, span.partial))
    return _Span(
        transition=_intersection(squared, ia.add(identity, change)),
        change=_intersection(change, ia.sub(squared, identity)),
        integral=product(span.integral, both),
        partial=_hull(span.partial, later),
        passing=_hull(span.passing, product(span.transition, span.passing)),
        pushed=up(span.pushed + _times(ia.magnitude(span.transition), span.pushed)),
    )


def _pushed_over_pieces(piece: _Span) -> np.ndarray:
    """∫ |e^{sJ}|·W ds over k pieces is at most Σ |E^j|·(the same over one piece), for j < k."""
    powers, pushed = [piece.transition], piece.pushed
    while len(powers) < _PIECES - 1:  # From two halves, so that no error is carried through many products.
        powers.append(product(powers[(len(powers) - 1) // 2], powers[len(powers) // 2]))
    for power in powers:
        pushed = up(pushed + _times(ia.magnitude(power), piece.pushed))
    return pushed


def _times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """An upper bound on a product that has no negative entry."""
    return up((matrix @ vector[..., None])[..., 0], (vector.shape[-1] + 1) * ARITHMETIC_PAD)


def _hull(a: Interval, b: Interval) -> Interval:
    return Interval(np.minimum(a.lo, b.lo), np.maximum(a.hi, b.hi))


def _intersection(a: Interval, b: Interval) -> Interval:
    return Interval(np.maximum(a.lo, b.lo), np.minimum(a.hi, b.hi))
