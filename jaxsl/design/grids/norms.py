"""Finds a good weighted norm by gradient descent. Any norm is sound, because all bounds are then proved in it.

The matrices are small, so the descent runs in NumPy: compiling it would take twenty times as long.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxsl.design.survey import Survey
from jaxsl.numerics.norm import Norm

_SAMPLES = 128
_STEPS = 300
_TIMES = np.linspace(0, 1, 17)


class Horizon(NamedTuple):
    """What the norm is for: `steps` periods from cells of these proportions into a target of these widths.

    With `cell_widths` None, the cells will be shaped to suit the norm.
    """

    steps: int
    target_widths: np.ndarray
    cell_widths: np.ndarray | None


def learn_norm(survey: Survey, horizon: Horizon | None = None) -> Norm:
    """The norm with the lowest worst λ or, given a horizon, with the smallest final tube next to the target.

    The search runs on states divided by the safe set's widths, so the user's units do not matter to it.
    """
    widths, size = survey.plant.safe.bounds.widths, survey.plant.dimension
    if size == 1:
        return Norm(1 / widths[:, None])
    jacobians = survey.plant.period * survey.jacobians * widths / widths[:, None]
    if horizon is not None:
        cells = None if horizon.cell_widths is None else horizon.cell_widths / widths
        horizon = Horizon(horizon.steps, horizon.target_widths / widths, cells)
    loss = Loss(_extremes(jacobians.reshape(-1, size, size)), horizon, survey.plant.discrete)
    return Norm(_weights(_descend(loss, size)) / widths)


def _extremes(matrices: np.ndarray) -> np.ndarray:
    """Some of the matrices: those that stand out along random directions, since λ is convex in them."""
    flat = matrices.reshape(len(matrices), -1)
    directions = np.random.default_rng(0).normal(size=(flat.shape[1], _SAMPLES // 2))
    heights = (flat @ direction for direction in directions.T)
    return matrices[np.unique([(height.argmax(), height.argmin()) for height in heights])]


def _weights(parameters: np.ndarray) -> np.ndarray:
    """T = (I + strictly upper part)·exp(diagonal), scaled to determinant 1."""
    logarithms = parameters.diagonal()
    return (np.eye(len(parameters)) + np.triu(parameters, 1)) * np.exp(logarithms - logarithms.mean())


class Loss(NamedTuple):
    """Each method gives a value, and its gradient with respect to the first argument."""

    samples: np.ndarray
    """Jacobians, times the period."""
    horizon: Horizon | None
    discrete: bool

    def __call__(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        weights = _weights(parameters)
        inverse = np.linalg.inv(weights)
        rate, of_rate = self._rate(weights, inverse)
        if self.horizon is None:  # The penalty stops T from degenerating where the best λ is only approached.
            scale, squares = max(np.abs(self.samples).max(), 1e-200), [np.sum(own**2) for own in (weights, inverse)]
            value = rate / scale + 1e-5 * np.log(squares).sum()
            slope = of_rate / scale + 2e-5 * (weights / squares[0] - inverse.T @ inverse @ inverse.T / squares[1])
        else:  # The logarithm of the final tube's reach, relative to the target.
            (radius, of_radius), (reach, of_reach) = self._radius(weights), self._reach(inverse)
            times = _TIMES * self.horizon.steps
            growth = np.logaddexp.reduce(rate * times)
            value = radius + reach + growth
            slope = of_radius - inverse.T @ of_reach @ inverse.T + np.exp(rate * times - growth) @ times * of_rate
        of_scales = (slope * weights).sum(0)
        return value, np.triu(slope * weights.diagonal(), 1) + np.diag(of_scales - of_scales.mean())

    def _rate(self, weights: np.ndarray, inverse: np.ndarray) -> tuple[float, np.ndarray]:
        """The worst λτ, or for a map the worst log ‖I + step‖₂. Where several are worst, their slopes are averaged."""
        steps = weights @ self.samples @ inverse
        maps = np.eye(len(weights)) + steps
        forms = maps.swapaxes(1, 2) @ maps if self.discrete else (steps + steps.swapaxes(1, 2)) / 2
        if not np.isfinite(forms).all():
            return np.nan, np.zeros_like(weights)
        roots = np.linalg.eigvalsh(forms)
        worst, axis = np.nonzero(roots >= (top := roots.max()) - 1e-12 * np.abs(roots).max())
        vectors, steps = np.linalg.eigh(forms[worst])[1][np.arange(len(worst)), :, axis], steps[worst].swapaxes(1, 2)
        slopes = vectors[:, :, None] * vectors[:, None]
        if self.discrete:
            top, slopes = np.log(top + 1e-12) / 2, maps[worst] @ slopes / (top + 1e-12)
        return top, (slopes @ steps - steps @ slopes).mean(0) @ inverse.T

    def _radius(self, weights: np.ndarray) -> tuple[float, np.ndarray]:
        """The logarithm of a cell's radius."""
        assert self.horizon is not None
        gram, cells = weights.T @ weights, self.horizon.cell_widths
        columns = gram.diagonal()
        sides = np.sqrt(np.exp(np.log(columns).mean()) / columns) if cells is None else cells
        terms = np.where(gram >= 0, 1, -1) * sides * sides[:, None]
        parts = (terms * gram).sum(0)
        square = parts.sum()
        reshaped = weights * (1 / len(parts) - parts / square) / columns if cells is None else 0.0
        return np.log(square) / 2, weights @ terms / square + reshaped

    def _reach(self, inverse: np.ndarray) -> tuple[float, np.ndarray]:
        """The logarithm of how far the unit ball reaches, in widths of the target: a smooth maximum over the axes."""
        assert self.horizon is not None
        squares = (inverse**2).sum(1)
        terms = squares**2 / self.horizon.target_widths**4
        return np.log(terms.sum()) / 4, inverse * (terms / terms.sum() / squares)[:, None]


def _descend(loss: Loss, size: int) -> np.ndarray:
    """The best parameters that Adam meets, with a rate that falls as a cosine."""
    parameters = best = mean = square = np.zeros((size, size))
    lowest = np.inf
    for step in range(1, _STEPS + 1):
        value, slope = loss(parameters)
        if value < lowest:
            lowest, best = value, parameters
        if not np.isfinite(slope).all():
            break
        mean, square = 0.7 * mean + 0.3 * slope, 0.95 * square + 0.05 * slope**2
        rate = 0.1 * (0.001 + 0.999 * (1 + math.cos(math.pi * (step - 1) / _STEPS)) / 2)
        parameters = parameters - rate * mean / (1 - 0.7**step) / (np.sqrt(square / (1 - 0.95**step)) + 1e-12)
    return best
