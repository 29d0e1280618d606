"""Refutes on tiles with an adversary that holds one play for ever. It needs no grid, so it suits many states."""

from collections.abc import Sequence

import numpy as np

from jaxsl.logic.schedule import Schedule
from jaxsl.proofs import verdict
from jaxsl.search.progress import Search
from jaxsl.tiles.journeys import Follower
from jaxsl.tiles.refutation import Refutation

_MOST_TILES = 4096
_MOST_PATHS = 1 << 15
_HOLDS: Sequence[int] = (1, 2, 4, 8, 16, 32, 64, 128, 256)


def impossible(follower: Follower, search: Search, schedule: Schedule) -> np.ndarray:
    """Per node, for a follower of one play. The tiles that the claim needs go first, and then the large ones."""
    problem, tree, won = follower.setting.problem, search.tree, search.won
    tiling, nodes = tree.tiling()
    wanted = verdict.needed(problem, verdict.parts_of(tiling)) if problem.served_sets else np.ones(len(nodes), bool)
    order = np.lexsort((-tree.volumes(nodes), ~wanted))
    order = order[~(won | search.impossible)[nodes[order]] & (wanted[order] | (not problem.goal.has_horizon))]
    tiles = nodes[order[:_MOST_TILES]]
    refutation = Refutation(follower, tree)
    refutation.rule_out(np.flatnonzero(search.impossible))
    if tiles.size and problem.goal.has_horizon:
        refutation.of_patterns(tiles)
        if most := _MOST_PATHS // problem.system.modes ** min(problem.goal.steps or 0, 64):
            refutation.of_each_pattern(tiles[:: -(-len(tiles) // most)], schedule)
    elif tiles.size:
        refutation.follow(tiles, _HOLDS)
        refutation.of_feedback(won)
    return refutation.impossible
