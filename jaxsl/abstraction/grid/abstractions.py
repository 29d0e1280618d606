"""The abstractions on a grid. A move is one mode for one period, and reaches a box of cells."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from jaxsl.abstraction.grid import cells, fixed_points, fronts, tables
from jaxsl.abstraction.grid.fixed_points import Iterated, Reached
from jaxsl.abstraction.grid.sweeps import ENDLESS, in_slices, sweeps_per_slice
from jaxsl.abstraction.grid.tables import BoxTables, Job
from jaxsl.abstraction.grid.windows import pool, read
from jaxsl.abstraction.interface import CERTAINLY, POSSIBLY, Abstraction, Solution, rank_type
from jaxsl.model.sets import Region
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


class GridAbstraction(Abstraction):
    """Unless its tables are given, they are built when first needed. So `settle` never holds two sets of them."""

    def __init__(
        self, job: Job, built: BoxTables | None = None, *, continuous: bool, confinement: Region | None = None
    ) -> None:
        self.job, self.continuous, self._confinement, self._given = job, continuous, confinement, built
        self.modes, self.check = job.dynamics.modes if built is None else len(built.windows.entries), job.monitor.check

    @functools.cached_property
    def built(self) -> BoxTables:
        return self._given or tables.of_boxes(self.job, self._confinement, continuous=self.continuous)

    @functools.cached_property
    def safe(self) -> np.ndarray:  # type: ignore[override]
        return self.built.safe

    @functools.cached_property
    def _sweeper(self) -> "Sweeper":
        return Sweeper(self.job, self.built)

    def inside(self, region: Region) -> np.ndarray:
        return cells.inside(self.job.plant, self.job.grid, region)

    def post(self, codes: np.ndarray) -> np.ndarray:
        layout, windows, placement = self.built.layout, self.built.windows, self.job.placement
        return placement.collect(read(pool(layout, windows, placement.split(codes, 0)), windows.entries), len(codes))

    def pre(self, codes: np.ndarray) -> np.ndarray:
        """The first sweep of `least`, whose kernel is compiled anyway."""
        return self.least(np.full_like(codes, CERTAINLY | POSSIBLY), codes, 1).ranks

    def confined(self, target: Region) -> Abstraction:
        if not self.continuous:
            return self
        return GridAbstraction(self.job, continuous=True, confinement=target)

    def least(self, within: np.ndarray, target: np.ndarray, steps: int | None = None) -> Solution:
        with self.job.monitor.stage("recursion"):
            return self._sweeper.least(within, target, steps)

    def greatest(self, within: np.ndarray, exits: np.ndarray | None = None, steps: int | None = None) -> Solution:
        assert exits is None or steps is None
        with self.job.monitor.stage("recursion"):
            sweeper = self._sweeper
            return sweeper.greatest(within, exits) if steps is None else sweeper.greatest_for_steps(within, steps)


class AdversarialGrid(Abstraction):
    """A game against an adversary who sees each mode, and then picks one of a few disturbance values.

    The grid's modes are all pairs of a mode and a value, and `used` marks the values that may be picked. Only POSSIBLY
    is ever set: the controller is granted the best cell of each box. If a true controller met the goal from a state
    against every disturbance, its modes would therefore win this game from that state's cell.
    """

    adversarial = True

    def __init__(self, grid: GridAbstraction, used: np.ndarray) -> None:
        self.grid, self.used, self.check = grid, used, grid.check
        self.safe, self.modes = grid.safe & np.uint8(POSSIBLY), grid.modes // len(used)

    def inside(self, region: Region) -> np.ndarray:
        return self.grid.inside(region)

    def post(self, codes: np.ndarray) -> np.ndarray:
        return self.grid.post(codes) & np.uint8(POSSIBLY)

    def pre(self, codes: np.ndarray) -> np.ndarray:
        return self.iterated(np.zeros_like(codes), np.full_like(codes, POSSIBLY), codes, 1).ranks

    def confined(self, target: Region) -> Abstraction:
        return self

    def least(self, within: np.ndarray, target: np.ndarray, steps: int | None = None) -> Solution:
        return self.iterated(within & target, within, within & target, steps)

    def greatest(self, within: np.ndarray, exits: np.ndarray | None = None, steps: int | None = None) -> Solution:
        return self.iterated(np.zeros_like(within) if exits is None else within & exits, within, within, steps)

    def iterated(self, exits: np.ndarray, within: np.ndarray, first: np.ndarray, steps: int | None) -> Solution:
        """Z ← exits ∨ (within ∧ pre Z) from `first`, for `steps` sweeps or until that changes nothing."""
        self.check()
        job, built = self.grid.job, self.grid.built
        *sets, start = (job.placement.split(codes & POSSIBLY > 0, False) for codes in (exits, within, first))
        kernel = functools.partial(fixed_points.against_adversary, built.layout, built.windows, self.used, *sets)
        found = in_slices(kernel, Iterated(start, np.int32(0)), steps, built.windows.entries.size, job.monitor)
        return Solution.possibly(job.placement.collect(found.cells, job.grid.size), int(found.sweeps))


class Sweeper:
    """Runs a grid's fixed points a slice at a time, on one of two back ends that give the same bits.

    On one CPU, a large grid is swept only where something has changed (`fronts`). Otherwise all of it is swept.
    """

    def __init__(self, job: Job, built: BoxTables) -> None:
        self.job, self.built, self.moves = job, built, built.windows.entries.size
        self.modes = len(built.windows.entries)
        self.blocking = fronts.Blocking.of(built.layout, self.modes)
        large = job.grid.size >= _LEAST_CELLS or self.moves >= _LEAST_MOVES
        one_cpu = [device.platform for device in job.placement.devices] == ["cpu"]
        self.by_blocks = large and one_cpu and self.blocking.size >= _LEAST_BLOCKS
        if self.by_blocks:
            windows = built.windows._replace(idle=jax.device_put(built.windows.idle))
            self._on_blocks = self.blocking, windows, fronts.readers(self.blocking, windows)

    def greatest(self, within: np.ndarray, exits: Array) -> Solution:
        built, exits = self.built, None if exits is None else self._split(exits)

        def advance(state: tuple[Array, Array, int]) -> tuple[tuple[Array, Array, int], bool]:
            if self.by_blocks:
                codes, good, more, settled = fronts.greatest(*self._on_blocks, state[0], self._visits, exits)
            else:
                limit = sweeps_per_slice(self.moves)
                codes, good, more = fixed_points.greatest(
                    built.layout, built.windows, state[0], np.int32(limit + 1), exits
                )
                settled = to_host(more) <= limit
            return (codes, good, state[2] + int(to_host(more))), bool(settled)

        starts = [(self._split(codes), None, 0) for codes in self._parts(within)]
        codes, good, sweeps = zip(*self._settled(advance, starts), strict=True)
        allowed = None if good[0] is None else self._collect(good[0])
        ranks = np.zeros(len(within), rank_type(self.modes))
        for mode, row in reversed(list(enumerate(() if allowed is None else allowed))):  # `argmax(0)` is slow.
            np.copyto(ranks, self.modes + 1 - mode, where=row)
        return Solution(self._joined(codes), np.zeros(1, np.int32), ranks, max(sweeps), allowed)

    def greatest_for_steps(self, within: np.ndarray, steps: int) -> Solution:
        """On one device, by plain sweeps."""
        periods = np.where(within & CERTAINLY > 0, np.int32(0), np.int32(-1))
        first = Reached(within, periods, np.zeros(len(within), rank_type(self.modes)), np.int32(0))
        kernel = functools.partial(fixed_points.greatest_for_steps, self.built.layout, self.built.windows)
        found = in_slices(kernel, self.job.placement.whole(first), steps, self.moves, self.job.monitor)
        return Solution(to_host(found.codes), to_host(found.steps), to_host(found.ranks), int(found.sweeps))

    def least(self, safe: np.ndarray, target: np.ndarray, steps: int | None) -> Solution:
        """Past the first sweep, only the ranks of won cells mean anything."""
        built, last = self.built, steps or int(ENDLESS)

        def start(within: np.ndarray) -> tuple[Array, Reached]:
            zeros = (np.zeros(len(safe), kind) for kind in (np.int32, rank_type(self.modes)))
            return self._split(within), Reached._make((*map(self._split, (within & target, *zeros)), np.int32(0)))

        def advance(state: tuple[Array, Reached]) -> tuple[tuple[Array, Reached], bool]:
            if self.by_blocks:
                found, settled = fronts.least(*self._on_blocks, *state, np.int32(last), self._visits)
            else:
                limit = min(int(state[1].sweeps) + sweeps_per_slice(self.moves), last)
                found = fixed_points.least(built.layout, built.windows, *state, np.int32(limit))
                settled = to_host(found.sweeps) < limit
            sweeps = to_host(found.sweeps)[()]
            return (state[0], found._replace(sweeps=sweeps)), bool(settled or sweeps == last)

        starts = list(map(start, [safe] if steps == 1 else self._parts(safe)))
        parts = [found for _, found in self._settled(advance, starts)]
        codes, sweeps = self._joined(tuple(part.codes for part in parts)), max(part.sweeps for part in parts)
        counts = np.where(codes & CERTAINLY > 0, self._collect(parts[0].steps), sweeps)
        return Solution(codes, counts, self._collect(parts[0].ranks), int(sweeps))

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
        return np.int32(self.blocking.size * max(sweeps_per_slice(self.moves), _LEAST_ROUNDS))

    def _split(self, values: np.ndarray) -> jax.Array:
        return self.job.placement.split(values, 0)

    def _collect(self, array: jax.Array) -> np.ndarray:
        return self.job.placement.collect(array, self.job.grid.size)

    def _joined(self, codes: tuple[jax.Array, ...]) -> np.ndarray:
        return functools.reduce(np.bitwise_or, map(self._collect, codes))
