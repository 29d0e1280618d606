"""The weighted norm ‖Tx‖₂ in which radii are measured."""

import dataclasses
import functools
import itertools

import numpy as np

from jaxsl.numerics import arithmetic as ia
from jaxsl.numerics import pads
from jaxsl.numerics.arithmetic import Interval, point, up
from jaxsl.numerics.matrices import length, spectral_norm

_MOST_CORNERS = 1 << 12


@dataclasses.dataclass(frozen=True, eq=False)
class Norm:
    """`weights` is T: upper triangular, with a positive diagonal. Its floats are taken as exact."""

    weights: np.ndarray

    @staticmethod
    def euclidean(dimension: int, unit: float = 1.0) -> "Norm":
        """The Euclidean norm, in units of the power of two nearest `unit`, which changes no rounding."""
        return Norm(np.eye(dimension) * 2.0 ** -round(np.log2(unit)))

    @functools.cached_property
    def inverse(self) -> Interval:
        """An enclosure of T⁻¹, by back substitution."""
        size = len(self.weights)
        rows: dict[int, Interval] = {}
        for i in reversed(range(size)):
            rest = point(np.eye(size)[i])
            for j in range(i + 1, size):
                rest = ia.sub(rest, ia.mul(point(self.weights[i, j]), rows[j]))
            rows[i] = ia.div(rest, point(self.weights[i, i]))
        return Interval(*(np.array([rows[i][end] for i in range(size)]) for end in (0, 1)))

    @functools.cached_property
    def extents(self) -> np.ndarray:
        """How far the unit ball reaches along each axis, at most."""
        return length(ia.magnitude(self.inverse))

    @functools.cached_property
    def stretch(self) -> float:
        """How far the unit ball reaches in the Euclidean norm, at most."""
        return float(spectral_norm(self.inverse))

    @functools.cached_property
    def skew(self) -> float:
        """The same, once each axis is divided by its extent: 1 if T is diagonal."""
        return float(spectral_norm(ia.div(self.inverse, point(self.extents[:, None]))))

    def conjugate(self, matrix: Interval) -> Interval:
        """T·J·T⁻¹, whose Euclidean constants are those of J in this norm."""
        return ia.matmul(ia.matmul(point(self.weights), matrix), self.inverse)

    def of_vectors(self, vectors: Interval) -> np.ndarray:
        """An upper bound on the norm of every vector in the boxes, of shape (..., n)."""
        image = ia.matmul(point(self.weights), Interval(vectors.lo[..., None], vectors.hi[..., None]))
        return length(ia.magnitude(image)[..., 0])

    def of_half_widths(self, half_widths: np.ndarray) -> np.ndarray:
        """The same for the boxes from −half_widths to half_widths, in fewer operations."""
        return length(up(half_widths @ np.abs(self.weights).T, pads.SUM))

    def of_box(self, half_widths: np.ndarray) -> float:
        """The same for one such box, and sharp if its corners are few enough to try: the norm of the farthest."""
        if 2 ** len(half_widths) > _MOST_CORNERS:
            return float(self.of_half_widths(half_widths))
        signs = np.array(list(itertools.product((-1.0, 1.0), repeat=len(half_widths))))
        return float(self.of_vectors(point(signs * half_widths)).max())
