"""Asks whether all the cells of a box are won, and whether any may be, as `windows.py` lays it out."""

import math

import jax
import jax.numpy as jnp

from jaxsl.abstraction.grid.cells import CERTAINLY, POSSIBLY
from jaxsl.abstraction.grid.windows import (
    DOOMED_LANE,
    INDEX_SHIFT,
    LANE_BITS,
    LANES,
    SAFE_BIT,
    Layout,
    Windows,
    in_lane,
)
from jaxsl.numerics.arrays import Array, gather
from jaxsl.numerics.loops import stored

_EVERY_LANE = sum(in_lane(1, lane) for lane in range(LANES))


def pool(layout: Layout, windows: Windows, codes: Array) -> jax.Array:
    """The words for `read`, from codes whose first axis is the cells. Further axes are carried along.

    POSSIBLY is flipped here and back in `read`, so that one AND pools both bits.
    """

    def compute() -> jax.Array:
        return passes(*laid_out(layout, codes), windows.idle).reshape(-1, *codes.shape[1:])

    return stored(compute, codes[(0,) * codes.ndim] <= CERTAINLY | POSSIBLY)


def laid_out(layout: Layout, values: Array) -> tuple[jax.Array, list[int]]:
    """Values whose first axis is the cells, as the passes see them; and how far along that axis each pass reaches."""
    rest, strides = values.shape[1:], layout.strides(layout.tiled)
    grid = values[: math.prod(layout.cells)].reshape(*layout.cells, *rest)
    tiled = jnp.tile(grid, [1 + wraps for wraps in layout.periodic] + [1] * len(rest)).reshape(layout.size, *rest)
    # A box that fits the grid reads neither this padding nor past the end of its row.
    return jnp.pad(tiled, [(0, sum(strides))] + [(0, 0)] * len(rest)), strides


def passes(padded: Array, strides: list[int], idle: Array) -> jax.Array:
    """Codes that are `laid_out`, as words with the shape (words per cell, cells without the padding, ...)."""
    pooled = (padded ^ POSSIBLY).astype(jnp.uint32) * jnp.uint32(_EVERY_LANE)
    pooled = jnp.broadcast_to(pooled, (idle.shape[1], *padded.shape))
    for stride, lanes in zip(strides, idle, strict=True):
        pooled = pooled[:, :-stride] & (pooled[:, stride:] | lanes.reshape(-1, *[1] * padded.ndim))
    return pooled | jnp.uint32(in_lane(POSSIBLY, DOOMED_LANE))


def bits_in(word: Array) -> jax.Array:
    """The code with the bits that are set in any lane."""
    certain, possible = (word & jnp.uint32(bit * _EVERY_LANE) > 0 for bit in (CERTAINLY, POSSIBLY))
    return certain * jnp.uint8(CERTAINLY) | possible * jnp.uint8(POSSIBLY)


def read(pooled: Array, entries: Array) -> jax.Array:
    """Each move's code: CERTAINLY if it is safe and all its cells have that bit, POSSIBLY if any cell has that one."""
    # A word's top bit is never set. Hiding that from XLA stops it from unpacking the entries ahead of the sweeps,
    # into tables three times the size.
    return look_up(pooled, entries | pooled[(0,) * pooled.ndim] >> 31)


def look_up(pooled: Array, entries: Array) -> jax.Array:
    """`read`, for entries that are not the same in every sweep."""
    words = gather(pooled, entries >> INDEX_SHIFT)
    entries = entries.reshape(*entries.shape, *[1] * (pooled.ndim - 1))
    lane = words >> (entries & LANE_BITS)
    code = lane ^ POSSIBLY
    allowed = entries & SAFE_BIT | POSSIBLY  # SAFE_BIT is CERTAINLY. This mask drops the lanes above too.
    return (code & allowed).astype(jnp.uint8)
