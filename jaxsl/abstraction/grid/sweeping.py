"""Takes `stay` and `eventually` to their fixed points, a slice at a time, and brings the results to the host."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from jaxsl.abstraction.grid import blocks, fixed_points, fronts, slices
from jaxsl.abstraction.grid.cells import CERTAINLY, POSSIBLY
from jaxsl.abstraction.grid.fixed_points import ENDLESS, Reached
from jaxsl.abstraction.grid.tables import BoxTables, Job
from jaxsl.numerics.arrays import Array, to_host
from jaxsl.numerics.cores import in_parallel

State = TypeVar("State")
_LEAST_CELLS, _LEAST_MOVES = 80_000, 1 << 20
"""With fewer of both, to visit only some blocks saves too little to be worth compiling."""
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
        if self.by_blocks:
            windows = built.windows._replace(idle=jax.device_put(built.windows.idle))
            self._on_blocks = self.blocking, windows, blocks.readers(self.blocking, windows)

    def stay(self, within: np.ndarray, kept: Array = None) -> tuple[np.ndarray, Array, int]:
        """As `feedback.stay`."""
        built, kept = self.built, None if kept is None else self._split(kept)

        def advance(state: tuple[Array, Array, int]) -> tuple[tuple[Array, Array, int], bool]:
            if self.by_blocks:
                codes, good, more, settled = fronts.stay(*self._on_blocks, state[0], self._visits, kept)
            else:
                limit = slices.sweeps_per_slice(self.moves)
                codes, good, more = fixed_points.stay(built.layout, built.windows, state[0], np.int32(limit + 1), kept)
                settled = to_host(more) <= limit
            return (codes, good, state[2] + int(to_host(more))), bool(settled)

        starts = [(self._split(codes), None, 0) for codes in self._parts(within)]
        codes, good, sweeps = zip(*self._settled(advance, starts), strict=True)
        return self._joined(codes), None if good[0] is None else self._collect(good[0]), max(sweeps)

    def eventually(self, safe: np.ndarray, target: np.ndarray, steps: int | None) -> Reached:
        """As `feedback.eventually`, for at most so many sweeps. Past the first, only won cells' ranks mean anything."""
        built, last = self.built, steps or int(ENDLESS)

        def start(within: np.ndarray) -> tuple[Array, Reached]:
            zeros = (
                np.zeros(len(safe), kind) for kind in (np.int32, fixed_points.rank_type(len(built.windows.entries)))
            )
            return self._split(within), Reached._make((*map(self._split, (within & target, *zeros)), np.int32(0)))

        def advance(state: tuple[Array, Reached]) -> tuple[tuple[Array, Reached], bool]:
            if self.by_blocks:
                found, settled = fronts.eventually(*self._on_blocks, *state, np.int32(last), self._visits)
            else:
                limit = min(int(state[1].sweeps) + slices.sweeps_per_slice(self.moves), last)
                found = fixed_points.eventually(built.layout, built.windows, *state, np.int32(limit))
                settled = to_host(found.sweeps) < limit
            sweeps = to_host(found.sweeps)[()]
            return (state[0], found._replace(sweeps=sweeps)), bool(settled or sweeps == last)

        starts = list(map(start, [safe] if steps == 1 else self._parts(safe)))
        parts = [found for _, found in self._settled(advance, starts)]
        codes, sweeps = self._joined(tuple(part.codes for part in parts)), max(part.sweeps for part in parts)
        counts = np.where(codes & CERTAINLY > 0, self._collect(parts[0].steps), sweeps)
        return Reached(codes, counts, self._collect(parts[0].ranks), int(sweeps))

    def _parts(self, codes: np.ndarray) -> list[np.ndarray]:
        """The codes, or each of their bits alone. Neither bit depends on the other, so each can have a core."""
        apart = self.by_blocks and self.moves >= _LEAST_APART
        return [codes & np.uint8(bit) for bit in (CERTAINLY, POSSIBLY)] if apart else [codes]

    def _settled(self, advance: Callable[[State], tuple[State, bool]], states: list[State]) -> list[State]:
        """`advance` takes a state through one slice, and says if that was its last."""
        pending = list(range(len(states)))
        while True:
            results = list((in_parallel if len(pending) > 1 else map)(advance, [states[part] for part in pending]))
            for part, (state, settled) in zip(list(pending), results, strict=True):
                states[part] = state
                if settled:
                    pending.remove(part)
            if not pending:
                return states
            self.job.monitor.check()

    @property
    def _visits(self) -> np.int32:
        """Per slice."""
        return np.int32(self.blocking.size * max(slices.sweeps_per_slice(self.moves), _LEAST_ROUNDS))

    def _split(self, values: np.ndarray) -> jax.Array:
        return self.job.placement.split(values, 0)

    def _collect(self, array: jax.Array) -> np.ndarray:
        return self.job.placement.collect(array, self.job.grid.size)

    def _joined(self, codes: tuple[jax.Array, ...]) -> np.ndarray:
        return functools.reduce(np.bitwise_or, map(self._collect, codes))
