"""The image of each cell under each mode, as a ball around another cell's centre."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.abstraction.grid import bands
from jaxsl.abstraction.grid.chunks import Chunking, tabulate
from jaxsl.model.domain import Domain
from jaxsl.model.grid import Grid
from jaxsl.model.partition import EDGE_PAD
from jaxsl.numerics import pads
from jaxsl.numerics.arrays import Array, namespace
from jaxsl.numerics.cores import ON_ONE_CORE
from jaxsl.numerics.norm import Norm
from jaxsl.numerics.placement import Placement
from jaxsl.reach import geometry, shapes
from jaxsl.reach.flow import BallImage, Flow, Move
from jaxsl.reach.geometry import Arena, Axes
from jaxsl.runtime.monitor import Advance


class Balls(NamedTuple):
    """Arrays of shape (modes, cells). Radii are float32, rounded the safe way, and never NaN.

    If `gain` and `valid` are the same for all cells, as under an exact flow, they may have the shape (modes, 1).
    """

    next: Array
    """The cell nearest the image's centre; its bitwise complement if that is outside the safe set (the paper's ⊥)."""
    gain: Array
    """A state within μ of the centre ends within gain·μ + slack of the next one. Padded for float32 arithmetic."""
    slack: Array
    cap: Array
    """Up to this μ, that holds and every safe state stays safe for the period."""
    valid: Array
    """Up to this μ, that holds."""
    escape: Array
    """Below this μ, every state is certainly unsafe at some instant."""


class Frame(NamedTuple):
    """The numbers of the grid and the norm."""

    low: Array
    spacing: Array
    rounding: Array
    weights: Array
    arena: Arena
    band: bands.Band | None


def build(
    flow: Flow[BallImage],
    domain: Domain,
    grid: Grid,
    norm: Norm,
    placement: Placement,
    advance: Advance,
    enough: float | None = None,
) -> Balls:
    """`enough` is a radius past which `cap` and `escape` are of no use. It pays on a CPU, for exact end points."""
    band = None if enough is None or placement.devices[0].platform != "cpu" else bands.band_of(grid, norm, enough)
    frame = Frame(grid.box.low, grid.spacing, grid.rounding, norm.weights, shapes.arena_of(domain, norm), band)
    fills = [np.int32(-1), *np.array([1, np.inf, -1, -1, -1], np.float32)]
    uniform = [Balls._fields.index(name) for name in ("gain", "valid") if flow.uniform and len(placement.devices) == 1]
    return Balls(*tabulate(grid, placement, kernel, frame, flow, fills, advance, uniform))


def first_radius(domain: Domain, grid: Grid, norm: Norm) -> float:
    """Every state that a cell serves is within this of its centre."""
    return norm.of_box((grid.half_widths + domain.measurement) * (1 + pads.HALF_WIDTH))


def narrow_down(radius: Array) -> Array:
    """A float32 radius that is no larger, or −1 if it is not positive."""
    xp = namespace(radius)
    return xp.where(radius > 1e-30, xp.minimum(radius, 1e30) * (1 - pads.NARROW_DOWN), -1).astype(np.float32)


def narrow_up(radius: Array) -> Array:
    """A larger float32 radius, with the roundings of a backup to spare."""
    return (namespace(radius).maximum(radius, 1e-30) * (1 + pads.NARROW_UP)).astype(np.float32)


@functools.partial(jax.jit, static_argnums=0, compiler_options=ON_ONE_CORE)
def kernel(chunking: Chunking, first_row: Array, frame: Frame, move: Move[BallImage]) -> list[jax.Array]:
    def image_at(places: list[Array] | None) -> BallImage:
        return move.image(chunking.centers(first_row, frame.low, frame.spacing, places))

    image = image_at(None)
    cap, escape = (image.cap, image.escape) if frame.band is None else bands.limits(chunking, frame.band, image_at)
    cell, distance = snap(chunking.cells, frame, image.center)
    slack = image.error + distance
    known = (image.valid > 0) & (slack < 1e30) & (image.gain < 1e30)
    inside = geometry.depth(frame.arena.safe, frame.arena.space, image.center, image.center) >= 0
    columns = Balls(
        next=jnp.where(inside, cell, ~cell),
        gain=narrow_up(jnp.where(image.gain < 1e30, image.gain, 1)),
        slack=narrow_up(jnp.where(known, slack, jnp.inf)),
        cap=narrow_down(jnp.where(known, jnp.minimum(cap, image.valid), -1)),
        valid=narrow_down(image.valid),  # Where nothing is known, the slack is infinite and promises nothing.
        escape=narrow_down(escape),
    )
    return [jnp.broadcast_to(column, chunking.shape) if column.ndim else column for column in columns]


def snap(cells: tuple[int, ...], frame: Frame, position: Axes) -> tuple[Array, Array]:
    """The cell nearest to a point, and a bound on the distance to its centre. NaN gets cell 0 and a NaN distance."""
    cell, offsets, rounding, weights = jnp.int32(0), [], 0.0, frame.weights
    pad = pads.weighted_offset(len(cells))
    for axis, (y, count) in enumerate(zip(position, cells, strict=True)):
        index = jnp.floor((y - frame.low[axis]) / frame.spacing[axis])
        index = jnp.where(jnp.abs(index) < 2.0**52, index, 0)
        periodic = frame.arena.space.turns[axis] is not None
        index = index if periodic else jnp.clip(index, 0, count - 1)
        offsets.append(y - (frame.low[axis] + (index + 0.5) * frame.spacing[axis]))
        rounding += jnp.abs(weights[:, axis]).sum() * (pad * jnp.abs(y) + pad / EDGE_PAD * frame.rounding[axis])
        cell = cell * count + (index % count if periodic else index).astype(jnp.int32)
    rows = [sum(weights[i, j] * offsets[j] for j in range(i, len(offsets))) for i in range(len(offsets))]
    return cell, jnp.sqrt(sum(row * row for row in rows)) * (1 + pads.DISTANCE) + rounding
