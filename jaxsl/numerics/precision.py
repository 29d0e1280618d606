"""The state of JAX for the length of one call: float64, standard rules, and nothing left over from earlier calls.

Each setting is restored afterwards, so importing or calling jaxsl changes none.
"""

import contextlib
import contextvars
import functools
import gc
import math
import sys
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxsl.errors import InputError
from jaxsl.runtime import memory

P = ParamSpec("P")
R = TypeVar("R")

_SETTINGS: tuple[tuple[Any, Any], ...] = (
    (jax.numpy_dtype_promotion, "standard"),
    (jax.numpy_rank_promotion, "allow"),
    (jax.debug_nans, False),
    (jax.debug_infs, False),
    (jax.debug_key_reuse, False),
    (jax.legacy_prng_key, "allow"),
    (jax.check_tracer_leaks, False),
    (jax.disable_jit, False),
    (jax.no_tracing, False),
    (jax.transfer_guard, "allow"),
    (jax.default_matmul_precision, None),
)
_CALL: contextvars.ContextVar[object] = contextvars.ContextVar("call", default=None)
"""Stands for the call in progress."""
_TRACE_KEY = jax.make_user_context(None)


def float64(function: Callable[P, R]) -> Callable[P, R]:
    """Run `function` in `standard_rules`, with JAX in float64 and on no mesh."""

    @functools.wraps(function)
    @memory.explained()
    def scoped(*args: P.args, **kwargs: P.kwargs) -> R:
        meshless = contextlib.nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None)
        with standard_rules(), jax.enable_x64(True), meshless:
            return function(*args, **kwargs)

    return scoped


@contextlib.contextmanager
def standard_rules() -> Iterator[None]:
    """One call of jaxsl, under JAX's default settings. NumPy is silent about NaN and infinity, which carry meaning."""
    with contextlib.ExitStack() as stack:
        outermost = _CALL.get() is None
        stack.callback(_CALL.reset, _CALL.set(object()))
        stack.enter_context(np.errstate(all="ignore"))
        for setting, value in _SETTINGS:
            stack.enter_context(setting(value))
        if outermost:
            _require_freshness()
            _forget_arrays()
            stack.callback(_forget_arrays)  # Or the user's float32 code would be handed our float64 copies.
        yield


def fresh_traces() -> contextlib.AbstractContextManager:
    """Within this, JAX reuses no trace from before the call in progress. What it has cached stays cached.

    JAX keeps the traces of what is passed to `jit`, `cond`, `scan` and the like, with the numbers that they read then.
    Where `jit` is off, each operation would be compiled anew for next to nothing, so there it does nothing.
    """
    jit_is_off = jax.config.jax_disable_jit  # type: ignore[attr-defined]
    return contextlib.nullcontext() if jit_is_off else _TRACE_KEY(_CALL.get())


@functools.cache
def _require_freshness() -> None:
    """Test that JAX reads changed variables and arrays again, which rests on its internals and on Python's."""
    try:
        fault = _what_stays_stale()
    except Exception as error:
        fault = f"variable or array ({type(error).__name__}: {error})"
    if fault:
        raise InputError(
            f"With JAX {jax.__version__} on Python {sys.version.split()[0]}, jaxsl cannot make JAX read a changed "
            f"{fault} again, so it might prove an outdated model. Unset any experimental JAX_ options, upgrade jaxsl, "
            "or install a JAX that it is tested with, such as jax==0.10.2."
        )


def _what_stays_stale() -> str | None:
    """Change a variable and an array that a jitted function reads, and trace it as a later call would.

    Nothing is compiled. In float32 JAX has to copy the array, and the first trace keeps that copy alive.
    """
    variable, array, seen = [1.0], np.ones(2), []

    @jax.jit
    def model() -> None:
        seen.append(variable[0])

    _forget_arrays()  # So that the copy is one that `_Copies` has to notice.
    traces = []
    for value in (1.0, 2.0):
        variable[0] = array[:] = value
        token = _CALL.set(object())
        with jax.enable_x64(False), fresh_traces():
            traces.append(jax.make_jaxpr(lambda: (array, model()))())
        _CALL.reset(token)
        if len(traces) == 1:
            _forget_arrays()
    return "variable" if seen != [1.0, 2.0] else "array" if np.any(_constant(traces[1]) != 2) else None


def _constant(trace: Any) -> Any:
    """The array that a trace returns. Some options of JAX keep it in the trace's text, and not beside it."""
    return trace.consts[0] if trace.consts else trace.jaxpr.outvars[0].val


def _forget_arrays() -> None:
    """Make JAX read each NumPy array again when it next meets it.

    JAX converts an array to its precision once. While any trace holds that copy it hands the copy out, even if the
    array or the precision has changed since. It has no call to empty that table, but it drops an entry through a weak
    reference to the copy. So we tell it that each copy is gone. The traces that hold the copies keep them.
    """
    for copy in _COPIES.alive():
        for reference in weakref.getweakrefs(copy):
            if reference.__callback__ is not None:
                reference.__callback__(reference)


class _Copies:
    """Finds JAX's copies of arrays. To search all objects is slow, so it is done only if there may be new copies.

    Each copy holds one reference to its type. If those of the known copies are taken away and as few are left as ever
    were, there is no other copy.
    """

    def __init__(self) -> None:
        self.known: list[weakref.ref] = []
        self.fewest_others = math.inf
        self.lock = threading.RLock()

    def alive(self) -> list[Any]:
        with self.lock:
            kind = _copy_type()
            copies = [copy for reference in self.known if (copy := reference()) is not None]
            if sys.getrefcount(kind) - len(copies) != self.fewest_others or not _is_counted(kind):
                del copies
                before = sys.getrefcount(kind)
                copies = [copy for copy in gc.get_referrers(kind) if type(copy) is kind]
                self.known = list(map(weakref.ref, copies))
                if sys.getrefcount(kind) == before:  # Or another thread has made or dropped one meanwhile.
                    self.fewest_others = min(self.fewest_others, before - len(copies))
            return copies


_COPIES = _Copies()


def _is_counted(kind: type) -> bool:
    """Whether this Python counts an array's reference to its type."""
    before = sys.getrefcount(kind)
    sample: Any = np.zeros(1).view(kind)
    return sys.getrefcount(type(sample)) > before


@functools.cache
def _copy_type() -> type:
    return type(_constant(jax.make_jaxpr(lambda: np.zeros(2))()))
