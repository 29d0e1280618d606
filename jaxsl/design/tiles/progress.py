"""Runs a search on tiles until the claim is decided or more tiles no longer pay."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from jaxsl.abstraction.tiles.tree import Tree
from jaxsl.model.problem import Problem
from jaxsl.proofs import verdict
from jaxsl.proofs.tile_refutation import Trial

_MOST_TILES = 4096
_MOST_PATHS = 1 << 15
_HOLDS = (1, 2, 4, 8, 16, 32, 64, 128, 256)
_ENOUGH = 0.005
"""An undecided share that is not worth more work."""


class Search(Protocol):
    tree: Tree

    @property
    def won(self) -> np.ndarray: ...
    @property
    def impossible(self) -> np.ndarray: ...
    @property
    def later(self) -> np.ndarray: ...
    @property
    def frontier(self) -> float: ...
    @property
    def memory(self) -> int: ...
    def solve(self) -> Iterator[None] | None: ...
    def rule_out(self, *, last: bool = False) -> None: ...
    def refine(self) -> bool: ...


def rounds(search: Search, problem: Problem) -> Iterator[tuple[int, float] | None]:
    """After each round, the number of tiles and the share that is decided. None is a pause within a round."""
    gains = _Gains()
    while True:
        yield from search.solve() or ()
        tiling, nodes = search.tree.tiling()
        parts, won = verdict.parts_of(tiling), search.won[nodes]
        if problem.served_sets and not verdict.uncovered(problem, parts, won, search.later[nodes]):
            return
        for last in (False, True):
            search.rule_out(last=last)
            impossible = search.impossible[nodes]
            proved, lost = tiling.share(won), tiling.share(impossible)
            if pays := bool(problem.served_sets) or gains.pay(tiling.size, proved, lost, search.frontier):
                break
        if not pays or verdict.witness(problem, parts, impossible) is not None:
            return
        yield tiling.size, proved + lost
        if not search.refine():
            search.rule_out(last=True)
            return


def is_decided(search: Search, problem: Problem, impossible: np.ndarray | None = None) -> bool:
    """With those `impossible` nodes in place of the search's own, if they are given."""
    tiling, nodes = search.tree.tiling()
    parts, lost = verdict.parts_of(tiling), search.impossible if impossible is None else impossible
    missing = verdict.uncovered(problem, parts, search.won[nodes], search.later[nodes])
    return not missing or verdict.witness(problem, parts, lost[nodes]) is not None


class _Gains:
    """With no start set to aim for, work goes on until the tiles have multiplied since the last real gain."""

    def __init__(self) -> None:
        self.tiles, self.proved, self.lost = 0, 0.0, 0.0

    def pay(self, tiles: int, proved: float, lost: float, frontier: float) -> bool:
        undecided = 1 - proved - lost
        if proved - self.proved > min(0.005, proved / 20) or lost - self.lost > 0.2:
            self.tiles, self.proved, self.lost = tiles, proved, lost
        if undecided < min(_ENOUGH, proved / 50):
            return False
        # A thick frontier means that the winning set is still taking shape, as around a small target. And where much
        # is undecided, a passage to it may need finer tiles.
        patience = float(np.interp(undecided, [0.05, 0.2, 0.3], [1.1, 1.4, 3]))
        return frontier > proved / 5 or tiles < (self.tiles + 300) * patience


def trial_for(search: Search, problem: Problem) -> Trial:
    """The open tiles on which to try an adversary: first those that the claim needs, and then the large ones."""
    tiling, nodes = search.tree.tiling()
    wanted = verdict.needed(problem, verdict.parts_of(tiling)) if problem.served_sets else np.ones(len(nodes), bool)
    order = np.lexsort((-search.tree.volumes(nodes), ~wanted))
    order = order[~(search.won | search.impossible)[nodes[order]] & (wanted[order] | (not problem.goal.has_horizon))]
    tiles, most = nodes[order[:_MOST_TILES]], _MOST_PATHS // problem.system.modes ** min(problem.goal.steps or 0, 64)
    return Trial(tiles, tiles[:: len(tiles) // most + 1] if most else tiles[:0], _HOLDS)
