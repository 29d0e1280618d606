"""Cuts the tiles on which a formula is undecided, the largest first."""

import numpy as np

from jaxsl.design.survey import Survey
from jaxsl.design.tiles import cuts
from jaxsl.proofs.tile_feedback import FormulaProof

_FIRST_TILES = 64


class FormulaSearch:
    def __init__(self, proof: FormulaProof, survey: Survey) -> None:
        self.proof, self.tree = proof, proof.tree
        self.strides, self.frontier = cuts.strides(survey), 1.0
        cuts.evenly(self.tree, cuts.at_faces(self.tree, self.tree.roots, proof.moves.setting), _FIRST_TILES)

    @property
    def won(self) -> np.ndarray:
        return self.proof.won

    @property
    def impossible(self) -> np.ndarray:
        return self.proof.impossible

    @property
    def later(self) -> np.ndarray:
        return np.zeros(len(self.tree), bool)

    @property
    def memory(self) -> int:
        return len(self.proof.moves.images.safe) * 60 * 3 ** min(len(self.tree.low), 5)

    def solve(self) -> None:
        self.proof.solve()

    def rule_out(self, *, last: bool = False) -> None:
        """Does nothing, since `solve` finds the impossible tiles too."""

    def refine(self) -> bool:
        tiles = np.flatnonzero(self.proof.undecided)
        tiles = tiles[cuts.can_halve(self.tree, tiles).any(0)]
        volumes = self.tree.volumes(tiles)
        self.frontier = float(volumes.sum()) / len(self.tree.roots)
        if tiles.size:
            tiles = tiles[volumes >= cuts.least_to_cut(volumes)]
            lo, hi = self.tree.boxes(tiles)
            cuts.halve(self.tree, tiles, (hi - lo) / self.strides[:, None])
        return bool(tiles.size)
