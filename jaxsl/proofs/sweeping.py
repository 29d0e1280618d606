"""Takes `stay` and `eventually` to their fixed points, a slice at a time, and brings the results to the host."""

import functools

import jax
import numpy as np

from jaxsl.arrays import Array, to_host
from jaxsl.grid import blocks
from jaxsl.proofs import slices
from jaxsl.proofs.tables import BoxTables, Job
from jaxsl.recursions import feedback, fronts
from jaxsl.recursions.feedback import ENDLESS, Reached

_LEAST_CELLS, _LEAST_MOVES = 1 << 17, 1 << 20
"""With fewer of both, to visit only some blocks saves less time than it takes to compile."""
_LEAST_BLOCKS = 32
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

    def stay(self, within: np.ndarray, kept: Array = None) -> tuple[np.ndarray, Array, int]:
        """As `feedback.stay`."""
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
        """As `feedback.eventually`, for at most so many sweeps."""
        built, split, last = self.built, self.job.placement.split, np.int32(steps or ENDLESS)
        ranks = np.zeros(len(safe), feedback.rank_type(len(built.windows.entries)))
        columns = (split(column, 0) for column in (safe & target, np.zeros(len(safe), np.int32), ranks))
        found, within = Reached._make((*columns, np.int32(0))), split(safe, 0)
        if not self.by_blocks:
            grow = functools.partial(feedback.eventually, built.layout, built.windows, within)
            found = slices.grown(grow, found, steps, self.moves, self.job.monitor)
        while self.by_blocks:
            found, settled = fronts.eventually(*self._on_blocks, within, found, last, self._visits)
            found = found._replace(sweeps=np.int32(found.sweeps))
            if settled or found.sweeps == last:
                break
            self.job.monitor.check()
        return Reached._make((*map(self._collect, found[:3]), int(found.sweeps)))

    @functools.cached_property
    def _on_blocks(self) -> tuple:
        windows = jax.device_put(self.built.windows)
        return self.blocking, windows, blocks.readers(self.blocking, windows)

    @property
    def _visits(self) -> np.int32:
        """Per slice."""
        return np.int32(self.blocking.size * max(slices.sweeps_per_slice(self.moves), _LEAST_ROUNDS))

    def _collect(self, array: jax.Array) -> np.ndarray:
        return self.job.placement.collect(array, self.job.grid.size)
