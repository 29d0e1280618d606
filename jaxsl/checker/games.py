"""What a pursuer's entries promise, and their proof.

At the value 0 the players are within the radius. At any other, for each mode of the evader, the pursuer's move is safe,
and each move of the evader that is safe ends the period at a lower value. Unless a stuck evader loses, the evader is
also safe, and has a safe move. The players move apart from each other, so each one's images are found once.
"""

import functools
from typing import NamedTuple

import numpy as np
from flint import arb

from jaxsl.checker.claim import Claim, Finding, require
from jaxsl.checker.entries import throughout
from jaxsl.checker.flow import Plant, UnboundedError, follow
from jaxsl.checker.numbers import Span, down, up
from jaxsl.checker.parts import Block, Grid, met
from jaxsl.checker.sets import Answer, Box, agreed, bisected, decided, every, widened
from jaxsl.checker.tables import block_of
from jaxsl.checker.walls import landing, walled
from jaxsl.checker.witnesses import samples_of

_EFFORTS, _WITNESS_SUBSTEPS = 10, 32


class Image(NamedTuple):
    safe: Answer
    cells: np.ndarray
    """Those in which a safe path may end."""


class Player:
    def __init__(self, claim: Claim, index: int) -> None:
        assert isinstance(claim.parts, Grid)
        self.claim, self.plant, self.grid = claim, claim.plants[index], Grid(claim.parts.edges[claim.axes[index]], 1)
        self.size = self.grid.numbers.size
        self.cell, self.safe = functools.cache(self._cell), functools.cache(self._safe)

    def _cell(self, cell: int) -> Block:
        return self.grid.block(0, np.full((1,) * len(self.grid.edges), cell))

    def _safe(self, cell: int) -> Answer:
        return self.plant.is_safe(widened(self.cell(cell).box, self.plant.sensor))

    def image(self, cell: int, mode: int, effort: int) -> Image:
        """With more effort, the cell is cut into more boxes, and the period into more time steps."""
        boxes = [widened(self.cell(cell).box, self.plant.sensor)]
        axes = [*self.plant.field(mode).curved] * 2 + list(range(len(boxes[0])))
        for cut in range(effort - 1):
            boxes = [half for box in boxes for half in bisected(box, axes[cut % len(axes)])]
        located = self.cell(cell).located if effort else None
        images = [self.moved(self.plant, box, mode, 2 ** min(effort + 1, 6), located) for box in boxes]
        safe, cells = zip(*images, strict=True)
        return Image(agreed(safe), np.unique(np.concatenate(cells)))

    def moved(self, plant: Plant, box: Box, mode: int, substeps: int, located: Box | None = None) -> Image:
        self.claim.tick()
        try:
            period = list(walled(next(follow(plant, box, [mode], substeps)), plant.safe.bounds))
        except UnboundedError:
            anywhere = Image(None, self.grid.numbers.ravel())
            return self.moved(plant, box, mode, 4 * substeps, located) if substeps < 4096 else anywhere
        answers = (fact.answer for fact in throughout(self.claim, plant.is_safe, period, ""))
        if (safe := every([plant.is_safe(box), *answers])) is False:
            return Image(False, np.zeros(0, int))
        cells = met(self.grid, plant.space, 0, landing(period, period[-1].end, located))[0].tolist()
        return Image(safe, np.array([cell for cell in cells if safe or self.safe(cell) is not False], int))


class Strategy(NamedTuple):
    modes: np.ndarray
    """By the evader's mode, the pursuer's cell and the evader's cell."""
    ranks: np.ndarray
    """By those cells. They are infinite where it serves nothing."""


