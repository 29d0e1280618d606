"""Shares work between a CPU's cores, or between devices, in pieces that are too small for XLA to share well."""

import contextvars
import dataclasses
import functools
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax
import numpy as np

from jaxsl.numerics.arrays import to_host
from jaxsl.numerics.precision import float64
from jaxsl.runtime.memory import usable_cores

Piece = TypeVar("Piece")
Result = TypeVar("Result")

ON_ONE_CORE: dict[str, Any] = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
"""Compiler options for a kernel of many short steps. XLA would split each step, and spend longer waking its threads."""
NOTHING_HOISTED: dict[str, Any] = {"xla_disable_hlo_passes": "while-loop-invariant-code-motion"}
"""For a loop over large tables. XLA would unpack them ahead of it, into copies that take longer to read."""
_MOST_THREADS = 8


def in_parallel(
    work: Callable[[Piece], Result], pieces: Iterable[Piece], devices: int = 1
) -> Generator[Result, None, None]:
    """`map(work, pieces)`, on several threads. Few pieces are begun ahead, and none is left running after an error.

    `work` runs under `float64`, with the caller's default device, and must not call this function again.
    """
    threads, pending = max(min(usable_cores(), _MOST_THREADS), devices), deque[Future]()
    pool, device = _pool(threads), jax.config.jax_default_device  # type: ignore[attr-defined]

    @float64  # JAX's settings are per thread.
    def scoped(piece: Piece) -> Result:
        with jax.default_device(device):
            return work(piece)

    def oldest() -> Result:
        pending[0].exception()  # It stays pending while it runs, in case this wait is interrupted.
        return pending.popleft().result()

    try:
        for piece in pieces:
            pending.append(pool.submit(contextvars.copy_context().run, scoped, piece))
            if len(pending) > 2 * threads:
                yield oldest()
        while pending:
            yield oldest()
    finally:
        wait([future for future in pending if not future.cancel()])


@functools.cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads)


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
