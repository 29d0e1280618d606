"""The partition of a box into tiles: boxes of any size, which are the leaves of a tree that cuts one axis at a time."""

import dataclasses
import functools

import numpy as np

from jaxsl.model.grid import Grid
from jaxsl.model.partition import Partition, rounded_up
from jaxsl.model.sets import Box
from jaxsl.numerics.arrays import Array, constant, namespace

LEAF = -1
"""The axis of a node that is not cut."""


@dataclasses.dataclass(frozen=True, eq=False)
class Tiling(Partition):
    """One tree over the whole box for each value of the controller's memory. The arrays have one entry per node.

    Node r is the root for the memory r. Tiles are numbered through all the trees.
    """

    box: Box
    periodic: tuple[bool, ...]
    roots: int
    axis: np.ndarray
    cut: np.ndarray
    ties_down: np.ndarray
    """A state on a cut belongs to the upper side, unless this is set: at the upper face of a set, which holds it."""
    child: np.ndarray
    """For a leaf, its tile's number. Otherwise the node below the cut, which comes later; the next one is above it."""

    @functools.cached_property
    def size(self) -> int:
        return int(np.count_nonzero(self.axis == LEAF))

    @functools.cached_property
    def thresholds(self) -> np.ndarray:
        """A float64 is above a node's cut if it is at least this."""
        return np.where(self.ties_down, np.nextafter(self.cut, np.inf), self.cut)

    @functools.cached_property
    def depth(self) -> int:
        """The most cuts on the way to a tile."""
        return len(self._levels)

    @functools.cached_property
    def _levels(self) -> list[np.ndarray]:
        """The nodes that are cut, by their depth."""
        levels, nodes = [], np.arange(self.roots)
        while (nodes := nodes[self.axis[nodes] != LEAF]).size:
            levels.append(nodes)
            nodes = np.concatenate([self.child[nodes], self.child[nodes] + 1])
        return levels

    @functools.cached_property
    def tiles(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Per tile: its low corner, its high corner, and the memory whose tree it is in."""
        return self._boxes(self.cut, self.cut)

    @functools.cached_property
    def located(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The same, but the corners are the least and the greatest float64 state that is located in the tile."""
        return self._boxes(np.nextafter(self.thresholds, -np.inf), self.thresholds)

    def _boxes(self, under_cut: np.ndarray, over_cut: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        low, high = (np.tile(corner, (len(self.axis), 1)) for corner in (self.box.low, self.box.high))
        memory = np.arange(len(self.axis))
        for nodes in self._levels:
            below, axis = self.child[nodes], self.axis[nodes]
            for side in (below, below + 1):
                low[side], high[side], memory[side] = low[nodes], high[nodes], memory[nodes]
            high[below, axis], low[below + 1, axis] = under_cut[nodes], over_cut[nodes]
        leaves = np.flatnonzero(self.axis == LEAF)
        leaves = leaves[np.argsort(self.child[leaves])]
        return low[leaves], high[leaves], memory[leaves]

    @functools.cached_property
    def shares(self) -> np.ndarray:
        """Per tile, its part of the box's volume. The tiles of later memories count for nothing."""
        low, high, memory = self.tiles
        return np.prod((high - low) / self.box.widths, axis=1) * (memory == 0)

    def share(self, marked: np.ndarray) -> float:
        """The part of the box's volume that the marked tiles fill."""
        return min(float(self.shares @ marked), 1.0)

    def repeated(self, copies: int) -> "Tiling":
        """That many copies of the trees. Roots and tiles are numbered copy by copy."""
        roots, others, copy = self.roots, len(self.axis) - self.roots, np.arange(copies)[:, None]
        child = self.child + np.where(self.axis == LEAF, copy * self.size, (copies - 1) * roots + copy * others)

        def laid_out(table: np.ndarray) -> np.ndarray:
            rows = np.broadcast_to(table, child.shape)
            return np.concatenate([rows[:, :roots].ravel(), rows[:, roots:].ravel()])

        tables = map(laid_out, (self.axis, self.cut, self.ties_down, child.astype(np.int32)))
        return Tiling(self.box, self.periodic, copies * roots, *tables)

    def on_grid(self, marked: np.ndarray, grid: Grid) -> np.ndarray:
        """In the shape of the grid, whether all of a cell lies in marked tiles of the first memory."""
        low, high, memory = self.located
        result, others = np.ones(grid.cells, bool), ~marked & (memory == 0)
        firsts, lasts = (np.transpose(np.unravel_index(grid.locate(ends[others]), grid.cells)) for ends in (low, high))
        for first, last in zip(firsts.tolist(), (lasts + 1).tolist(), strict=True):
            result[tuple(map(slice, first, last))] = False
        return result

    def corners(self, tiles: Array) -> tuple[np.ndarray, np.ndarray]:
        """The low and the high corners of the numbered tiles, each of shape (..., n)."""
        return self.tiles[0][tiles], self.tiles[1][tiles]

    def locate(self, states: Array, memory: Array = 0) -> Array:
        """The tile of each state, or −1 for NaN and states outside the box. Exact in float32 as in float64."""
        xp = namespace(states, memory)
        axes, found = self.brought_in(states)
        root = xp.minimum(xp.maximum(memory, 0), self.roots - 1)
        leaf = self._leaves(axes, root) if xp is np else self._traced_leaves(axes, root)
        return xp.where(found & (root == memory), constant(xp, self.child)[leaf].astype(np.int32), -1)

    def _leaves(self, axes: list[np.ndarray], root: Array) -> Array:
        if not axes[0].ndim:  # For one state, a plain loop is many times quicker.
            node, state = int(root), list(map(np.float64, axes))
            while (axis := self.axis[node]) != LEAF:
                node = int(self.child[node]) + bool(state[axis] >= self.thresholds[node])
            return node
        states, nodes = np.reshape(axes, (len(axes), -1)), np.full(axes[0].shape, root).ravel()
        going = np.arange(nodes.size)
        while (going := going[self.axis[nodes[going]] != LEAF]).size:
            at = nodes[going]
            nodes[going] = self.child[at] + (states[self.axis[at], going] >= self.thresholds[at])
        return nodes.reshape(axes[0].shape)

    def _traced_leaves(self, axes: list[Array], root: Array) -> Array:
        import jax
        import jax.numpy as jnp

        states = jnp.stack(axes, axis=-1)
        # XLA reads subnormal numbers as zero, which would put the state 0 above a cut at 0 whose ties go down.
        least, rounded = np.finfo(states.dtype).smallest_normal, rounded_up(self.thresholds, states.dtype)
        thresholds = jnp.asarray(np.where((rounded > 0) & (rounded < least), least, rounded))
        axis, child = (jnp.asarray(table.astype(np.int32)) for table in (self.axis, self.child))

        def descend(_: Array, node: Array) -> Array:
            along = jnp.take_along_axis(states, jnp.maximum(axis[node], 0)[..., None], axis=-1)[..., 0]
            return jnp.where(axis[node] == LEAF, node, child[node] + (along >= thresholds[node]).astype(np.int32))

        return jax.lax.fori_loop(0, self.depth, descend, jnp.broadcast_to(root, states.shape[:-1]).astype(np.int32))
