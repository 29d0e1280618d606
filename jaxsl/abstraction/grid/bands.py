"""Follows single cells through a period only in the band where their safety is in doubt.

A ball of radius μ around a cell lies in the ball of radius μ + ρ around any point within ρ of it. So the `cap` and the
`escape` of one probe, less ρ, hold for a whole cube of cells around it. Where one of them is still at least `enough`,
the cube's cells get that. No radius in the result is above `enough`, so it does not depend on where the cubes lie.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.abstraction.grid.chunks import Chunking
from jaxsl.model.grid import Grid
from jaxsl.numerics import pads
from jaxsl.numerics.arrays import Array
from jaxsl.numerics.norm import Norm
from jaxsl.reach.flow import BallImage

_REACH = {1: 32, 2: 4, 3: 2}
"""By the number of its axes: the cells of a cube on each side of its probe. Beyond these it is 1."""
_BATCH_CELLS = 1024
_WIDEST = 0.3
"""The share of the grid that the band along its faces may take."""


class Band(NamedTuple):
    enough: Array
    """A guess: no tube is wider. Any value is sound."""
    spread: Array
    """ρ: at least the distance from a probe to the centre of each cell of its cube."""


def band_of(grid: Grid, norm: Norm, enough: float) -> Band | None:
    """None if the band would be too wide to save work."""
    chunking = Chunking.of(grid)
    reach = np.array([0] * (chunking.leading - 1) + _reaches(chunking))
    spread = norm.of_box((reach * grid.spacing + 4 * grid.rounding) * (1 + pads.HALF_WIDTH))
    narrow = np.sum(4 * (enough + spread) * norm.extents / grid.box.widths) < _WIDEST
    return Band(np.float64(enough), np.float64(spread)) if narrow else None


def limits(chunking: Chunking, band: Band, image_at: Callable[[list[Array]], BallImage]) -> tuple[Array, Array]:
    """`cap` and `escape` for a chunk. `image_at` takes places in it, as one array of indices per axis of its shape."""
    shape, reaches = chunking.shape, _reaches(chunking)
    sides = tuple(2 * reach + 1 for reach in reaches)
    counts = tuple(-(-length // side) for length, side in zip(shape, sides, strict=True))

    def radii(cubes: list[Array], steps: list[Array]) -> tuple[Array, Array]:
        """A place past the chunk's end is moved to that end, which brings it no further from the others."""
        places = zip(cubes, sides, steps, shape, strict=True)
        image = image_at([jnp.minimum(cube * side + step, length - 1) for cube, side, step, length in places])
        return jnp.minimum(image.cap, image.valid), image.escape

    probed = radii(list(np.indices(counts, np.int32, sparse=True)), list(reaches))
    safe, lost = (jnp.broadcast_to(radius >= (band.enough + band.spread) * (1 + pads.SUM), counts) for radius in probed)
    doubtful, batch = ~(safe | lost).ravel(), max(_BATCH_CELLS // math.prod(sides), 1)
    total = len(doubtful)
    # Row `total` takes what is left of the last batch.
    order = jnp.pad(jnp.sort(jnp.where(doubtful, np.arange(total, dtype=np.int32), total)), (0, batch), "maximum")
    steps = list(np.indices(sides, np.int32).reshape(len(sides), 1, -1))

    def refine(number: Array, tables: list[Array]) -> list[Array]:
        cubes = jax.lax.dynamic_slice_in_dim(order, number * batch, batch)
        found = radii(list(jnp.unravel_index(cubes[:, None], counts)), steps)
        return [table.at[cubes].set(jnp.minimum(own, band.enough)) for table, own in zip(tables, found, strict=True)]

    def by_cell(table: Array) -> Array:
        paired = np.arange(2 * len(sides)).reshape(2, -1).T.ravel()
        whole = table[:total].reshape(counts + sides).transpose(paired).reshape(np.multiply(counts, sides))
        return whole[tuple(map(slice, shape))]

    sure = (jnp.where(jnp.append(kind.ravel(), False), band.enough, -1.0) for kind in (safe, lost))
    tables = [jnp.broadcast_to(radius[:, None], (total + 1, math.prod(sides))) for radius in sure]
    cap, escape = map(by_cell, jax.lax.fori_loop(0, (doubtful.sum() + batch - 1) // batch, refine, tables))
    return cap, escape


def _reaches(chunking: Chunking) -> list[int]:
    """Per axis of a chunk's shape. Rows that run through several axes of the grid need not lie near one another."""
    rows, trailing = int(chunking.leading == 1), len(chunking.shape) - 1
    reach = _REACH.get(rows + trailing, 1)
    return [reach * rows] + [reach] * trailing
