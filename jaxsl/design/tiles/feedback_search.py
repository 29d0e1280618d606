"""Grows the won set of a feedback goal: proposes moves, and cuts the tiles at its rim when none succeeds."""

from collections.abc import Iterator

import numpy as np

from jaxsl.abstraction.tiles.abstractions import joined, taken
from jaxsl.abstraction.tiles.tree import columns, extended
from jaxsl.design.tiles import cuts, frontier, invariant_box
from jaxsl.design.tiles.invariant_set import find_invariant
from jaxsl.design.tiles.options import Scout, descend, firsts, obstacles
from jaxsl.numerics.arithmetic import Interval
from jaxsl.proofs.tile_refutation import Refutation

_FAILURES = 3
"""After this many guesses of one hold have failed on a tile, it makes no more of them."""
_OUTLOOKS = (1, 2, 4, 8, 16)
_AT_ONCE = 1024
"""The tiles that are looked at between two looks at the clock."""


class FeedbackSearch:
    def __init__(self, scout: Scout, refutation: Refutation, tiles: np.ndarray) -> None:
        self.scout, self.winning, self.tree, self.refutation = scout, scout.winning, scout.winning.tree, refutation
        self.setting, self.check = self.winning.propagator.setting, self.winning.propagator.check
        self.options, (self.near, self.blame) = scout.look(np.zeros(0, np.int32))
        self.failures = np.zeros((len(scout.holds), 0), np.int8)
        self.wanted = np.zeros(0, bool)
        """The tiles that the start set may lead to."""
        self.at_home = self.scouted = self.followed = np.zeros(0, bool)
        self.next_survey, self.new_at_home = 0.0, 0
        self.rim = 1.0
        """The share of the open tiles that border on the won ones."""
        self.due = self._admitted(tiles, np.full(len(tiles), -1))
        """The tiles to be scouted next. The others wait until the rim comes near."""
        self.strides = cuts.strides(scout.probe.survey)

    @property
    def won(self) -> np.ndarray:
        return self.winning.won

    @property
    def impossible(self) -> np.ndarray:
        return self.refutation.impossible

    @property
    def later(self) -> np.ndarray:
        """None: a move is taken only if it ends in won tiles."""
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
        if not self.scouted.any():
            self._seek_invariant_box()
        self._scout()
        candidates = self.open & self.at_home
        if self.winning.goal.remains and 4 * self.new_at_home > np.count_nonzero(candidates):
            self.new_at_home = 0
            find_invariant(self.winning, self.options, self.scout.home, candidates)
        while self._round():
            self.check()
            yield

    def rule_out(self, *, last: bool = False) -> None:
        """Look for impossible tiles if there are enough new ones for that to pay, or if it is the `last` chance."""
        if len(self.tree) < self.next_survey and not last:
            return
        before = self.refutation.impossible
        steps, outlooks = self.winning.goal.steps, list(_OUTLOOKS)
        outlooks += [2 * _OUTLOOKS[-1]] if self.scout.probe.plant.system.modes == 1 else []
        outlooks += [steps + 1] if steps and steps <= _AT_ONCE else []
        for tiles in self._in_time(np.flatnonzero(self.open & ~self.followed)):
            self.refutation.outlooks.follow(tiles, outlooks)
            self.followed[tiles] = True
        self.refutation.of_feedback(self.won)
        gain = self.tree.volumes(np.flatnonzero(self.refutation.impossible & ~before)).sum()
        self.next_survey = len(self.tree) * (1.3 if gain > 0.005 else 2.0)
        start = self.setting.problem.start
        if start is not None and len(self.tree.roots) == 1:
            served = self.setting.blurred(Interval(self.tree.low, self.tree.high))
            self.wanted = self.refutation.outlooks.overlaps.reachable(~self.setting.misses(start, served))

    def refine(self) -> bool:
        """Scout the tiles that the rim has reached, or else cut some. False if neither is left to do."""
        tree, tiles = self.tree, np.flatnonzero(self.open & self.wanted)
        bordering = frontier.on_frontier(self.scout, self.options, tiles, columns(self.near, tiles))
        self.due = tiles[bordering & ~self.scouted[tiles]]
        divisible = cuts.can_halve(tree, tiles).any(0)
        if self.due.size or not divisible.any():
            return bool(self.due.size)
        tiles, bordering, volumes = tiles[divisible], bordering[divisible], tree.volumes(tiles[divisible])
        self.rim = float(volumes[bordering].sum())
        chosen = frontier.largest(volumes, bordering, tree.volumes(np.flatnonzero(self.won)).sum())
        tiles, bordering = tiles[chosen], bordering[chosen]
        # A tile that could stay if its neighbours could is cut as those are that cannot.
        own, usual = self.blame[:, tiles], self.blame[:, self.at_home].sum(1, keepdims=True)
        own = np.where(self.at_home[tiles] & ~own.any(0), usual, own)
        blame = (tree.high[:, tiles] - tree.low[:, tiles]) / self.strides[:, None]
        blame[:, bordering] = frontier.blame_for(self.scout, self.options, tiles[bordering], own[:, bordering])
        halves = cuts.halve(tree, tiles, blame)
        self.due = np.intersect1d(self._admitted(halves, np.repeat(tiles, 2)), halves[np.repeat(bordering, 2)])
        return True

    def _admitted(self, tiles: np.ndarray, parents: np.ndarray) -> np.ndarray:
        """Those of some new tiles that are open. Until it is scouted, a tile goes by its parent's prospects."""
        count = len(self.tree)
        self.refutation.of_unsafe(tiles)
        self.winning.arrive(tiles)
        self.wanted, self.at_home = extended(self.wanted, count, True), extended(self.at_home, count, False)
        self.scouted, self.followed = extended(self.scouted, count, False), extended(self.followed, count, False)
        self.blame, self.failures = extended(self.blame, count, 0.0), extended(self.failures, count, 0)
        self.near = Interval(extended(self.near.lo, count, np.nan), extended(self.near.hi, count, np.nan))
        for near, sides in zip(self.near, (self.tree.low, self.tree.high), strict=True):
            near[:, tiles] = near[:, parents] - sides[:, parents] + sides[:, tiles]
        return tiles[self.open[tiles]]

    def _seek_invariant_box(self) -> None:
        tiles = invariant_box.settle_in(self.scout, self.due)
        new = np.setdiff1d(tiles, self.due)
        self._admitted(new, np.full(len(new), -1))
        self.due = tiles[self.open[tiles]]

    def _scout(self) -> None:
        parts = [taken(self.options, self.open[self.options.moves.tiles])]
        for tiles in self._in_time(self.due):
            options, (near, self.blame[:, tiles]) = self.scout.look(tiles)
            self.near.lo[:, tiles], self.near.hi[:, tiles] = near
            self.at_home[tiles], self.scouted[tiles] = self.winning.in_target(tiles), True
            self.new_at_home += int(np.count_nonzero(self.at_home[tiles]))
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
        self.failures[self._rungs(chosen), moves.tiles] += guessed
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
            options.tried[awake] | (self.failures[self._rungs(awake), options.moves.tiles[awake]] < _FAILURES)
        ]
        found = obstacles(
            tree, columns(options.box, awake), self.winning.memory_after[options.moves.modes[awake]], some, every
        )
        options.watch[awake[found >= 0]] = found[found >= 0]
        return awake[found < 0]

    def _best_of(self, fitting: np.ndarray) -> np.ndarray:
        """Per tile, the option that promises the fewest periods. One that has failed before tries one of each hold."""
        winning, tree, moves = self.winning, self.tree, taken(self.options.moves, fitting)
        roots = tree.roots[winning.memory_after[moves.modes]]
        promised = winning.values[descend(tree, roots, self.options.middles(fitting), tree.leaves)] + moves.holds
        best = firsts(moves.tiles.astype(np.int64) * len(self.scout.holds) + self._rungs(fitting), promised)
        effort = (0 if winning.goal.steps else 0.3) * moves.holds[best]  # A short hold is cheaper to prove.
        tries = self.failures[:, moves.tiles[best]].sum(0) > 0
        tries[firsts(moves.tiles[best], promised[best] + effort)] = True
        best = best[tries]
        if winning.goal.steps and best.size:  # Where steps count, tiles are won in the order of their values.
            best = best[promised[best] <= 1.1 * promised[best].min() + 0.5]
        return fitting[best]

    def _rungs(self, options: np.ndarray) -> np.ndarray:
        """The place of each option's hold among all the holds."""
        return np.searchsorted(self.scout.holds, self.options.moves.holds[options])
