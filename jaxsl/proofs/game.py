"""`capture`: a feedback strategy for the pursuer, guaranteed against every evader.

It is `eventually` on the product of the players' grids, which is too large to have a `post` of its own.

Under "loses", an evader has lost once it leaves its set, and just as well once it has no way to stay in it for ever.
A proof counts the periods until it has really left, and a refutation needs an evader that can stay for ever. So both
hold whichever instant is taken for the loss.
"""

import functools
from collections.abc import Sequence

import numpy as np

from jaxsl.abstraction.grid import cells
from jaxsl.abstraction.grid.abstractions import GridAbstraction
from jaxsl.abstraction.grid.capture import Rule, Side, capture
from jaxsl.abstraction.grid.sweeps import in_slices
from jaxsl.abstraction.grid.tables import Job
from jaxsl.abstraction.grid.windows import Windows
from jaxsl.abstraction.interface import CERTAINLY, POSSIBLY, Solution, mode_of
from jaxsl.model.game import Game
from jaxsl.model.grid import Grid
from jaxsl.numerics.arrays import narrowest_int, to_host
from jaxsl.numerics.placement import Placement
from jaxsl.proofs import goals
from jaxsl.proofs.feedback import most_steps, promised_steps
from jaxsl.proofs.findings import Finding, assumptions, controller_of

_FORFEIT = "An evader that leaves its set, or cannot stay in it, has lost without being captured."


class Board:
    """Both players' tables, and the game's fixed point under either rule for a stuck evader."""

    def __init__(self, game: Game, grid: Grid, jobs: Sequence[Job], placement: Placement) -> None:
        """`grid` is over the joint state, and is split over the `placement`.

        `jobs` are the pursuer's and the evader's, on their parts of it. Each is on one device.
        """
        self.game, self.grid, self.placement, self.monitor = game, grid, placement, jobs[0].monitor
        self.rigorous = all(job.dynamics.rigorous for job in jobs)
        self.grids = [GridAbstraction(job, continuous=game.goal.continuous) for job in jobs]
        self.players = [own.built for own in self.grids]
        self.shape = tuple(job.grid.size for job in jobs)

    @functools.cached_property
    def lasting(self) -> np.ndarray:
        """Per cell of the evader, the code of its having a way to stay in its set for ever."""
        return goals.stay(self.grids[1]).codes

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
        found = in_slices(grow, first, self.game.goal.steps, backups, self.monitor)
        codes, steps, ranks = map(self._collected, (found.codes, found.steps, found.ranks))
        return Solution(codes, steps, ranks, int(found.sweeps))

    def _padded(self, table: np.ndarray) -> np.ndarray:
        """With zeros, to a multiple of the devices along the last axis. Those cells are unsafe, and no box has them."""
        table, more = to_host(table), -table.shape[-1] % len(self.placement.devices)
        return np.pad(table, [(0, 0)] * (table.ndim - 1) + [(0, more)]) if more else table

    def _collected(self, table: np.ndarray) -> np.ndarray:
        rows, columns = self.shape
        return self.placement.collect(table, columns)[..., :rows, :].reshape(*table.shape[:-2], -1)


def prove(board: Board) -> Finding:
    game, goal, stage, rigorous = board.game, board.game.goal, board.monitor.stage, board.rigorous
    assert all(own.job.plant is plant for own, plant in zip(board.grids, game.plants, strict=True))
    with stage("recursion"):
        blind = board.solved(goal.stuck_evader, sees_move=False)
        found = board.solved(goal.stuck_evader, sees_move=True) if goal.pursuer_sees_move else blind
    with stage("controller"):
        controller = controller_of(
            game,
            game.plants[0],
            board.grid,
            patterns=_strategy(blind, game.pursuer.system.modes),
            replies=_strategy(found, game.pursuer.system.modes) if goal.pursuer_sees_move else None,
            values=promised_steps(found.won, found.steps),
            blind_values=promised_steps(blind.won, blind.steps) if goal.pursuer_sees_move else None,
            evader_mode_names=game.evader.system.mode_names,
            rigorous=rigorous,
            assumptions=tuple(_assumptions(game, rigorous)),
        )
    details = {"sweeps": found.sweeps} | most_steps(found)
    impossible = (found.codes & POSSIBLY == 0) & rigorous
    return Finding(controller, impossible, details, tuple(own.coverage for own in board.players))


def _strategy(solution: Solution, modes: int) -> np.ndarray:
    return np.where(solution.won, mode_of(solution.ranks, modes).astype(narrowest_int(modes)), -1)


def _assumptions(game: Game, rigorous: bool) -> list[str]:
    goal, states = game.goal, game.domain.states
    pairs = ", ".join(f"{states[a]} - {states[b]}" for a, b in game.positions)
    sight = "sees the evader's mode before it picks its own" if goal.pursuer_sees_move else "sees only the states"
    own = (assumptions(plant, rigorous=rigorous, continuous=goal.continuous) for plant in game.plants)
    return [
        f"The evader may play anything that keeps it safe. The pursuer {sight}.",
        f"Capture means that ({pairs}) is at most {goal.radius:g} long at a sampling instant.",
        *[_FORFEIT] * (goal.stuck_evader == "loses"),
        *dict.fromkeys(sentence for sentences in own for sentence in sentences),
    ]
