"""The partition of a box into cells that are equal or nearly so, numbered in row-major order."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from jaxsl import limits
from jaxsl.errors import InputError
from jaxsl.model import checks
from jaxsl.model.partition import Partition, rounded_up
from jaxsl.model.sets import Box
from jaxsl.numerics.arrays import Array, namespace


def cell_counts(cells: Any, dimension: int) -> tuple[int, ...]:
    """Cells per state, from one number or one per state."""
    given = np.asarray(cells, dtype=object).ravel().tolist()
    if len(given) not in (1, dimension):
        raise InputError(f"cells must be one number, or one per state ({dimension}); it has {len(given)}.")
    return tuple(checks.count(n, "cells", 2**62) for n in given) * (dimension // len(given))


@dataclasses.dataclass(frozen=True, eq=False)
class Grid(Partition):
    """Cell i of an axis is [edges[i], edges[i + 1]), and the last one is closed."""

    box: Box
    cells: tuple[int, ...]
    periodic: tuple[bool, ...]
    snapped: tuple[tuple[int, int, float], ...] = ()
    """Inner edges that are moved by a rounding error, onto a face of a set: the axis, the edge's index, its value."""
    uneven: np.ndarray | None = None
    """If given, the edges of all axes in turn. Each is within half a cell of where equal cells would have it."""

    def __post_init__(self) -> None:
        if self.size > limits.CELLS:
            raise InputError(f"{self.size:,} cells are past the {limits.CELLS:,} that int32 can index. Use fewer.")
        if np.any(self.spacing < 2.0**-40 * self.scale):
            raise InputError("The cells are too narrow for float64 here. Use fewer, or shift the states towards zero.")
        if not all(self._may_snap(*edge) for edge in self.snapped):
            raise InputError("An edge of the grid is moved by more than a rounding error.")
        if self.uneven is not None and not (
            self.uneven.dtype == np.float64
            and self.uneven.shape == (sum(self.cells) + self.dimension,)
            and np.array_equal([edges[[0, -1]] for edges in self.edges], np.transpose([self.box.low, self.box.high]))
            and np.all(self.displacement < self.spacing / 2)
        ):
            raise InputError("The edges of the grid do not match its cells.")

    @property
    def size(self) -> int:
        return math.prod(self.cells)

    @property
    def spacing(self) -> np.ndarray:
        return self.box.widths / np.array(self.cells, dtype=np.float64)

    @property
    def half_widths(self) -> np.ndarray:
        """A bound on the distance, per axis, from a cell's computed centre to the states that it serves."""
        return self.spacing / 2 + 2 * self.rounding + self.wrap_error

    @functools.cached_property
    def displacement(self) -> np.ndarray:
        """Per axis, how far its edges are from those of equal cells. It is 0 if they are within a rounding error."""
        if self.uneven is None:
            return np.zeros(self.dimension)
        gaps = np.array([np.abs(own - even).max() for own, even in zip(self.edges, self._even_edges(), strict=True)])
        return np.where(gaps <= self.float_error / 2, 0.0, gaps)

    @property
    def float_error(self) -> np.ndarray:
        """More than rounding can move a point of the box that is computed in a few operations."""
        return super().rounding

    @property
    def rounding(self) -> np.ndarray:
        """More than an edge or a centre can be from that of equal cells, however that is computed."""
        return self.float_error + self.displacement

    @functools.cached_property
    def edges(self) -> tuple[np.ndarray, ...]:
        if self.uneven is not None:
            edges = tuple(np.split(self.uneven.copy(), np.cumsum(np.add(self.cells, 1))[:-1]))
        else:
            edges = self._even_edges()
        for axis, index, value in self.snapped:
            edges[axis][index] = value
        return edges

    def _even_edges(self) -> tuple[np.ndarray, ...]:
        return tuple(
            np.append(low + np.arange(count) * step, high)
            for low, high, step, count in zip(self.box.low, self.box.high, self.spacing, self.cells, strict=True)
        )

    def snapped_to(self, *boxes: Box) -> "Grid":
        """This grid, with edges moved onto the boxes' faces where only rounding parts them, so no cell is lost."""
        even_axes = np.flatnonzero(self.displacement == 0).tolist()
        faces = [(axis, float(end[axis])) for box in boxes for end in (box.low, box.high) for axis in even_axes]
        low, spacing = self.box.low, self.spacing
        edges = [(axis, round(np.clip((x - low[axis]) / spacing[axis], 0, 2**31)), x) for axis, x in faces]
        return dataclasses.replace(self, snapped=tuple(edge for edge in edges if self._may_snap(*edge)))

    def _may_snap(self, axis: int, index: int, value: float) -> bool:
        """Whether an edge may move there: by half of `float_error`, since it has erred by a quarter at most."""
        if not (0 <= axis < self.dimension and 0 < index < self.cells[axis]):
            return False
        return bool(abs(self.box.low[axis] + index * self.spacing[axis] - value) <= self.float_error[axis] / 2)

    def share(self, marked: np.ndarray) -> float:
        """The part of the box's volume that the marked cells fill."""
        return int(np.count_nonzero(marked)) / self.size

    def centers(self, cells: Array) -> np.ndarray:
        """The centres of the numbered cells, of shape (..., n)."""
        return self.box.low + (np.stack(np.unravel_index(cells, self.cells), axis=-1) + 0.5) * self.spacing

    def corners(self, cells: Array) -> tuple[np.ndarray, np.ndarray]:
        """The low and the high corners of the numbered cells, each of shape (..., n)."""
        along = list(zip(self.edges, np.unravel_index(cells, self.cells), strict=True))
        low, high = (np.stack([edges[index + side] for edges, index in along], axis=-1) for side in (0, 1))
        return low, high

    def locate(self, states: Array) -> Array:
        """The cell of each state, or −1 for NaN and states outside the grid. Exact in float32 as in float64."""
        xp = namespace(states)
        number, (axes, found) = xp.zeros(states.shape[:-1], np.int32), self.brought_in(states)
        for x, edges in zip(axes, self.edges, strict=True):
            lower = rounded_up(edges[:-1], states.dtype)
            number = number * len(lower) + (xp.searchsorted(lower, x, side="right") - 1).astype(np.int32)
        return xp.where(found, number, -1)
