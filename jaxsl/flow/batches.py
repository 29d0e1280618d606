"""Runs a kernel over any number of sets, in batches of one size, so that it is compiled once."""

import contextvars
import dataclasses
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxsl.arrays import to_host
from jaxsl.precision import float64


@dataclasses.dataclass(frozen=True)
class Batches:
    devices: tuple[jax.Device, ...]
    size: int
    """On a CPU. Other devices take batches 64 times as large."""

    def map(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        """`kernel(*arguments)` on the host, where the last axis of every array, in and out, counts the sets.

        Batches go to the devices in turn. A CPU runs each small batch on one core, so it gets several at once.
        """
        count, on_cpu = jax.tree.leaves(arguments)[0].shape[-1], self.devices[0].platform == "cpu"
        size = self.size if on_cpu else 64 * self.size

        @float64  # JAX's settings are per thread.
        def run(number: int) -> Any:
            lanes = np.minimum(np.arange(number * size, (number + 1) * size), count - 1)
            with jax.default_device(self.devices[number % len(self.devices)]):
                results = kernel(*jax.tree.map(lambda array: array.take(lanes, -1), arguments))
            return jax.tree.map(to_host, results)

        pool = _threads(len(self.devices))
        pending = (
            [pool.submit(contextvars.copy_context().run, run, number) for number in range(-(-count // size))]
            if count > size
            else []
        )
        parts = [batch.result() for batch in pending] or [run(0)]
        return jax.tree.map(lambda *pieces: np.concatenate(pieces, axis=-1)[..., :count], *parts)


@functools.cache
def _threads(devices: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(min(os.cpu_count() or 1, 8), devices))
