"""Chooses grids, each finer than the last, within a memory and a time limit."""

import math
from collections.abc import Iterator

import numpy as np

from jaxsl import limits
from jaxsl.errors import InputError
from jaxsl.memory import Limit
from jaxsl.model.claim import Claim
from jaxsl.model.grid import Grid
from jaxsl.model.problem import Problem
from jaxsl.model.sets import Box, spread
from jaxsl.monitor import OutOfTime
from jaxsl.proofs.findings import nothing
from jaxsl.proofs.verdict import judge
from jaxsl.routes.base import OVERHEAD, Outcome, Route, Settings, grid_for
from jaxsl.tuning import pace
from jaxsl.tuning.cells import shaped

_LEAST_GROWTH = 1.5
_DEAR, _SHORT_STEP = 12 * pace.CHEAP, 8**0.5
"""After about three seconds of work, a grid that only enlarges a proved region grows by less."""


class Refinement:
    """The solver that runs a route on the grid that was asked for, or else on finer and finer ones."""

    def __init__(self, route: Route, claim: Claim, settings: Settings) -> None:
        self.route, self.claim, self.settings, self.monitor = route, claim, settings, settings.monitor
        own, least = settings.memory_limit, -settings.placement.largest(-settings.memory_limit.size)
        self.memory_limit = own if least == own.size else Limit(least, "that of another process")
        self.stopped_by: list[str] = []
        self.size = float(np.clip(128.0 ** len(route.proportions), 1024, route.first_cells))
        while self.size > 1 and not self._fits(math.prod(shaped(route.proportions, self.size))):
            self.size /= 2
        self._require_fit(cells := settings.cells or shaped(route.proportions, self.size))
        self.first = self._grid(cells)

    def __iter__(self) -> Iterator[Outcome]:
        grid: Grid | None = self.first
        before, promised, decided, squeezed = None, None, False, False
        while grid is not None:
            started = self.monitor.elapsed
            if (outcome := self._run(grid)) is None:
                self.stopped_by = [f"The run on cells = {list(grid.cells)} was stopped by {self._time_limit}"]
                if before is None:
                    yield Outcome(nothing(self.claim, grid), self.settings.substeps or 1, [])
                return
            if self.settings.cells is not None:
                yield outcome
                return
            proved, lost = map(np.count_nonzero, (outcome.finding.controller.served, outcome.finding.impossible))
            shares = proved / grid.size, (grid.size - proved - lost) / grid.size
            last, aimless = pace.Round(*shares, outcome.work, outcome.stalled, grid.size), self.claim.start_set is None
            pays, cheaper = pace.pays(last, before, grid.dimension), False
            if self.claim.goal.cost is not None:
                was_decided, decided = decided, judge(self.claim, outcome.finding).missing == 0
                if was_decided and not decided:  # A lower cost is not worth the claim.
                    return
                promised, earlier = outcome.finding.controller.value(self._starts), promised
                cheaper = pace.cost_may_fall(promised, earlier, outcome.work)
            # Where cells have stalled, another kind of solver may prove much more.
            stuck = (outcome.trivial or outcome.stalled) and last.open_share > 0.5
            yield outcome._replace(promising=outcome.promising or cheaper or aimless and (pays or stuck))
            if aimless and proved and not (pays or cheaper or outcome.promising):
                return
            growth = pace.growth(last, grid.dimension) if aimless and not cheaper else pace.GROWTH
            # Most of a cheap round is compiling, and a proof is in hand if the next one is cut short.
            fixed = pace.cost_factor(growth) if decided and outcome.work <= pace.CHEAP else 1.0
            if aimless and proved and outcome.promising:  # Up to millions of cells, half of a round still is.
                fixed, growth = max(fixed, 2.0), _SHORT_STEP if outcome.work > _DEAR else growth
            seconds, pressing = self.monitor.elapsed - started, not aimless and not decided
            # With no proof in hand, a grid is not given up for the time that the last one spent compiling.
            seconds = pace.seconds_that_grow(seconds, outcome.work) if pressing else seconds / fixed
            finer, before = self._finer(grid, growth, seconds), last
            if finer is None and pressing and not squeezed and not outcome.stalled:
                finer, squeezed = self._squeezed_in(grid, seconds), True
            grid = finer

    def _squeezed_in(self, grid: Grid, seconds: float) -> Grid | None:
        """A grid between this one and the next, which should take half of the time that is left, if there is one."""
        if not any(self._time_limit in reason for reason in self.stopped_by):
            return None
        growth = float(np.clip((self.settings.time_limit - self.monitor.elapsed) / 2 / (seconds + 1e-9), 0, 64))
        cells = tuple(round(count * growth ** (1 / pace.STEEPNESS / grid.dimension)) for count in grid.cells)
        if math.prod(cells) < _LEAST_GROWTH * grid.size or not self._fits(math.prod(cells)):
            return None
        try:
            finer, self.size = self._grid(cells), math.prod(cells)
        except InputError:
            return None
        return finer

    @property
    def _starts(self) -> np.ndarray:
        domain = self.claim.domain
        return spread(domain.within_safe(self.claim.start or domain.safe), 512)

    @property
    def _time_limit(self) -> str:
        return f"the time limit of {self.settings.time_limit:g} s. Raise it with --time-limit."

    def _grid(self, cells: tuple[int, ...]) -> Grid:
        aims = [self.claim.target, *self.claim.regions.values()] if isinstance(self.claim, Problem) else []
        return grid_for(self.claim, self.settings, cells).snapped_to(*(aim for aim in aims if isinstance(aim, Box)))

    def _run(self, grid: Grid) -> Outcome | None:
        self.monitor.label = f"grid {' x '.join(map(str, grid.cells))}: "
        self.monitor.deadline = self.settings.time_limit
        try:
            return self.route.run(grid)
        except OutOfTime:
            return None
        finally:
            self.monitor.deadline = None

    def _finer(self, grid: Grid, growth: float, seconds: float) -> Grid | None:
        """The next grid, after one that took so many seconds. Where a leap would pass a limit, it is shortened."""
        size = self.size * growth
        while math.prod(cells := shaped(self.route.proportions, size)) < 2 * grid.size:
            size *= pace.GROWTH
        # A leap is known to be cheap. The last round's time is then mostly fixed costs, and says little about it.
        expected = seconds * pace.cost_factor(math.prod(cells) / grid.size * min(pace.GROWTH / growth, 1))
        if not self._fits(math.prod(cells)):
            limit = f"the memory limit of {self.memory_limit}. Raise it with --memory-limit."
        elif self.monitor.elapsed + expected > self.settings.time_limit:
            limit = self._time_limit
        else:
            try:
                finer, self.size = self._grid(cells), size
                return finer
            except InputError:
                limit = "what float64 can resolve."
        if growth > pace.GROWTH:
            return self._finer(grid, growth / pace.GROWTH, seconds)
        self.stopped_by = [f"Refinement stopped, because cells = {list(cells)} would pass {limit}"]
        return None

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
