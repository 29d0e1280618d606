"""Guesses a set of tiles that can stay in the target for ever, and a move for each."""

import numpy as np

from jaxsl.abstraction.tiles.abstractions import taken
from jaxsl.abstraction.tiles.tree import columns
from jaxsl.design.tiles.options import Options, descend, firsts, obstacles
from jaxsl.design.tiles.winning_set import WinningSet
from jaxsl.model.sets import Box


def find_invariant(winning: WinningSet, options: Options, home: Box, candidates: np.ndarray) -> None:
    """Drop the candidates that have no option ending among the others, first by the guesses and then by enclosures."""
    tree = winning.tree
    live = np.flatnonzero(options.kept & candidates[options.moves.tiles])
    lo, hi = columns(options.box, live)
    # Those that end deepest in the target go first.
    depth = ((np.maximum(hi - home.center[:, None], home.center[:, None] - lo) / home.widths[:, None]) ** 4).sum(0)
    live = live[np.lexsort((depth, options.moves.tiles[live]))]
    memories = winning.memory_after[options.moves.modes[live]]
    landings = descend(tree, tree.roots[memories], options.middles(live), tree.leaves)
    owners, alive, width = options.moves.tiles[live], np.ones(len(live), bool), 1
    while True:
        winning.propagator.check()
        good = (np.bincount(owners[alive], minlength=len(tree)) > 0) | (winning.values == 0)
        if not good[landings[alive]].all():
            alive &= good[landings]
            continue
        # Each tile's first few options are tested. It takes the first, once no test fails.
        tested = np.flatnonzero(alive)
        tested = tested[np.arange(len(tested)) - np.searchsorted(owners[tested], owners[tested]) < width]
        some, every = tree.upward(good, np.logical_or), tree.upward(good, np.logical_and)
        found = obstacles(tree, columns(options.box, live[tested]), memories[tested], some, every)
        if np.any(found >= 0):
            alive[tested[found >= 0]] = False
            width = 4
            continue
        chosen = tested[firsts(owners[tested], tested)]
        untried = chosen[~options.tried[live[chosen]]]
        if not untried.size:
            winning.keep(taken(options.moves, live[chosen]))
            return
        images, guessed, width = winning.moves.enclose(taken(options.moves, live[untried])), live[untried], 1
        options.box.lo[:, guessed], options.box.hi[:, guessed] = images.box
        options.tried[guessed], options.kept[guessed], alive[untried] = images.safe, images.kept, images.kept
