"""Value iteration with a running cost, in the worst case over every state of a cell and every disturbance.

    V(x) = 0 in the target, and elsewhere min over a of cost(x, a) + the largest V on the cells of a's box

V falls from infinity, and each sum is rounded strictly up. So a cell's V is above that of every cell to which its mode
may lead, even where the cost is zero: no run comes back to a cell, and each ends in the target.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.abstraction.grid.sweeps import cheapest, larger
from jaxsl.abstraction.grid.windows import INDEX_SHIFT, LANE_BITS, LANES, SAFE_BIT, Layout, Windows, laid_out
from jaxsl.numerics import pads
from jaxsl.numerics.arrays import Array, gather
from jaxsl.numerics.loops import stored, swept


class CostedMoves(NamedTuple):
    """The moves of a grid with their costs."""

    running: Array
    """Shape (modes, cells), float32 and positive. Infinite unless the cell and the move are certainly safe."""
    places: Array
    """Shape (modes, cells): where the box lies in the pooled values, which have a row for each shape."""
    takes: Array
    """Shape (passes, shapes): which shapes each pass widens."""


class Values(NamedTuple):
    values: Array
    modes: Array
    sweeps: Array


def with_costs(layout: Layout, windows: Windows, entries: np.ndarray, running: np.ndarray) -> CostedMoves:
    """`entries` are those of the windows, on the host."""
    safe, word = entries & SAFE_BIT > 0, entries >> INDEX_SHIFT
    shape = (word // layout.size * LANES + (entries & LANE_BITS) // 2) * safe
    shapes = np.arange(int(shape.max()) + 1)
    takes = windows.idle[:, shapes // LANES] >> 2 * (shapes % LANES) & 1 == 0
    places = (shape * layout.size + word % layout.size).astype(np.int32)
    return CostedMoves(np.where(safe, running, np.inf), places, takes)


@functools.partial(jax.jit, static_argnums=0)
def iterate(layout: Layout, moves: CostedMoves, first: Values, limit: Array) -> Values:
    """Takes `first` on to its fixed point, or to sweep `limit`. After j sweeps, V is for runs of at most j periods."""

    def sweep(old: Values) -> tuple[Values, Array]:
        worst = stored(lambda: _largest(layout, moves.takes, old.values), old.values[0] >= 0)
        least, modes = cheapest(
            lambda mode: moves.running[mode] + gather(worst, moves.places[mode]), len(moves.running), old.modes.dtype
        )
        values = least * np.float32(1 + pads.NARROW_UP)
        better = values < old.values
        new = Values(jnp.where(better, values, old.values), jnp.where(better, modes, old.modes), old.sweeps + 1)
        return new, better.any()

    return swept(sweep, first, lambda so_far: so_far.sweeps < limit)


def _largest(layout: Layout, takes: Array, values: Array) -> jax.Array:
    """The largest value in the box of each shape at each corner."""
    padded, strides = laid_out(layout, values)
    pooled = jnp.broadcast_to(padded, (takes.shape[1], len(padded)))
    for stride, takers in zip(strides, takes, strict=True):
        pooled = larger(pooled[:, :-stride], jnp.where(takers[:, None], pooled[:, stride:], 0))
    return pooled.ravel()
