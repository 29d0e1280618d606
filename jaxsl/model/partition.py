"""What grids and tilings share: the box that they cut up, and how a measured state is brought into it."""

import numpy as np

from jaxsl.model.sets import Box
from jaxsl.numerics.arrays import Array, namespace

EDGE_PAD = 2.0**-48
"""The error of low + i·spacing, relative to the larger end of the range. The product is up to twice that end, so on a
device it errs by 2·2⁻⁵⁰ and the sum by 2⁻⁵⁰. The spacing's own two roundings add 2⁻⁵¹."""
WRAP_ERROR = 2.0**-18
"""What wrapping a periodic state may round away, relative to the larger end of its range. Proofs allow for it."""
WRAP_REACH = {"float32": 8.0, "float64": 2.0**30}
"""How far from zero, in the same unit, a periodic state may be for that to hold."""


class Partition:
    """Subclasses cut the box into numbered parts."""

    box: Box
    periodic: tuple[bool, ...]

    @property
    def dimension(self) -> int:
        return self.box.dimension

    @property
    def scale(self) -> np.ndarray:
        """The largest absolute value of each state."""
        return np.maximum(-self.box.low, self.box.high)

    @property
    def rounding(self) -> np.ndarray:
        """More than rounding can move an edge or a centre, however that is computed."""
        return EDGE_PAD * self.scale

    @property
    def wrap_error(self) -> np.ndarray:
        return WRAP_ERROR * self.scale * np.array(self.periodic)

    def brought_in(self, states: Array) -> tuple[list[Array], Array]:
        """Each axis of the states, with the periodic ones wrapped, and whether the state is then in the box."""
        xp, axes, found = namespace(states), [], True
        bottoms, tops = rounded_up(self.box.low, states.dtype), -rounded_up(-self.box.high, states.dtype)
        if xp is np and states.ndim == 1 and ((states >= bottoms) & (states <= tops)).all():
            return list(states), np.True_  # A control loop looks up one state at a time, and has little time.
        for axis, (bottom, top) in enumerate(zip(bottoms, tops, strict=True)):
            x = states[..., axis]
            if self.periodic[axis]:
                low, turn = float(self.box.low[axis]), float(self.box.widths[axis])
                found &= xp.abs(x) <= WRAP_REACH[states.dtype.name] * float(self.scale[axis])
                wrapped = xp.clip(x - turn * xp.floor((x - low) / turn), bottom, top)
                x = xp.where((x >= bottom) & (x <= top), x, wrapped)
            found &= (x >= bottom) & (x <= top)
            axes.append(x)
        return axes, found


def rounded_up(edges: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The least numbers of `dtype` that are no smaller, so that the test x ≥ edge loses nothing in that type."""
    if edges.dtype == dtype:
        return edges
    narrow = edges.astype(dtype)
    return np.where(narrow < edges, np.nextafter(narrow, dtype.type(np.inf)), narrow)
