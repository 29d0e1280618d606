"""`stay`, `eventually` and `settle` on tiles. A move is one mode, held for some periods.

Whatever moves are proposed, a tile is won only in one of three ways:

- `arrive`: all of it is in the target of `eventually`. Its value is 0.
- `keep`: it is one of a set of tiles whose moves stay in the target and end within that set. Its value is 0.
- `attempt`: its move is safe, and ends within tiles that were won before. Its value is theirs plus the hold.
"""

from typing import NamedTuple

import numpy as np

from jaxsl.abstraction.tiles.flowpipe import Propagator
from jaxsl.abstraction.tiles.overlaps import Overlaps
from jaxsl.abstraction.tiles.tree import Tree, columns, extended
from jaxsl.model.automata.switching_automaton import SwitchingAutomaton
from jaxsl.numerics.arithmetic import Interval

_AT_ONCE = 1 << 14


class Moves(NamedTuple):
    tiles: np.ndarray
    modes: np.ndarray
    holds: np.ndarray

    def take(self, chosen: np.ndarray) -> "Moves":
        return Moves(*(part[chosen] for part in self))


class Images(NamedTuple):
    """What some moves do."""

    box: Interval
    """Holds the next measured state."""
    memory: np.ndarray
    """The tree in which it is looked up."""
    safe: np.ndarray
    """The move meets the switching rules, is safe throughout, and ends where there are tiles."""
    kept: np.ndarray
    """It is also in the target throughout."""


class FeedbackProof:
    """The arrays have an entry per node."""

    def __init__(self, propagator: Propagator, rules: SwitchingAutomaton, tree: Tree) -> None:
        self.propagator, self.rules, self.tree = propagator, rules, tree
        self.goal = propagator.setting.problem.goal
        self._values = np.zeros(0)
        self.chosen = np.zeros((3, 0), np.int32)
        """The mode, the hold and the next memory of each won tile."""
        self.shielded: list[tuple[np.ndarray, np.ndarray]] = []
        """Some won tiles, and which modes are safe on each."""
        modes = np.arange(rules.system.modes)
        self.memory_after = rules.remember(rules.of_holds(np.zeros_like(modes), modes, np.ones_like(modes))[1])
        tree.plant(len(rules.memories))

    @property
    def values(self) -> np.ndarray:
        """The periods promised. They are infinite for a tile that is not won, and for a node that is no tile."""
        self._values = extended(self._values, len(self.tree), np.inf)
        self.chosen = extended(self.chosen, len(self.tree), -1)
        return self._values

    @property
    def won(self) -> np.ndarray:
        return np.isfinite(self.values) & self.tree.leaves

    def at_home(self, tiles: np.ndarray) -> np.ndarray:
        """Whether all the states that a tile serves are safe and in the target."""
        setting = self.propagator.setting
        served = setting.blurred(self.tree.boxes(tiles))
        return setting.safe(served) & setting.in_target(served)

    def images(self, moves: Moves) -> Images:
        setting, tree = self.propagator.setting, self.tree
        legal = self.rules.of_holds(tree.memory[moves.tiles], moves.modes, moves.holds)[0] & (moves.modes >= 0)
        flowpipes = self.propagator.held(setting.blurred(tree.boxes(moves.tiles)), moves.modes, moves.holds)
        box = setting.blurred(flowpipes.box)
        safe = legal & flowpipes.safe & tree.holds(box)
        return Images(box, self.memory_after[moves.modes], safe, safe & flowpipes.kept)

    def arrive(self, tiles: np.ndarray) -> None:
        if self.goal.kind == "eventually":
            tiles = tiles[self.at_home(tiles)]
            nothing = np.zeros_like(tiles)
            self._win(Moves(tiles, nothing, nothing + 1), nothing, np.zeros(len(tiles)))

    def attempt(self, moves: Moves) -> Images:
        """Of the moves that win a tile, it takes the one that promises the fewest periods."""
        images = self.images(moves)
        safe = np.flatnonzero(images.safe)
        values = self.tree.largest(columns(images.box, safe), images.memory[safe], self.values)
        values = values if self.goal.kind == "stay" else values + moves.holds[safe]
        order = np.lexsort((values, moves.tiles[safe]))
        best = order[np.unique(moves.tiles[safe][order], return_index=True)[1]]
        best = best[values[best] <= (self.goal.steps or np.finfo(float).max)]
        self._win(moves.take(safe[best]), images.memory[safe[best]], values[best])
        return images

    def keep(self, moves: Moves) -> None:
        """Win the largest set of these tiles whose moves, one each, end within it or within tiles kept before."""
        if self.goal.kind == "eventually" or len(np.unique(moves.tiles)) < len(moves.tiles):
            raise AssertionError("Only `stay` and `settle` keep tiles, with one move each.")
        images = self.images(moves)
        kept = np.flatnonzero(images.kept & self.tree.leaves[moves.tiles] & ~self.won[moves.tiles])
        moves, memory = moves.take(kept), images.memory[kept]
        overlaps = Overlaps(self.tree, moves.tiles, columns(images.box, kept), memory, self.values == 0)
        candidates = overlaps.counts > 0
        lost = overlaps.spread(~candidates & (self.values > 0), candidates, np.zeros(len(kept), bool))
        stays = ~lost[moves.tiles]
        self._win(moves.take(stays), memory[stays], np.zeros(np.count_nonzero(stays)))

    def shield(self, tiles: np.ndarray) -> None:
        """For `stay`: note the safe modes of those of these tiles that are won. They stay safe as more tiles are."""
        tiles = np.sort(tiles[self.won[tiles]])
        parts = np.array_split(tiles, 1 + len(tiles) * self.rules.system.modes // _AT_ONCE)
        self.shielded = [(part, self._safe_modes(part)) for part in parts if part.size]

    def _safe_modes(self, tiles: np.ndarray) -> np.ndarray:
        """Which modes, applied for one period, keep each of these won tiles' states in won tiles."""
        modes, owners = np.divmod(np.arange(self.rules.system.modes * len(tiles)), len(tiles))
        images = self.images(Moves(tiles[owners], modes, np.ones_like(modes)))
        safe = images.safe.copy()
        safe[safe] = np.isfinite(self.tree.largest(columns(images.box, safe), images.memory[safe], self.values))
        return safe.reshape(-1, len(tiles))

    def _win(self, moves: Moves, memory: np.ndarray, values: np.ndarray) -> None:
        new = np.isinf(self.values[moves.tiles]) & self.tree.leaves[moves.tiles]
        self.tree.sealed[moves.tiles[new]] = True
        self._values[moves.tiles[new]] = values[new]
        self.chosen[:, moves.tiles[new]] = moves.modes[new], moves.holds[new], memory[new]
