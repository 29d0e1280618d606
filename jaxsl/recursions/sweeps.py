"""The loops that all recursions share, in the forms that XLA runs fastest."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import jaxpr_as_fun

from jaxsl.arrays import Array, gather

Carry = TypeVar("Carry")
SWEEPS_PER_TEST = 16
_UNROLLED_MODES = 8


def smaller(a: Array, b: Array) -> jax.Array:
    """The minimum of values that are never NaN, which `jnp.minimum` spends time allowing for."""
    return jnp.where(b < a, b, a)


def larger(a: Array, b: Array) -> jax.Array:
    return jnp.where(b > a, b, a)


def value_after(values: Array, successor: Array) -> jax.Array:
    """The value at each successor, and infinity for a negative one, which is ⊥. Further axes are carried along."""
    inadmissible = (successor < 0).reshape(*successor.shape, *[1] * (values.ndim - 1))
    return jnp.where(inadmissible, jnp.inf, gather(values, jnp.maximum(successor, 0)))


def stored(compute: Callable[[], Carry], always: Array) -> Carry:
    """`compute()`, kept in memory. `always` must be true, but in a way that the compiler cannot see.

    XLA would otherwise fuse the computation into each gather that reads it, and so repeat it. On the CPU it does that
    across `optimization_barrier` too, but not across a conditional. On a GPU a conditional would wait for the host.
    """
    traced, like = jax.make_jaxpr(compute, return_shape=True)()
    leaves, tree = jax.tree.flatten(like)
    run = jaxpr_as_fun(traced)

    def on_cpu() -> list[Array]:
        return jax.lax.cond(always, run, lambda: [jax.lax.full(leaf.shape, 0, leaf.dtype) for leaf in leaves])

    return jax.tree.unflatten(
        tree, jax.lax.platform_dependent(cpu=on_cpu, default=lambda: jax.lax.optimization_barrier(run()))
    )


def swept(sweep: Callable[[Carry], tuple[Carry, Array]], carry: Carry, allowed: Callable[[Carry], Array]) -> Carry:
    """Repeats `sweep`, which also says if it has changed anything, while it has and another is `allowed`.

    A GPU waits for the host to test a loop's condition, unless the trip count is fixed. So there the test comes after a
    fixed number of sweeps, of which those past the end are thrown away.
    """
    once = jax.jit(lambda state: sweep(state[0]))

    def going(state: tuple[Carry, Array]) -> Array:
        return state[1] & allowed(state[0])

    def masked(_: Array, state: tuple[Carry, Array]) -> tuple[Carry, Array]:
        return jax.tree.map(functools.partial(jnp.where, going(state)), once(state), state)

    several = functools.partial(jax.lax.fori_loop, 0, SWEEPS_PER_TEST, masked)
    first = (carry, jnp.bool_(True))
    return jax.lax.platform_dependent(
        cpu=lambda: jax.lax.while_loop(going, once, first), default=lambda: jax.lax.while_loop(going, several, first)
    )[0]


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
