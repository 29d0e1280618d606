"""The cells or tiles, and which of them a box meets. docs/reference/controller-file.md says how they are numbered."""

import bisect
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsl.checker.sets import Box, Space, clipped, halves, within


class Block(NamedTuple):
    """Parts of one memory that fill a box."""

    memory: int
    parts: np.ndarray
    box: Box
    located: Box
    """The floats that a lookup finds in the block. A border belongs to one side."""


class Grid:
    def __init__(self, edges: Sequence[list[float]], memories: int) -> None:
        self.edges, shape = edges, [len(cuts) - 1 for cuts in edges]
        self.numbers = np.arange(memories * math.prod(shape), dtype=np.int32).reshape(memories, *shape)
        self.blocks = [self.block(memory, parts) for memory, parts in enumerate(self.numbers)]

    def block(self, memory: int, parts: np.ndarray) -> Block:
        corner = np.unravel_index(parts.flat[0], self.numbers.shape)[1:]
        box = [
            (cuts[first], cuts[first + count])
            for cuts, first, count in zip(self.edges, corner, parts.shape, strict=True)
        ]
        located = [
            (a, b if b == cuts[-1] else math.nextafter(b, a)) for (a, b), cuts in zip(box, self.edges, strict=True)
        ]
        return Block(memory, parts, box, located)

    def split(self, block: Block) -> list[Block]:
        count = max(block.parts.shape)
        before = (slice(None),) * block.parts.shape.index(count)
        return [
            self.block(block.memory, block.parts[*before, half]) for half in (np.s_[: count // 2], np.s_[count // 2 :])
        ]

    def meeting(self, memory: int, box: Box) -> np.ndarray:
        sides = (
            slice(bisect.bisect(cuts, low, 1, len(cuts) - 1) - 1, bisect.bisect(cuts, high, 1, len(cuts) - 1))
            for (low, high), cuts in zip(box, self.edges, strict=True)
        )
        return self.numbers[memory][tuple(sides)].ravel()


class Tiles:
    def __init__(self, box: Box, memories: int, nodes: list[tuple[int, float, bool, int]]) -> None:
        """A node is an axis, a cut, whether a state on the cut goes down, and a child."""
        self.nodes, self.blocks = nodes, list[Block]()
        reached = {node: (node, box, box) for node in range(memories)}
        for node, (axis, cut, down, child) in enumerate(nodes):
            memory, closed, located = reached.pop(node)
            if axis == -1:
                self.blocks.append(Block(memory, np.array([child]), closed, located))
                continue
            if (
                axis < 0
                or child <= node
                or child in reached
                or child + 1 in reached
                or not closed[axis][0] <= cut <= closed[axis][1]
            ):
                raise ValueError("its nodes do not form a tree")
            last, first = (cut, math.nextafter(cut, math.inf)) if down else (math.nextafter(cut, -math.inf), cut)
            sides = zip(halves(closed, axis, cut, cut), halves(located, axis, last, first), strict=True)
            reached |= {child + side: (memory, *boxes) for side, boxes in enumerate(sides)}
        if reached or sorted(block.parts[0] for block in self.blocks) != list(range(len(self.blocks))):
            raise ValueError("its tree lacks nodes, or does not number its tiles from 0")

    def split(self, block: Block) -> list[Block]:
        raise AssertionError("Each block is one tile.")

    def meeting(self, memory: int, box: Box) -> np.ndarray:
        found, open_nodes = [], [memory]
        while open_nodes:
            axis, cut, down, child = self.nodes[open_nodes.pop()]
            if axis == -1:
                found.append(child)
                continue
            if box[axis][0] < cut or down and box[axis][0] == cut:
                open_nodes.append(child)
            if box[axis][1] > cut or not down and box[axis][1] == cut:
                open_nodes.append(child + 1)
        return np.array(found)


def met(parts: Grid | Tiles, space: Space, memory: int, box: Box) -> tuple[np.ndarray, bool]:
    """The parts in which a state of the box can be located, and whether every one of its states is in some part."""
    found, whole = [np.zeros(0, np.int32)], True
    for piece, _ in space.pieces(box, range(len(box))):
        whole &= within(piece, space.box)
        if whole or within(clipped(piece, space.box), piece):
            found.append(parts.meeting(memory, piece))
    return np.concatenate(found), whole
