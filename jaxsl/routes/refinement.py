"""Chooses grids, each finer than the last, within a memory and a time limit."""

import math
import time
from collections.abc import Iterator

import numpy as np

from jaxsl import limits
from jaxsl.errors import InputError
from jaxsl.memory import Limit
from jaxsl.model.claim import Claim
from jaxsl.model.grid import Grid
from jaxsl.routes.base import OVERHEAD, Outcome, Route, Settings
from jaxsl.tuning.cells import shaped

_GROWTH = 4


class Refinement:
    """The solver that runs a route on the grid that was asked for, or else on finer and finer ones."""

    def __init__(self, route: Route, claim: Claim, settings: Settings) -> None:
        self.route, self.make_grid, self.cells = route, claim.domain.grid, settings.cells
        self.agree, self.monitor = settings.placement.largest, settings.monitor
        own, least = settings.memory_limit, -self.agree(-settings.memory_limit.size)
        self.memory_limit = own if least == own.size else Limit(least, "that of another process")
        self.time_limit = settings.time_limit
        self.stopped_by: list[str] = []
        if self.cells is not None:
            self._require_fit(self.cells)
        self.proportions = route.proportions

    def __iter__(self) -> Iterator[Outcome]:
        for grid in self._grids():
            self.monitor.label = f"{' x '.join(map(str, grid.cells))} cells: "
            yield self.route.run(grid)

    def _grids(self) -> Iterator[Grid]:
        if self.cells is not None:
            yield self.make_grid(self.cells)
            return
        size = float(np.clip(128.0 ** len(self.proportions), 1024, self.route.first_cells))
        while size > 1 and not self._fits(math.prod(shaped(self.proportions, size))):
            size /= 2
        cells, started = shaped(self.proportions, size), time.perf_counter()
        self._require_fit(cells)
        grid = self.make_grid(cells)
        while True:
            before = time.perf_counter()
            yield grid
            now = time.perf_counter()
            while math.prod(cells) < 2 * grid.size:
                size *= _GROWTH
                cells = shaped(self.proportions, size)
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
        return size <= self.route.most_cells and self.route.memory(size) + OVERHEAD <= self.memory_limit.size

    def _require_fit(self, cells: tuple[int, ...]) -> None:
        size = math.prod(cells)
        if self._fits(size):
            return
        if size > self.route.most_cells:
            cause = f"{size:,} cells are past the {self.route.most_cells:,} that int32 can index, at any memory limit"
        else:
            need = limits.in_units(self.route.memory(size) + OVERHEAD)
            cause = f"{size:,} cells need about {need}, past the memory limit of {self.memory_limit}"
        while math.prod(cells) > 1 and not self._fits(math.prod(cells)):
            cells = tuple(max(int(count * 0.97), 1) for count in cells)
        if not self._fits(1):
            raise InputError(f"{cause}. No grid would fit: raise the limit with --memory-limit.")
        raise InputError(f"{cause}. --cells {','.join(map(str, cells))} would fit.")
