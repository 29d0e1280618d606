"""Faces of a safe box that affine paths cannot cross, even if they touch them.

Let s = x_i − low_i. Then s' = J_ii·s + g, where g is the rate of x_i with x_i put on the face. While g ≥ 0, s cannot
become negative. For a whole face, it is enough that g ≥ 0 at the states of the box (Nagumo's theorem).
"""

import functools
from fractions import Fraction
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsl.numerics import arithmetic as ia
from jaxsl.numerics import pads
from jaxsl.numerics.arithmetic import Interval, point, up
from jaxsl.numerics.arrays import Array
from jaxsl.numerics.tracing.program import Program
from jaxsl.reach.affine.exponential import coefficients, middle_and_radius
from jaxsl.reach.dynamics import Piece
from jaxsl.reach.flow import FlowProblem
from jaxsl.reach.geometry import Axes, BoxShape, Space

_RATIONAL = {"state", "number", "add", "sub", "mul", "div", "neg"}


class Walls(NamedTuple):
    """Per mode. Along the axis of length 2, the low faces come first. Rates count inwards."""

    faces: BoxShape
    """The safe box, without the faces that no path can cross."""
    push: Array
    """Shape (2, n): at most g, less the disturbance, where the other states are 0."""
    coupling: Array
    """J without its diagonal, to within `coupling_error`."""
    coupling_error: Array


def of_problem(problem: FlowProblem) -> Walls:
    plant, (jacobian, constant) = problem.plant, coefficients(problem.dynamics)
    box, diagonal, wraps = plant.safe.bounds, np.eye(plant.dimension, dtype=bool), np.array(plant.wraps)
    coupling = Interval(*(np.where(diagonal, 0.0, end) for end in jacobian))
    own = Interval(*(np.diagonal(end, axis1=1, axis2=2) for end in jacobian))
    terms = ia.mul(coupling, Interval(box.low, box.high))
    others = functools.reduce(ia.add, (Interval(terms.lo[..., j], terms.hi[..., j]) for j in range(plant.dimension)))
    pushes, closed = [], []
    for sign, face in ((1, box.low), (-1, box.high)):
        alone = ia.add(ia.mul(own, point(face)), constant)
        alone, whole = (rate if sign > 0 else ia.neg(rate) for rate in (alone, ia.add(alone, others)))
        pushes.append(ia.down(ia.sub(alone, point(plant.disturbance)).lo, pads.affine_map(plant.dimension)))
        closed.append(wraps | (whole.lo >= plant.disturbance))
        # A face on which g reaches exactly 0, such as y = 1 for y' = −k·y + k, is too close to call with intervals.
        doubt = pads.FORMULA * (ia.magnitude(jacobian) @ np.maximum(-box.low, box.high) + ia.magnitude(constant))
        for mode, axis in np.argwhere(~closed[-1] & (whole.lo >= plant.disturbance - doubt)).tolist():
            least = _exact_least(problem.dynamics.value.per_mode[mode], box.low, box.high, axis, sign)
            closed[-1][mode, axis] = least is not None and least >= Fraction(plant.disturbance[axis])
    shut = np.array(closed)
    if not problem.continuous:  # Between samples a path may leave by another face, and then meet any rate.
        shut &= wraps | ~ia.magnitude(coupling).any(-1) | shut.all((0, 2), keepdims=True)
    middle, radius = middle_and_radius(coupling)
    faces = BoxShape(np.where(shut[0], -np.inf, box.low), np.where(shut[1], np.inf, box.high))
    return Walls(faces, np.stack(pushes, 1), middle, up(radius + pads.affine_map(plant.dimension) * np.abs(middle)))


def _exact_least(piece: Piece, low: np.ndarray, high: np.ndarray, axis: int, sign: int) -> Fraction | None:
    """The least inward rate on a face, in rational arithmetic, if the mode needs no other."""
    if not isinstance(piece.code, Program) or any(step.op not in _RATIONAL for step in piece.code.steps):
        return None
    numbers, corner = list(map(Fraction, piece.numbers[:, 0])), list(map(Fraction, low if sign > 0 else high))

    def rate(state: list[Fraction]) -> Fraction:
        return sign * piece.code(state, numbers)[axis]

    for other in (j for j in range(len(corner)) if j != axis):
        across = [*corner[:other], Fraction((high if sign > 0 else low)[other]), *corner[other + 1 :]]
        corner = min(corner, across, key=rate)
    return rate(corner)


def depth(walls: Walls, space: Space, lo: Axes, hi: Axes) -> Array:
    """By how much the box can be widened, in the norm, while no path within it leaves the safe box.

    For each face, either the widened box does not reach it, or g ≥ 0 all over the widened box.
    """
    size, least = len(lo), jnp.float64(jnp.inf)
    for i in range(size):
        others = [(walls.coupling[i, j], walls.coupling_error[i, j], j) for j in range(size) if j != i]
        error = sum(spread * jnp.maximum(-lo[j], hi[j]) for _, spread, j in others)
        leverage = sum((jnp.abs(slope) + spread) * space.extents[j] for slope, spread, j in others) + 1e-200
        for side, (sign, distance) in enumerate(((1, lo[i] - walls.faces.low[i]), (-1, walls.faces.high[i] - hi[i]))):
            pull = sum(sign * slope * jnp.where(sign * slope > 0, lo[j], hi[j]) for slope, _, j in others)
            inward = (walls.push[side, i] + pull - error) / leverage
            least = jnp.minimum(least, jnp.maximum(distance / space.extents[i], inward))
    return least * (1 - pads.DISTANCE)
