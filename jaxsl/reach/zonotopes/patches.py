"""Images of cells under dynamics that are uncertain or jump, from the flow of whole patches of cells.

A patch m ± R is carried as a tile is, to y + A·ξ + e (see `zonotope.py`), where ξ says from which of its
states a path began. So a box c ± r within the patch goes to y + G·(c − m) ± (|G|·r + |e|), with G = A/R. What a
parameter or a jump adds is then bounded along the patch's own paths, and a cell costs only a few products.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.numerics import pads
from jaxsl.numerics.arithmetic import Interval, up
from jaxsl.numerics.arrays import Array, gather
from jaxsl.numerics.loops import repeated
from jaxsl.reach import shapes, trend
from jaxsl.reach.confinement import doomed, safe_between
from jaxsl.reach.euler.local_bounds import Lattice
from jaxsl.reach.geometry import Arena, Axes, Shape
from jaxsl.reach.images import BoxImage, Coverage, Flow, Motion, Move
from jaxsl.reach.zonotopes.box_flows import Pace, box_flow
from jaxsl.reach.zonotopes.families import Families
from jaxsl.reach.zonotopes.zonotope import Zonotope, center_and_radii, padded, times

BATCH = 256


class PatchPlan(NamedTuple):
    """Any values are sound: a cell that its patch does not hold gets no image."""

    pace: Pace
    lattice: Lattice
    spans: list[Interval]
    """Per axis and block along it, the range of the cells' centres."""

    @property
    def legs(self) -> int:
        return 1 << self.pace.frame_halvings + self.pace.leg_halvings


class _Frame(NamedTuple):
    """The cells of a patch at the end of a frame. The last axis counts the patches."""

    center: Array
    slope: Array
    """G."""
    radii: Array
    sag: Array
    """How far a path strays from its chord within the frame."""
    trend: Array


class _Shared(NamedTuple):
    arena: Arena
    confinement: Shape | None
    radii: Array
    lattice: Lattice
    middles: list[Array]
    """Per axis, m of each block along it."""
    rooms: list[Array]
    """A cell's centre may be this far from m."""


def of_boxes(
    motion: Motion,
    plan: PatchPlan,
    radii: np.ndarray,
    devices: tuple[jax.Device, ...],
    check: Callable[[], None] = lambda: None,
) -> Flow[BoxImage]:
    """For boxes that begin with the half-widths `radii`. `check` is called before each frame, and may raise."""
    plant, count = motion.plant, int(plan.lattice.counts.prod())
    assert [len(span.lo) for span in plan.spans] == plan.lattice.counts.tolist()
    middles, halves = zip(*map(center_and_radii, plan.spans), strict=True)
    rooms = [half + 4 * rounding for half, rounding in zip(halves, motion.rounding, strict=True)]
    # The test that a centre is within its room rounds, on the device.
    reaches = [padded(room + own + error) for room, own, error in zip(rooms, radii, motion.rounding, strict=True)]
    middle, reach = (np.reshape(np.meshgrid(*part, indexing="ij"), (-1, count)) for part in (middles, reaches))
    shared = _Shared(shapes.arena_of(plant), motion.confinement, radii, plan.lattice, list(middles), rooms)

    def make(part: Motion) -> tuple[list[Move[BoxImage]], Coverage]:
        modes = part.dynamics.modes
        frames = _frames(part, plan.pace, np.tile(middle, modes), np.tile(reach, modes), radii, devices, check)
        per_mode = (_Frame(*(table[..., a * count : (a + 1) * count] for table in frames)) for a in range(modes))
        share = float(np.isfinite(frames.radii[-1]).all(0).mean())
        return [Move(_image, motion.continuous, (own, shared)) for own in per_mode], Coverage(share)

    return Flow(motion, make, (count << plan.pace.frame_halvings) * plant.dimension**2 / 4)


def _frames(
    motion: Motion,
    pace: Pace,
    middle: np.ndarray,
    reach: np.ndarray,
    radii: np.ndarray,
    devices: tuple[jax.Device, ...],
    check: Callable[[], None],
) -> _Frame:
    """All frames, stacked, for the patches of one mode after another."""
    plant, families, count = motion.plant, Families.of(motion.dynamics), motion.dynamics.modes
    flow = box_flow(plant, motion.dynamics, families, pace, devices, BATCH)
    modes, length = np.arange(count).repeat(middle.shape[1] // count), plant.period / flow.frames_per_period
    patches = Zonotope(middle, np.eye(len(middle))[:, :, None] * reach, np.zeros_like(middle), np.zeros(len(modes)))
    frames = []
    for _ in range(flow.frames_per_period):
        check()
        patches, (_, swept) = flow.advance(patches, modes, 1)
        rates, slope = families.enclose("value", Interval(swept.lo[0], swept.hi[0]), modes), patches.matrix / reach
        # A rate that keeps to an interval of width w leaves the chord by at most w·length/4.
        sag = up((rates.hi - rates.lo + 2 * plant.disturbance[:, None]) * length / 4, pads.SUM)
        rounding = pads.affine_map(len(middle)) * (abs(patches.center) + times(abs(slope), 2 * (abs(middle) + reach)))
        own = padded(times(abs(slope), radii[:, None]) + patches.error + rounding + motion.rounding[:, None])
        trends = trend.of_rates(Interval(rates.lo.T, rates.hi.T), plant.disturbance)
        frames.append(_Frame(patches.center, slope, own, sag, trends))
    return _Frame(*map(np.stack, zip(*frames, strict=True)))


def _image(continuous: bool, numbers: tuple[_Frame, _Shared], start: Axes) -> BoxImage:
    frames, (arena, confinement, radii, lattice, middles, rooms) = numbers
    patch, offsets, held = jnp.int32(0), [], []
    for axis, x in enumerate(start):
        block = lattice.block(list(start), (axis,)) if len(middles[axis]) > 1 else jnp.int32(0)
        patch = patch * len(middles[axis]) + block
        offsets.append(x - gather(middles[axis], block))
        held.append(jnp.abs(offsets[-1]) <= gather(rooms[axis], block))

    def advance(index: Array, old: BoxImage) -> BoxImage:
        frame = _Frame(*(table[index] for table in frames))

        def own(rows: Array) -> list[Array]:
            return [gather(row, patch) for row in rows]

        rows = zip(own(frame.center), map(own, frame.slope), strict=True)
        center = [y + sum(g * offset for g, offset in zip(row, offsets, strict=True)) for y, row in rows]
        ends, trends = own(frame.radii), gather(frame.trend, patch)
        bounded = old.bounded & jnp.isfinite(sum(center) + sum(ends))
        new = old._replace(center=center, radii=ends, bounded=bounded, trend=old.trend & trends)
        if continuous:
            both = (old.center, old.radii), (center, ends)
            new = new._replace(safe=old.safe & safe_between(arena, confinement, both, own(frame.sag), trends))
        if continuous or len(frames.center) == 1:
            new = new._replace(doomed=doomed(arena, confinement, new, center))
        return new

    bounded = functools.reduce(jnp.logical_and, held)
    first = BoxImage(list(start), list(radii), bounded, continuous or None, doomed=False, trend=trend.ALL)
    return repeated(advance, len(frames.center), first)
