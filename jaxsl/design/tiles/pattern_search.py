"""Finds a pattern for each tile that the claim needs, and cuts those that have none."""

import numpy as np

from jaxsl.abstraction.tiles.tree import extended
from jaxsl.design.tiles import cuts
from jaxsl.design.tiles.beam import BeamSearch
from jaxsl.proofs import verdict
from jaxsl.proofs.tile_patterns import PatternProof
from jaxsl.proofs.tile_refutation import Refutation

_WIDTHS = (16, 256)
_ROUND = 1 << 22
"""About how many successors a round looks at."""
_WORST_FIRST = 8
"""The tiles that do worst go first whatever their size, since a witness is most likely among them."""
_BRANCHES = 4096
"""Up to this many patterns are each followed, to refute a tile."""


class PatternSearch:
    def __init__(self, proof: PatternProof, beam: BeamSearch, refutation: Refutation) -> None:
        self.proof, self.beam, self.refutation = proof, beam, refutation
        self.tree, self.setting = proof.tree, proof.propagator.setting
        self.tried = np.zeros(0, bool)
        self.pause = self.fruitless = 0
        self.waiting = self.failed = np.zeros(0, np.int32)
        self.center_miss = np.zeros(0)
        """Per node, that of its best pattern, or else its parent's."""
        self.blame = np.zeros((len(self.tree.low), 0))

    @property
    def won(self) -> np.ndarray:
        return self.proof.won

    @property
    def impossible(self) -> np.ndarray:
        return self.refutation.impossible

    @property
    def later(self) -> np.ndarray:
        return self.proof.later

    @property
    def frontier(self) -> float:
        """The share of the tiles that are still being worked on."""
        return float(self.tree.volumes(np.concatenate([self.waiting, self.failed])).sum())

    @property
    def memory(self) -> int:
        """About how many bytes it holds at its peak."""
        return len(self.tree) * (len(self.tree.low) + 1) * (100 + 24 * self.beam.steps)

    def solve(self) -> None:
        """Try the largest tiles that wait."""
        tree = self.tree
        if len(self.tried) == 0:
            self.refutation.of_unsafe(cuts.at_faces(tree, tree.roots, self.setting))
        self._queue()
        if not self.waiting.size:
            return
        cost = self.beam.branching * self.beam.steps
        width = int(np.clip(_ROUND // (cost * len(self.waiting)), *_WIDTHS))
        count = max(_ROUND // (cost * min(width, self.beam.branching ** min(self.beam.steps - 1, 8))), 1)
        worst_first = np.argsort(-self.center_miss[self.waiting], kind="stable")[: min(_WORST_FIRST, count // 2)]
        chosen = np.union1d(np.argsort(-tree.volumes(self.waiting), kind="stable")[: min(count, 8192)], worst_first)
        tiles, self.waiting = self.waiting[chosen], np.delete(self.waiting, chosen)
        self.tried[tiles] = True
        guesses = self.beam.search(self.setting.blurred(tree.boxes(tiles)), tree.memory[tiles], width)
        for rank in range(guesses.miss.shape[1]):
            trying = (guesses.miss[:, rank] == 0) & ~self.won[tiles]
            if trying.any():
                self.proof.attempt(tiles[trying], guesses.patterns[:, trying, rank])
        self.center_miss[tiles] = guesses.center_miss.min(1)
        lost = ~self.won[tiles]
        self.failed, self.blame = tiles[lost], guesses.blame[:, lost, 0]

    def rule_out(self, *, last: bool = False) -> None:
        """Try to refute the tiles whose very centres found no pattern."""
        tiles = self.failed[self.center_miss[self.failed] > 0]
        self.pause -= 1
        if not tiles.size or self.pause > 0 and not last:
            return
        self.refutation.of_patterns(tiles)
        if float(self.beam.branching) ** min(self.beam.steps, 64) <= _BRANCHES:
            rest = tiles[~self.refutation.impossible[tiles]]
            worst = rest[np.argsort(-self.center_miss[rest])[: 4 * _BRANCHES // self.beam.branching**self.beam.steps]]
            self.refutation.of_each_pattern(worst, self.proof.rules)
        # After fruitless tries it rests for some rounds.
        self.fruitless = 0 if self.refutation.impossible[tiles].any() else self.fruitless + 1
        self.pause = min(self.fruitless, 4)

    def refine(self) -> bool:
        tree = self.tree
        open_tiles = ~self.refutation.impossible[self.failed] & cuts.can_halve(tree, self.failed).any(0)
        tiles, blame = self.failed[open_tiles], self.blame[:, open_tiles]
        lo, hi = tree.boxes(tiles)
        share = np.nan_to_num(blame / blame.sum(0))
        halves = cuts.halve(tree, tiles, (share + 0.1) * ((hi - lo) / self.beam.scale[:, None]) ** 0.5)
        self.failed, self.blame = tiles[:0], blame[:, :0]
        self.refutation.of_unsafe(halves)
        self._queue()
        self.center_miss[halves] = np.repeat(self.center_miss[tiles], 2)
        return bool(self.waiting.size)

    def _queue(self) -> None:
        """The tiles that the claim needs wait for their turn."""
        problem, tree = self.setting.problem, self.tree
        self.center_miss, self.tried = (
            extended(self.center_miss, len(tree), 0.0),
            extended(self.tried, len(tree), False),
        )
        wanted = self.proof.later if problem.served_sets else tree.leaves
        if problem.served_sets:
            tiling, nodes = tree.tiling()
            wanted[nodes] |= verdict.needed(problem, verdict.parts_of(tiling))
        self.waiting = np.flatnonzero(wanted & ~self.tried & ~self.refutation.impossible).astype(np.int32)
