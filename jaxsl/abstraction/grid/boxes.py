"""The image of each cell under each mode, as a box of cells."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.abstraction.grid.chunks import Chunking, tabulate
from jaxsl.model.domain import Domain
from jaxsl.model.grid import Grid
from jaxsl.numerics import pads
from jaxsl.numerics.arrays import Array
from jaxsl.numerics.cores import ON_ONE_CORE
from jaxsl.numerics.placement import Placement
from jaxsl.reach import nagumo
from jaxsl.reach.flow import BoxImage, Flow, Move
from jaxsl.runtime.monitor import Advance

SAFE, DOUBTFUL, DOOMED, UNBOUNDED = range(4)
"""The fate of a move.

SAFE: the next measured state is in the box, and under continuous safety the way there is safe. Whether the box's own
cells are safe is for the recursion to ask. DOUBTFUL: the next state is in the box, unless safety has been broken.
DOOMED: safety is certainly broken. UNBOUNDED: nothing is known.
"""


class Boxes(NamedTuple):
    """Arrays of shape (modes, cells). If a move is DOOMED or UNBOUNDED, its corner and extent may be anything."""

    corner: Array
    """The box's lowest cell. Along a periodic axis the box may run over the seam."""
    extent: Array
    """The box's widths less one, written as the number of a cell."""
    fate: Array


class Ruler(NamedTuple):
    """The numbers of one axis of the grid."""

    low: Array
    spacing: Array
    sensor: Array
    """How far from a true state the state may be that is looked up, and an edge from low + i·spacing."""
    exact: Array
    """Whether the state that is looked up is the true one."""


def first_radii(domain: Domain, grid: Grid) -> np.ndarray:
    """Every state that a cell serves is within these half-widths of its centre."""
    return (grid.half_widths + domain.measurement) * (1 + pads.SUM)


def build(
    flow: Flow[BoxImage],
    domain: Domain,
    grid: Grid,
    placement: Placement,
    advance: Advance,
    landings: dict[int, np.ndarray],
    wanted: np.ndarray | None = None,
) -> Boxes:
    """`flow` must be that of boxes with the `first_radii`. Along clocks, `clocks.landings` replace its images.

    The moves of cells that are not `wanted` may be left doomed.
    """
    blur = domain.measurement + grid.wrap_error
    rulers = Ruler(grid.box.low, grid.spacing, (blur + 2 * grid.rounding) * (1 + pads.SUM), blur == 0)
    fills = (np.int32(0), np.int32(0), np.int8(DOOMED))
    return Boxes(*tabulate(grid, placement, kernel, (rulers, landings), flow, fills, advance, wanted=wanted))


def span(ruler: Ruler, center: Array, radius: Array) -> tuple[Array, Array]:
    """first ≤ i ≤ last for the index i of the cell in which any state within `radius` of `center` is measured."""
    radius, rounding = radius + ruler.sensor, pads.CELL_INDEX * jnp.abs(center)
    first = jnp.floor((center - radius - rounding - ruler.low) / ruler.spacing)
    return first, jnp.floor((center + radius + rounding - ruler.low) / ruler.spacing)


@functools.partial(jax.jit, static_argnums=0, compiler_options=ON_ONE_CORE)
def kernel(
    chunking: Chunking, first_row: Array, axes: tuple[Ruler, dict[int, Array]], move: Move[BoxImage]
) -> list[jax.Array]:
    rulers, landings = axes
    image = move.image(chunking.centers(first_row, rulers.low, rulers.spacing))
    corner, extent, bounded, on_grid = jnp.int32(0), jnp.int32(0), image.bounded, jnp.bool_(True)
    for axis, (own, count) in enumerate(zip(chunking.indices(first_row), chunking.cells, strict=True)):
        ruler = Ruler(*(numbers[axis] for numbers in rulers))
        first, last = span(ruler, image.center[axis], image.radii[axis])
        bounded &= (first > -(2.0**52)) & (last < 2.0**52)
        if axis in landings:
            first, last = landings[axis][:, own]
        if chunking.periodic[axis]:
            first, width = first % count, jnp.minimum(last - first, count - 1)
        else:
            # A state that cannot fall reaches no lower cell, however the bounds are padded; and the same upwards.
            first = jnp.where(ruler.exact & nagumo.cannot_fall(image.trend, axis), jnp.maximum(first, own), first)
            last = jnp.where(ruler.exact & nagumo.cannot_rise(image.trend, axis), jnp.minimum(last, own), last)
            on_grid &= (first >= 0) & (last < count)
            first, last = jnp.clip(first, 0, count - 1), jnp.clip(last, 0, count - 1)
            width = last - first
        corner, extent = corner * count + first.astype(jnp.int32), extent * count + width.astype(jnp.int32)
    safe = on_grid if image.safe is None else image.safe
    fate = jnp.where(image.doomed, DOOMED, jnp.where(bounded, jnp.where(safe, SAFE, DOUBTFUL), UNBOUNDED))
    columns = Boxes(corner, extent, fate.astype(jnp.int8))
    return [jnp.broadcast_to(column, chunking.shape) for column in columns]
