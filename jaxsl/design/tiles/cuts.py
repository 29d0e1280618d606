"""Where to cut tiles: first at the faces of the problem's sets, and then in halves."""

import numpy as np

from jaxsl.abstraction.tiles.setting import Setting
from jaxsl.abstraction.tiles.tree import Tree
from jaxsl.design.survey import Survey
from jaxsl.design.tiles.probe import Sketch
from jaxsl.model.problem import Problem
from jaxsl.model.sets import Box, Region
from jaxsl.numerics.arithmetic import Interval

_HAIR = 2.0**-30
"""Of a state's range: enough to be clear of a closed set after rounding, and the narrowest that a tile gets."""
_MOST_TILES = 1 << 14
_SLABS = 64


def at_faces(tree: Tree, tiles: np.ndarray, setting: Setting) -> np.ndarray:
    """Cut new roots so that tiles fit the sets exactly, and give the tiles."""
    problem, widths = setting.problem, tree.box.widths
    error = setting.sensor + np.where(setting.sensor > 0, _HAIR * widths, 0.0)
    fitted: list[tuple[Region | None, np.ndarray]] = [(region, error) for region in problem.served_sets]
    fitted += [(None if problem.goal.has_horizon else problem.target, -error), (problem.safe, -error)]
    # A tile that touches an obstacle is not safe, and one that sticks out of it is not impossible.
    fitted += [(obstacle, margin) for obstacle in problem.avoid for margin in (error + _HAIR * widths, 0 * error)]
    regions = problem.regions.values()
    fitted += [(region, margin) for region in regions for margin in (error + _HAIR * widths, -error)]
    for region, margin in fitted:
        if region is not None and len(tiles) < _MOST_TILES:
            for box in _copies(problem, tight_bounds(setting, region)):
                tiles = around(tree, tiles, box.low - margin, box.high + margin)
    return tiles


def tight_bounds(setting: Setting, region: Region) -> Box:
    """The region's bounds, less the slabs that its conditions rule out."""
    bounds = setting.problem.within_safe(region).bounds
    low, high = bounds.low.copy(), bounds.high.copy()
    for axis in list(range(len(low))) * 3 if region.where else ():
        edges, slabs = (
            np.linspace(low[axis], high[axis], _SLABS + 1),
            np.stack([low, high])[..., None].repeat(_SLABS, -1),
        )
        slabs[:, axis] = edges[:-1], edges[1:]
        if (met := np.flatnonzero(~setting.misses(region, Interval(*slabs)))).size:
            low[axis], high[axis] = edges[met[0]], edges[met[-1] + 1]
    stated = region.bounds
    return Box(np.where(low > bounds.low, low, stated.low), np.where(high < bounds.high, high, stated.high))


def _copies(problem: Problem, box: Box) -> list[Box]:
    """The box, moved by each number of turns that may bring a part of it into the safe range."""
    copies, safe = [box], problem.safe.bounds
    for axis in np.flatnonzero(np.array(problem.wraps) & np.isfinite(box.widths)).tolist():
        turn = np.eye(problem.dimension)[axis] * safe.widths
        first = -np.floor((box.low[axis] - safe.low[axis]) / turn[axis])
        copies = [
            Box(copy.low + k * turn, copy.high + k * turn) for copy in copies for k in (first, first - 1, first + 1)
        ]
    return copies


def around(tree: Tree, tiles: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Cut the tiles so that none lies partly in the box, and give them."""
    low, high = np.where(low < high, low, low - _HAIR * tree.box.widths), np.maximum(low, high)
    for axis in range(len(low)):
        for cut, upper in ((low[axis], False), (high[axis], True)):
            lo, hi = tree.boxes(tiles)
            meets = ((lo < high[:, None]) & (hi > low[:, None])).all(0)
            crossed = meets & (lo[axis] < cut) & (cut < hi[axis])
            count = np.count_nonzero(crossed)
            new = tree.split(tiles[crossed], np.full(count, axis), np.full(count, cut), upper)
            tiles = np.concatenate([tiles[~crossed], new])
    return tiles


def evenly(tree: Tree, tiles: np.ndarray, count: int) -> np.ndarray:
    """Halve the longest sides until no tile is larger than one of `count` equal ones."""
    while (large := (tree.volumes(tiles) * count > 1.001) & can_halve(tree, tiles).any(0)).any():
        lo, hi = tree.boxes(tiles[large])
        tiles = np.concatenate([tiles[~large], halve(tree, tiles[large], (hi - lo) / tree.box.widths[:, None])])
    return tiles


def strides(survey: Survey) -> np.ndarray:
    """The proportions of a good tile. A slow state needs narrow ones, or no box is clear of the tile that it left."""
    widths = survey.plant.safe.bounds.widths
    pace = survey.speeds / widths
    return widths * np.clip(pace / max(pace.max(), 1e-300), 1 / 16, 1)


def least_to_cut(volumes: np.ndarray) -> float:
    """A round cuts the tiles of the two largest sizes, and at least a quarter of all."""
    return min(volumes.max() / 2.1, np.quantile(volumes, 0.75))


def can_halve(tree: Tree, tiles: np.ndarray) -> np.ndarray:
    """Per axis and tile."""
    lo, hi = tree.boxes(tiles)
    return hi - lo > np.maximum(4 * _HAIR * tree.box.widths[:, None], 2.0**-44 * np.maximum(-lo, hi))


def halve(tree: Tree, tiles: np.ndarray, blame: np.ndarray) -> np.ndarray:
    """Cut each tile along its axis with the most `blame`, and give the new tiles in pairs."""
    axes = np.where(can_halve(tree, tiles), np.nan_to_num(blame, posinf=0.0), -1).argmax(0)
    return tree.split(tiles, axes, (tree.low[axes, tiles] + tree.high[axes, tiles]) / 2, False)


def blame_for(sketch: Sketch, misses: np.ndarray) -> np.ndarray:
    """How much each first axis contributes to the image's width along the states that miss, by those weights."""
    sizes = sketch.sizes
    return (misses[:, None] * sizes / (sizes.sum(1, keepdims=True) + 1e-300)).sum(0)


def sticking_out(boxes: Interval, bounds: Box, scale: np.ndarray) -> np.ndarray:
    """Per state, how far the boxes reach past the bounds, in units of `scale`."""
    low, high, scale = (vector.reshape(-1, *[1] * (boxes.lo.ndim - 1)) for vector in (bounds.low, bounds.high, scale))
    return (np.maximum(boxes.hi - high, 0) + np.maximum(low - boxes.lo, 0)) / scale
