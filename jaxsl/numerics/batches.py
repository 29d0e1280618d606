"""Runs a kernel over any number of sets, in batches of one size, so that it is compiled once."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsl.numerics.arrays import to_host
from jaxsl.numerics.cores import in_parallel
from jaxsl.numerics.precision import float64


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

        def run(number: int) -> Any:
            lanes = np.minimum(np.arange(number * size, (number + 1) * size), count - 1)
            with jax.default_device(self.devices[number % len(self.devices)]):
                results = kernel(*jax.tree.map(lambda array: array.take(lanes, -1), arguments))
            return jax.tree.map(to_host, results)

        numbers = range(-(-count // size))
        parts = list(in_parallel(run, numbers, len(self.devices))) if count > size else [float64(run)(0)]
        return jax.tree.map(lambda *pieces: np.concatenate(pieces, axis=-1)[..., :count], *parts)
