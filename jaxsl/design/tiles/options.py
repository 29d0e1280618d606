"""The moves that open tiles might make, each with a guess at its image."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxsl.abstraction.tiles.abstractions import Moves, joined
from jaxsl.abstraction.tiles.tree import Tree, columns
from jaxsl.design.tiles import cuts
from jaxsl.design.tiles.probe import Probe, Sketch
from jaxsl.design.tiles.winning_set import WinningSet
from jaxsl.numerics.arithmetic import Interval

_MODES = 18
"""The most modes that a tile tries. The halves of a tile that is cut draw theirs anew."""
_NUMBERS = 1 << 21


class Options(NamedTuple):
    """The last axis of each array counts the options."""

    moves: Moves
    box: Interval
    """Where the next state is looked up: a guess, until the move is `tried`."""
    kept: np.ndarray
    """Whether it seems to stay in the target throughout."""
    tried: np.ndarray
    landed: np.ndarray
    """Whether the middle of the box is in a won tile."""
    watch: np.ndarray
    """A node that stands in the way. The option is not looked at again until a tile below it is won."""

    def middles(self, chosen: np.ndarray) -> np.ndarray:
        return np.add(*columns(self.box, chosen)) / 2


class Prospects(NamedTuple):
    """Per tile, what guides the choice of the tiles to cut."""

    near: Interval
    """Holds the tile, and where its shortest moves end."""
    blame: np.ndarray
    """Per axis, its part in making the best of those moves unsafe, or leave a target in which it should stay."""


@dataclasses.dataclass
class Proposer:
    """Proposes options for tiles, by following a few of their points in floating point."""

    winning: WinningSet
    probe: Probe
    holds: tuple[int, ...]
    generator: np.random.Generator

    def __post_init__(self) -> None:
        problem = self.winning.propagator.setting.problem
        target = cuts.tight_bounds(self.winning.propagator.setting, problem.target or problem.safe)
        self.target = problem.within_safe(target).bounds
        self.safe = problem.checked(problem.safe, "The safe set").bounds
        self.stays_in = target if problem.goal.kind == "settle" else self.safe
        # Safety is looked at in between the holds too.
        between = (
            k * 2**power
            for power in range(20)
            for k in (1, 3)[: 1 + bool(problem.avoid or problem.safe.where)]
            if k * 2**power < self.holds[-1]
        )
        self.stops = sorted({*self.holds, *between})

    def look(self, tiles: np.ndarray) -> tuple[Options, Prospects]:
        size = len(self.target.low)
        chunks = np.array_split(tiles, 1 + len(tiles) * _MODES * size * (size + 1) // _NUMBERS)
        options, prospects = zip(*map(self._look, chunks), strict=True)
        return joined(options), joined(prospects)

    def _look(self, tiles: np.ndarray) -> tuple[Options, Prospects]:
        winning, tree, setting = self.winning, self.winning.tree, self.winning.propagator.setting
        served = setting.blurred(tree.boxes(tiles))
        owners, modes = self._modes(tiles, served)
        sketch, now, options = Sketch.of(served).take(owners), 0, []
        safe, kept = setting.safe(served)[owners], winning.in_target(tiles)[owners] & winning.goal.remains
        prospects = None
        for stop in self.stops:
            winning.propagator.check()
            sketch, now = Sketch(self.probe.move(sketch.points, modes, stop - now)), stop
            box = sketch.box(self.probe.blur(stop))
            prospects = prospects or self._prospects(served, owners, sketch, box, kept)
            safe &= setting.safe(box) & (winning.rules.table(0)[modes, modes] | (stop == 1))
            owners, modes, sketch, box, kept = (
                owners[safe],
                modes[safe],
                sketch.take(safe),
                columns(box, safe),
                kept[safe],
            )
            kept[kept], safe = setting.in_target(columns(box, kept)), safe[safe]
            if stop in self.holds:
                moves = Moves(tiles[owners], modes.astype(np.int16), np.full(len(modes), stop, np.int32))
                watch, no = tree.roots[winning.memory_after[modes]], np.zeros(len(modes), bool)
                options.append(Options(moves, setting.blurred(box), kept.copy(), no, no, watch))
        assert prospects is not None
        return joined(options), prospects

    def _prospects(
        self, served: Interval, owners: np.ndarray, sketch: Sketch, box: Interval, inside: np.ndarray
    ) -> Prospects:
        near = Interval(served.lo.copy(), served.hi.copy())
        for axis in range(len(near.lo)):
            np.fmin.at(near.lo[axis], owners, box.lo[axis])
            np.fmax.at(near.hi[axis], owners, box.hi[axis])
        box = self.winning.propagator.setting.blurred(box)
        misses = np.where(
            inside, *(cuts.sticking_out(box, bounds, self.target.widths) for bounds in (self.stays_in, self.safe))
        )
        best, blame = firsts(owners, misses.sum(0)), np.zeros_like(near.lo)
        blame[:, owners[best]] = cuts.blame_for(sketch.take(best), misses[:, best] > 0)
        return Prospects(near, blame)

    def _modes(self, tiles: np.ndarray, served: Interval) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of a tile's place and a mode. Of many modes: those ending nearest the target, extremes, random ones."""
        rules, size = self.winning.rules, len(served.lo)
        allowed = rules.allowed(rules.turn(self.winning.tree.memory[tiles]), 0)
        if allowed.sum(1).max(initial=0) <= 3 * _MODES:
            return np.nonzero(allowed)  # type: ignore[return-value]
        chosen = np.zeros_like(allowed)
        for part in np.array_split(np.arange(len(tiles)), 1 + allowed.size * size // _NUMBERS):
            ends = self.probe.under_every_mode((served.lo + served.hi)[:, part] / 2)
            offsets = (ends - self.target.center[:, None]) / self.target.widths[:, None]
            luck, barred = self.generator.random(ends[:, 0].shape), np.where(allowed[part].T, 0, np.inf)
            picks = [np.argpartition((offsets**2).sum(1) + barred, 4, axis=0)[:4]]
            picks += [(side * offsets + (1e-9 * luck + barred)[:, None]).argmin(0) for side in (-1, 1) if size <= 4]
            rest = _MODES - sum(map(len, picks))
            chosen[part, np.concatenate([*picks, np.argpartition(luck + barred, rest, axis=0)[:rest]])] = True
        return np.nonzero(chosen & allowed)  # type: ignore[return-value]


def firsts(groups: np.ndarray, scores: np.ndarray, count: int = 1) -> np.ndarray:
    """The places of the `count` lowest scores in each group."""
    order = np.lexsort((scores, groups))
    ordered = groups[order]
    return order[np.arange(len(order)) - np.searchsorted(ordered, ordered) < count]


def descend(tree: Tree, nodes: np.ndarray, points: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """From the nodes down towards the points, as far as a tile or one of the `ends`."""
    low, turn, ends = tree.box.low[:, None], tree.box.widths[:, None], ends | tree.leaves
    if any(tree.periodic):
        points = np.where(np.array(tree.periodic)[:, None], low + (points - low) % turn, points)
    nodes, going = nodes.copy(), np.flatnonzero(~ends[nodes])
    while going.size:
        at = nodes[going]
        nodes[going] = at = tree.child[at] + (points[tree.axis[at], going] >= tree.cut[at])
        going = going[~ends[at]]
    return nodes


def blocking_nodes(
    tree: Tree, boxes: Interval, memories: np.ndarray, some: np.ndarray, every: np.ndarray
) -> np.ndarray:
    """Per box, a node that it meets and that holds a tile which is not won, or −1.

    `some` marks the nodes with a won tile below them, and `every` those with no other.
    """
    numbers, nodes = tree.cover(boxes, memories, every | ~some)
    found = np.full(len(memories), -1, np.int32)
    for bad in (~every[nodes], ~some[nodes]):
        found[numbers[bad]] = nodes[bad]
    return found
