"""Starts JAX with the settings that the command line makes for its own process. The library makes none."""

import contextlib
import functools
import gc
import importlib
import ipaddress
import os
import socket
import sys
from collections.abc import Sequence

from jaxsl import limits
from jaxsl.app.cli import cache
from jaxsl.app.cli.painter import Painter
from jaxsl.app.cli.terminal import outlet
from jaxsl.errors import InputError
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
        _join_processes()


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


def _join_processes() -> None:
    """Join those that the environment names. JAX's detection of clusters is off, so no other host is ever asked."""
    import jax

    try:
        address = os.environ["JAXSL_COORDINATOR"]
        count, rank = int(os.environ["JAXSL_PROCESSES"]), int(os.environ["JAXSL_PROCESS"])
        host, _, port = address.rpartition(":")
        if not (0 <= rank < count and host and 0 < int(port) < 65536):
            raise ValueError
    except (KeyError, ValueError):
        raise InputError(
            "--distributed needs JAXSL_COORDINATOR (host:port of process 0), JAXSL_PROCESSES (how many) and "
            "JAXSL_PROCESS (this one, from 0) in the environment. scripts/launch sets them."
        ) from None
    if loopback := _loopback(host.strip("[]")):
        _stay_on(loopback)
    # The transport prints to the C standard output, which must hold our summary alone.
    sys.stdout = outlet(os.dup(1), sys.stdout)
    os.dup2(2, 1)
    jax.distributed.initialize(
        address, count, rank, cluster_detection_method="deactivate", coordinator_bind_address=address
    )


def _loopback(host: str) -> str | None:
    """The host's address, if only this machine can reach it."""
    try:
        addresses = [str(found[4][0]) for found in socket.getaddrinfo(host, None)]
    except (OSError, ValueError):  # The name may not be known yet. JAX keeps trying.
        return None
    return min(addresses) if all(ipaddress.ip_address(address).is_loopback for address in addresses) else None


def _stay_on(loopback: str) -> None:
    """Keep all traffic on this machine: Gloo's between CPUs, NCCL's between GPUs, and that to the coordinator."""
    from jaxlib import _jax

    # Gloo listens on the address of the host name unless it is given another, and JAX has no setting for that.
    vars(_jax)["make_gloo_tcp_collectives"] = functools.partial(_jax.make_gloo_tcp_collectives, hostname=loopback)
    os.environ["NCCL_SOCKET_IFNAME"] = "lo"
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        del os.environ[name]
