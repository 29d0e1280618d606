"""Where a noisy map takes each cell before the filtered noise is added: a box of cells, in a lattice.

The lattice is the grid with a border of further cells, since noise can bring a state back. Its outermost layers stand
for all that is beyond them. Periodic axes have no border.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.abstraction.grid.boxes import Ruler, span
from jaxsl.abstraction.grid.chunks import Chunking, tabulate
from jaxsl.model.grid import Grid
from jaxsl.numerics import pads
from jaxsl.numerics.arrays import Array, gather
from jaxsl.numerics.cores import ON_ONE_CORE
from jaxsl.numerics.placement import Placement
from jaxsl.reach import nagumo
from jaxsl.reach.flow import BoxImage, Flow, Move
from jaxsl.runtime.monitor import Advance

_NOWHERE = np.int32(-1)
_EXTENT_SHIFT = 32
"""While it is built, a box is one int64: its lowest cell or _NOWHERE in the low half, and its extent in the high half.
XLA would compute the image anew for each of two results."""


class Lattice(NamedTuple):
    cells: tuple[int, ...]
    periodic: tuple[bool, ...]
    border: tuple[int, ...]
    """Cells on either side of the grid. There are at least two along an axis that is not periodic."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(count + 2 * border for count, border in zip(self.cells, self.border, strict=True))

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Means(NamedTuple):
    """A box is within the window of some widths that begins at its lowest cell."""

    windows: tuple[tuple[int, ...], ...]
    entries: Array
    """Per mode and cell: window·size + lowest cell. An image without a bound has windows·size."""


def build(
    flow: Flow[BoxImage],
    grid: Grid,
    lattice: Lattice,
    quiet: np.ndarray,
    choose: Callable[[np.ndarray, np.ndarray], np.ndarray],
    placement: Placement,
    advance: Advance,
) -> Means:
    """`quiet` marks the states with no noise in any mode. `choose(widths, uses)` guesses windows for those boxes."""
    assert all(
        border == 0 if wraps else border >= 2 for border, wraps in zip(lattice.border, lattice.periodic, strict=True)
    )
    exact = flow.problem.plant.measurement + grid.wrap_error == 0
    rulers = Ruler(grid.box.low, grid.spacing, 2 * grid.rounding * (1 + pads.SUM), exact)
    kernel = functools.partial(_kernel, lattice, tuple(quiet.tolist()))
    (packed,) = tabulate(grid, placement, kernel, rulers, flow, (np.int64(0),), advance)
    uses = placement.collect(_uses(lattice.size, packed))
    used = np.flatnonzero(uses)
    widths = np.stack(np.unravel_index(used, lattice.shape), axis=1) + 1
    windows = np.vstack([choose(widths, uses[used]), widths.max(0)])
    firsts = (widths[:, None] <= windows).all(-1).argmax(1)
    kept, rows = np.unique(firsts, return_inverse=True)
    offsets = np.zeros(lattice.size, np.int32)
    offsets[used], nowhere = rows * lattice.size, np.int32(len(kept) * lattice.size)
    assert len(kept) * lattice.size < 2**31
    return Means(tuple(map(tuple, windows[kept].tolist())), _entries(packed, offsets, nowhere))


@functools.partial(jax.jit, static_argnums=(0, 1, 2), compiler_options=ON_ONE_CORE)
def _kernel(
    lattice: Lattice, quiet: tuple[bool, ...], chunking: Chunking, first_row: Array, rulers: Ruler, move: Move[BoxImage]
) -> list[jax.Array]:
    """Each box, packed. Its extent is its widths less one, written as the number of a cell."""
    image = move.image(chunking.centers(first_row, rulers.low, rulers.spacing))
    corner, extent, bounded = jnp.int32(0), jnp.int32(0), image.bounded
    for axis, own in enumerate(chunking.indices(first_row)):
        ruler = Ruler(*(numbers[axis] for numbers in rulers))
        count, border, size = lattice.cells[axis], lattice.border[axis], lattice.shape[axis]
        first, last = span(ruler, image.center[axis], image.radii[axis])
        bounded &= (first > -(2.0**52)) & (last < 2.0**52)
        if quiet[axis] and not lattice.periodic[axis] and image.safe is not None:
            # Padding must not push a state that stands still, or saturates at a face, into the next cell.
            first = jnp.where(ruler.exact & nagumo.cannot_fall(image.trend, axis), jnp.maximum(first, own), first)
            last = jnp.where(ruler.exact & nagumo.cannot_rise(image.trend, axis), jnp.minimum(last, own), last)
            first, last = (jnp.where(image.safe, jnp.clip(end, 0, count - 1), end) for end in (first, last))
        if lattice.periodic[axis]:
            first, width = first % count, jnp.minimum(last - first, count - 1)
        else:
            first, last = jnp.clip(first + border, 0, size - 1), jnp.clip(last + border, 0, size - 1)
            width = last - first
        corner, extent = corner * size + first.astype(jnp.int32), extent * size + width.astype(jnp.int32)
    packed = extent.astype(jnp.int64) << _EXTENT_SHIFT | corner
    return [jnp.broadcast_to(jnp.where(bounded, packed, _NOWHERE.view(np.uint32)), chunking.shape)]


@functools.partial(jax.jit, static_argnums=0)
def _uses(size: int, packed: Array) -> jax.Array:
    """How many boxes have each extent. The counts only steer, so they may stop short, but never at zero."""

    def add(mode: Array, uses: Array) -> jax.Array:
        return uses.at[packed[mode] >> _EXTENT_SHIFT].add(np.float32(1))

    return jax.lax.fori_loop(0, len(packed), add, jnp.zeros(size, np.float32))


@jax.jit
def _entries(packed: Array, offsets: Array, nowhere: Array) -> jax.Array:
    corners, extents = packed.astype(jnp.int32), (packed >> _EXTENT_SHIFT).astype(jnp.int32)
    return jnp.where(corners == _NOWHERE, nowhere, corners + gather(offsets, extents))
