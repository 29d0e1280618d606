"""Compiles code that holds a user's function as it was written, however long that is.

In a fusion that is long, or that stacks its results, XLA for CPUs computes a shared value anew for each use. That takes
as long as the expression would with nothing shared, which can be exponential in its length.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Var, jaxprs_in_params

_MOST_UNSHARED = 20_000
"""The operations of an expression, written out with nothing shared, up to which it may be fused."""
_UNFUSED: dict[str, Any] = {"xla_disable_hlo_passes": "fusion"}
_NEVER_FUSED = {"scan", "while", "dot_general"}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit(function)`, at a cost in proportion to its length. It cannot be called from other jitted code."""
    fused, chosen = jax.jit(function), list[Callable[..., Any]]()

    def call(*arguments: Any) -> Any:
        if not chosen:
            short = _unshared(fused.trace(*arguments).jaxpr.jaxpr, [])[1] <= _MOST_UNSHARED
            chosen.append(fused if short else jax.jit(function, compiler_options=_UNFUSED))
        return chosen[0](*arguments)

    return call


def _unshared(jaxpr: Any, of_inputs: Sequence[int]) -> tuple[list[int], int]:
    """The size of each output with nothing shared, and the largest size of any value. The last inputs' are given."""
    sizes, largest = dict(zip(jaxpr.invars[::-1], of_inputs[::-1], strict=False)), 0

    def of(atoms: Sequence[Any]) -> list[int]:
        return [sizes.get(atom, 0) if isinstance(atom, Var) else 0 for atom in atoms]

    for equation in jaxpr.eqns:
        stored, given = equation.primitive.name in _NEVER_FUSED, of(equation.invars)
        inner = [_unshared(own, [] if stored else given) for own in jaxprs_in_params(equation.params)]
        size = 0 if stored else max((max(outputs, default=0) for outputs, _ in inner), default=1 + sum(given))
        sizes |= dict.fromkeys(equation.outvars, size)
        largest = max(largest, size, *(most for _, most in inner))
    return of(jaxpr.outvars), largest
