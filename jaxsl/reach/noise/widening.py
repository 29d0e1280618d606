"""Noise-free images, widened by a bound on what the noise adds. They hold while the noise is within that bound."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.model.plant import Plant
from jaxsl.numerics import arithmetic as ia
from jaxsl.numerics import pads
from jaxsl.numerics.arithmetic import Interval, down, point, up
from jaxsl.numerics.arrays import Array
from jaxsl.numerics.loops import stored
from jaxsl.reach import geometry, maps, nagumo, shapes
from jaxsl.reach.dynamics import Code, Quantity
from jaxsl.reach.flow import BoxImage, Flow, Move
from jaxsl.reach.geometry import Arena, Axes, BoxShape, Cut
from jaxsl.reach.safety import all_lost


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Clearance:
    """A condition that holds on a box if every state within `reach` of it is safe. It never certainly fails."""

    arena: Arena
    reach: Array

    def __call__(self, lo: Axes, hi: Axes) -> Interval:
        lo, hi = [down(a - r) for a, r in zip(lo, self.reach, strict=True)], list(map(up, map(jnp.add, hi, self.reach)))
        return Interval(jnp.where(geometry.is_safe(self.arena, lo, hi), 1.0, -1.0), 1.0)


def confinement(plant: Plant) -> Cut:
    """The states that are further from every unsafe state than noise can carry them. `of_diffusion` sets how far."""
    free = np.full(plant.dimension, np.inf)
    return Cut(BoxShape(-free, free), (Clearance(shapes.arena_of(plant), free),))


def of_diffusion(flow: Flow[BoxImage], plant: Plant, reach: np.ndarray, *, everywhere: bool) -> Flow[BoxImage]:
    """The noisy path is within a mode's `reach` of the noise-free one: `everywhere`, or until it leaves the safe set.

    In the second case, and under continuous safety, the flow must have the `confinement`.
    """
    arena, confined = shapes.arena_of(plant), flow.problem.confinement is not None
    assert confined == flow.problem.continuous and (confined or everywhere)

    def is_clearance(node: Any) -> bool:
        return isinstance(node, Clearance)

    def alter(mode: int, move: Move[BoxImage]) -> Move[BoxImage]:
        def own(node: Any) -> Any:
            return Clearance(node.arena, reach[mode]) if is_clearance(node) else node

        move = jax.tree.map(own, move, is_leaf=is_clearance)
        return Move(_diffused_box, (confined, everywhere), (move, arena, reach[mode]))

    return flow.altered(alter)


def _diffused_box(form: tuple[bool, bool], numbers: tuple[Move[BoxImage], Arena, Array], start: Axes) -> BoxImage:
    """Noise can carry a state over any face, and clear of any obstacle between two samples. So no trend is left, and
    a move is doomed only by where it ends."""
    (confined, everywhere), (move, arena, reach) = form, numbers
    nominal = move.image(start)
    radii = [up(radius + more) for radius, more in zip(nominal.radii, reach, strict=True)]
    lo, hi = geometry.widened(nominal.center, radii)
    lo, hi = list(map(down, lo)), list(map(up, hi))
    clear = nominal.safe if confined else True
    bounded = nominal.bounded & (everywhere or clear)
    safe = clear & (geometry.depth(arena.safe, arena.space, lo, hi) >= 0)
    return BoxImage(nominal.center, radii, bounded, safe, bounded & all_lost(arena, None, lo, hi), nagumo.NONE)


class _Cells(NamedTuple):
    box: BoxShape
    radii: Array


def of_map_boxes(
    flow: Flow[BoxImage], plant: Plant, radii: np.ndarray, diffusion: Quantity, factors: np.ndarray
) -> Flow[BoxImage]:
    """Each state's half-width grows by the length of its row of g, with each column times the mode's factor for it.

    g is enclosed on the box itself. `safe`, `doomed` and `trend` are left as they are without noise.
    """
    cells = _Cells(BoxShape(plant.safe.bounds.low, plant.safe.bounds.high), radii)

    def alter(mode: int, move: Move[BoxImage]) -> Move[BoxImage]:
        code, numbers = diffusion.per_mode[mode]
        return Move(_spread_box, (code, plant.wraps), (move, numbers[:, 0], factors[mode], cells))

    return flow.altered(alter) if factors.any() else flow


def _spread_box(form: tuple[Code, tuple[bool, ...]], numbers: Any, start: Axes) -> BoxImage:
    (diffusion, wraps), (move, own, factors, cells) = form, numbers
    box = maps.around(start, start, list(cells.radii), cells.box)
    for axis in np.flatnonzero(wraps).tolist():  # A box at the seam goes on at the other end.
        whole = Interval(cells.box.low[axis], cells.box.high[axis])
        at_seam = (box[axis].lo <= whole.lo) | (box[axis].hi >= whole.hi)
        box[axis] = ia.select(point(at_seam * 1.0), whole, box[axis])
    nominal = stored(lambda: move.image(start), cells.radii[0] >= 0)  # Or XLA repeats it for each use of the radii.
    entries, radii = iter(diffusion.enclose(box, list(own))), []
    for radius in nominal.radii:
        squares = sum((factor * ia.magnitude(next(entries))) ** 2 for factor in factors)
        radii.append(up(radius + jnp.sqrt(up(squares, len(factors) * pads.SUM)), pads.FORMULA))
    return nominal._replace(radii=radii, bounded=nominal.bounded & jnp.isfinite(sum(radii)))
