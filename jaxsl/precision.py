"""Float64 for the length of one call, so that importing jaxsl changes no JAX setting."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import numpy as np

from jaxsl import memory

P = ParamSpec("P")
R = TypeVar("R")


def float64(function: Callable[P, R]) -> Callable[P, R]:
    """Run `function` with JAX in float64, and NumPy silent about NaN and infinity, which carry meaning here."""

    @functools.wraps(function)
    @memory.explained()
    def scoped(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.enable_x64(True), np.errstate(all="ignore"):
            return function(*args, **kwargs)

    return scoped
