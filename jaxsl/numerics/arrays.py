"""Lets one piece of code serve NumPy on the host and JAX in a kernel.

JAX is never imported here, so that a lookup needs NumPy only. Until something else imports it, no value can be JAX's.
"""

import sys
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = Any
"""A NumPy array, a JAX array or a scalar."""

_PLAIN = (np.ndarray, np.generic, float, int, type(None))


def namespace(*values: Array) -> Any:
    """`jax.numpy` if any value is a JAX array or tracer, else `numpy`."""
    for value in values:
        if not isinstance(value, _PLAIN) and "jax" in sys.modules and isinstance(value, sys.modules["jax"].Array):
            return sys.modules["jax"].numpy
    return np


class Scalars:
    """A namespace for NumPy scalars, on which NumPy's own functions take ten times as long."""

    minimum, maximum = staticmethod(min), staticmethod(max)

    @staticmethod
    def where(condition: Any, chosen: Any, otherwise: Any) -> Any:
        return chosen if condition else otherwise

    @staticmethod
    def asarray(value: Any) -> Any:
        return value


def tracer_in(value: Any) -> Array | None:
    """A value that JAX is tracing, if this is one or a nested list that holds one."""
    if isinstance(value, _PLAIN) or (jax := sys.modules.get("jax")) is None:
        return None
    leaves = jax.tree.leaves(value) if isinstance(value, (list, tuple)) else [value]
    return next((leaf for leaf in leaves if isinstance(leaf, jax.core.Tracer)), None)


def constant(xp: Any, table: np.ndarray) -> Array:
    """The table in that namespace. JAX gets a new view: it remembers the type in which it first saw an array."""
    return table if xp is np else xp.asarray(table.view())


def to_host(array: Array) -> np.ndarray:
    """A kernel's result. If XLA found no memory for it, waiting raises an error, where `np.asarray` alone aborts."""
    return np.asarray(array if isinstance(array, _PLAIN) else array.block_until_ready())


def gather(values: Array, indices: Any) -> Array:
    """`values[indices]`, unchecked. The tables hold only indices in range, by construction."""
    return values.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def narrowest_int(count: int) -> np.dtype:
    """The narrowest signed type that holds −1 and every index below `count`."""
    return np.min_scalar_type(-max(count, 1))
