"""The user's own Python functions: traced afresh in each call of jaxsl, and explained when that fails."""

import contextlib
import dataclasses
import functools
import types
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from jaxsl.errors import InputError
from jaxsl.numerics import precision
from jaxsl.numerics.tracing.diagnosis import diagnosis
from jaxsl.numerics.worker import runs_users_code

Field: TypeAlias = Callable[..., Any]


@dataclasses.dataclass(frozen=True)
class UserFunction:
    """A function that may read variables which have changed since JAX last traced it."""

    function: Field

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        with precision.fresh_traces():
            return self.function(*args, **kwargs)


def fresh(function: Field) -> Field:
    """`function`, never served from a stale trace. Those that jaxsl makes, as from a file, cannot go stale."""
    inner = function.func if isinstance(function, functools.partial) else function
    # Not `inner.__module__`, which `jax.jit` copies from the function that it wraps.
    home = inner.__globals__.get("__name__", "") if type(inner) is types.FunctionType else type(inner).__module__
    return function if home.startswith("jaxsl.") else UserFunction(function)


@runs_users_code
def jaxpr_of(function: Field, what: str, *examples: Any) -> Any:
    """The trace of `function` on arguments like `examples`. `what` names it in messages."""
    with _explained(what):
        # A new function each time, since JAX caches traces by function.
        return jax.make_jaxpr(lambda *args: jnp.asarray(function(*args)))(*examples)


def result_shape(function: Field, dimension: int, what: str) -> tuple[int, ...]:
    """The shape that a function of one state returns."""
    return jaxpr_of(function, what, np.zeros(dimension)).out_avals[0].shape


@runs_users_code
def check_indices(function: Field, what: str, *examples: np.ndarray) -> None:
    """Refuse a function that indexes or slices an argument past its end. A trace does not show such a slice."""
    if not isinstance(function, UserFunction):
        return
    if isinstance(function.function, jax.stages.Wrapped):  # `jit` would turn our arrays into its own.
        function = UserFunction(getattr(function.function, "__wrapped__", function.function))
    try:
        jax.eval_shape(lambda: function(*map(_strict, examples)))
    except IndexError as error:
        raise InputError(f"{what} {diagnosis(error)}") from error
    except Exception:  # It needs JAX arrays, or it has a fault that tracing will name.
        return


def traced_once(function: Field, what: str, dimension: int) -> Field:
    """A function of one state as it is now, checked, and in the precision in force."""
    function, example = fresh(function), np.zeros(dimension)
    check_indices(function, what, example)
    run = jaxpr_as_fun(jaxpr_of(function, what, example))
    return lambda x: run(x)[0]


def run_plainly(function: Field, what: str, state: np.ndarray, *inputs: np.ndarray) -> np.ndarray:
    """The value at one state, with no trace at all: on NumPy numbers if `function` takes them, else on JAX's."""
    with jax.disable_jit():
        with contextlib.suppress(Exception):
            return np.asarray(function(*map(_strict, (state, *inputs))), np.float64)
        with _explained(what):
            return np.asarray(function(*map(jnp.asarray, (state, *inputs))), np.float64)


@contextlib.contextmanager
def _explained(what: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{what} {diagnosis(error)}") from error


def _strict(array: np.ndarray) -> Any:
    """A read-only copy that raises IndexError for a slice past its end, as well as for an index."""
    copy = np.array(array).view(_StrictArray)
    copy.flags.writeable = False
    return copy if copy.ndim else array


class _StrictArray(np.ndarray):
    @property
    def at(self) -> Any:
        return _StrictUpdates(self)

    def __getitem__(self, index: Any) -> Any:
        _require_inside(index, self.shape)
        return super().__getitem__(index)


@dataclasses.dataclass(frozen=True)
class _StrictUpdates:
    array: np.ndarray

    def __getitem__(self, index: Any) -> Any:
        _require_inside(index, self.array.shape)
        return jnp.asarray(self.array).at[index]


def _require_inside(index: Any, shape: tuple[int, ...]) -> None:
    parts = [part for part in (index if isinstance(index, tuple) else [index]) if part is not None and part is not ...]
    if len(parts) != len(shape) and isinstance(index, tuple):
        return  # Which axis a slice belongs to would take NumPy's whole rules to say.
    for part, size in zip(parts, shape, strict=False):
        for end in (part.start, part.stop) if isinstance(part, slice) else ():
            if isinstance(end, (int, np.integer)) and abs(int(end)) > size:
                raise IndexError(f"a slice reaches to {end} in an array of size {size}")
