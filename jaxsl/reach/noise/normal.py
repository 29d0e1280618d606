"""Bounds on the probabilities of a standard normal variable Z."""

import math
import statistics

import numpy as np

from jaxsl.numerics import arithmetic as ia
from jaxsl.numerics.arithmetic import FUNCTION_PAD, Interval, down, up
from jaxsl.numerics.arrays import Array

_erfc = np.vectorize(math.erfc, otypes=[np.float64])
_LEAST_TAIL = 1e-280


def tail(x: Array) -> Interval:
    """Encloses P(Z > x), also if x is off by two roundings."""
    scaled = np.asarray(x, np.float64) * math.sqrt(0.5)
    least, most = _erfc(up(scaled, 2 * ia.ARITHMETIC_PAD)), _erfc(down(scaled, 2 * ia.ARITHMETIC_PAD))
    return Interval(np.maximum(down(least / 2, FUNCTION_PAD), 0), np.minimum(up(most / 2, FUNCTION_PAD), 1))


def between(low: np.ndarray, high: np.ndarray) -> Interval:
    """Encloses P(low < Z < high), and 0 if low ≥ high. It is sharp where high > 0."""
    mass = ia.sub(tail(low), tail(high))
    return Interval(np.maximum(mass.lo, 0), np.maximum(mass.hi, 0))


def cut(probability: float) -> float:
    """About the z with P(|Z| > z) = probability. This is a guess: `tail` says what a cut leaves out."""
    return -statistics.NormalDist().inv_cdf(min(max(probability, _LEAST_TAIL), 0.5) / 2)
