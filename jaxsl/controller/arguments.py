"""What users pass to a lookup, checked, and made into NumPy arrays unless JAX is tracing it."""

from typing import Any

import numpy as np

from jaxsl.errors import InputError
from jaxsl.numerics.arrays import Array, namespace, tracer_in


def as_array(value: Any, what: str) -> Array:
    try:
        return namespace(tracer_in(value)).asarray(value)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{what} must be an array of numbers ({error}).") from None


def states(value: Any, dimension: int) -> Array:
    """Of shape (..., dimension), in float64, or under JAX in the caller's precision."""
    array = as_array(value, "States")
    if array.dtype.kind == "c":
        raise InputError("States must be real numbers, not complex ones.")
    if array.shape[-1:] != (dimension,):
        raise InputError(f"States must have shape (..., {dimension}), not {array.shape}.")
    try:
        # To JAX, `float` is the widest float that the caller has enabled.
        return array if array.dtype in (np.float64, np.float32) and namespace(array) is not np else array.astype(float)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"States must be an array of numbers ({error}).") from None


def modes(value: Any, what: str, count: int, shape: tuple[int, ...]) -> Array:
    """Mode numbers as int32, broadcast with `shape`, and −1 in place of any that is not below `count`."""
    array = as_array(value, what)
    if array.dtype.kind not in "biu" and array.size:
        raise InputError(
            f"{what} must be a mode's number, an integer from 0 to {count - 1}, and not of type {array.dtype.name}. "
            "Pass its place in the list of modes, not its name or its input value."
        )
    try:
        shape = np.broadcast_shapes(array.shape, shape)
    except ValueError:
        raise InputError(f"{what} has shape {array.shape}. Give one mode, or one per state: shape {shape}.") from None
    xp, narrow = namespace(array), array.astype(np.int32)
    exists = (narrow.astype(array.dtype) == array) & (narrow >= 0) & (narrow < count)
    return xp.broadcast_to(xp.where(exists, narrow, -1), shape)
