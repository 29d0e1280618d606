"""Queries and fixed points on the tree, against brute force."""

import numpy as np
import pytest

from jaxsl import Box
from jaxsl.abstraction.tiles.overlaps import Overlaps
from jaxsl.abstraction.tiles.tree import Tree
from jaxsl.model.domain import Domain
from jaxsl.numerics.arithmetic import Interval


def random_tree(size, generator, periodic=(), roots=2):
    """Cuts lie on a coarse lattice, so that boxes often end exactly on them."""
    tree = Tree(Domain(safe=Box([0] * size, [16] * size), periodic=periodic))
    tree.plant(roots)
    for _ in range(7):
        tiles = np.flatnonzero(tree.leaves)
        axes = generator.integers(size, size=len(tiles))
        cuts = np.round(generator.uniform(tree.low[axes, tiles], tree.high[axes, tiles]))
        fits = (tree.low[axes, tiles] < cuts) & (cuts < tree.high[axes, tiles])
        tree.split(tiles[fits], axes[fits], cuts[fits], generator.random(fits.sum()) < 0.5)
    return tree


def tiles_met(tree, low, high, memory):
    """By looking up every point of a lattice that is twice as fine as the cuts."""
    tiling, nodes = tree.tiling()
    points = np.stack(np.meshgrid(*(np.arange(a, b + 0.1, 0.5) for a, b in zip(low, high, strict=True))), -1)
    found = tiling.locate(points.reshape(-1, len(low)), memory)
    return set(nodes[found[found >= 0]].tolist()), bool((found >= 0).all())


@pytest.mark.parametrize(("size", "periodic"), [(1, ()), (2, ()), (3, ()), (1, ("x1",)), (2, ("x1", "x2"))])
def test_the_largest_value_under_a_box(size, periodic):
    generator = np.random.default_rng(size)
    tree = random_tree(size, generator, periodic)
    values = generator.integers(4, size=len(tree)).astype(float)
    low = generator.integers(-40 if periodic else -1, 15, (size, 200)).astype(float)
    high, memories = low + generator.integers(0, 6, low.shape), generator.integers(2, size=200)
    for found, a, b, memory in zip(
        tree.largest(Interval(low, high), memories, values), low.T, high.T, memories, strict=True
    ):
        met, within = tiles_met(tree, a, b, memory)
        exact = max(values[list(met)]) if within else np.inf
        # Wrapping rounds outwards, so a side that lies on a cut takes in the tile beyond it.
        assert (
            exact <= found <= (max(values[list(tiles_met(tree, a - 0.5, b + 0.5, memory)[0])]) if periodic else exact)
        )


def test_a_box_that_is_not_known_is_not_within_any_tiles():
    tree = random_tree(2, np.random.default_rng(0), ("x2",))
    boxes = Interval(np.array([[np.nan, 1, 1], [1, np.nan, -np.inf]]), np.array([[2, 2, 2], [2, np.nan, 2]]))
    with np.errstate(invalid="ignore"):
        assert np.isinf(tree.largest(boxes, np.zeros(3, int), np.zeros(len(tree)))).all()


@pytest.mark.parametrize("seed", range(6))
def test_fixed_points_equal_plain_sets(seed):
    generator = np.random.default_rng(seed)
    tree = random_tree(2, generator)
    leaves = np.flatnonzero(tree.leaves)
    owners = generator.choice(leaves, 2 * len(leaves))
    low = np.clip(tree.low[:, owners] + generator.integers(-3, 4, (2, len(owners))), 0, 15)
    high, memories = low + generator.integers(0, 2, low.shape), generator.integers(2, size=len(owners))
    met = [tiles_met(tree, a, b, memory)[0] for a, b, memory in zip(low.T, high.T, memories, strict=True)]
    seeds, flagged = tree.leaves & (generator.random(len(tree)) < 0.15), generator.random(len(owners)) < 0.1
    overlaps = Overlaps.of(tree, owners, Interval(low, high), memories, seeds)

    def least(joins):
        found = set(np.flatnonzero(seeds).tolist())
        while new := {tile for tile in leaves.tolist() if joins(np.flatnonzero(owners == tile), found)} - found:
            found |= new
        return found

    spread = least(lambda own, found: len(own) and all(flagged[i] or met[i] & found for i in own))
    assert set(np.flatnonzero(overlaps.all_images_meet(seeds, overlaps.counts > 0, flagged))) == spread
    sunk = least(lambda own, found: any(flagged[i] or met[i] <= found for i in own))
    assert set(np.flatnonzero(overlaps.an_image_within(seeds, True, flagged) < np.inf)) == sunk


def test_a_sealed_tile_cannot_be_cut():
    tree = random_tree(1, np.random.default_rng(0), roots=1)
    tile = np.flatnonzero(tree.leaves)[:1]
    tree.sealed[tile] = True
    with pytest.raises(AssertionError):
        tree.split(tile, np.array([0]), (tree.low[0, tile] + tree.high[0, tile]) / 2, False)
