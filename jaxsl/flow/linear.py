"""The flow of whole boxes under affine dynamics. A frame is one exact step, so it needs no kernel."""

import numpy as np

from jaxsl.flow import exponential
from jaxsl.flow.enclosure import ANY_MODE, Enclosure, Frames, around, center_and_radii, mapped, padded, times
from jaxsl.intervals import arithmetic as ia
from jaxsl.intervals.arithmetic import ARITHMETIC_PAD, Interval
from jaxsl.model.plant import Plant
from jaxsl.tracing.dynamics import Dynamics

_CHUNK = 1 << 20


class _Maps:
    """x ↦ M·x + c for each mode, where M and c are known within intervals."""

    def __init__(self, matrices: Interval, offsets: Interval) -> None:
        self.matrices = exponential.middle_and_radius(_by_mode(matrices))
        self.offsets = exponential.middle_and_radius(_by_mode(offsets))

    def on(self, sets: Enclosure, modes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(p, M₀, d) such that each x of a set goes to within d of p + M₀·(x − y)."""
        matrix, matrix_error = (part[..., modes] for part in self.matrices)
        center, error = self._of_points(sets.center[:, None], modes[None])
        center, error = center[:, 0], error[:, 0]
        # The hull of the modes' images of y is far smaller than the image under the hull of their matrices.
        every, free = np.arange(self.offsets[0].shape[-1] - 1)[:, None], np.flatnonzero(modes == ANY_MODE)
        for part in np.array_split(free, 1 + len(free) * len(every) * len(center) // _CHUNK) if free.size else ():
            images = around(*self._of_points(sets.center[:, None, part], every))
            center[:, part], error[:, part] = center_and_radii(Interval(images.lo.min(1), images.hi.max(1)))
        return center, matrix, padded(error + times(matrix_error, sets.radii))

    def _of_points(self, points: np.ndarray, modes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (matrix, matrix_error), (offset, offset_error) = (
            [part[..., modes] for part in pair] for pair in (self.matrices, self.offsets)
        )
        rounding = (len(points) + 1) * ARITHMETIC_PAD  # Each term is rounded once as a product, and then in the sums.
        error = times(matrix_error + rounding * abs(matrix), abs(points)) + offset_error + rounding * abs(offset)
        return times(matrix, points) + offset, padded(error)


def _by_mode(table: Interval) -> Interval:
    """Modes along the last axis, and after them their hull, which ANY_MODE picks."""
    lo, hi = np.concatenate([table.lo, table.lo.min(0)[None]]), np.concatenate([table.hi, table.hi.max(0)[None]])
    return Interval(np.moveaxis(lo, 0, -1), np.moveaxis(hi, 0, -1))


class LinearFlow:
    """`frames_per_period` must be a power of two, so that a frame's length is exact."""

    def __init__(self, plant: Plant, dynamics: Dynamics, frames_per_period: int, units: np.ndarray) -> None:
        self.frames_per_period, self.units = frames_per_period, units
        step = exponential.propagator(dynamics, plant.period / frames_per_period, plant.disturbance, units)
        self.step, self.field = _Maps(step.transition, step.offset), _Maps(*exponential.coefficients(dynamics))
        self.partial = _by_mode(step.partial)
        self.pushed = _by_mode(ia.point(step.pushed)).hi

    def advance(self, sets: Enclosure, modes: np.ndarray, frames: int) -> tuple[Enclosure, Frames]:
        pushed, ends, swept = self.pushed[:, modes], [sets.box], []
        for _ in range(frames):
            swept.append(ia.add(ends[-1], self._displacement(sets, modes, pushed)))
            center, transition, error = self.step.on(sets, modes)
            sets = mapped(sets, center, transition, error + pushed, self.units)
            ends.append(sets.box)
        return sets, Frames(*(Interval(*map(np.stack, zip(*boxes, strict=True))) for boxes in (ends[1:], swept)))

    def _displacement(self, sets: Enclosure, modes: np.ndarray, pushed: np.ndarray) -> Interval:
        """x(t) − x(0) = Ψ(t)·f(x(0)) + d within a frame, with |d| ≤ pushed."""
        rate, jacobian, error = self.field.on(sets, modes)
        rates = around(rate, padded(error + times(abs(jacobian), sets.radii)))
        partial = Interval(*(np.moveaxis(end[..., modes], -1, 0) for end in self.partial))
        moved = ia.matmul(partial, Interval(rates.lo.T[..., None], rates.hi.T[..., None]))
        return ia.add(Interval(moved.lo[..., 0].T, moved.hi[..., 0].T), Interval(-pushed, pushed))
