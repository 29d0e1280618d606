"""Upper bounds on eigenvalues, norms and exponentials of stacks of small matrices."""

import math

import numpy as np

from jaxsl.numerics import arithmetic as ia
from jaxsl.numerics import pads
from jaxsl.numerics.arithmetic import Interval, up


def length(components: np.ndarray, axis: int | tuple[int, ...] = -1) -> np.ndarray:
    """An upper bound on the Euclidean norm along `axis`."""
    terms = int(np.prod(np.take(components.shape, axis)))
    return up(np.sqrt(up(np.sum(components**2, axis), pads.long_sum(terms))))


def metzler(matrix: Interval) -> np.ndarray:
    """The upper ends on the diagonal, and the largest absolute values off it."""
    return np.where(np.eye(matrix.lo.shape[-1], dtype=bool), np.asarray(matrix.hi), ia.magnitude(matrix))


def log_norm(matrix: Interval) -> np.ndarray:
    """An upper bound on λ_max((J + Jᵀ)/2) for all J in the interval matrix. NaN or infinite where there is none."""
    doubled = ia.add(matrix, Interval(*(np.swapaxes(end, -1, -2) for end in matrix)))
    bound = _top_eigenvalue(metzler(doubled))
    if matrix.lo.shape[-1] > 2:  # Only then do the signs off the diagonal matter.
        diagonal = np.eye(matrix.lo.shape[-1], dtype=bool)
        middle = np.where(diagonal, doubled.hi, doubled.lo / 2 + doubled.hi / 2)
        radius = np.where(diagonal, 0.0, up(np.maximum(doubled.hi - middle, middle - doubled.lo)))
        bound = np.minimum(bound, up(_top_eigenvalue(middle) + up(radius.sum(-1).max(-1), pads.SUM)))
    return up(bound / 2)


def spectral_norm(matrix: Interval) -> np.ndarray:
    """An upper bound on ‖J‖₂, which is the top eigenvalue of [[0, J], [Jᵀ, 0]]."""
    rows, columns = matrix.lo.shape[-2:]
    padding = [(0, 0)] * (matrix.lo.ndim - 2) + [(0, columns), (rows, 0)]
    return log_norm(Interval(*(np.pad(2 * end, padding) for end in matrix)))


def _top_eigenvalue(symmetric: np.ndarray) -> np.ndarray:
    """An upper bound on λ_max. LAPACK's answer is not trusted: its residual is added."""
    size = symmetric.shape[-1]
    if size == 1:
        return symmetric[..., 0, 0]
    scale = np.abs(symmetric).max((-1, -2))
    usable = np.isfinite(scale)
    unit = np.where(usable[..., None, None], symmetric / np.maximum(scale, 1e-280)[..., None, None], 0.0)
    if size == 2:
        a, b, c = unit[..., 0, 0], unit[..., 0, 1], unit[..., 1, 1]
        top = (a + c) / 2 + np.sqrt(((a - c) / 2) ** 2 + b**2)
    else:
        values, vectors = np.linalg.eigh(unit)
        across = np.swapaxes(vectors, -1, -2)
        residual = length(unit - (vectors * values[..., None, :]) @ across, (-1, -2))
        skew = length(across @ vectors - np.eye(size), (-1, -2))
        top = values.max(-1) + np.abs(values).max(-1) * skew + residual
    rounding = size**4 * pads.EIGENVALUE
    return np.where(usable, up((top + rounding) * np.maximum(scale, 1e-280)), scale)


def exponential(matrix: np.ndarray) -> np.ndarray:
    """An entrywise upper bound on exp(M), for M with no negative entry off its diagonal; NaN where M is too large.

    A shift makes every term of the series non-negative, so nothing cancels and rounding errors stay relative.
    """
    identity = np.eye(matrix.shape[-1])
    shift = np.maximum(-np.diagonal(matrix, axis1=-2, axis2=-1).min(-1), 0.0)[..., None, None]
    shifted = matrix + shift * identity
    size = shifted.sum(-1).max(-1)
    usable = (size <= 2.0**16) & (shift[..., 0, 0] <= 2.0**16)
    largest = float(np.max(size, where=usable, initial=0.0))
    squarings = max(0, math.ceil(math.log2(max(largest * 8, 1.0))))
    small = np.where(usable[..., None, None], shifted, 0.0) / 2**squarings
    terms = 9
    series = identity + small / terms
    for order in range(terms - 1, 0, -1):
        series = identity + small @ series / order
    remainder = 2 * (largest / 2**squarings) ** (terms + 1) / math.factorial(terms + 1)
    result = (series + remainder) * np.exp(-shift / 2**squarings) * (1 + pads.series(len(identity)))
    for _ in range(squarings):
        result = result @ result
    return np.where(usable[..., None, None], result + ia.TINY, np.nan)


def phi(order: int, x: np.ndarray | float) -> np.ndarray:
    """(eˣ − the first `order` terms of its series) / x^order, without cancellation near zero.

    The relative error is within FUNCTION_PAD for orders up to 3.
    """
    x = np.asarray(x, dtype=np.float64)
    near = np.abs(x) < 0.5
    small, large = np.where(near, x, 0.0), np.where(near, 1.0, x)
    series = np.zeros_like(x)
    for term in range(14, -1, -1):
        series = series * small + 1 / math.factorial(term + order)
    closed = np.exp(large)
    for term in range(order):
        closed = (closed - 1 / math.factorial(term)) / large
    return np.where(near, series, closed)
