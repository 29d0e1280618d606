"""The image of each cell under each mode, as a box of cells."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.arrays import Array
from jaxsl.flow import euler
from jaxsl.flow.euler import Form, Path
from jaxsl.flow.growth import Growth
from jaxsl.grid.chunks import Chunking, tabulate
from jaxsl.grid.placement import Placement
from jaxsl.intervals import geometry
from jaxsl.intervals.arithmetic import FUNCTION_PAD
from jaxsl.intervals.geometry import Axes

SAFE, DOUBTFUL, DOOMED, UNBOUNDED = range(4)
"""The fate of a move.

SAFE: the next measured state is in the box, and under continuous safety the way there is safe. Whether the box's own
cells are safe is for the recursion to ask. DOUBTFUL: the next state is in the box, unless safety has been broken.
DOOMED: safety is certainly broken. UNBOUNDED: nothing is known.
"""


class Boxes(NamedTuple):
    """Arrays of shape (modes, cells)."""

    corner: Array
    """The box's lowest cell. Along a periodic axis the box may run over the seam."""
    extent: Array
    """The box's widths less one, written as the number of a cell."""
    fate: Array


class _Tube(NamedTuple):
    radii: Axes
    valid: Array
    safe: Array
    doomed: Array
    trend: Array
    """As in `Surroundings`, over all the legs so far."""


def build(growth: Growth, placement: Placement, progress: Callable[[float], None], *, continuous: bool) -> Boxes:
    plant, grid = growth.atlas.survey.plant, growth.atlas.grid
    sensor = (plant.measurement + grid.wrap_error + 2 * grid.rounding) * (1 + FUNCTION_PAD)
    exact = plant.measurement + grid.wrap_error == 0
    extra = ((grid.half_widths + plant.measurement) * (1 + FUNCTION_PAD), sensor, exact)
    kernels = euler.kernels(kernel, growth, geometry.arena_of(plant), extra, continuous=continuous)
    return Boxes(*tabulate(grid, placement, kernels, [np.int32(0), np.int32(0), np.int8(DOOMED)], progress))


@functools.partial(jax.jit, static_argnums=(0, 1))
def kernel(form: Form, chunking: Chunking, first_row: Array, arguments: tuple[Path, tuple]) -> list[jax.Array]:
    path, (first_radii, sensor, exact) = arguments
    arena, size = path.arena, len(chunking.cells)
    drift, room, sag, trend = (size * size + i * size for i in range(4))

    def doomed(tube: _Tube, position: Axes) -> Array:
        return tube.doomed | tube.valid & (geometry.danger(arena, *euler.widened(position, tube.radii)) > 0)

    def grow(old: _Tube, constant: Callable[[int], Array], before: Axes, after: Axes) -> _Tube:
        fits = [radius <= constant(room + axis) for axis, radius in enumerate(old.radii)]
        radii = [
            sum((constant(i * size + j) * r for j, r in enumerate(old.radii)), constant(drift + i)) * (1 + FUNCTION_PAD)
            for i in range(size)
        ]
        new = old._replace(
            radii=radii,
            valid=functools.reduce(jnp.logical_and, fits, old.valid),
            trend=old.trend & constant(trend).astype(jnp.int32),
        )
        if not form.continuous:
            return new
        # An exact path stays within `sag` of the chord between its ends, and the safe set is convex.
        sags = [constant(sag + axis) for axis in range(size)]
        ends = euler.widened(before, old.radii, sags), euler.widened(after, radii, sags)
        safe = old.safe & (euler.swept_gap(arena, *ends) > 0)
        for box in ends:
            safe &= geometry.depth(euler.crossable(arena.safe, constant(trend)), arena.space, *box) >= 0
        return new._replace(safe=safe, doomed=doomed(new, after))

    start = chunking.centers(first_row, path.low, path.spacing)
    end, tube = euler.follow(form, path, start, _Tube(list(first_radii), True, True, False, jnp.int32(-1)), grow)
    own = chunking.indices(first_row)
    corner, extent, safe, valid = jnp.int32(0), jnp.int32(0), tube.safe, tube.valid
    for axis, (lo, hi) in enumerate(zip(*euler.widened(end, tube.radii, list(sensor)), strict=True)):
        count, rounding = chunking.cells[axis], 2.0**-48 * jnp.abs(end[axis])
        first = jnp.floor((lo - rounding - path.low[axis]) / path.spacing[axis])
        last = jnp.floor((hi + rounding - path.low[axis]) / path.spacing[axis])
        valid &= (first > -(2.0**52)) & (last < 2.0**52)
        if arena.space.turns[axis] is None:
            # A state that cannot fall reaches no lower cell, however the bounds are padded; and the same upwards.
            first = jnp.where(exact[axis] & (tube.trend & (1 << 2 * axis) > 0), jnp.maximum(first, own[axis]), first)
            last = jnp.where(exact[axis] & (tube.trend & (2 << 2 * axis) > 0), jnp.minimum(last, own[axis]), last)
            safe &= form.continuous | (first >= 0) & (last < count)
            first, last = jnp.clip(first, 0, count - 1), jnp.clip(last, 0, count - 1)
            width = last - first
        else:
            first, width = first % count, jnp.minimum(last - first, count - 1)
        corner, extent = corner * count + first.astype(jnp.int32), extent * count + width.astype(jnp.int32)
    fate = jnp.where(doomed(tube, end), DOOMED, jnp.where(valid, jnp.where(safe, SAFE, DOUBTFUL), UNBOUNDED))
    columns = Boxes(jnp.where(fate < DOOMED, corner, 0), jnp.where(fate < DOOMED, extent, 0), fate.astype(jnp.int8))
    return [jnp.broadcast_to(column, chunking.shape) for column in columns]
