"""Runs a long program in JAX as a loop over its steps.

XLA copies a shared step into every fusion that needs it, so its time to compile straight-line code grows with the
square of the length. Within a fusion that is long, or that stacks its results, it also computes a shared value anew for
each use, which takes exponential time. A loop that picks each step's operation from a table compiles in the same time
for any length, and does each step once.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.numerics.arrays import Array
from jaxsl.numerics.tracing.graph import Node

_MOST_ARGUMENTS = 3
_BLOCK = 1024
"""The points that a CPU takes through the whole program at once, so that the registers stay in its cache."""


class Listing(NamedTuple):
    """A program for a machine with registers, which are used again once their values are spent."""

    kinds: tuple[Node, ...]
    """The distinct operations. Their `args` are the places of their arguments among those of an instruction."""
    instructions: np.ndarray
    """Per step: its kind, the register that it writes, a leaf's index, and the registers that it reads."""
    registers: int
    outputs: tuple[int, ...]


def listing(steps: Sequence[Node], outputs: Sequence[int], last_use: Mapping[int, int]) -> Listing:
    kinds: dict[Node, int] = {}
    homes: list[int] = []
    free: list[int] = []
    rows, count = [], 0
    for position, (op, args, detail) in enumerate(steps):
        free += [homes[arg] for arg in set(args) if last_use[arg] == position]
        homes.append(free.pop() if free else count)
        count = max(count, homes[-1] + 1)
        kind = Node(op, tuple(range(len(args))), detail if args or op == "state" else None)
        reads = [homes[arg] for arg in args] + [0] * (_MOST_ARGUMENTS - len(args))
        rows.append([kinds.setdefault(kind, len(kinds)), homes[-1], detail if op == "number" else 0, *reads])
    return Listing(tuple(kinds), np.array(rows, np.int32), count, tuple(homes[output] for output in outputs))


def stacked(numbers: Sequence[Any]) -> Any:
    """Arrays, or intervals, as one with a row for each."""
    return jax.tree.map(lambda *ends: jnp.stack(jnp.broadcast_arrays(*ends)), *numbers) if numbers else None


def run(code: Listing, states: Sequence[Any], table: Any, apply: Callable[[Node, list], Any]) -> list[Any]:
    """The outputs, for states and `stacked` numbers that are all arrays or all intervals."""
    used = {int(kind.detail or 0): states[int(kind.detail or 0)] for kind in code.kinds if kind.op == "state"}
    of_numbers = [end.shape[1:] for end in jax.tree.leaves(table)]
    shape = np.broadcast_shapes(*map(np.shape, jax.tree.leaves(used)), *of_numbers)
    size = math.prod(shape)
    if size <= _BLOCK or any(of_numbers) or not on_cpu():
        return _run_block(code, used, table, apply, shape)
    count = math.ceil(size / _BLOCK)
    width = math.ceil(size / count)

    def cut(array: Array) -> Array:
        return jnp.pad(jnp.broadcast_to(array, shape).ravel(), (0, count * width - size)).reshape(count, width)

    blocks = jax.lax.map(lambda block: _run_block(code, block, table, apply, (width,)), jax.tree.map(cut, used))
    return jax.tree.map(lambda rows: rows.ravel()[:size].reshape(shape), blocks)


def _run_block(
    code: Listing, states: Mapping[int, Any], table: Any, apply: Callable[[Node, list], Any], shape: tuple[int, ...]
) -> list[Any]:
    def branch(kind: Node) -> Callable[..., Any]:
        def result(registers: Any, instruction: Array) -> Any:
            _, _, leaf, *reads = instruction
            if kind.args:
                value = apply(kind, [_entry(registers, read) for read in reads[: len(kind.args)]])
            else:
                value = states[int(kind.detail or 0)] if kind.op == "state" else _entry(table, leaf)
            return jax.tree.map(lambda end: jnp.broadcast_to(jnp.asarray(end, jnp.float64), shape), value)

        return result

    def step(registers: Any, instruction: Array) -> tuple[Any, None]:
        value = jax.lax.switch(instruction[0], list(map(branch, code.kinds)), registers, instruction)
        write = functools.partial(jax.lax.dynamic_update_index_in_dim, index=instruction[1], axis=0)
        return jax.tree.map(write, registers, value), None

    empty = jax.tree.map(lambda _: jnp.zeros((code.registers, *shape)), [*states.values(), table][0])
    registers = jax.lax.scan(step, empty, code.instructions)[0]
    return [_entry(registers, output) for output in code.outputs]


def _entry(arrays: Any, index: Array) -> Any:
    return jax.tree.map(lambda array: jax.lax.dynamic_index_in_dim(array, index, keepdims=False), arrays)


def on_cpu() -> bool:
    """JAX keeps a trace for each default device, so a kernel may ask this while it is traced."""
    device = jax.config.jax_default_device or jax.default_backend()  # type: ignore[attr-defined]
    return bool(getattr(device, "platform", device) == "cpu")
