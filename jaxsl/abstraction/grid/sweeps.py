"""The steps that all recursions on a grid share, in the forms that XLA runs fastest."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.numerics.arrays import Array, gather
from jaxsl.runtime.monitor import Monitor

ENDLESS = np.int32(np.iinfo(np.int32).max)
_UNROLLED_MODES = 8
_BACKUPS = 1 << 30  # Per slice: about a second's work.


def smaller(a: Array, b: Array) -> jax.Array:
    """The minimum of values that are never NaN, which `jnp.minimum` spends time allowing for."""
    return jnp.where(b < a, b, a)


def larger(a: Array, b: Array) -> jax.Array:
    return jnp.where(b > a, b, a)


def value_after(values: Array, successor: Array) -> jax.Array:
    """The value at each successor, and infinity for a negative one, which is ⊥. Further axes are carried along."""
    inadmissible = (successor < 0).reshape(*successor.shape, *[1] * (values.ndim - 1))
    return jnp.where(inadmissible, jnp.inf, gather(values, jnp.maximum(successor, 0)))


def over_modes(option: Callable[[Array], Array], combine: Callable[[Array, Array], Array], modes: int) -> jax.Array:
    """`option(0)`, `option(1)`, ... combined by a minimum or the like. `option` must also take a slice of modes.

    A few modes are unrolled into one fused pass. For many, it is faster to gather them all and then reduce.
    """
    if modes <= _UNROLLED_MODES:
        return functools.reduce(combine, map(option, range(modes)))
    options = option(slice(None))
    return jax.lax.fori_loop(1, modes, lambda mode, result: combine(result, options[mode]), options[0])


def cheapest(cost: Callable[[Array], jax.Array], modes: int, dtype: Any) -> tuple[jax.Array, jax.Array]:
    """The least cost over the modes, and the lowest mode that has it."""

    def better(mode: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        value = cost(mode)
        return smaller(best[0], value), jnp.where(value < best[0], jnp.asarray(mode, dtype), best[1])

    first = cost(0)
    best = (first, jnp.zeros_like(first, dtype))
    if modes > _UNROLLED_MODES:
        return jax.lax.fori_loop(1, modes, better, best)
    return functools.reduce(lambda best, mode: better(mode, best), range(1, modes), best)


def backups(backup: Callable[[jax.Array], jax.Array], first: Array, steps: int, *, keep: bool) -> tuple[Array, Array]:
    """The result of `steps` backups and, if `keep`, the stack of what went into each."""
    return jax.lax.scan(lambda values, _: (backup(values), values if keep else None), first, length=steps)


def sweeps_per_slice(backups_per_sweep: int) -> int:
    """The clock cannot be read while a kernel runs, so a long recursion runs in slices of so many sweeps."""
    return max(_BACKUPS // backups_per_sweep, 1)


def in_slices(
    kernel: Callable[[Any, Array], Any], state: Any, steps: int | None, backups_per_sweep: int, monitor: Monitor
) -> Any:
    """Takes a state to its fixed point, or through `steps` sweeps. `kernel(state, limit)` counts in `state.sweeps`."""
    last, limit = steps or int(ENDLESS), 0
    while True:
        limit = min(limit + sweeps_per_slice(backups_per_sweep), last)
        state = kernel(state, np.int32(limit))
        if int(state.sweeps) < limit or limit == last:
            return state
        monitor.check()
