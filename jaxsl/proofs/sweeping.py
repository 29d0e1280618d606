"""Takes `stay` and `eventually` to their fixed points, a slice at a time, and brings the results to the host."""

import functools
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import numpy as np

from jaxsl.arrays import Array, to_host
from jaxsl.flow.cores import in_parallel
from jaxsl.grid import blocks
from jaxsl.grid.cells import CERTAINLY, POSSIBLY
from jaxsl.proofs import slices
from jaxsl.proofs.tables import BoxTables, Job
from jaxsl.recursions import feedback, fronts
from jaxsl.recursions.feedback import ENDLESS, Reached

Solved = TypeVar("Solved")
_LEAST_CELLS, _LEAST_MOVES = 80_000, 1 << 20
"""With fewer of both, to visit only some blocks saves less time than it takes to compile."""
_LEAST_BLOCKS = 32
_LEAST_APART = 1 << 23
"""The moves from which the certain and the possible cells are found side by side."""
_LEAST_ROUNDS = 16
"""A slice begins by visiting every block, so it is given at least this many times as many visits."""


class Sweeper:
    """On one CPU, a large grid is swept only where something has changed. Other devices sweep all of it at once."""

    def __init__(self, job: Job, built: BoxTables) -> None:
        self.job, self.built, self.moves = job, built, built.windows.entries.size
        self.blocking = blocks.Blocking.of(built.layout, len(built.windows.entries))
        large = job.grid.size >= _LEAST_CELLS or self.moves >= _LEAST_MOVES
        one_cpu = [device.platform for device in job.placement.devices] == ["cpu"]
        self.by_blocks = large and one_cpu and self.blocking.size >= _LEAST_BLOCKS
        self._apart = self.by_blocks and self.moves >= _LEAST_APART and job.monitor.agree is None
        if self.by_blocks:
            windows = built.windows._replace(idle=jax.device_put(built.windows.idle))
            self._on_blocks = self.blocking, windows, blocks.readers(self.blocking, windows)

    def stay(self, within: np.ndarray, kept: Array = None) -> tuple[np.ndarray, Array, int]:
        """As `feedback.stay`."""
        if not self._apart:
            return self._stay(kept, within)
        certain, possible = self._bit_by_bit(functools.partial(self._stay, kept), within)
        return certain[0] | possible[0], certain[1], max(certain[2], possible[2])

    def _stay(self, kept: Array, within: np.ndarray) -> tuple[np.ndarray, Array, int]:
        built, codes, sweeps = self.built, self.job.placement.split(within, 0), 0
        kept = None if kept is None else self.job.placement.split(kept, 0)
        while True:
            if self.by_blocks:
                codes, good, more, settled = fronts.stay(*self._on_blocks, codes, self._visits, kept)
            else:
                limit = slices.sweeps_per_slice(self.moves)
                codes, good, more = feedback.stay(built.layout, built.windows, codes, np.int32(limit + 1), kept)
                settled = to_host(more) <= limit
            sweeps += int(more)
            if settled:
                return self._collect(codes), None if good is None else self._collect(good), sweeps
            self.job.monitor.check()

    def eventually(self, safe: np.ndarray, target: np.ndarray, steps: int | None) -> Reached:
        """As `feedback.eventually`, for at most so many sweeps. Past the first, only won cells' ranks mean anything."""
        if not self.by_blocks:
            within, start = self._start(safe, target)
            grow = functools.partial(feedback.eventually, self.built.layout, self.built.windows, within)
            return self._collected(slices.grown(grow, start, steps, self.moves, self.job.monitor))
        grow = functools.partial(self._by_blocks, target, np.int32(steps or ENDLESS))
        if not self._apart or steps == 1:
            return grow(safe)
        certain, possible = self._bit_by_bit(grow, safe)
        sweeps = max(certain.sweeps, possible.sweeps)
        counts = np.where(certain.codes > 0, certain.steps, np.int32(sweeps))
        return Reached(certain.codes | possible.codes, counts, certain.ranks, sweeps)

    def _bit_by_bit(self, solve: Callable[[np.ndarray], Solved], codes: np.ndarray) -> Iterator[Solved]:
        """For the certain cells, and for the possible ones. Neither depend on the others, so each can have a core."""
        return in_parallel(solve, (codes & np.uint8(bit) for bit in (CERTAINLY, POSSIBLY)))

    def _by_blocks(self, target: np.ndarray, last: np.int32, safe: np.ndarray) -> Reached:
        within, found = self._start(safe, target)
        while True:
            found, settled = fronts.eventually(*self._on_blocks, within, found, last, self._visits)
            found = found._replace(sweeps=np.int32(found.sweeps))
            if settled or found.sweeps == last:
                return self._collected(found)
            self.job.monitor.check()

    def _start(self, safe: np.ndarray, target: np.ndarray) -> tuple[jax.Array, Reached]:
        ranks = np.zeros(len(safe), feedback.rank_type(len(self.built.windows.entries)))
        columns = safe, safe & target, np.zeros(len(safe), np.int32), ranks
        within, codes, steps, placed = (self.job.placement.split(column, 0) for column in columns)
        return within, Reached(codes, steps, placed, np.int32(0))

    def _collected(self, found: Reached) -> Reached:
        return Reached._make((*map(self._collect, found[:3]), int(found.sweeps)))

    @property
    def _visits(self) -> np.int32:
        """Per slice."""
        return np.int32(self.blocking.size * max(slices.sweeps_per_slice(self.moves), _LEAST_ROUNDS))

    def _collect(self, array: jax.Array) -> np.ndarray:
        return self.job.placement.collect(array, self.job.grid.size)
