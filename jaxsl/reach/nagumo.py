"""Which states cannot fall and which cannot rise, as the bits of one int32.

    bit      ...    3             2             1             0
             ...    state 1       state 1       state 0       state 0
                    cannot rise   cannot fall   cannot rise   cannot fall

The AND of two trends holds over both stretches of time. States past the last pair of bits have no trend, which
claims nothing.
"""

import jax.numpy as jnp
import numpy as np

from jaxsl.model.problem import Problem
from jaxsl.model.sets import Box
from jaxsl.numerics.arithmetic import Interval, magnitude
from jaxsl.numerics.arrays import Array, namespace
from jaxsl.reach.dynamics import Dynamics
from jaxsl.reach.geometry import BoxShape, Outline
from jaxsl.reach.zonotopes.families import Families
from jaxsl.reach.zonotopes.zonotope import ANY_MODE, Segments

NONE, ALL = np.int32(0), np.int32(-1)
_STATES = (np.iinfo(ALL.dtype).bits - 1) // 2
"""Those that have bits, below the sign."""


def trend_of(rate: Interval, disturbance: Array) -> Array:
    """A state cannot fall where f ≥ W, and cannot rise where f ≤ −W. The last axis of `rate` is the states."""
    pairs = ((rate.lo >= disturbance) + 2 * (rate.hi <= -disturbance))[..., :_STATES]
    return (pairs @ 4 ** namespace(pairs).arange(pairs.shape[-1])).astype(np.int32)


def cannot_fall(trend: Array, axis: int) -> Array:
    return trend & (1 << 2 * axis if axis < _STATES else 0) > 0


def cannot_rise(trend: Array, axis: int) -> Array:
    return trend & (2 << 2 * axis if axis < _STATES else 0) > 0


def crossable(safe: Outline, trend: Array) -> Outline:
    """The safe set without the faces that a state inside it cannot cross, since it moves away from them."""
    if not isinstance(safe, BoxShape):
        return safe
    low = [jnp.where(cannot_fall(trend, axis), -jnp.inf, end) for axis, end in enumerate(safe.low)]
    return BoxShape(low, [jnp.where(cannot_rise(trend, axis), jnp.inf, end) for axis, end in enumerate(safe.high)])


class Faces:
    """Those of the safe set and the target, where these are boxes. A map may jump over any face."""

    def __init__(self, problem: Problem, dynamics: Dynamics) -> None:
        self.families, self.disturbance = Families.of(dynamics), problem.disturbance
        faces = {
            (axis, sign, float(corner[axis]))
            for box in (problem.safe, problem.target)
            if isinstance(box, Box) and not problem.discrete
            for sign, corner in ((-1, box.low), (1, box.high))
            for axis in np.flatnonzero(np.isfinite(corner) & ~np.array(problem.wraps)).tolist()
        }
        axes, self.signs, self.places = np.reshape(sorted(faces), (-1, 3)).T
        self.axes = axes.astype(int)

    def clip(self, start: Interval, modes: np.ndarray, frames: Segments) -> None:
        """Narrow frames of shape (n, frames, boxes) in place, for as long as each path is known to be inside a face."""
        swept = frames.swept
        crossing = ~(self._beyond(swept) <= 0) & (self._beyond(Interval(start.lo[:, None], start.hi[:, None])) <= 0)
        # Most boxes that reach a face do cross it, and their ends soon show it.
        faces, boxes = np.nonzero(crossing.any(1) & (modes != ANY_MODE))
        times = crossing[faces, :, boxes].argmax(1)
        lo, hi, lowest, highest = (side[self.axes[faces], times, boxes] for side in (*frames.end, *swept))
        beyond = np.where(self.signs[faces] > 0, hi - self.places[faces], self.places[faces] - lo)
        hopeful = beyond <= (highest - lowest) / 8
        faces, boxes = faces[hopeful], boxes[hopeful]
        inside = ~crossing[faces, :, boxes]
        pairs, times = np.nonzero(~inside)
        inside[pairs, times] = self._repel(faces[pairs], swept, times, boxes[pairs], modes)
        pairs, times = np.nonzero(np.logical_and.accumulate(inside, axis=1))
        faces, boxes = faces[pairs], boxes[pairs]
        for sign, narrower in ((-1, np.maximum), (1, np.minimum)):
            own = self.signs[faces] == sign
            for box in frames:
                narrower.at(box[sign > 0], (self.axes[faces[own]], times[own], boxes[own]), self.places[faces[own]])

    def _beyond(self, boxes: Interval) -> np.ndarray:
        """Per face, a number with the sign of how far the boxes reach past it."""
        places = self.places[:, None, None]
        return np.where(self.signs[:, None, None] > 0, boxes.hi[self.axes] - places, places - boxes.lo[self.axes])

    def _repel(
        self, faces: np.ndarray, swept: Interval, times: np.ndarray, boxes: np.ndarray, modes: np.ndarray
    ) -> np.ndarray:
        """Nagumo's condition: no path crosses a face on which no rate points outwards, if that rate has a slope."""
        if not faces.size:
            return np.zeros(0, bool)
        region, entries = (
            Interval(*(side[:, times, boxes] for side in swept)),
            (self.axes[faces], np.arange(len(faces))),
        )
        on_face = Interval(region.lo.copy(), region.hi.copy())
        on_face.lo[entries] = on_face.hi[entries] = self.places[faces]
        rates = self.families.enclose("value", on_face, modes[boxes])
        outwards = np.where(self.signs[faces] > 0, rates.hi[entries], -rates.lo[entries])
        repels = outwards <= -self.disturbance[entries[0]]
        if repels.any():
            slopes = self.families.enclose(
                "jacobian", Interval(*(side[:, repels] for side in region)), modes[boxes[repels]]
            )
            bounded = np.isfinite(magnitude(slopes)).reshape(len(region.lo), len(region.lo), -1).all(1)
            repels[repels] = bounded[entries[0][repels], np.arange(bounded.shape[1])]
        return repels
