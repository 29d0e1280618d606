"""A set that paths must not leave at any time, besides the safe set: the target, for the goal `settle`."""

import dataclasses
from collections.abc import Iterator, Sequence

import jax

from jaxsl.arrays import Array
from jaxsl.intervals import geometry
from jaxsl.intervals.arithmetic import Interval
from jaxsl.intervals.geometry import Arena, Axes, Shape, Space
from jaxsl.tracing.dynamics import Code, Quantity


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Confinement:
    """The states of `shape` at which every condition is ≥ 0."""

    shape: Shape
    conditions: tuple[Code, ...] = dataclasses.field(metadata={"static": True})
    numbers: tuple[Array, ...]

    @staticmethod
    def of(shape: Shape, conditions: Sequence[Quantity]) -> "Confinement":
        pieces = [condition.pieces[0] for condition in conditions]
        return Confinement(shape, tuple(piece.code for piece in pieces), tuple(piece.numbers[:, 0] for piece in pieces))

    def holds(self, space: Space, lo: Axes, hi: Axes) -> Array:
        """Whether all of the box is in the set."""
        inside = geometry.depth(self.shape, space, lo, hi) >= 0
        for values in self._values(lo, hi):
            inside = inside & (values.lo >= 0)
        return inside

    def excludes(self, space: Space, lo: Axes, hi: Axes) -> Array:
        """Whether none of the box is in the set."""
        outside = geometry.gap(self.shape, space, lo, hi) > 0
        for values in self._values(lo, hi):
            outside = outside | (values.hi < 0)
        return outside

    def _values(self, lo: Axes, hi: Axes) -> Iterator[Interval]:
        for code, numbers in zip(self.conditions, self.numbers, strict=True):
            yield code.enclose(list(map(Interval, lo, hi)), list(numbers))[0]


def all_clear(arena: Arena, confinement: Confinement | None, lo: Axes, hi: Axes) -> Array:
    """Whether all of the box is clear of the obstacles, and in the confinement if there is one."""
    clear = geometry.obstacle_gap(arena, lo, hi) > 0
    return clear if confinement is None else clear & confinement.holds(arena.space, lo, hi)


def all_lost(arena: Arena, confinement: Confinement | None, lo: Axes, hi: Axes) -> Array:
    """Whether all of the box is unsafe, or all of it is outside the confinement."""
    lost = geometry.danger(arena, lo, hi) > 0
    return lost if confinement is None else lost | confinement.excludes(arena.space, lo, hi)
