"""Compiles code that holds a user's function as it was written, however long that is."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import jaxprs_in_params

_MOST_FUSED = 1500
"""Operations. In a fusion of over about 2,000, XLA for CPUs computes a shared value anew for each use."""
_UNFUSED: dict[str, Any] = {"xla_disable_hlo_passes": "fusion"}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit(function)`, at a cost in proportion to its length. It cannot be called from other jitted code."""
    fused, chosen = jax.jit(function), list[Callable[..., Any]]()

    def call(*arguments: Any) -> Any:
        if not chosen:
            short = _length(fused.trace(*arguments).jaxpr) <= _MOST_FUSED
            chosen.append(fused if short else jax.jit(function, compiler_options=_UNFUSED))
        return chosen[0](*arguments)

    return call


def _length(closed: Any) -> int:
    equations = getattr(closed, "jaxpr", closed).eqns
    return sum(max(sum(map(_length, jaxprs_in_params(equation.params))), 1) for equation in equations)
