"""Grows the winning set of a feedback goal on tiles, by abstraction refinement.

It proposes moves for the open tiles, those that are neither won nor impossible. When no move succeeds, it halves tiles
on the frontier of the winning set, each along the axis that is most to blame for its miss.
"""

from collections.abc import Iterator

import numpy as np

from jaxsl.abstraction.tiles.abstractions import joined, taken
from jaxsl.abstraction.tiles.tree import columns, extended
from jaxsl.design.tiles import cuts, invariant_sets
from jaxsl.design.tiles.options import Options, Proposer, blocking_nodes, descend, firsts
from jaxsl.design.tiles.probe import Sketch
from jaxsl.numerics.arithmetic import Interval
from jaxsl.proofs.tile_refutation import Refutation

_FEW_MEMORIES = 8
_THIN = 0.03
"""A frontier with less than this share of the won volume gains little, so tiles elsewhere are cut as readily."""
_FAILURES = 3
"""Once this many moves of one hold have failed on a tile, no more with that hold are tried there."""
_OUTLOOKS = (1, 2, 4, 8, 16)
_AT_ONCE = 1024
"""The tiles that are looked at between two looks at the clock."""


class FeedbackSearch:
    def __init__(self, proposer: Proposer, refutation: Refutation, tiles: np.ndarray) -> None:
        self.proposer, self.winning, self.tree, self.refutation = (
            proposer,
            proposer.winning,
            proposer.winning.tree,
            refutation,
        )
        self.setting, self.check = self.winning.propagator.setting, self.winning.propagator.check
        self.options, (self.near, self.blame) = proposer.look(np.zeros(0, np.int32))
        self.failures = np.zeros((len(proposer.holds), 0), np.int8)
        self.wanted = np.zeros(0, bool)
        """The tiles that the start set may lead to."""
        self.in_target = self.proposed = self.followed = np.zeros(0, bool)
        self.next_refutation, self.new_in_target = 0.0, 0
        self.frontier = 1.0
        """The share of the open tiles that border on the won ones."""
        self.due = self._admitted(tiles, np.full(len(tiles), -1))
        """The tiles to be given options next. The others wait until the frontier comes near."""
        self.strides = cuts.strides(proposer.probe.survey)

    @property
    def won(self) -> np.ndarray:
        return self.winning.won

    @property
    def impossible(self) -> np.ndarray:
        return self.refutation.impossible

    @property
    def later(self) -> np.ndarray:
        """All false: a move is taken only if it ends in won tiles, so it obliges no other tile to be won."""
        return np.zeros(len(self.tree), bool)

    @property
    def open(self) -> np.ndarray:
        return self.tree.leaves & ~self.won & ~self.refutation.impossible

    @property
    def memory(self) -> int:
        """About how many bytes it holds at its peak."""
        return 4 * len(self.options.tried) * (16 * len(self.tree.low) + 17) + len(self.tree) * 400 * len(self.tree.low)

    def solve(self) -> Iterator[None]:
        """Win what can be won on the tiles as they are. It pauses after each batch of moves."""
        if not self.proposed.any():
            self._seek_invariant_box()
        self._propose()
        candidates = self.open & self.in_target
        if self.winning.goal.remains and 4 * self.new_in_target > np.count_nonzero(candidates):
            self.new_in_target = 0
            invariant_sets.keep_tiles(self.winning, self.options, self.proposer.target, candidates)
        while self._round():
            self.check()
            yield

    def rule_out(self, *, last: bool = False) -> None:
        """Look for impossible tiles if there are enough new ones for that to pay, or if it is the `last` chance."""
        if len(self.tree) < self.next_refutation and not last:
            return
        before = self.refutation.impossible
        steps, outlooks = self.winning.goal.steps, list(_OUTLOOKS)
        outlooks += [2 * _OUTLOOKS[-1]] if self.proposer.probe.plant.system.modes == 1 else []
        outlooks += [steps + 1] if steps and steps <= _AT_ONCE else []
        for tiles in self._in_time(np.flatnonzero(self.open & ~self.followed)):
            self.refutation.outlooks.follow(tiles, outlooks)
            self.followed[tiles] = True
        self.refutation.of_feedback(self.won)
        gain = self.tree.volumes(np.flatnonzero(self.refutation.impossible & ~before)).sum()
        self.next_refutation = len(self.tree) * (1.3 if gain > 0.005 else 2.0)
        start = self.setting.problem.start
        if start is not None and len(self.tree.roots) == 1:
            served = self.setting.blurred(Interval(self.tree.low, self.tree.high))
            self.wanted = self.refutation.outlooks.overlaps.reachable(~self.setting.misses(start, served))

    def refine(self) -> bool:
        """Queues the tiles that the frontier has reached, or else cuts some. False if neither is left to do."""
        tree, tiles = self.tree, np.flatnonzero(self.open & self.wanted)
        bordering = _on_frontier(self.proposer, self.options, tiles, columns(self.near, tiles))
        self.due = tiles[bordering & ~self.proposed[tiles]]
        divisible = cuts.can_halve(tree, tiles).any(0)
        if self.due.size or not divisible.any():
            return bool(self.due.size)
        tiles, bordering, volumes = tiles[divisible], bordering[divisible], tree.volumes(tiles[divisible])
        self.frontier = float(volumes[bordering].sum())
        chosen = _to_cut(volumes, bordering, tree.volumes(np.flatnonzero(self.won)).sum())
        tiles, bordering = tiles[chosen], bordering[chosen]
        # A tile that could stay if its neighbours could is cut as those are that cannot.
        own, usual = self.blame[:, tiles], self.blame[:, self.in_target].sum(1, keepdims=True)
        own = np.where(self.in_target[tiles] & ~own.any(0), usual, own)
        blame = (tree.high[:, tiles] - tree.low[:, tiles]) / self.strides[:, None]
        blame[:, bordering] = _blame_for(self.proposer, self.options, tiles[bordering], own[:, bordering])
        halves = cuts.halve(tree, tiles, blame)
        self.due = np.intersect1d(self._admitted(halves, np.repeat(tiles, 2)), halves[np.repeat(bordering, 2)])
        return True

    def _admitted(self, tiles: np.ndarray, parents: np.ndarray) -> np.ndarray:
        """Those of some new tiles that are open. Until it has options, a tile takes its parent's `Prospects`."""
        count = len(self.tree)
        self.refutation.of_unsafe(tiles)
        self.winning.arrive(tiles)
        self.wanted, self.in_target = extended(self.wanted, count, True), extended(self.in_target, count, False)
        self.proposed, self.followed = extended(self.proposed, count, False), extended(self.followed, count, False)
        self.blame, self.failures = extended(self.blame, count, 0.0), extended(self.failures, count, 0)
        self.near = Interval(extended(self.near.lo, count, np.nan), extended(self.near.hi, count, np.nan))
        for near, sides in zip(self.near, (self.tree.low, self.tree.high), strict=True):
            near[:, tiles] = near[:, parents] - sides[:, parents] + sides[:, tiles]
        return tiles[self.open[tiles]]

    def _seek_invariant_box(self) -> None:
        tiles = invariant_sets.keep_a_box(self.proposer, self.due)
        new = np.setdiff1d(tiles, self.due)
        self._admitted(new, np.full(len(new), -1))
        self.due = tiles[self.open[tiles]]

    def _propose(self) -> None:
        parts = [taken(self.options, self.open[self.options.moves.tiles])]
        for tiles in self._in_time(self.due):
            options, (near, self.blame[:, tiles]) = self.proposer.look(tiles)
            self.near.lo[:, tiles], self.near.hi[:, tiles] = near
            self.in_target[tiles], self.proposed[tiles] = self.winning.in_target(tiles), True
            self.new_in_target += int(np.count_nonzero(self.in_target[tiles]))
            parts.append(options)
        self.options = joined(parts)

    def _in_time(self, tiles: np.ndarray) -> Iterator[np.ndarray]:
        for first in range(0, len(tiles), _AT_ONCE):
            self.check()
            yield tiles[first : first + _AT_ONCE]

    def _round(self) -> bool:
        """Try the best options whose boxes seem to lie in the won set. False if there are none."""
        options, chosen = self.options, self._best_of(self._fitting())[: 4 * _AT_ONCE]
        if not chosen.size:
            return False
        moves, guessed = taken(options.moves, chosen), ~options.tried[chosen]
        images = self.winning.attempt(moves)
        self.failures[self._hold_numbers(chosen), moves.tiles] += guessed
        # An option waits for its true box to be won. If it failed although that was known, it takes too many steps.
        waits = images.safe & guessed
        options.box.lo[:, chosen], options.box.hi[:, chosen] = images.box
        options.tried[chosen], options.kept[chosen] = waits, images.kept
        options.landed[chosen[~waits]], options.watch[chosen[~waits]] = False, moves.tiles[~waits]
        return True

    def _fitting(self) -> np.ndarray:
        """Wakes the options whose watched nodes have changed, and gives those that nothing stands in the way of."""
        tree, options = self.tree, self.options
        some, every = tree.upward(self.won, np.logical_or), tree.upward(self.won, np.logical_and)
        awake = np.flatnonzero(some[options.watch])
        awake = awake[self.open[options.moves.tiles[awake]]]
        flying = awake[~options.landed[awake]]
        options.watch[flying] = descend(tree, options.watch[flying], options.middles(flying), every | ~some)
        options.landed[flying] = every[options.watch[flying]]
        awake = awake[options.landed[awake]]
        awake = awake[
            options.tried[awake] | (self.failures[self._hold_numbers(awake), options.moves.tiles[awake]] < _FAILURES)
        ]
        found = blocking_nodes(
            tree, columns(options.box, awake), self.winning.memory_after[options.moves.modes[awake]], some, every
        )
        options.watch[awake[found >= 0]] = found[found >= 0]
        return awake[found < 0]

    def _best_of(self, fitting: np.ndarray) -> np.ndarray:
        """Per tile, the option that promises the fewest periods. A tile that has failed tries one of each hold."""
        winning, tree, moves = self.winning, self.tree, taken(self.options.moves, fitting)
        roots = tree.roots[winning.memory_after[moves.modes]]
        promised = winning.values[descend(tree, roots, self.options.middles(fitting), tree.leaves)] + moves.holds
        best = firsts(moves.tiles.astype(np.int64) * len(self.proposer.holds) + self._hold_numbers(fitting), promised)
        effort = (0 if winning.goal.steps else 0.3) * moves.holds[best]  # A short hold is cheaper to prove.
        tries = self.failures[:, moves.tiles[best]].sum(0) > 0
        tries[firsts(moves.tiles[best], promised[best] + effort)] = True
        best = best[tries]
        if winning.goal.steps and best.size:  # Where steps count, tiles are won in the order of their values.
            best = best[promised[best] <= 1.1 * promised[best].min() + 0.5]
        return fitting[best]

    def _hold_numbers(self, options: np.ndarray) -> np.ndarray:
        """The place of each option's hold among all the holds."""
        return np.searchsorted(self.proposer.holds, self.options.moves.holds[options])


