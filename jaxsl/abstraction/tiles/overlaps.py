"""Fixed points over tiles whose images are boxes. Each image belongs to one tile, which may have several."""

import math

import numpy as np

from jaxsl.abstraction.tiles.propagation import fired
from jaxsl.abstraction.tiles.tree import Tree
from jaxsl.numerics.arithmetic import Interval

_NEVER = np.iinfo(np.int32).max


class Overlaps:
    """The vertices are the tree's nodes, and after them the images.

    Tiles that have no image are taken in bulk wherever they agree on being `good`. With `most`, so are all tiles
    where an image meets too many, as in `Tree.cover`. An image then seems to meet more tiles than it does.
    """

    def __init__(
        self,
        tree: Tree,
        tiles: np.ndarray,
        images: Interval,
        memories: np.ndarray,
        good: np.ndarray,
        most: float = math.inf,
    ) -> None:
        self.tree, self.tiles, self.nodes = tree, tiles, len(tree)
        self.counts = np.bincount(tiles, minlength=len(tree))
        """Images per tile."""
        kinds = tree.upward(np.where(self.counts > 0, 3, 1 + good).astype(np.int8), np.bitwise_or)
        self.images, self.met = tree.cover(images, memories, (kinds == 1) | (kinds == 2), most)
        inner = np.flatnonzero(~tree.leaves)
        self.sources = np.concatenate(
            [tree.child[inner], tree.child[inner] + 1, self.met, self.nodes + np.arange(len(tiles))]
        )
        self.targets = np.concatenate([inner, inner, self.nodes + self.images, tiles])

    def spread(self, seeds: np.ndarray, eligible: np.ndarray, excused: np.ndarray) -> np.ndarray:
        """The least set with the seeds, and with each eligible tile all of whose images meet it or are `excused`."""
        return self._fixed_point(seeds, np.where(eligible, self.counts, _NEVER), 1, np.where(excused, 0, 1))

    def sunk(self, seeds: np.ndarray, doomed: np.ndarray) -> np.ndarray:
        """The least set with the seeds, and each tile with an image that is `doomed` or lies within it."""
        nodes_met = np.bincount(self.images, minlength=len(self.tiles))
        return self._fixed_point(seeds, np.ones(self.nodes, int), 2, np.where(doomed, 0, nodes_met))

    def visited(self, seeds: np.ndarray) -> np.ndarray:
        """The least set with the seeds, and with every tile that an image of one of its tiles meets."""
        needs = np.concatenate([np.where(seeds & self.tree.leaves, 0, 1), np.ones(len(self.tiles), int)])
        return fired(self.targets, self.sources, needs)[: self.nodes] & self.tree.leaves

    def _fixed_point(self, seeds: np.ndarray, of_tile: np.ndarray, of_node: int, of_image: np.ndarray) -> np.ndarray:
        needs = np.concatenate([np.where(self.tree.leaves, np.where(seeds, 0, of_tile), of_node), of_image])
        return fired(self.sources, self.targets, needs)[: self.nodes] & self.tree.leaves
