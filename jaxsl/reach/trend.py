"""Which states cannot fall and which cannot rise, as the bits of one int32.

    bit      ...    3             2             1             0
             ...    state 1       state 1       state 0       state 0
                    cannot rise   cannot fall   cannot rise   cannot fall

The AND of two trends holds over both stretches of time. States past the last pair of bits have no trend, which
claims nothing.
"""

import jax.numpy as jnp
import numpy as np

from jaxsl.numerics.arithmetic import Interval
from jaxsl.numerics.arrays import Array, namespace
from jaxsl.reach.geometry import BoxShape, Outline

NONE, ALL = np.int32(0), np.int32(-1)
_STATES = (np.iinfo(ALL.dtype).bits - 1) // 2
"""Those that have bits, below the sign."""


def of_rates(rate: Interval, disturbance: Array) -> Array:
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
