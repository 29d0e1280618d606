"""Random tables of boxes, and the same as plain sets."""

import itertools
from types import SimpleNamespace

import numpy as np

from jaxsl import Box
from jaxsl.abstraction.grid import windows
from jaxsl.abstraction.grid.abstractions import GridAbstraction
from jaxsl.abstraction.grid.boxes import DOOMED, SAFE, UNBOUNDED, Boxes
from jaxsl.abstraction.grid.tables import BoxTables
from jaxsl.model.grid import Grid
from jaxsl.numerics.placement import placement_on
from jaxsl.runtime.monitor import Monitor


def random_boxes(generator, cells, periodic, modes, widest, odds=(0.75, 0.05, 0.19, 0.01)):
    """Tables of random boxes, and the same as lists of (fate, set of cells) per cell."""
    size = int(np.prod(cells))
    widths = np.minimum(generator.integers(1, widest + 1, (modes, size, len(cells))), cells)
    widths = np.where(generator.random((modes, size, 1)) < 0.6, 1, widths)
    corners = generator.integers(0, np.where(periodic, cells, np.array(cells) - widths + 1))
    fates = generator.choice(4, (modes, size), p=odds).astype(np.int8)

    def members(corner, width):
        sides = [range(a, a + b) for a, b in zip(corner, width, strict=True)]
        return {int(np.ravel_multi_index(index, cells, mode="wrap")) for index in itertools.product(*sides)}

    moves = [[(fates[a, x], members(corners[a, x], widths[a, x])) for a in range(modes)] for x in range(size)]
    flat = [np.ravel_multi_index(np.moveaxis(array, -1, 0), cells).astype(np.int32) for array in (corners, widths - 1)]
    return Boxes(*flat, fates), moves


def abstraction_of(boxes, cells, periodic, safe):
    grid = Grid(Box([0] * len(cells), cells), cells, periodic)
    job = SimpleNamespace(grid=grid, placement=placement_on(None), monitor=Monitor())
    return GridAbstraction(job, BoxTables(*windows.build(boxes, grid, job.placement), safe, None), continuous=False)


def good(move, won):
    return move[0] == SAFE and move[1] <= won


def hopeful(move, won):
    return move[0] == UNBOUNDED or move[0] != DOOMED and bool(move[1] & won)


def having(codes, bit):
    return set(np.flatnonzero(np.asarray(codes) & bit).tolist())
