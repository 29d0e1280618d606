"""Chooses the tiles on which an adversary that holds one play for ever is tried."""

import numpy as np

from jaxsl.design.tiles.progress import Search
from jaxsl.model.problem import Problem
from jaxsl.proofs import verdict
from jaxsl.proofs.tile_refutation import Trial

_MOST_TILES = 4096
_MOST_PATHS = 1 << 15
_HOLDS = (1, 2, 4, 8, 16, 32, 64, 128, 256)


def trial_for(search: Search, problem: Problem) -> Trial:
    """Of the open tiles, those that the claim needs go first, and then the large ones."""
    tiling, nodes = search.tree.tiling()
    wanted = verdict.needed(problem, verdict.parts_of(tiling)) if problem.served_sets else np.ones(len(nodes), bool)
    order = np.lexsort((-search.tree.volumes(nodes), ~wanted))
    order = order[~(search.won | search.impossible)[nodes[order]] & (wanted[order] | (not problem.goal.has_horizon))]
    tiles, most = nodes[order[:_MOST_TILES]], _MOST_PATHS // problem.system.modes ** min(problem.goal.steps or 0, 64)
    return Trial(tiles, tiles[:: len(tiles) // most + 1] if most else tiles[:0], _HOLDS)
