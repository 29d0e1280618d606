"""Runs a recursion a slice at a time, since the clock cannot be read while a kernel runs."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from jaxsl.abstraction.grid.adversarial import Iterated
from jaxsl.abstraction.grid.fixed_points import ENDLESS, Reached
from jaxsl.abstraction.grid.value_iteration import Spent
from jaxsl.numerics.arrays import Array
from jaxsl.runtime.monitor import Monitor

_Grown = TypeVar("_Grown", Reached, Spent, Iterated)
_BACKUPS = 1 << 30  # About a second's work.


def sweeps_per_slice(backups_per_sweep: int) -> int:
    return max(_BACKUPS // backups_per_sweep, 1)


def grown(
    grow: Callable[[Array, Array], _Grown], target: Array, steps: int | None, backups_per_sweep: int, monitor: Monitor
) -> _Grown:
    """`grow(target, limit)` to its fixed point, or for `steps` sweeps."""
    last, limit = steps or int(ENDLESS), 0
    while True:
        limit = min(limit + sweeps_per_slice(backups_per_sweep), last)
        target = grow(target, np.int32(limit))
        if int(target.sweeps) < limit or limit == last:
            return target
        monitor.check()
