"""A grid or a tiling as header entries and arrays, and back, with nothing trusted."""

import operator
from typing import Any

import numpy as np

from jaxsl import limits
from jaxsl.model import checks
from jaxsl.model.grid import Grid, cell_counts
from jaxsl.model.sets import Box
from jaxsl.model.tiling import LEAF, Tiling

_TREE: dict[str, Any] = {"axis": np.int8, "cut": np.float64, "ties_down": np.bool_, "child": np.int32}


def packed(partition: Grid | Tiling) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    box = partition.box
    header = {"low": box.low.tolist(), "high": box.high.tolist(), "periodic": list(map(bool, partition.periodic))}
    if isinstance(partition, Grid):
        edges = {} if partition.uneven is None else {"edges": partition.uneven}
        return header | {"partition": "grid", "cells": partition.cells, "snapped": partition.snapped}, edges
    tree = {f"tree_{name}": np.asarray(getattr(partition, name), dtype) for name, dtype in _TREE.items()}
    return header | {"partition": "tiles"}, tree


def unpacked(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Grid | Tiling:
    """Takes its own arrays out of `arrays`."""
    box = Box(checks.vector(header["low"], "low"), checks.vector(header["high"], "high"))
    periodic = tuple(header["periodic"])
    if [type(flag) for flag in periodic] != [bool] * checks.count(box.dimension, "States", 2 * limits.STATES):
        raise ValueError("periodic must say true or false for each state")
    for width in box.widths:
        checks.positive(width, "A state's range")
    if checks.choice(header["partition"], "partition", ("grid", "tiles")) == "grid":
        snapped = tuple((operator.index(axis), operator.index(i), float(x)) for axis, i, x in header.get("snapped", ()))
        return Grid(box, cell_counts(header["cells"], box.dimension), periodic, snapped, arrays.pop("edges", None))
    tree = {name: arrays.pop(f"tree_{name}") for name in _TREE}
    nodes = tree["axis"].size
    if any(tree[name].dtype != dtype or tree[name].shape != (nodes,) for name, dtype in _TREE.items()):
        raise ValueError("an array of the tree has the wrong shape or type")
    tiling = Tiling(box, periodic, checks.count(header["roots"], "roots", min(nodes, limits.CELLS)), **tree)
    _check_links(tiling)
    # A cut outside its node's box leaves one side with low > high, and so some tile below it.
    low, high, _ = tiling.tiles
    if not np.all(low <= high):
        raise ValueError("a cut of the tree lies outside its box")
    return tiling


def _check_links(tiling: Tiling) -> None:
    """Each node but the roots has one parent, which comes before it. So there is no cycle, and no node is cut off."""
    axis, child, count = tiling.axis, tiling.child.astype(np.int64), len(tiling.axis)
    if axis.min() < LEAF or axis.max() >= tiling.dimension:
        raise ValueError("the tree cuts an axis that does not exist")
    inner = np.flatnonzero(axis != LEAF)
    children = np.concatenate([child[inner], child[inner] + 1])
    if np.any(child[inner] <= inner) or not np.array_equal(np.sort(children), np.arange(tiling.roots, count)):
        raise ValueError("its nodes do not form a tree")
    if not np.array_equal(np.sort(child[axis == LEAF]), np.arange(tiling.size)):
        raise ValueError("the tree does not number its tiles from 0, each once")
    ancestor = np.arange(count)
    ancestor[children] = np.tile(inner, 2)
    for _ in range(limits.TREE_DEPTH.bit_length() - 1):  # Each round looks twice as far up.
        ancestor = ancestor[ancestor]
    if ancestor.max() >= tiling.roots:
        raise ValueError(f"the tree is more than {limits.TREE_DEPTH:,} cuts deep")
