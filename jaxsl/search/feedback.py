"""Grows the won set of a feedback goal: proposes moves, and cuts the tiles at its rim when none succeeds."""

from collections.abc import Iterator

import numpy as np

from jaxsl.intervals.arithmetic import Interval
from jaxsl.search import cuts
from jaxsl.search.invariance import find_invariant
from jaxsl.search.options import Options, Scout, descend, firsts, obstacles
from jaxsl.search.probe import Sketch
from jaxsl.tiles.refutation import Refutation
from jaxsl.tiles.tree import columns, extended

_FAILURES = 3
"""After this many guesses of one hold have failed on a tile, it makes no more of them."""
_OUTLOOKS = (1, 2, 4, 8, 16)
_AT_ONCE = 1024
"""The tiles that are looked at between two looks at the clock."""


class FeedbackSearch:
    def __init__(self, scout: Scout, refutation: Refutation, tiles: np.ndarray) -> None:
        self.scout, self.proof, self.tree, self.refutation = scout, scout.proof, scout.proof.tree, refutation
        self.setting, self.check = self.proof.follower.setting, self.proof.follower.check
        self.options, (self.near, self.blame) = scout.look(np.zeros(0, np.int32))
        self.failures = np.zeros((len(scout.holds), 0), np.int8)
        self.wanted = np.zeros(0, bool)
        """The tiles that the start set may lead to."""
        self.at_home = self.scouted = self.followed = np.zeros(0, bool)
        self.thrift = 0.0 if self.proof.goal.steps else 0.3
        self.next_survey, self.new_at_home = 0.0, 0
        self.rim = 1.0
        """The share of the open tiles that border on the won ones."""
        self.due = self._admitted(tiles, np.full(len(tiles), -1))
        """The tiles to be scouted next. The others wait until the rim comes near."""
        self.strides = cuts.strides(scout.probe.survey)

    @property
    def won(self) -> np.ndarray:
        return self.proof.won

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

    def solve(self) -> None:
        """Win what can be won on the tiles as they are."""
        self._scout()
        candidates = self.open & self.at_home
        if self.proof.goal.kind != "eventually" and 4 * self.new_at_home > np.count_nonzero(candidates):
            self.new_at_home = 0
            find_invariant(self.proof, self.options, self.scout.home, candidates)
        while self._round():
            self.check()

    def rule_out(self, *, last: bool = False) -> None:
        """Look for impossible tiles if there are enough new ones for that to pay, or if it is the `last` chance."""
        if len(self.tree) < self.next_survey and not last:
            return
        before = self.refutation.impossible
        steps, outlooks = self.proof.goal.steps, list(_OUTLOOKS)
        outlooks += [2 * _OUTLOOKS[-1]] if self.scout.probe.plant.system.modes == 1 else []
        outlooks += [steps + 1] if steps and steps <= _AT_ONCE else []
        for tiles in self._in_time(np.flatnonzero(self.open & ~self.followed)):
            self.refutation.follow(tiles, outlooks)
            self.followed[tiles] = True
        overlaps = self.refutation.of_feedback(self.won)
        gain = self.tree.volumes(np.flatnonzero(self.refutation.impossible & ~before)).sum()
        self.next_survey = len(self.tree) * (1.3 if gain > 0.005 else 2.0)
        start = self.setting.problem.start
        if start is not None and len(self.tree.roots) == 1:
            served = self.setting.blurred(Interval(self.tree.low, self.tree.high))
            self.wanted = overlaps.visited(~self.setting.misses(start, served))

    def refine(self) -> bool:
        """Cut the largest tiles of the rim, and some that are larger still elsewhere, which may be impossible."""
        tree, some = self.tree, self.tree.upward(self.won, np.logical_or)
        tiles = np.flatnonzero(self.open & self.wanted)
        rim = self._on_rim(tiles, some)
        self.due = tiles[rim & ~self.scouted[tiles]]
        if self.due.size:
            return True
        divisible = cuts.can_halve(tree, tiles).any(0)
        tiles, rim = tiles[divisible], rim[divisible]
        if not tiles.size:
            return False
        volumes = tree.volumes(tiles)
        self.rim = float(volumes[rim].sum())
        weights = np.where(rim, 4 * volumes, volumes)
        if self.rim > 0.03 * tree.volumes(np.flatnonzero(self.won)).sum():  # The won set is still growing fast.
            least = min(weights[rim].max() / 2.1, np.quantile(weights[rim], 0.75))
            rest = np.flatnonzero(~rim & (weights > least))
            chosen = np.flatnonzero(rim & (weights >= least))
            chosen = np.concatenate([chosen, rest[np.argsort(-weights[rest])[: len(chosen) // 3 + 1]]])
        else:
            chosen = np.flatnonzero(weights >= min(weights.max() / 2.1, np.quantile(weights, 0.75)))
        tiles, rim = tiles[chosen], rim[chosen]
        lo, hi = tree.boxes(tiles)
        blame = (hi - lo) / self.strides[:, None]
        blame[:, rim] = self._blame(tiles[rim], some)
        halves = cuts.halve(tree, tiles, blame)
        self.due = np.intersect1d(self._admitted(halves, np.repeat(tiles, 2)), halves[np.repeat(rim, 2)])
        return True

    def _on_rim(self, tiles: np.ndarray, some: np.ndarray) -> np.ndarray:
        """Whether a tile meets the target, has an option that lands in the won set, or is a short move from it."""
        tree = self.tree
        landed = np.bincount(self.options.moves.tiles[self.options.landed], minlength=len(tree)) > 0
        lo, hi = tree.boxes(tiles)
        inner = Interval(
            lo + (hi - lo) / 1024, hi - (hi - lo) / 1024
        )  # In many dimensions, most tiles touch the target.
        rim = landed[tiles] | ~self.setting.off_target(inner)
        others, uniform = np.flatnonzero(~rim), ~some | tree.upward(self.won, np.logical_and)
        for memory in range(len(tree.roots)) if len(tree.roots) <= 8 else [None]:
            memories = tree.memory[tiles[others]] if memory is None else np.full(len(others), memory)
            numbers, nodes = tree.cover(columns(self.near, tiles[others]), memories, uniform)
            rim[others[numbers[some[nodes]]]] = True
        return rim

    def _admitted(self, tiles: np.ndarray, parents: np.ndarray) -> np.ndarray:
        """Those of some new tiles that are open. Until it is scouted, a tile goes by its parent's prospects."""
        count = len(self.tree)
        self.refutation.of_unsafe(tiles)
        self.proof.arrive(tiles)
        self.wanted, self.at_home = extended(self.wanted, count, True), extended(self.at_home, count, False)
        self.scouted, self.followed = extended(self.scouted, count, False), extended(self.followed, count, False)
        self.blame, self.failures = extended(self.blame, count, 0.0), extended(self.failures, count, 0)
        self.near = Interval(extended(self.near.lo, count, np.nan), extended(self.near.hi, count, np.nan))
        for near, sides in zip(self.near, (self.tree.low, self.tree.high), strict=True):
            near[:, tiles] = near[:, parents] - sides[:, parents] + sides[:, tiles]
        return tiles[self.open[tiles]]

    def _scout(self) -> None:
        parts = [self.options.take(self.open[self.options.moves.tiles])]
        for tiles in self._in_time(self.due):
            options, (near, self.blame[:, tiles]) = self.scout.look(tiles)
            self.near.lo[:, tiles], self.near.hi[:, tiles] = near
            self.at_home[tiles], self.scouted[tiles] = self.proof.at_home(tiles), True
            self.new_at_home += int(np.count_nonzero(self.at_home[tiles]))
            parts.append(options)
        self.options = Options.joined(parts)

    def _in_time(self, tiles: np.ndarray) -> Iterator[np.ndarray]:
        for first in range(0, len(tiles), _AT_ONCE):
            self.check()
            yield tiles[first : first + _AT_ONCE]

    def _round(self) -> bool:
        """Try the best options whose boxes seem to lie in the won set. False if there are none."""
        proof, tree, options, won = self.proof, self.tree, self.options, self.won
        some, every = tree.upward(won, np.logical_or), tree.upward(won, np.logical_and)
        awake = np.flatnonzero(some[options.watch])
        awake = awake[self.open[options.moves.tiles[awake]]]
        flying = awake[~options.landed[awake]]
        middles = (options.box.lo[:, flying] + options.box.hi[:, flying]) / 2
        options.watch[flying] = descend(tree, options.watch[flying], middles, every | ~some)
        options.landed[flying] = every[options.watch[flying]]
        awake = awake[options.landed[awake]]
        rungs = np.searchsorted(self.scout.holds, options.moves.holds[awake])
        hopeful = options.tried[awake] | (self.failures[rungs, options.moves.tiles[awake]] < _FAILURES)
        awake, rungs = awake[hopeful], rungs[hopeful]
        memories = proof.memory_after[options.moves.modes[awake]]
        found = obstacles(tree, columns(options.box, awake), memories, some, every)
        options.watch[awake[found >= 0]] = found[found >= 0]
        fits, rungs, memories = awake[found < 0], rungs[found < 0], memories[found < 0]
        middles = (options.box.lo[:, fits] + options.box.hi[:, fits]) / 2
        ahead = proof.values[descend(tree, tree.roots[memories], middles, tree.leaves)] + options.moves.holds[fits]
        best = firsts(options.moves.tiles[fits].astype(np.int64) * len(self.scout.holds) + rungs, ahead)
        owners = options.moves.tiles[fits[best]]
        # A short hold is cheaper to prove. A tile that has failed before tries one move of each length at once.
        favourite = np.isin(
            np.arange(len(best)), firsts(owners, ahead[best] + self.thrift * options.moves.holds[fits[best]])
        )
        best = best[favourite | self.failures[:, owners].any(0)]
        if proof.goal.steps and best.size:  # Where steps count, tiles are won in the order of their values.
            best = best[ahead[best] <= 1.1 * ahead[best].min() + 0.5]
        fits, rungs = fits[best[: 4 * _AT_ONCE]], rungs[best[: 4 * _AT_ONCE]]
        if not fits.size:
            return False
        moves = options.moves.take(fits)
        images = proof.attempt(moves)
        self.failures[rungs, moves.tiles] += ~options.tried[fits]
        # An option that failed although its true box was known will never do: it takes too many steps.
        retry = images.safe & ~options.tried[fits]
        options.box.lo[:, fits], options.box.hi[:, fits] = images.box
        options.tried[fits], options.kept[fits] = retry, images.kept
        options.landed[fits[~retry]], options.watch[fits[~retry]] = False, moves.tiles[~retry]
        return True

    def _blame(self, tiles: np.ndarray, some: np.ndarray) -> np.ndarray:
        """The part of each axis in the miss of the tile's best option, and a little for being long."""
        tree, options, won = self.tree, self.options, self.won
        boxes, size = tree.boxes(tiles), len(tree.low)
        scale = (
            np.ptp(np.hstack([tree.low[:, won], tree.high[:, won]]), axis=1) if won.any() else self.scout.home.widths
        )
        lengths = (boxes.hi - boxes.lo) / scale[:, None]
        # A tile that could stay if its neighbours could is cut as those are that cannot.
        blame, usual = self.blame[:, tiles], self.blame[:, self.at_home].sum(1, keepdims=True)
        blame = np.where(self.at_home[tiles] & ~blame.any(0), usual, blame)
        place = np.full(len(tree), -1)
        place[tiles] = np.arange(len(tiles))
        landed = np.flatnonzero(options.landed & (place[options.moves.tiles] >= 0))
        widths = ((options.box.hi[:, landed] - options.box.lo[:, landed]) / scale[:, None]).sum(0)
        best = landed[firsts(options.moves.tiles[landed], widths)]
        moves, every = options.moves.take(best), tree.upward(won, np.logical_and)
        box, misses = columns(options.box, best), np.zeros((size, len(best)))
        for axis in range(size):
            along = (np.arange(size) == axis)[:, None]
            line = Interval(*(np.where(along, side, (box.lo + box.hi) / 2) for side in box))
            misses[axis] = obstacles(tree, line, self.proof.memory_after[moves.modes], some, every) >= 0
        for hold in np.unique(moves.holds).tolist():
            own = moves.holds == hold
            points = self.scout.probe.move(Sketch.of(tree.boxes(moves.tiles[own])).points, moves.modes[own], hold)
            blame[:, place[moves.tiles[own]]] = cuts.blame_for(Sketch(points), misses[:, own])
        share = np.nan_to_num(blame / blame.sum(0))
        return (share + 0.15) * lengths
