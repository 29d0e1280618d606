"""The Euler path of a chunk of cells, leg by leg. Ball and box tables both follow it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.arrays import Array, gather
from jaxsl.flow.atlas import Lattice
from jaxsl.flow.growth import Growth
from jaxsl.intervals import geometry
from jaxsl.intervals.geometry import Arena, Axes, BoxShape, Shape
from jaxsl.tracing.dynamics import Code

Tube = TypeVar("Tube")


class Form(NamedTuple):
    """What a kernel is compiled for. Numbers are in `Path`, so that changing them compiles nothing."""

    field: Code
    axes: tuple[int, ...]
    """The states that some mode reads."""
    continuous: bool
    one_leg: bool


class Path(NamedTuple):
    low: Array
    spacing: Array
    rounding: Array
    substep: Array
    repeats: Array
    legs: Array
    lattice: Lattice
    arena: Arena
    numbers: Array = None
    composed: Array = None
    constants: Array = None
    """A row per block, or a single row that holds wherever a leg can begin."""


def kernels(
    kernel: Callable[..., Any], growth: Growth, arena: Arena, extra: Any, *, continuous: bool
) -> list[tuple[Callable[..., Any], Any]]:
    """Per mode, `kernel` with its form, and its arguments: the path and `extra`."""
    atlas = growth.atlas
    grid, stepping, field = atlas.grid, atlas.stepping, atlas.survey.dynamics.value

    shared = Path(
        low=grid.box.low,
        spacing=grid.spacing,
        rounding=grid.rounding,
        substep=np.float64(stepping.substep),
        repeats=np.int32(stepping.repeats),
        legs=np.int32(stepping.legs),
        lattice=atlas.lattice,
        arena=arena,
    )

    def path(mode: int) -> Path:
        composed = None if atlas.composed is None else atlas.composed.lo[mode]
        return shared._replace(
            numbers=field.per_mode[mode].numbers[:, 0], composed=composed, constants=growth.constants[mode]
        )

    return [
        (functools.partial(kernel, Form(piece.code, field.axes, continuous, stepping.legs == 1)), (path(mode), extra))
        for mode, piece in enumerate(field.per_mode)
    ]


def follow(
    form: Form, path: Path, start: Axes, tube: Tube, grow: Callable[[Tube, Callable[[int], Array], Axes, Axes], Tube]
) -> tuple[Axes, Tube]:
    """The end of the period, and the tube there.

    After each leg, `grow(tube, constant, before, after)` updates the tube; `constant(i)` reads column i of the block in
    which the leg began. Along axes that the field does not read, only the displacement is integrated.
    """
    numbers = list(path.numbers)

    def position(state: Axes) -> Axes:
        return [y if axis in form.axes else start[axis] + y for axis, y in enumerate(state)]

    def substep(_: Array, state: Axes) -> Axes:
        return [y + path.substep * rate for y, rate in zip(state, form.field(state, numbers), strict=True)]

    def advance(state: Axes) -> Axes:
        if path.composed is None:
            return jax.lax.fori_loop(0, path.repeats, substep, state)
        rates = form.field(state, numbers)
        return [y + sum(path.composed[i, j] * rate for j, rate in enumerate(rates)) for i, y in enumerate(state)]

    def leg(_: Array, carry: tuple[Axes, Tube]) -> tuple[Axes, Tube]:
        state, tube = carry
        row = path.constants[0]
        if len(path.constants) > 1:
            block = path.lattice.block(list(state), form.axes)
            row = gather(path.constants, block)
        moved = advance(state)
        return moved, grow(tube, lambda column: row[..., column], position(state), position(moved))

    shape = jnp.broadcast_shapes(*(start[axis].shape for axis in form.axes))
    state: Axes = [
        jnp.broadcast_to(y if axis in form.axes else 0.0, shape).astype(jnp.float64) for axis, y in enumerate(start)
    ]
    # Each part of the tube takes the smallest shape that it keeps from leg to leg.
    carry = (state, jax.tree.map(jnp.asarray, tube))
    if form.one_leg:
        state, tube = leg(0, carry)
        return position(state), tube
    for _ in range(2):
        carry = jax.tree.map(lambda x, like: jnp.broadcast_to(x, like.shape), carry, jax.eval_shape(leg, 0, carry))
    state, tube = jax.lax.fori_loop(0, path.legs, leg, carry)
    return position(state), tube


def crossable(safe: Shape, trend: Array) -> Shape:
    """The safe set without the faces that a state inside it cannot cross, since it moves away from them."""
    if not isinstance(safe, BoxShape):
        return safe
    bits = trend.astype(jnp.int32)
    low = [jnp.where(bits & (1 << 2 * axis), -jnp.inf, end) for axis, end in enumerate(safe.low)]
    return BoxShape(low, [jnp.where(bits & (2 << 2 * axis), jnp.inf, end) for axis, end in enumerate(safe.high)])


def widened(center: Axes, *half_widths: Axes) -> tuple[Axes, Axes]:
    radii = [sum(parts) for parts in zip(*half_widths, strict=True)]
    return [y - r for y, r in zip(center, radii, strict=True)], [y + r for y, r in zip(center, radii, strict=True)]


def swept_gap(arena: Arena, first: tuple[Axes, Axes], second: tuple[Axes, Axes]) -> Array:
    """How far the hull of two boxes is from every obstacle, at least."""
    return geometry.obstacle_gap(
        arena, list(map(jnp.minimum, first[0], second[0])), list(map(jnp.maximum, first[1], second[1]))
    )
