"""Chooses grids, each finer than the last, within a memory and a time limit."""

import math
import time
from collections.abc import Callable, Iterator

import numpy as np

from jaxsl import limits
from jaxsl.errors import InputError
from jaxsl.memory import Limit
from jaxsl.model.grid import Grid
from jaxsl.routes.base import Route, Settings

_GROWTH = 4
_OVERHEAD = 400 << 20  # JAX itself, compiled code and the local constants.


class Refinement:
    """Iterate over it for the grids. If it runs out, `stopped_by` says why."""

    def __init__(
        self,
        route: Route,
        make_grid: Callable[[tuple[int, ...]], Grid],
        settings: Settings,
        memory_limit: Limit,
        time_limit: float,
    ) -> None:
        self.route, self.make_grid, self.cells = route, make_grid, settings.cells
        self.agree = settings.placement.largest
        least = -self.agree(-memory_limit.size)
        self.memory_limit = memory_limit if least == memory_limit.size else Limit(least, "that of another process")
        self.time_limit = time_limit
        self.stopped_by: list[str] = []
        if self.cells is not None:
            self._require_fit(self.cells)
        self.proportions = route.proportions()

    def __iter__(self) -> Iterator[Grid]:
        if self.cells is not None:
            yield self.make_grid(self.cells)
            return
        size = float(np.clip(128.0 ** len(self.proportions), 1024, self.route.first_cells))
        while size > 1 and not self._fits(math.prod(_shaped(self.proportions, size))):
            size /= 2
        cells, started = _shaped(self.proportions, size), time.perf_counter()
        self._require_fit(cells)
        grid = self.make_grid(cells)
        while True:
            before = time.perf_counter()
            yield grid
            now = time.perf_counter()
            while math.prod(cells) < 2 * grid.size:
                size *= _GROWTH
                cells = _shaped(self.proportions, size)
            # Finer cells take more substeps too, so the time grows faster than their number.
            expected = (now - before) * (math.prod(cells) / grid.size) ** 1.1
            if not self._fits(math.prod(cells)):
                limit = f"the memory limit of {self.memory_limit}. Raise it with --memory-limit."
            elif self.agree(now - started + expected) > self.time_limit:
                limit = f"the time limit of {self.time_limit:g} s. Raise it with --time-limit."
            else:
                try:
                    grid = self.make_grid(cells)
                    continue
                except InputError:
                    limit = "what float64 can resolve."
            self.stopped_by = [f"Refinement stopped, because cells = {list(cells)} would pass {limit}"]
            return

    def _fits(self, size: float) -> bool:
        return size <= self.route.most_cells and self.route.memory(size) + _OVERHEAD <= self.memory_limit.size

    def _require_fit(self, cells: tuple[int, ...]) -> None:
        size = math.prod(cells)
        if self._fits(size):
            return
        if size > self.route.most_cells:
            cause = f"{size:,} cells are past the {self.route.most_cells:,} that int32 can index, at any memory limit"
        else:
            need = limits.in_units(self.route.memory(size) + _OVERHEAD)
            cause = f"{size:,} cells need about {need}, past the memory limit of {self.memory_limit}"
        while math.prod(cells) > 1 and not self._fits(math.prod(cells)):
            cells = tuple(max(int(count * 0.97), 1) for count in cells)
        if not self._fits(1):
            raise InputError(f"{cause}. No grid would fit: raise the limit with --memory-limit.")
        raise InputError(f"{cause}. --cells {','.join(map(str, cells))} would fit.")


def _shaped(proportions: np.ndarray, size: float) -> tuple[int, ...]:
    """About `size` cells. Counts are 2^j or 3·2^j, so that similar problems get the same grid and share code."""
    logarithms = np.log2(proportions)
    free = np.ones(len(proportions), bool)
    while True:  # An axis that would get less than one cell gets one, at the others' expense.
        wanted = np.where(free, logarithms + (math.log2(max(size, 1)) - logarithms[free].sum()) / free.sum(), 0)
        if wanted.min() >= -1e-9:
            break
        free &= wanted > 0
    halves = np.round(2 * wanted).astype(int).tolist()
    return tuple(2 ** (half // 2) * (3 if half % 2 else 2) // 2 for half in halves)
