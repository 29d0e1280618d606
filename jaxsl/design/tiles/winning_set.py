"""The search's own record of the tiles that it has won. It guides the search, and no proof reads it.

Each move that wins a tile is handed to `ChosenMoves`, on which `jaxsl.proofs.goals` decides what is proved.
"""

import numpy as np

from jaxsl.abstraction.tiles.abstractions import ChosenMoves, Images, Moves
from jaxsl.abstraction.tiles.overlaps import Overlaps
from jaxsl.abstraction.tiles.tree import columns, extended


class WinningSet:
    """The arrays have an entry per node."""

    def __init__(self, moves: ChosenMoves) -> None:
        self.moves, self.propagator, self.rules, self.tree = moves, moves.propagator, moves.rules, moves.tree
        self.goal, self.memory_after, self._values = moves.setting.problem.goal, moves.memory_after, np.zeros(0)

    @property
    def values(self) -> np.ndarray:
        """The periods to the target. They are infinite for a tile that is not won, and for a node that is no tile."""
        self._values = extended(self._values, len(self.tree), np.inf)
        return self._values

    @property
    def won(self) -> np.ndarray:
        return np.isfinite(self.values) & self.tree.leaves

    def in_target(self, tiles: np.ndarray) -> np.ndarray:
        """Whether all the states that a tile serves are safe and in the target."""
        setting = self.propagator.setting
        served = setting.blurred(self.tree.boxes(tiles))
        return setting.safe(served) & setting.in_target(served)

    def arrive(self, tiles: np.ndarray) -> None:
        """Wins those of the tiles in which the goal is met at once."""
        if not self.goal.remains:
            self.values[tiles[self.in_target(tiles)]] = 0

    def attempt(self, moves: Moves) -> Images:
        """Wins each tile with a move that ends in won tiles, by the one that promises the fewest periods."""
        images = self.moves.enclose(moves)
        safe = np.flatnonzero(images.safe)
        values = self.tree.largest(columns(images.box, safe), images.memory[safe], self.values)
        values = values + moves.holds[safe] * self.goal.arrives
        order = np.lexsort((values, moves.tiles[safe]))
        best = order[np.unique(moves.tiles[safe][order], return_index=True)[1]]
        best = best[values[best] <= (self.goal.steps or np.finfo(float).max)]
        self._win(moves, safe[best], values[best])
        return images

    def keep(self, moves: Moves) -> None:
        """Wins the largest set of these tiles whose moves, one each, stay in the target and end in tiles that do."""
        images = self.moves.enclose(moves)
        kept = np.flatnonzero(images.kept & self.tree.leaves[moves.tiles] & ~self.won[moves.tiles])
        tiles = moves.tiles[kept]
        overlaps = Overlaps.of(self.tree, tiles, columns(images.box, kept), images.memory[kept], self.values == 0)
        candidates = overlaps.counts > 0
        stays = kept[~overlaps.all_images_meet(~candidates & (self.values > 0), candidates, False)[tiles]]
        self._win(moves, stays, np.zeros(len(stays)))

    def _win(self, moves: Moves, places: np.ndarray, values: np.ndarray) -> None:
        new = np.isinf(self.values[moves.tiles[places]]) & self.tree.leaves[moves.tiles[places]]
        if new.any():
            self.values[moves.tiles[places[new]]] = values[new]
            uniform = self.tree.upward(self.values, np.maximum) == self.tree.upward(self.values, np.minimum)
            self.moves.choose(places[new], uniform)
