"""The field A·x + B·u + c, from matrices or from another library's state space."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsl.errors import InputError, warn_of_narrow_constants
from jaxsl.model.words import counted


@dataclasses.dataclass(frozen=True, eq=False)
class Linear:
    A: np.ndarray
    B: np.ndarray
    c: np.ndarray
    sample_time: float | None = None
    """Of a state space: 0 in continuous time, and True for discrete time with no stated step. None for matrices."""
    states: Sequence[str] = ()
    """The names that a state space gives them."""

    def __call__(self, x: Any, u: Any = ()) -> Any:
        if len(x) != len(self.A):
            raise InputError(
                f"A is {len(self.A)} x {len(self.A)}, but the problem has {counted(len(x), 'state')}. Make them agree."
            )
        pushed = self.B @ jnp.ravel(jnp.asarray(u)) if self.B.size else 0.0
        return self.A @ jnp.asarray(x) + pushed + self.c


def linear_field(A: Any, B: Any, c: Any, inputs: int) -> Linear:
    """The field for that many inputs. It keeps copies, so later changes to the matrices do not reach it."""
    sample_time, states = None, tuple(getattr(A, "state_labels", ()))
    if hasattr(A, "dt"):
        if B is not None:
            raise InputError("A state space holds its own B. Leave B out, and name the rest: inputs=..., c=....")
        A, B, sample_time = _of_state_space(A)
    A = np.atleast_2d(_numbers(A, "A"))
    size = len(A)
    if A.shape != (size, size) or not size:
        raise InputError(f"A must be square, with one row per state; it has the shape {A.shape}.")
    B = np.zeros((size, 0)) if B is None else _numbers(B, "B")
    if B.ndim < 2:
        B = B.reshape((1, -1) if size == 1 else (-1, 1))
    if B.size and not inputs:
        raise InputError("B needs the values that u may take, such as inputs=[-1, 0, 1].")
    if B.shape != (size, inputs):
        raise InputError(
            f"B must have one row per state and one column per input, so the shape {(size, inputs)}; "
            f"it has {B.shape}. For several inputs, give `inputs` one row per mode, or a list of values per name."
        )
    c = np.zeros(size) if c is None else _numbers(c, "c")
    if c.size != size or c.ndim > 2 or size not in (1, *c.shape):
        raise InputError(f"c must have one number per state ({size}); it has the shape {c.shape}.")
    return Linear(A, B, c.ravel(), sample_time, states)


def require_order(names: Sequence[str], theirs: Sequence[str], what: str) -> None:
    """Refuse a state space's own names in another order, since rows and columns are matched by position."""
    if sorted(names) == sorted(theirs) and list(names) != list(theirs):
        raise InputError(f"The state space has its {what} in the order {list(theirs)}. List them in that order.")


def _of_state_space(model: Any) -> tuple[Any, Any, Any]:
    """SciPy marks continuous time by dt = None. python-control does by dt = 0, and there None means undecided."""
    if not (hasattr(model, "A") and hasattr(model, "B")):
        raise InputError("This model is no linear state space. Convert it with control.ss(model) or model.to_ss().")
    if model.dt is None and hasattr(model, "isctime"):
        raise InputError("This state space does not say if its time is continuous or discrete. Give it a dt.")
    return model.A, model.B, model.dt or 0


def _numbers(value: Any, what: str) -> np.ndarray:
    try:
        array = np.array(value.toarray() if hasattr(value, "toarray") else value)
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
        raise InputError(f"{what} must be finite real numbers, in rows of one length.")
    if array.dtype.kind == "f" and array.dtype.itemsize < 8 and not np.array_equal(array, np.round(array)):
        warn_of_narrow_constants(array.dtype)
    array = array.astype(np.float64)
    array.flags.writeable = False
    return array
