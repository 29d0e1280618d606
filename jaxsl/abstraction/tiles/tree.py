"""A tiling while it is being cut, and the question that every proof asks of it: which tiles does a box meet?

Tiles go by the numbers of their nodes, which never change. Boxes have the shape (n, boxes).
"""

import math
from collections.abc import Callable

import numpy as np

from jaxsl.model.domain import Domain
from jaxsl.model.tiling import LEAF, Tiling
from jaxsl.numerics import pads
from jaxsl.numerics.arithmetic import Interval

_QUERIES = 1 << 14  # Boxes that go down the tree together.


class Tree:
    """A forest, in fact, with a root for each value of the controller's memory. The fields are those of `Tiling`."""

    def __init__(self, domain: Domain, check: Callable[[int, int], None] = lambda *_: None) -> None:
        """`check` is told how many nodes `cover` visits next, and how many it has found so far. It may raise."""
        self.box, self.periodic, self.check = domain.safe.bounds, domain.wraps, check
        self.low = self.high = np.zeros((domain.dimension, 0))
        self.axis, self.cut, self.ties_down = np.zeros(0, np.int8), np.zeros(0), np.zeros(0, bool)
        self.child = self.memory = self.depth = self.roots = np.zeros(0, np.int32)
        self.sealed = np.zeros(0, bool)
        """Tiles that must not be cut, because they have been given their move."""
        self._levels: list[np.ndarray] = []

    def __len__(self) -> int:
        return len(self.axis)

    @property
    def leaves(self) -> np.ndarray:
        return self.axis == LEAF

    def boxes(self, nodes: np.ndarray) -> Interval:
        return Interval(self.low[:, nodes], self.high[:, nodes])

    def volumes(self, nodes: np.ndarray) -> np.ndarray:
        """As parts of the whole box."""
        return np.prod((self.high[:, nodes] - self.low[:, nodes]) / self.box.widths[:, None], axis=0)

    def plant(self, memories: int) -> np.ndarray:
        """Add roots until there are that many, and give the new ones."""
        new = np.arange(len(self.roots), memories, dtype=np.int32)
        low, high = (np.repeat(corner[:, None], len(new), axis=1) for corner in (self.box.low, self.box.high))
        nodes = self._add(low, high, new, np.zeros_like(new))
        self.roots = np.concatenate([self.roots, nodes])
        return nodes

    def split(self, tiles: np.ndarray, axes: np.ndarray, cuts: np.ndarray, ties_down: np.ndarray | bool) -> np.ndarray:
        """Cut tiles in two, and give the new ones in pairs."""
        inside = (self.low[axes, tiles] < cuts) & (cuts < self.high[axes, tiles])
        if not np.all(inside & (self.axis[tiles] == LEAF) & ~self.sealed[tiles]) or len(np.unique(tiles)) < len(tiles):
            raise AssertionError("Only an open tile can be cut, once, and within its sides.")
        twice, lower = np.repeat(tiles, 2), 2 * np.arange(len(tiles))
        low, high = self.boxes(twice)
        high[axes, lower] = low[axes, lower + 1] = cuts
        new = self._add(low, high, self.memory[twice], self.depth[twice] + 1)
        self.axis[tiles], self.cut[tiles], self.ties_down[tiles], self.child[tiles] = axes, cuts, ties_down, new[::2]
        for depth in np.unique(self.depth[tiles]).tolist():
            self._levels += [tiles[:0]] * (depth + 1 - len(self._levels))
            self._levels[depth] = np.concatenate([self._levels[depth], tiles[self.depth[tiles] == depth]])
        return new

    def _add(self, low: np.ndarray, high: np.ndarray, memory: np.ndarray, depth: np.ndarray) -> np.ndarray:
        first, count = len(self), len(self) + len(memory)
        self.low, self.high = np.hstack([self.low, low]), np.hstack([self.high, high])
        self.memory, self.depth = np.concatenate([self.memory, memory]), np.concatenate([self.depth, depth])
        self.axis, self.cut = extended(self.axis, count, LEAF), extended(self.cut, count, 0.0)
        self.ties_down, self.child = extended(self.ties_down, count, False), extended(self.child, count, 0)
        self.sealed = extended(self.sealed, count, False)
        return np.arange(first, count, dtype=np.int32)

    def upward(self, values: np.ndarray, combine: np.ufunc) -> np.ndarray:
        """Per node, the values of the tiles below it, combined."""
        values = values.copy()
        for nodes in reversed(self._levels):
            lower = self.child[nodes]
            values[nodes] = combine(values[lower], values[lower + 1])
        return values

    def downward(self, nodes: np.ndarray) -> np.ndarray:
        """Per node, whether it is one of these or below one."""
        marked = np.bincount(nodes, minlength=len(self)) > 0
        for level in self._levels:
            lower = self.child[level[marked[level]]]
            marked[lower] = marked[lower + 1] = True
        return marked

    def cover(
        self, boxes: Interval, memories: np.ndarray, whole: np.ndarray, most: float = math.inf
    ) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of a box's number and a node, such that every state of the box that has a tile is under such a node.

        A node is not looked into if it lies within the box, or is marked `whole`. A NaN side reaches everywhere.
        Where the boxes meet over `most` nodes of one depth on average, those that do are not looked into either.
        """
        numbers, (lo, hi) = self._wrapped(boxes)
        whole, found, count = whole | self.leaves, [(numbers[:0], self.roots[:0])], 0
        # Bit 2i of `within` says that the node's low side along axis i is inside the box, and bit 2i + 1 its high side.
        bits = np.array([4**axis for axis in range(len(lo))], np.int64 if 2 * len(lo) < 64 else object)
        all_within, at_root = (
            3 * bits.sum(),
            bits @ ((lo <= self.box.low[:, None]) + 2 * (hi >= self.box.high[:, None])),
        )
        for first in range(0, len(numbers), _QUERIES):
            box = np.arange(first, min(first + _QUERIES, len(numbers)))
            node, within = self.roots[memories[numbers[box]]], at_root[box]
            crowd = most * box.size
            while box.size:
                self.check(box.size, count)
                ends = whole[node] | (within == all_within)
                if box.size > crowd:
                    ends |= np.bincount(box - first)[box - first] > most
                found.append((numbers[box[ends]], node[ends]))
                count += len(found[-1][0])
                box, node, within = box[~ends], node[~ends], within[~ends]
                axis, cut, ties_down, lower = self.axis[node], self.cut[node], self.ties_down[node], self.child[node]
                low, high = lo[axis, box], hi[axis, box]
                below, above = ~((low > cut) | (low == cut) & ~ties_down), ~((high < cut) | (high == cut) & ties_down)
                bit = bits[axis] * (below & above)
                box = np.concatenate([box[below], box[above]])
                node = np.concatenate([lower[below], lower[above] + 1])
                within = np.concatenate([(within | 2 * bit)[below], (within | bit)[above]])
        return np.concatenate([pair[0] for pair in found]), np.concatenate([pair[1] for pair in found])

    def largest(self, boxes: Interval, memories: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The largest value of the tiles that each box meets. It is infinite if the box leaves the tiling."""
        most, result = self.upward(values, np.maximum), np.full(len(memories), -np.inf)
        numbers, nodes = self.cover(boxes, memories, most == self.upward(values, np.minimum))
        np.maximum.at(result, numbers, most[nodes])
        return np.where(self.holds(boxes), result, np.inf)

    def holds(self, boxes: Interval) -> np.ndarray:
        """Whether every state of each box has a tile."""
        within = (boxes.lo >= self.box.low[:, None]) & (boxes.hi <= self.box.high[:, None])
        near = np.maximum(-boxes.lo, boxes.hi) <= 2.0**20 * self.box.widths[:, None]
        return np.where(np.array(self.periodic)[:, None], near, within).all(0)

    def _wrapped(self, boxes: Interval) -> tuple[np.ndarray, Interval]:
        """The boxes moved by whole turns, with a copy of each that runs over a seam; and first, their numbers."""
        numbers, lo, hi = np.arange(boxes.lo.shape[1]), boxes.lo.copy(), boxes.hi.copy()
        for axis in np.flatnonzero(self.periodic).tolist():
            bottom, top, turn = self.box.low[axis], self.box.high[axis], self.box.widths[axis]
            rounding = pads.UNWRAP * (abs(lo[axis]) + abs(hi[axis]) + abs(bottom) + turn)
            # The low side ends up at or above the bottom, with one rounding to spare, so only the top is run over.
            shift = turn * np.floor((lo[axis] - 2 * rounding - bottom) / turn)
            lo[axis], hi[axis] = lo[axis] - shift - rounding, hi[axis] - shift + rounding
            over = np.flatnonzero(hi[axis] >= top)
            numbers, lo, hi = (np.concatenate([part, part[..., over]], axis=-1) for part in (numbers, lo, hi))
            copies = slice(len(numbers) - len(over), None)
            lo[axis, copies], hi[axis, copies] = bottom, hi[axis, copies] - turn
        return numbers, Interval(lo, hi)

    def tiling(self) -> tuple[Tiling, np.ndarray]:
        """The finished tiling, and the node of each of its tiles."""
        is_root = self.depth == 0
        order = np.concatenate([self.roots, np.flatnonzero(~is_root)])
        place = np.empty(len(self), np.int32)
        place[order] = np.arange(len(self))
        leaves = self.leaves[order]
        child = np.where(leaves, np.cumsum(leaves) - 1, place[self.child[order]]).astype(np.int32)
        parts = (self.axis[order], self.cut[order], self.ties_down[order], child)
        return Tiling(self.box, self.periodic, len(self.roots), *parts), order[leaves]


def columns(boxes: Interval, chosen: np.ndarray) -> Interval:
    return Interval(boxes.lo[:, chosen], boxes.hi[:, chosen])


def extended(values: np.ndarray, count: int, fill: object) -> np.ndarray:
    """Values per node, with `fill` for the nodes that have been added since."""
    missing = count - values.shape[-1]
    return (
        np.concatenate([values, np.full((*values.shape[:-1], missing), fill, values.dtype)], -1) if missing else values
    )
