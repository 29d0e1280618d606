"""The Euler path of dynamics that are known only within bounds: where they read a parameter, or where they jump.

Around each block, the path takes for each state one of two rates, and every exact rate is within `spread` of it:

    a row that it follows     f_i(y, p̄) + shift, for the middle parameters p̄
    any other row             shift alone, the middle of the row's whole enclosure

The second needs no slope, so it serves across a jump. Filippov's rates at a state are averages of the rates close by,
and an interval holds its averages, so sliding is covered. `spread` then acts as a local disturbance.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsl.numerics import arithmetic as ia
from jaxsl.numerics import pads
from jaxsl.numerics.arithmetic import ARITHMETIC_PAD, Interval, point, up
from jaxsl.reach.dynamics import Dynamics


class Steering(NamedTuple):
    """The last axis counts the states."""

    follows: np.ndarray
    shift: np.ndarray
    spread: np.ndarray


def offsets(dynamics: Dynamics, blocks: Sequence[Interval], jacobian: Interval) -> Interval:
    """f(x, p) − f(x, p̄) ∈ f(c, P) − f(c, p̄) ± width[J]·|x − c|, for all x of a block with the centre c."""
    if not dynamics.uncertain.any():
        return point(np.zeros((1,) * (len(blocks) + 1) + (len(blocks),)))
    centers, radii = zip(*map(_middle_and_radius, blocks), strict=True)
    at_center = ia.sub(*(value.enclose(list(map(point, centers))) for value in (dynamics.value, dynamics.value.middle)))
    widths = up(jacobian.hi - jacobian.lo)
    bend = up(sum(widths[..., axis] * radius[..., None] for axis, radius in enumerate(radii)), pads.SUM)
    return Interval(*(np.where(dynamics.uncertain, end, 0.0) for end in ia.add(at_center, Interval(-bend, bend))))


def around(rate: Interval, jacobian: Interval, error: np.ndarray, offset: Interval) -> Steering:
    """From enclosures on the surroundings. A row is followed wherever all of its own are bounded."""
    follows = np.isfinite(ia.magnitude(jacobian).sum(-1) + error + ia.magnitude(offset))
    shift, radius = _middle_and_radius(Interval(*(np.where(follows, a, b) for a, b in zip(offset, rate, strict=True))))
    # Adding the shift is one more rounding.
    return Steering(follows, shift, up(radius + ARITHMETIC_PAD * (ia.magnitude(rate) + np.abs(shift))))


def _middle_and_radius(interval: Interval) -> tuple[np.ndarray, np.ndarray]:
    middle = np.clip(interval.lo / 2 + interval.hi / 2, *interval)
    return middle, up(np.maximum(interval.hi - middle, middle - interval.lo))
