"""What a pursuer's entries promise, and their proof.

At the value 0 the players are within the radius. At any other, for each mode of the evader, the pursuer's move is safe,
and each move of the evader that is safe ends the period at a lower value. Unless a stuck evader loses, the evader is
also safe, and has a safe move. The players move apart from each other, so each one's images are found once.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from flint import arb

from jaxsl.checker.claim import Claim, Finding, require
from jaxsl.checker.entries import throughout
from jaxsl.checker.flow import Plant, UnboundedError, follow
from jaxsl.checker.numbers import down, up
from jaxsl.checker.parts import Block, Grid, met
from jaxsl.checker.search import samples
from jaxsl.checker.sets import Answer, Box, agreed, bisected, decided, every, widened
from jaxsl.checker.tables import block_of
from jaxsl.checker.walls import landing, walled

_EFFORTS = 10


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
        """With more effort, the cell is cut into more boxes, and the period into more legs."""
        boxes = [widened(self.cell(cell).box, self.plant.sensor)]
        axes = [*self.plant.field(mode).curved] * 2 + list(range(len(boxes[0])))
        for cut in range(effort - 1):
            boxes = [half for box in boxes for half in bisected(box, axes[cut % len(axes)])]
        located = self.cell(cell).located if effort else None
        safe, cells = zip(
            *(self.moved(self.plant, box, mode, 2 << min(effort, 5), located) for box in boxes), strict=True
        )
        return Image(agreed(safe), np.unique(np.concatenate(cells)))

    def moved(self, plant: Plant, box: Box, mode: int, legs: int, located: Box | None = None) -> Image:
        self.claim.tick()
        try:
            period = list(walled(next(follow(plant, box, [mode], legs)), plant.safe.bounds))
        except UnboundedError:
            anywhere = Image(None, self.grid.numbers.ravel())
            return self.moved(plant, box, mode, 4 * legs, located) if legs < 4096 else anywhere
        answers = (fact.answer for fact in throughout(self.claim, plant.is_safe, period, ""))
        if (safe := every([plant.is_safe(box), *answers])) is False:
            return Image(False, np.zeros(0, int))
        cells = met(self.grid, plant.space, 0, landing(period, period[-1].end, located))[0].tolist()
        return Image(safe, np.array([cell for cell in cells if safe or self.safe(cell) is not False], int))


class Chase:
    """Tables have a row for each of the pursuer's cells, and a column for each of the evader's."""

    def __init__(self, claim: Claim) -> None:
        rules = claim.statement["game"]
        self.claim, self.radius, self.positions = claim, rules["radius"], rules["positions"]
        self.escapes = rules["stuck_evader"] != "loses"
        require(isinstance(claim.parts, Grid) and claim.memories == 1, "a game has tiles, or a memory")
        require(not any(any(plant["measurement"]) for plant in claim.statement["plants"]), "a game has a sensor")
        self.pursuer, self.evader = Player(claim, 0), Player(claim, 1)
        shape, count = (self.pursuer.size, self.evader.size), len(self.evader.plant.modes)
        strategies = [(claim.patterns if claim.replies is None else claim.replies, claim.ranks)]
        if claim.replies is not None and "blind_values" in claim.arrays:
            blind = np.where(claim.patterns[0] >= 0, claim.arrays["blind_values"], np.inf)
            most = np.inf if claim.steps is None else claim.steps
            require(
                np.all(((blind >= 0) & (blind <= most) & (blind < np.inf)) == (claim.patterns[0] >= 0)), "bad values"
            )
            strategies.append((claim.patterns, blind))
        self.strategies = [
            (np.broadcast_to(modes.reshape(-1, *shape), (count, *shape)), ranks.reshape(shape))
            for modes, ranks in strategies
        ]
        self.efforts = np.full((count, shape[1]), -1)
        """Per mode and cell of the evader: that of its image so far."""
        self.legal, self.ends = np.zeros((count, shape[1]), bool), np.full((count, shape[1], 1), -1, np.int32)
        """Whether the move is certainly safe, and the cells of its image, filled up with −1."""
        self.near = functools.cache(self._near)

    def _sharpen(self, wanted: np.ndarray, effort: int) -> None:
        for mode, cell in np.argwhere(wanted & (self.efforts < effort)).tolist():
            safe, cells = self.evader.image(cell, mode, effort)
            if (more := len(cells) - self.ends.shape[2]) > 0:
                self.ends = np.pad(self.ends, ((0, 0), (0, 0), (0, more)), constant_values=-1)
            self.ends[mode, cell] = np.pad(cells, (0, self.ends.shape[2] - len(cells)), constant_values=-1)
            self.legal[mode, cell], self.efforts[mode, cell] = safe is True, effort

    def _near(self, *pairs: tuple[tuple[float, float], tuple[float, float]]) -> Answer:
        least = sum(arb(max(down(arb(a) - d), down(arb(c) - b), 0.0)) ** 2 for (a, b), (c, d) in pairs)
        most = sum(arb(max(up(arb(b) - c), up(arb(d) - a))) ** 2 for (a, b), (c, d) in pairs)
        return decided(most <= arb(self.radius) ** 2, least > arb(self.radius) ** 2)

    def _captured(self, box: Box) -> Answer:
        return self.near(*((box[a], box[b]) for a, b in self.positions))

    def _begins(self, cell: int, other: int, rank: float) -> Answer:
        """What an entry promises before any move."""
        safe = self.pursuer.safe(cell) and (not self.escapes or self.evader.safe(other))
        return safe and (rank > 0 or self._captured([*self.pursuer.cell(cell).box, *self.evader.cell(other).box]))

    def check(self, cell: int) -> None:
        """Prove each entry with the pursuer in this cell, or raise a `Finding`."""
        for modes, ranks in self.strategies:
            row = ranks[cell]
            wrong = [
                other for other in np.flatnonzero(row < np.inf).tolist() if not self._begins(cell, other, row[other])
            ]
            for other in wrong[:15] + wrong[-1:]:
                self._fail(cell, other, 0, modes, ranks, "is unsafe, or is no capture" if other == wrong[-1] else None)
            open_moves = np.broadcast_to((row > 0) & (row < np.inf), self.legal.shape).copy()
            for effort in range(_EFFORTS + 1):
                if not open_moves.any():
                    break
                if effort == _EFFORTS or effort == 5:
                    mode, other = np.argwhere(open_moves)[0].tolist()
                    self._fail(cell, other, mode, modes, ranks, "loses a move" if effort == _EFFORTS else None)
                self._sharpen(open_moves, effort)
                for mode in np.unique(modes[:, cell][open_moves]).tolist():
                    safe, cells = self.pursuer.image(cell, mode, effort)
                    moves, others = np.nonzero(open_moves & (modes[:, cell] == mode))
                    if safe:
                        worst = np.append(ranks[cells].max(0), -np.inf)[self.ends[moves, others]].max(1)
                        open_moves[moves, others] = ~(np.ceil(worst) + 1 <= np.minimum(row[others], 2**52))
                open_moves |= (row > 0) & (row < np.inf) & self.escapes & ~self.legal.any(0)

    def _fail(self, cell: int, other: int, mode: int, modes: np.ndarray, ranks: np.ndarray, doubt: str | None) -> None:
        """Look for a joint state from which the entry's promise is broken, with the evader in that mode."""
        block = block_of(self.claim, cell * self.evader.size + other)
        ours, theirs = (
            list(samples(player.plant, player.cell(own), [player.cell(own).box], 16))
            for player, own in ((self.pursuer, cell), (self.evader, other))
        )
        for state, failure in self._failures(
            ours, theirs, int(modes[mode, cell, other]), mode, ranks, ranks[cell, other]
        ):
            raise Finding("rejected", f"A state of the entry {failure}.", block, state)
        if doubt:
            raise Finding("inconclusive", f"Precision ran out: a state of the entry possibly {doubt}.", block)

    def _failures(
        self, ours: list, theirs: list, reply: int, mode: int, ranks: np.ndarray, rank: float
    ) -> Iterator[tuple[Box, str]]:
        for _, other in theirs if self.escapes and rank > 0 else ():
            plant = self.evader.plant
            if ours and all(self.evader.moved(plant, other, own, 32).safe is False for own in range(len(plant.modes))):
                yield [*ours[0][1], *other], "leaves the evader no safe move, which counts as an escape"
        escapes = [self.evader.moved(plant, state, mode, 32) for plant, state in theirs]
        for plant, state in ours:
            chase = self.pursuer.moved(plant, state, reply, 32)
            for (_, other), escape in zip(theirs, escapes, strict=True):
                if plant.is_safe(state) is False or self.escapes and self.evader.plant.is_safe(other) is False:
                    yield [*state, *other], "is not safe"
                elif rank == 0 and self._captured([*state, *other]) is False:
                    yield [*state, *other], "is no capture"
                elif rank > 0 and chase.safe is False:
                    yield [*state, *other], f"takes the pursuer out of the safe states in mode {reply}"
                elif (
                    rank > 0 and escape.safe and ranks[np.ix_(chase.cells, escape.cells)].min(initial=np.inf) > rank - 1
                ):
                    yield [*state, *other], f"ends at no lower value if the evader plays mode {mode}"
