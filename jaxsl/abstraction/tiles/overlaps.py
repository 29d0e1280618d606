"""Which tiles the images of tiles meet, and fixed points over that relation in time linear in its size.

Each fixed point is that of rules of the form "this holds once so many of those do", which are solved by counting, as
Dowling and Gallier (1984) solve Horn clauses.
"""

import functools
import math

import numpy as np

from jaxsl.abstraction.interface import POSSIBLY
from jaxsl.abstraction.tiles.tree import Tree
from jaxsl.numerics.arithmetic import Interval

_NEVER = np.iinfo(np.int32).max


class Overlaps:
    """Image i belongs to `tiles[i]`, and lies under the nodes `met[images == i]`. Sets are Boolean, per node."""

    def __init__(self, tree: Tree, tiles: np.ndarray, images: np.ndarray, met: np.ndarray) -> None:
        self.tree, self.tiles, self.images, self.met, self.nodes = tree, tiles, images, met, len(tree)
        self.counts = np.bincount(tiles, minlength=len(tree))
        """Images per tile."""

    @staticmethod
    def of(
        tree: Tree, tiles: np.ndarray, boxes: Interval, memories: np.ndarray, marked: np.ndarray, most: float = math.inf
    ) -> "Overlaps":
        """Tiles that have no image are taken in bulk wherever all or none of them are `marked`.

        With `most`, so are all tiles where an image meets too many, as in `Tree.cover`. An image then seems to meet
        more tiles than it does, which is sound for both bits of a code.
        """
        has_image = np.bincount(tiles, minlength=len(tree)) > 0
        kinds = tree.upward(np.where(has_image, 3, 1 + marked).astype(np.int8), np.bitwise_or)
        return Overlaps(tree, tiles, *tree.cover(boxes, memories, (kinds == 1) | (kinds == 2), most))

    def post(self, codes: np.ndarray) -> np.ndarray:
        """Per image, CERTAINLY if all its tiles have that bit, and POSSIBLY if one has."""
        flipped, (met, firsts) = np.uint8(POSSIBLY), self._by_image  # With POSSIBLY flipped, one AND pools both.
        return np.bitwise_and.reduceat(self.tree.upward(codes ^ flipped, np.bitwise_and)[met], firsts) ^ flipped

    def all_images_meet(self, seeds: np.ndarray, eligible: np.ndarray, excused: np.ndarray | bool) -> np.ndarray:
        """The least set with the seeds, and with each eligible tile all of whose images meet it or are `excused`."""
        of_image = np.broadcast_to(np.where(excused, 0, 1), len(self.tiles))
        return self._times(seeds, np.where(eligible, self.counts, _NEVER), 1, of_image, 0) < np.inf

    def an_image_within(
        self, seeds: np.ndarray, eligible: np.ndarray | bool, excused: np.ndarray | bool, holds: np.ndarray | int = 0
    ) -> np.ndarray:
        """The least set with the seeds, and with each eligible tile that has an image within it, or an `excused` one.

        Gives times: 0 for a seed, the image's hold plus the latest time of its tiles for the rest, and ∞ outside.
        """
        of_image = np.where(excused, 0, np.bincount(self.images, minlength=len(self.tiles)))
        return self._times(seeds, np.where(eligible, 1, _NEVER), 2, of_image, holds)

    def reachable(self, seeds: np.ndarray) -> np.ndarray:
        """The least set with the seeds, and with every tile that an image of one of its tiles meets."""
        needs = np.concatenate([np.where(seeds & self.tree.leaves, 0, 1), np.ones(len(self.tiles), int)])
        sources, targets = self._edges
        return (_fired(targets, sources, needs, np.zeros(len(needs)))[: self.nodes] < np.inf) & self.tree.leaves

    @functools.cached_property
    def _by_image(self) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(self.images, kind="stable")
        return self.met[order], np.searchsorted(self.images[order], np.arange(len(self.tiles)))

    @functools.cached_property
    def _edges(self) -> tuple[np.ndarray, np.ndarray]:
        """From a node to its parent and to the images over it, and from an image to its tile. Images follow nodes."""
        inner = np.flatnonzero(~self.tree.leaves)
        lower, images = self.tree.child[inner], self.nodes + np.arange(len(self.tiles))
        sources = np.concatenate([lower, lower + 1, self.met, images])
        return sources, np.concatenate([inner, inner, images[self.images], self.tiles])

    def _times(
        self, seeds: np.ndarray, of_tile: np.ndarray, of_node: int, of_image: np.ndarray, holds: np.ndarray | int
    ) -> np.ndarray:
        needs = np.concatenate([np.where(self.tree.leaves, np.where(seeds, 0, of_tile), of_node), of_image])
        delays = np.concatenate([np.zeros(self.nodes), np.broadcast_to(holds, len(of_image))])
        return np.where(self.tree.leaves, _fired(*self._edges, needs, delays)[: self.nodes], np.inf)


def _fired(sources: np.ndarray, targets: np.ndarray, needs: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """When each vertex fires, or ∞. One fires its delay after `needs` of its edges come from vertices that have."""
    targets = targets[np.argsort(sources, kind="stable")]
    counts = np.bincount(sources, minlength=len(needs))
    firsts, needs = np.cumsum(counts) - counts, needs.astype(np.int64)
    times, latest, new = np.full(len(needs), np.inf), np.zeros(len(needs)), np.flatnonzero(needs <= 0)
    while new.size:
        times[new], lengths = latest[new] + delays[new], counts[new]
        reached = targets[np.repeat(firsts[new] - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())]
        np.subtract.at(needs, reached, 1)
        np.maximum.at(latest, reached, np.repeat(times[new], lengths))
        ready = reached[needs[reached] <= 0]
        new = np.unique(ready[times[ready] == np.inf])
    return times
