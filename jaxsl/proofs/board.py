"""A game on one grid: both players' tables, and its fixed point under either rule for a stuck evader.

Under "loses", an evader has lost once it leaves its set, and just as well once it has no way to stay in it for ever.
A proof counts the periods until it has really left, and a refutation needs an evader that can stay for ever. So both
hold whichever instant is taken for the loss.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsl.abstraction.grid import cells, fixed_points, slices, tables
from jaxsl.abstraction.grid.capture import Rule, Side, capture
from jaxsl.abstraction.grid.cells import CERTAINLY, POSSIBLY
from jaxsl.abstraction.grid.tables import Job
from jaxsl.abstraction.grid.windows import Windows
from jaxsl.model.game import Game
from jaxsl.model.grid import Grid
from jaxsl.numerics.arrays import to_host
from jaxsl.numerics.placement import Placement


class Solution(NamedTuple):
    """As `Reached`, on the host, with one last axis over the joint cells."""

    codes: np.ndarray
    steps: np.ndarray
    ranks: np.ndarray
    sweeps: int


class Board:
    def __init__(self, game: Game, grid: Grid, jobs: Sequence[Job], placement: Placement) -> None:
        """`grid` is over the joint state, and is split over the `placement`.

        `jobs` are the pursuer's and the evader's, on their parts of it. Each is on one device.
        """
        self.game, self.grid, self.placement, self.monitor = game, grid, placement, jobs[0].monitor
        self.rigorous = all(job.dynamics.rigorous for job in jobs)
        self.players = [tables.of_boxes(job, continuous=game.goal.continuous) for job in jobs]
        self.shape = tuple(job.grid.size for job in jobs)

    @functools.cached_property
    def lasting(self) -> np.ndarray:
        """Per cell of the evader, the code of its having a way to stay in its set for ever."""
        evader = self.players[1]
        return to_host(fixed_points.stay(evader.layout, evader.windows, evader.safe)[0])

    @functools.cached_property
    def _captured(self) -> np.ndarray:
        return cells.captured(self.game, self.grid).reshape(self.shape)

    def solved(self, stuck_evader: str, *, sees_move: bool) -> Solution:
        safe, ended = self.players[1].safe, self._captured
        if stuck_evader == "loses":
            rule = Rule(np.full_like(safe, CERTAINLY | POSSIBLY), self.lasting, np.full_like(safe, CERTAINLY))
            ended = ended | (self.lasting & CERTAINLY == 0) * np.uint8(POSSIBLY)
        else:
            rule = Rule(stands=safe, refuge=safe, forfeits=np.zeros_like(safe))
        sides = [
            Side(Windows(self._padded(own.windows.entries), to_host(own.windows.idle)), self._padded(own.safe))
            for own in self.players
        ]
        layouts, rule = tuple(own.layout for own in self.players), Rule(*map(self._padded, rule))
        grow = functools.partial(capture, layouts, *sides, rule, sees_move=sees_move, mesh=self.placement.mesh)
        chases, flights = (len(own.windows.entries) for own in self.players)
        backups = self.grid.size * (chases + flights) * (flights if sees_move else 1)
        first = self.placement.split(self._padded(ended.T).T, 0)
        found = slices.grown(grow, first, self.game.goal.steps, backups, self.monitor)
        codes, steps, ranks = map(self._collected, (found.codes, found.steps, found.ranks))
        return Solution(codes, steps, ranks, int(found.sweeps))

    def _padded(self, table: np.ndarray) -> np.ndarray:
        """With zeros, to a multiple of the devices along the last axis. Those cells are unsafe, and no box has them."""
        table, more = to_host(table), -table.shape[-1] % len(self.placement.devices)
        return np.pad(table, [(0, 0)] * (table.ndim - 1) + [(0, more)]) if more else table

    def _collected(self, table: np.ndarray) -> np.ndarray:
        rows, columns = self.shape
        return self.placement.collect(table, columns)[..., :rows, :].reshape(*table.shape[:-2], -1)
