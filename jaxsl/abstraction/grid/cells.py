"""Which cells lie in a set, and which meet it."""

from collections.abc import Callable

import numpy as np

from jaxsl.abstraction.grid.chunks import over_cells
from jaxsl.abstraction.interface import code_of
from jaxsl.model.domain import Domain
from jaxsl.model.game import Game
from jaxsl.model.grid import Grid
from jaxsl.model.partition import Partition
from jaxsl.model.sets import Region
from jaxsl.numerics import arithmetic as ia
from jaxsl.numerics import pads
from jaxsl.numerics.arithmetic import Interval
from jaxsl.numerics.arrays import Array
from jaxsl.reach import geometry, safety, shapes
from jaxsl.reach.geometry import Axes


def safe(domain: Domain, grid: Grid) -> np.ndarray:
    arena = shapes.arena_of(domain)

    def code(lo: Axes, hi: Axes) -> Array:
        true = served(domain, grid, lo, hi)
        certain = (geometry.depth(arena.safe, arena.space, *true) >= 0) & safety.is_clear(arena, *true)
        return code_of(certain, True if certain.all() else ~safety.is_lost(arena, lo, hi))

    return over_cells(grid, code, np.uint8)


def inside(domain: Domain, grid: Grid, region: Region, *, blurred: bool = False) -> np.ndarray:
    """With `blurred`, POSSIBLY too is about all the states that a cell serves, and not only those in it."""
    shape, space = shapes.shape_of(domain, region), geometry.space_of(domain)

    def code(lo: Axes, hi: Axes) -> Array:
        true = served(domain, grid, lo, hi)
        apart = geometry.gap(shape, space, *(true if blurred else (lo, hi))) > 0
        return code_of(geometry.depth(shape, space, *true) >= 0, ~apart)

    return over_cells(grid, code, np.uint8)


def meets(domain: Domain, partition: Partition, region: Region) -> Callable[[Axes, Axes], Array]:
    """Whether a state of `region` may be measured between the corners `lo` and `hi`."""
    shape, space = shapes.shape_of(domain, region), geometry.space_of(domain)
    return lambda lo, hi: ~(geometry.gap(shape, space, *served(domain, partition, lo, hi)) > 0)


def captured(game: Game, grid: Grid) -> np.ndarray:
    """Codes for the players' being within the capture radius, on the joint grid."""
    size, radius = len(game.positions), np.float64(game.goal.radius or 0)
    ball, space = geometry.BallShape(np.zeros(size), radius), geometry.Space(np.ones(size), 1.0, 1.0, (None,) * size)

    def code(lo: Axes, hi: Axes) -> Array:
        apart = [ia.sub(Interval(lo[a], hi[a]), Interval(lo[b], hi[b])) for a, b in game.positions]
        box = [interval.lo for interval in apart], [interval.hi for interval in apart]
        return code_of(geometry.depth(ball, space, *box) >= 0, ~(geometry.gap(ball, space, *box) > 0))

    return over_cells(grid, code, np.uint8)


def served(domain: Domain, partition: Partition, lo: Axes, hi: Axes) -> tuple[Axes, Axes]:
    """The true states that may be measured in the cell."""
    errors = domain.measurement + partition.wrap_error
    errors = np.where(errors > 0, errors * (1 + pads.HALF_WIDTH) + partition.rounding, 0.0)
    return [a - e for a, e in zip(lo, errors, strict=True)], [b + e for b, e in zip(hi, errors, strict=True)]
