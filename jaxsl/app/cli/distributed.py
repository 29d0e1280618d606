"""Joins the other processes of a shared synthesis."""

import functools
import ipaddress
import os
import socket
import sys

from jaxsl.app.cli.terminal import outlet
from jaxsl.errors import InputError


def join() -> None:
    """The processes are named by the environment alone. No cluster is detected, so no other host is ever asked."""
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
