"""Zonotopes y + G·ξ + e, over all ξ with |ξ| ≤ 1, in batches.

G may have any number of generators. A linear map moves them at no loss, so they follow rotation and shear. The small
remainder e takes everything else. It is bounded both per state and as a ball, and each bound narrows the other: the
first is tight under damping, and the second under rotation.

The last axis of every array counts the sets. Everything here runs on NumPy and inside kernels.
"""

from typing import NamedTuple

import numpy as np

from jaxsl.numerics import pads
from jaxsl.numerics.arithmetic import ARITHMETIC_PAD, FUNCTION_PAD, TINY, Interval
from jaxsl.numerics.arrays import Array, namespace

SUM_PAD = FUNCTION_PAD + pads.SUM
"""The relative error of one formula here: a square root, and a `pads.SUM`."""
_SQUARE_FLOOR = 1e-140
"""More than the length of a vector whose squares underflow."""
ANY_MODE = -1
"""In place of a mode: whichever modes are applied, and however they switch."""


class Zonotope(NamedTuple):
    center: Array
    """y, of shape (n, sets). NaN anywhere in a set's entries means that nothing is known of it."""
    generators: Array
    """G, of shape (n, generators, sets)."""
    error: Array
    """|e| ≤ error."""
    ball: Array
    """‖e / units‖₂ ≤ ball, for the flow's `units`."""

    @property
    def radii(self) -> Array:
        """|x − y| ≤ radii. `padded` covers a sum of n terms, and each further generator adds one rounding."""
        size, count = self.generators.shape[:2]
        total = abs(self.generators).sum(1) + self.error
        return padded(total if count <= size else total * (1 + (count - size + 1) * ARITHMETIC_PAD))

    @property
    def box(self) -> Interval:
        return around(self.center, self.radii)

    def take(self, sets: Array) -> "Zonotope":
        return Zonotope(*(part[..., sets] for part in self))


class Segments(NamedTuple):
    """A flowpipe, as boxes of shape (sub-intervals, n, sets)."""

    end: Interval
    """Holds the states at the end of each sub-interval."""
    swept: Interval
    """Holds them throughout it."""


def padded(size: Array) -> Array:
    """An upper bound on what a formula of non-negative terms, computed as `size`, is exactly."""
    return size * (1 + SUM_PAD) + TINY


def around(center: Array, radii: Array) -> Interval:
    """A box that holds center ± radii, though its ends are rounded."""
    reach = radii * (1 + 2 * ARITHMETIC_PAD) + 2 * ARITHMETIC_PAD * abs(center) + TINY
    return Interval(center - reach, center + reach)


def center_and_radii(box: Interval) -> tuple[Array, Array]:
    """The reverse of `around`. The second term covers a compiler that works from the unrounded centre."""
    center = box.lo / 2 + box.hi / 2
    return center, padded(box.hi / 2 - box.lo / 2 + 2 * ARITHMETIC_PAD * abs(center))


def of_generators(center: np.ndarray, generators: np.ndarray) -> Zonotope:
    return Zonotope(center, generators, np.zeros_like(center), np.zeros(center.shape[1:]))


def of_boxes(box: Interval) -> Zonotope:
    center, radii = center_and_radii(box)
    return of_generators(center, np.eye(len(center))[:, :, None] * radii)


def times(matrix: Array, vector: Array) -> Array:
    """Each set's matrix times its vector, or times its matrix."""
    if namespace(matrix, vector) is np:
        return np.einsum("ij...,jk...->ik..." if vector.ndim == matrix.ndim else "ij...,j...->i...", matrix, vector)
    if vector.ndim == matrix.ndim:
        return sum(matrix[:, j, None] * vector[j][None] for j in range(len(vector)))
    return sum(matrix[:, j] * vector[j][None] for j in range(len(vector)))


def mapped(sets: Zonotope, center: Array, transition: Array, forcing: Array, units: Array) -> Zonotope:
    """A zonotope that holds center + transition·(x − y) + d, for x in the set and |d| ≤ forcing."""
    xp, size, units = namespace(center, transition), abs(transition), units[:, None]
    forcing = forcing + SUM_PAD * times(size, sets.radii)  # The rounding of transition·G.
    error = padded(times(size, sets.error) + forcing)
    ball = padded(_gain(transition * units[None] / units[:, None]) * sets.ball + _length(forcing / units))
    return Zonotope(
        center,
        times(transition, sets.generators),
        xp.minimum(error, padded(ball[None] * units)),
        xp.minimum(ball, padded(_length(error / units))),
    )


def _length(vector: Array) -> Array:
    return namespace(vector).sqrt((vector * vector).sum(0)) + _SQUARE_FLOOR


def _gain(matrix: Array) -> Array:
    """‖Q‖₂² ≤ the largest absolute row sum of QᵀQ (Gershgorin), which is sharp for a rotation."""
    xp = namespace(matrix)
    gram, total = times(xp.swapaxes(matrix, 0, 1), matrix), abs(matrix).sum((0, 1))
    return xp.sqrt(abs(gram).sum(1).max(0) + SUM_PAD * total * total) + _SQUARE_FLOOR
