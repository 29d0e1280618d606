"""A problem's sets with their `where` conditions, as the shapes that `jaxsl.reach.geometry` measures."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxsl.model.domain import Domain
from jaxsl.model.sets import Ball, Region, with_where
from jaxsl.numerics.arithmetic import Interval
from jaxsl.numerics.arrays import Array
from jaxsl.numerics.norm import Norm
from jaxsl.reach import dynamics, geometry
from jaxsl.reach.dynamics import Code
from jaxsl.reach.geometry import Arena, Axes, BoxShape, Cut, Shape

_TRACED: contextvars.ContextVar[dict] = contextvars.ContextVar("traced")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A condition. Kernels take it as an argument, and compile again only for a new `code`."""

    code: Code = dataclasses.field(metadata={"static": True})
    numbers: Array

    def __call__(self, lo: Axes, hi: Axes) -> Interval:
        return self.code.enclose(list(map(Interval, lo, hi)), list(self.numbers))[0]


@contextlib.contextmanager
def traced_once() -> Iterator[None]:
    """Within this, each condition is traced only once. No longer, since the variables that it reads may change."""
    token = _TRACED.set({})
    try:
        yield
    finally:
        _TRACED.reset(token)


def conditions_of(domain: Domain, region: Region) -> tuple[Traced, ...]:
    known, box = _TRACED.get({}), domain.safe.bounds
    keys = [(id(condition), domain.wraps, box.low.tobytes(), box.high.tobytes()) for condition in region.where]
    for key, condition in zip(keys, region.where, strict=True):
        if key not in known:  # The condition is kept too, so that its id goes to no other.
            code, numbers = dynamics.of_condition(domain, condition).pieces[0]
            known[key] = Traced(code, numbers[:, 0]), condition
    return tuple(known[key][0] for key in keys)


def shape_of(domain: Domain, region: Region) -> Shape:
    outline = geometry.outline_of(region)
    return Cut(outline, conditions_of(domain, region)) if region.where else outline


def within_safe(domain: Domain, region: Region) -> Shape:
    """A shape that holds the same safe states as `region`. It lacks the faces that the safe set has too."""
    if isinstance(region, Ball):
        return shape_of(domain, region)
    safe, fixed = domain.safe.bounds, np.array(domain.wraps)
    low = np.where(fixed | (region.low > safe.low), region.low, -np.inf)
    outline = BoxShape(low, np.where(fixed | (region.high < safe.high), region.high, np.inf))
    return Cut(outline, conditions_of(domain, region)) if region.where else outline


def arena_of(domain: Domain, norm: Norm | None = None) -> Arena:
    """Without a norm, only the signs of distances mean anything."""
    kinds: dict[Any, list[Shape]] = {}
    for shape in (shape_of(domain, obstacle) for obstacle in domain.avoid):
        leaves, tree = jax.tree.flatten(shape)
        kinds.setdefault((tree, *map(np.shape, leaves)), []).append(shape)
    obstacles = tuple(jax.tree.map(lambda *parts: np.array(parts), *own) for own in kinds.values())
    outline = geometry.outline_of(domain.checked(with_where(domain.safe, ()), "The safe set"))
    return Arena(geometry.space_of(domain, norm), outline, obstacles, conditions_of(domain, domain.safe))


def operations_of(domain: Domain, *shapes: Shape | None) -> set[str]:
    """What the conditions of the safe set, the obstacles and these shapes compute with."""
    conditions = [own for region in (domain.safe, *domain.avoid) for own in conditions_of(domain, region)]
    codes = [getattr(own, "code", None) for shape in shapes if isinstance(shape, Cut) for own in shape.conditions]
    return {step.op for code in (*codes, *(own.code for own in conditions)) for step in getattr(code, "steps", ())}
