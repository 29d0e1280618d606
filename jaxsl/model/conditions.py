"""`where` conditions in the one form that proofs and simulations read: a number that is ≥ 0 where they hold."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.errors import InputError
from jaxsl.numerics.tracing.user_functions import Field, check_indices, fresh, result_shape

_WHAT = "A `where` condition"


@dataclasses.dataclass(frozen=True)
class Condition:
    """A function that returns truth values, numbers, or arrays or lists of them. All must be true, or ≥ 0."""

    function: Field

    def __call__(self, state: Any) -> Any:
        parts = [_margin(jnp.asarray(part)) for part in jax.tree.leaves(self.function(state)) if np.size(part)]
        if not parts:
            raise InputError(f"{_WHAT} returns nothing. Return a comparison, or a number that is ≥ 0 where it holds.")
        return jnp.min(jnp.stack(parts)) if len(parts) > 1 else parts[0]


def _margin(value: jax.Array) -> jax.Array:
    number = jnp.where(value, 1.0, -1.0) if value.dtype == bool else value
    return jnp.min(number) if number.ndim else number


def as_condition(function: Field) -> Condition:
    return function if isinstance(function, Condition) else Condition(fresh(function))


def conditions(where: Sequence[Field], dimension: int) -> tuple[Field, ...]:
    """The user's `where`, checked, with each function as a `Condition`."""
    checked = tuple(map(as_condition, where))
    for condition in checked:
        result_shape(condition, dimension, _WHAT)
        check_indices(condition.function, _WHAT, np.zeros(dimension))
    return checked
