"""A plant's dynamics on the whole unwrapped space, for flows and for maps."""

import dataclasses
import functools
import math
import weakref

import numpy as np

from jaxsl.model.files.terms import Function
from jaxsl.model.plant import Plant
from jaxsl.numerics.tracing.graph import Node
from jaxsl.numerics.tracing.periodicity import repeats
from jaxsl.numerics.tracing.program import Program
from jaxsl.reach import dynamics
from jaxsl.reach.dynamics import Dynamics, Piece
from jaxsl.reach.unknowns import Unknowns

_KNOWN: weakref.WeakKeyDictionary[Plant, tuple[tuple, Dynamics]] = weakref.WeakKeyDictionary()


def dynamics_of(plant: Plant, *, allow_estimates: bool = False, unknowns: Unknowns | None = None) -> Dynamics:
    """Equations from a file cannot change, so their plant is traced once. Python functions are traced each time."""
    system, box = plant.system, plant.safe.bounds
    functions = system.dynamics if isinstance(system.dynamics, tuple) else (system.dynamics,)
    if unknowns is not None or any(type(function) is not Function for function in functions):
        return _traced(plant, allow_estimates, unknowns)
    arrays = (box.low, box.high, system.inputs, system.uncertain)  # They could be written to.
    key = (allow_estimates, *(None if array is None else array.tobytes() for array in arrays))
    if (known := _KNOWN.get(plant)) is None or known[0] != key:
        known = _KNOWN[plant] = key, _traced(plant, allow_estimates, None)
    return known[1]


def _traced(plant: Plant, allow_estimates: bool, unknowns: Unknowns | None) -> Dynamics:
    """A map such as θ⁺ = θ + ω has no seam: a turn of θ moves its value too, but by whole turns."""
    if not plant.discrete:
        return dynamics.of_plant(plant, allow_estimates=allow_estimates, unknowns=unknowns)
    unknowns = unknowns or Unknowns.of(plant)
    build = functools.partial(dynamics.of_system, plant.system, plant.dimension, region=plant.safe, unknowns=unknowns)
    plain, turns = build(), plant.safe.bounds.widths
    circled = [_on_circles(plant, piece) for piece in plain.value.pieces]
    periodic = np.flatnonzero(plant.wraps).tolist()
    seams = tuple(axis for axis in periodic if not all(repeats(*own, axis, turns[axis]) for own in circled))
    return dataclasses.replace(build(wrap=lambda x: plant.wrapped(x, seams)), seams=seams) if seams else plain


def _on_circles(plant: Plant, piece: Piece) -> tuple[Program, np.ndarray]:
    """The map with each periodic output y replaced by sin(2π·y/turn), whose argument shows if it moves by turns."""
    assert isinstance(piece.code, Program)
    steps, outputs, numbers = list(piece.code.steps), list(piece.code.outputs), piece.numbers
    for axis in np.flatnonzero(plant.wraps).tolist():
        at = len(steps)
        steps += [Node("number", detail=len(numbers)), Node("mul", (at, outputs[axis])), Node("sin", (at + 1,))]
        numbers = np.vstack([numbers, np.full(numbers.shape[1], math.tau / plant.safe.bounds.widths[axis])])
        outputs[axis] = at + 2
    return Program(tuple(steps), tuple(outputs)), numbers