class Chase:
    def __init__(self, claim: Claim) -> None:
        rules = claim.statement["game"]
        self.claim, self.radius, self.positions = claim, rules["radius"], rules["positions"]
        self.escapes = rules["stuck_evader"] != "loses"
        require(isinstance(claim.parts, Grid) and claim.memories == 1, "a game has tiles, or a memory")
        require(not any(any(plant["measurement"]) for plant in claim.statement["plants"]), "a game has a sensor")
        self.pursuer, self.evader = Player(claim, 0), Player(claim, 1)
        shape = (len(self.evader.plant.modes), self.pursuer.size, self.evader.size)
        tables = [(claim.patterns if claim.replies is None else claim.replies, claim.ranks)]
        if claim.replies is not None and "blind_values" in claim.arrays:
            served, blind = claim.patterns[0] >= 0, claim.arrays["blind_values"]
            require(np.all((blind[served] >= 0) & (blind[served] <= (claim.steps or 2**52))), "a blind value is wrong")
            tables.append((claim.patterns, np.where(served, blind, np.inf)))
        self.strategies = [
            Strategy(np.broadcast_to(modes.reshape(-1, *shape[1:]), shape), ranks.reshape(shape[1:]))
            for modes, ranks in tables
        ]
        # By the evader's mode and cell: the effort spent on its image, whether the move is certainly safe, and the
        # cells of the image. Those are filled up with a number past the last cell.
        self.efforts, self.legal = np.full(shape[::2], -1), np.zeros(shape[::2], bool)
        self.ends = np.full((*shape[::2], 1), self.evader.size, np.int32)
        self.near = functools.cache(self._near)

    def _sharpen(self, wanted: np.ndarray, effort: int) -> None:
        for mode, cell in np.argwhere(wanted & (self.efforts < effort)).tolist():
            safe, cells = self.evader.image(cell, mode, effort)
            if (more := len(cells) - self.ends.shape[2]) > 0:
                self.ends = np.pad(self.ends, ((0, 0), (0, 0), (0, more)), constant_values=self.evader.size)
            self.ends[mode, cell] = self.evader.size
            self.ends[mode, cell, : len(cells)] = cells
            self.legal[mode, cell], self.efforts[mode, cell] = safe is True, effort

    def _near(self, *pairs: tuple[Span, Span]) -> Answer:
        least = sum(arb(max(down(arb(a) - d), down(arb(c) - b), 0.0)) ** 2 for (a, b), (c, d) in pairs)
        most = sum(arb(max(up(arb(b) - c), up(arb(d) - a))) ** 2 for (a, b), (c, d) in pairs)
        return decided(most <= arb(self.radius) ** 2, least > arb(self.radius) ** 2)

    def captured(self, box: Box) -> Answer:
        return self.near(*((box[a], box[b]) for a, b in self.positions))

    def block(self, cell: int, other: int) -> Block:
        return block_of(self.claim, cell * self.evader.size + other)

    def check(self, cell: int) -> None:
        """Prove each entry with the pursuer in this cell, or raise a `Finding`."""
        for strategy in self.strategies:
            row = strategy.ranks[cell]
            doubts = [
                (0, other) for other in np.flatnonzero(row < np.inf).tolist() if not self._begins(cell, other, row)
            ]
            open_moves = np.tile((row > 0) & (row < np.inf), (len(self.legal), 1))
            for mode, other in doubts[:8]:
                _refute(self, strategy, cell, other, mode)
            for effort in range(_EFFORTS):
                if open_moves.any():
                    self._close(strategy, cell, open_moves, effort)
                for mode, other in np.argwhere(open_moves)[:2].tolist() if effort in (4, _EFFORTS - 1) else ():
                    _refute(self, strategy, cell, other, mode)
            for _, other in doubts + np.argwhere(open_moves).tolist():
                reason = "Precision ran out: a state of the entry is possibly unsafe, or no capture, or loses a move."
                raise Finding("inconclusive", reason, self.block(cell, other))

    def _begins(self, cell: int, other: int, row: np.ndarray) -> Answer:
        """What an entry promises before any move."""
        safe = self.pursuer.safe(cell) and (not self.escapes or self.evader.safe(other))
        return safe and (row[other] > 0 or self.captured([*self.pursuer.cell(cell).box, *self.evader.cell(other).box]))

    def _close(self, strategy: Strategy, cell: int, open_moves: np.ndarray, effort: int) -> None:
        """Clear the marks, by the evader's mode and cell, of the moves whose promise can be proved with this effort."""
        self._sharpen(open_moves, effort)
        replies, can_move = strategy.modes[:, cell], self.legal.any(0) | (not self.escapes)
        for mode in np.unique(replies[open_moves]).tolist():
            safe, cells = self.pursuer.image(cell, mode, effort)
            if safe:
                moves, others = np.nonzero(open_moves & (replies == mode) & can_move)
                worst = np.append(strategy.ranks[cells].max(0), -np.inf)[self.ends[moves, others]].max(1)
                # Whole numbers below 2⁵² add up exactly.
                open_moves[moves, others] = ~(np.ceil(worst) + 1 <= np.minimum(strategy.ranks[cell, others], 2**52))


def _refute(chase: Chase, strategy: Strategy, cell: int, other: int, mode: int) -> None:
    """Raise a `Finding` if sampled states of those cells break the promise, with the evader in that mode."""
    pursuer, evader, rank = chase.pursuer, chase.evader, strategy.ranks[cell, other]
    ours, theirs = (
        list(samples_of(player.plant, player.cell(index), [player.cell(index).box], 16))
        for player, index in ((pursuer, cell), (evader, other))
    )
    reply, modes = int(strategy.modes[mode, cell, other]), range(len(evader.plant.modes))
    chases = [pursuer.moved(plant, state, reply, _WITNESS_SUBSTEPS) for plant, state in ours]
    for plant, state in theirs:
        escape = evader.moved(plant, state, mode, _WITNESS_SUBSTEPS)
        stuck = all(evader.moved(evader.plant, state, option, _WITNESS_SUBSTEPS).safe is False for option in modes)
        for (_, start), move in zip(ours, chases, strict=True):
            lowest = strategy.ranks[np.ix_(move.cells, escape.cells)].min(initial=np.inf)
            failures = {
                "is not safe": pursuer.plant.is_safe(start) is False or chase.escapes and plant.is_safe(state) is False,
                "is no capture": rank == 0 and chase.captured([*start, *state]) is False,
                f"takes the pursuer out of the safe states in mode {reply}": rank > 0 and move.safe is False,
                "leaves the evader no safe move, which counts as an escape": rank > 0 and chase.escapes and stuck,
                f"ends at no lower value if the evader plays mode {mode}": rank > 0
                and escape.safe
                and lowest > rank - 1,
            }
            for failure in filter(failures.get, failures):
                raise Finding(
                    "rejected", f"A state of the entry {failure}.", chase.block(cell, other), [*start, *state]
                )
