"""The Euler path from some points, leg by leg. Ball and box tubes both follow it."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.numerics.arrays import Array, gather
from jaxsl.numerics.loops import Trips, repeated
from jaxsl.reach.dynamics import Code
from jaxsl.reach.euler.growth import Leg
from jaxsl.reach.euler.local_bounds import LocalBounds
from jaxsl.reach.flow import Image, Move
from jaxsl.reach.geometry import Axes, Lattice

Tube = TypeVar("Tube")


class Form(NamedTuple):
    """What a kernel is compiled for. Numbers are in `Path`, so that changing them compiles nothing."""

    field: Code
    axes: tuple[int, ...]
    """The states that some mode reads."""
    continuous: bool
    one_leg: bool


class Path(NamedTuple):
    substep: Array
    repeats: Trips
    legs: Trips
    lattice: Lattice
    numbers: Array
    composed: Array
    constants: Leg
    """A row per block."""


def moves(
    code: Callable[[Form, Any, Axes], Image], atlas: LocalBounds, constants: Leg, shared: Any
) -> list[Move[Image]]:
    """Per mode, the move `code(form, (path, shared), centers)`."""
    stepping, field = atlas.plan.stepping, atlas.problem.dynamics.value
    axes = tuple(np.flatnonzero(atlas.plan.lattice.counts > 1).tolist())
    timing = np.float64(stepping.substep), Trips.of(stepping.repeats), Trips.of(stepping.legs)

    def move(mode: int) -> Move[Image]:
        piece, composed = field.per_mode[mode], None if atlas.composed is None else atlas.composed.lo[mode]
        path = Path(*timing, atlas.plan.lattice, piece.numbers[:, 0], composed, Leg(*(c[mode] for c in constants)))
        return Move(code, Form(piece.code, axes, atlas.problem.continuous, stepping.legs == 1), (path, shared))

    return [move(mode) for mode in range(atlas.problem.dynamics.modes)]


def follow(
    form: Form, path: Path, start: Axes, tube: Tube, grow: Callable[[Tube, Leg, Axes, Axes], Tube]
) -> tuple[Axes, Tube]:
    """The end of the period, and the tube there.

    After each leg, `grow(tube, leg, before, after)` updates the tube, with the constants of the block in which the leg
    began. Along axes that the field does not read, only the displacement is integrated.
    """
    numbers = list(path.numbers)

    def position(state: Axes) -> Axes:
        return [y if axis in form.axes else start[axis] + y for axis, y in enumerate(state)]

    def advance(state: Axes, constants: Leg) -> Axes:
        def substep(_: Array, state: Axes) -> Axes:
            rates = constants.steered(form.field(state, numbers))
            return [y + path.substep * rate for y, rate in zip(state, rates, strict=True)]

        if path.composed is None:
            return jax.lax.fori_loop(0, path.repeats.count, substep, state)
        rates = form.field(state, numbers)
        return [y + sum(path.composed[i, j] * rate for j, rate in enumerate(rates)) for i, y in enumerate(state)]

    def leg(_: Array, carry: tuple[Axes, Tube]) -> tuple[Axes, Tube]:
        state, tube = carry
        block = path.lattice.block(list(state), form.axes)
        constants = Leg(*(gather(table, block) for table in path.constants))
        moved = advance(state, constants)
        return moved, grow(tube, constants, position(state), position(moved))

    shape = jnp.broadcast_shapes(*(start[axis].shape for axis in form.axes))
    state: Axes = [
        jnp.broadcast_to(y if axis in form.axes else 0.0, shape).astype(jnp.float64) for axis, y in enumerate(start)
    ]
    state, tube = repeated(leg, 1 if form.one_leg else path.legs.count, (state, tube))
    return position(state), tube
