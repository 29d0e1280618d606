"""Starts JAX with the settings that the command line makes for its own process. The library makes none."""

import contextlib
import gc
import importlib
import os
from collections.abc import Sequence

from jaxsl import limits
from jaxsl.app.cli import cache
from jaxsl.app.cli.distributed import join
from jaxsl.app.cli.painter import Painter
from jaxsl.runtime import memory

_LEAST_BYTES = 640 << 20
_YOUNG_OBJECTS = 20_000  # Between two searches for garbage. Tracing makes many objects, and Python's default is 700.
_M_ARENA_MAX = -8  # From glibc's malloc.h.


def start(*, distributed: bool = False, painter: Painter | None = None, modules: Sequence[str] = ()) -> None:
    """Import JAX and the `modules`, keep compiled code between runs and, if asked, join the other processes."""
    _fit_ulimits()
    # JAX would take three quarters of a GPU's memory at once, which leaves too little for a second process.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if painter is not None:
        painter.start()
    # Modules live as long as the process, so searching them for garbage is lost time, now and later.
    gc.disable()
    try:
        import jax

        for module in modules:
            importlib.import_module(module)
    finally:
        gc.freeze()
        gc.set_threshold(_YOUNG_OBJECTS)
        gc.enable()
    # A kernel that finds no memory then raises an error at its call. Reading its result later can abort the process.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    cache.keep_compiled_code()
    if distributed:
        join()


def _fit_ulimits() -> None:
    """Native libraries end the process when they find no room as they start, so too little is refused here."""
    for limit in memory.ulimits():
        if limit.size < _LEAST_BYTES:
            raise memory.OutOfMemoryError(
                f"JAX needs {limits.in_units(_LEAST_BYTES)} of memory to start, and has {limit}. Raise that limit."
            )
        import ctypes

        # OpenBLAS and glibc each reserve tens of MiB of address space per thread, which such a limit counts.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        with contextlib.suppress(AttributeError):
            ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)