def _on_frontier(proposer: Proposer, options: Options, tiles: np.ndarray, near: Interval) -> np.ndarray:
    """Whether a tile reaches into the target, has an option that lands in the won set, or is `near` that set."""
    winning, tree = proposer.winning, proposer.winning.tree
    some, every = tree.upward(winning.won, np.logical_or), tree.upward(winning.won, np.logical_and)
    landed = np.bincount(options.moves.tiles[options.landed], minlength=len(tree)) > 0
    lo, hi = tree.boxes(tiles)
    inset = (hi - lo) / 1024  # In many dimensions, most tiles touch the target.
    bordering = landed[tiles] | ~winning.propagator.setting.off_target(Interval(lo + inset, hi - inset))
    others = np.flatnonzero(~bordering)
    trees = [np.full(len(others), memory) for memory in range(len(tree.roots))]
    for memories in trees if len(trees) <= _FEW_MEMORIES else [tree.memory[tiles[others]]]:
        numbers, nodes = tree.cover(columns(near, others), memories, every | ~some)
        bordering[others[numbers[some[nodes]]]] = True
    return bordering


def _to_cut(volumes: np.ndarray, bordering: np.ndarray, won: float) -> np.ndarray:
    """Which tiles to cut: the largest of the frontier, and some larger ones elsewhere, which may be impossible."""
    weights = np.where(bordering, 4 * volumes, volumes)
    if volumes[bordering].sum() <= _THIN * won:
        return np.flatnonzero(weights >= cuts.least_to_cut(weights))
    least = cuts.least_to_cut(weights[bordering])
    chosen, rest = np.flatnonzero(bordering & (weights >= least)), np.flatnonzero(~bordering & (weights > least))
    return np.concatenate([chosen, rest[np.argsort(-weights[rest])[: len(chosen) // 3 + 1]]])


def _blame_for(proposer: Proposer, options: Options, tiles: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    """Per axis and tile: its part in the miss of the tile's best option, and a little for being long.

    A tile with no option that lands in the won set goes by the blame that it has `otherwise`.
    """
    tree, won = proposer.winning.tree, proposer.winning.won
    scale = (np.ptp(np.hstack(tree.boxes(won)), axis=1) if won.any() else proposer.target.widths)[:, None]
    place = np.full(len(tree), -1)
    place[tiles] = np.arange(len(tiles))
    landed = np.flatnonzero(options.landed & (place[options.moves.tiles] >= 0))
    lo, hi = columns(options.box, landed)
    best = taken(options, landed[firsts(options.moves.tiles[landed], ((hi - lo) / scale).sum(0))])
    moves, misses, blame = best.moves, _misses(proposer, best), otherwise.copy()
    for hold in np.unique(moves.holds).tolist():
        own = moves.holds == hold
        points = proposer.probe.move(Sketch.of(tree.boxes(moves.tiles[own])).points, moves.modes[own], hold)
        blame[:, place[moves.tiles[own]]] = cuts.blame_for(Sketch(points), misses[:, own])
    lo, hi = tree.boxes(tiles)
    return (np.nan_to_num(blame / blame.sum(0)) + 0.15) * (hi - lo) / scale


def _misses(proposer: Proposer, options: Options) -> np.ndarray:
    """Per state and option, whether the line along that state through the middle of its box leaves the won set."""
    winning, tree, box = proposer.winning, proposer.winning.tree, options.box
    some, every = tree.upward(winning.won, np.logical_or), tree.upward(winning.won, np.logical_and)
    lines = (
        Interval(*(np.where(along[:, None], side, (box.lo + box.hi) / 2) for side in box))
        for along in np.eye(len(box.lo), dtype=bool)
    )
    return np.array(
        [blocking_nodes(tree, line, winning.memory_after[options.moves.modes], some, every) >= 0 for line in lines]
    )
