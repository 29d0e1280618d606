"""Which open tiles to cut, and along which axis. Those that border on the won set are its rim."""

import numpy as np

from jaxsl.abstraction.tiles.abstractions import taken
from jaxsl.abstraction.tiles.tree import columns
from jaxsl.design.tiles import cuts
from jaxsl.design.tiles.options import Options, Scout, firsts, obstacles
from jaxsl.design.tiles.probe import Sketch
from jaxsl.numerics.arithmetic import Interval

_FEW_MEMORIES = 8
_THIN = 0.03
"""A rim with less than this part of the won volume is only being polished."""


def on_frontier(scout: Scout, options: Options, tiles: np.ndarray, near: Interval) -> np.ndarray:
    """Whether a tile reaches into the target, has an option that lands in the won set, or is `near` that set."""
    winning, tree = scout.winning, scout.winning.tree
    some, every = tree.upward(winning.won, np.logical_or), tree.upward(winning.won, np.logical_and)
    landed = np.bincount(options.moves.tiles[options.landed], minlength=len(tree)) > 0
    lo, hi = tree.boxes(tiles)
    inset = (hi - lo) / 1024  # In many dimensions, most tiles touch the target.
    rim = landed[tiles] | ~winning.propagator.setting.off_target(Interval(lo + inset, hi - inset))
    others = np.flatnonzero(~rim)
    trees = [np.full(len(others), memory) for memory in range(len(tree.roots))]
    for memories in trees if len(trees) <= _FEW_MEMORIES else [tree.memory[tiles[others]]]:
        numbers, nodes = tree.cover(columns(near, others), memories, every | ~some)
        rim[others[numbers[some[nodes]]]] = True
    return rim


def largest(volumes: np.ndarray, rim: np.ndarray, won: float) -> np.ndarray:
    """Which tiles to cut: the largest of the rim, and some larger ones elsewhere, which may be impossible."""
    weights = np.where(rim, 4 * volumes, volumes)
    if volumes[rim].sum() <= _THIN * won:
        return np.flatnonzero(weights >= cuts.least_to_cut(weights))
    least = cuts.least_to_cut(weights[rim])
    chosen, rest = np.flatnonzero(rim & (weights >= least)), np.flatnonzero(~rim & (weights > least))
    return np.concatenate([chosen, rest[np.argsort(-weights[rest])[: len(chosen) // 3 + 1]]])


def blame_for(scout: Scout, options: Options, tiles: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    """Per axis and tile: its part in the miss of the tile's best option, and a little for being long.

    A tile with no option that lands in the won set goes by the blame that it has `otherwise`.
    """
    tree, won = scout.winning.tree, scout.winning.won
    scale = (np.ptp(np.hstack(tree.boxes(won)), axis=1) if won.any() else scout.home.widths)[:, None]
    place = np.full(len(tree), -1)
    place[tiles] = np.arange(len(tiles))
    landed = np.flatnonzero(options.landed & (place[options.moves.tiles] >= 0))
    lo, hi = columns(options.box, landed)
    best = taken(options, landed[firsts(options.moves.tiles[landed], ((hi - lo) / scale).sum(0))])
    moves, misses, blame = best.moves, _misses(scout, best), otherwise.copy()
    for hold in np.unique(moves.holds).tolist():
        own = moves.holds == hold
        points = scout.probe.move(Sketch.of(tree.boxes(moves.tiles[own])).points, moves.modes[own], hold)
        blame[:, place[moves.tiles[own]]] = cuts.blame_for(Sketch(points), misses[:, own])
    lo, hi = tree.boxes(tiles)
    return (np.nan_to_num(blame / blame.sum(0)) + 0.15) * (hi - lo) / scale


def _misses(scout: Scout, options: Options) -> np.ndarray:
    """Per state and option, whether the line along that state through the middle of its box leaves the won set."""
    winning, tree, box = scout.winning, scout.winning.tree, options.box
    some, every = tree.upward(winning.won, np.logical_or), tree.upward(winning.won, np.logical_and)
    lines = (
        Interval(*(np.where(along[:, None], side, (box.lo + box.hi) / 2) for side in box))
        for along in np.eye(len(box.lo), dtype=bool)
    )
    return np.array(
        [obstacles(tree, line, winning.memory_after[options.moves.modes], some, every) >= 0 for line in lines]
    )
