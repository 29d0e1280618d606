"""Runs a long program in JAX as a loop over its steps.

XLA's time to compile straight-line code grows faster than its length. A loop that picks each step's operation from a
table compiles in the same time for any length. It runs more slowly, since no steps are fused.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.tracing.graph import Node

_MOST_ARGUMENTS = 3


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


def run(code: Listing, states: Sequence[Any], numbers: Sequence[Any], apply: Callable[[Node, list], Any]) -> list[Any]:
    """The outputs, for states and numbers that are all arrays or all intervals."""
    used = [states[int(kind.detail or 0)] for kind in code.kinds if kind.op == "state"]
    like = [*used, *numbers][0]
    table = jax.tree.map(lambda *ends: jnp.stack(jnp.broadcast_arrays(*ends)), *(numbers or [like]))
    shape = np.broadcast_shapes(*set(map(np.shape, jax.tree.leaves([used, numbers]))))

    def entry(arrays: Any, index: Any) -> Any:
        return jax.tree.map(lambda array: jax.lax.dynamic_index_in_dim(array, index, keepdims=False), arrays)

    def branch(kind: Node) -> Callable[..., Any]:
        def result(number: Any, *args: Any) -> Any:
            leaf = states[int(kind.detail or 0)] if kind.op == "state" else number
            value = apply(kind, list(args[: len(kind.args)])) if kind.args else leaf
            return jax.tree.map(lambda end: jnp.broadcast_to(jnp.asarray(end, jnp.float64), shape), value)

        return result

    def step(registers: Any, instruction: Any) -> tuple[Any, None]:
        kind, home, leaf, *reads = instruction
        args = [entry(table, leaf), *(entry(registers, read) for read in reads)]
        value = jax.lax.switch(kind, list(map(branch, code.kinds)), *args)
        return jax.tree.map(
            lambda ends, end: jax.lax.dynamic_update_index_in_dim(ends, end, home, 0), registers, value
        ), None

    empty = jax.tree.map(lambda _: jnp.zeros((code.registers, *shape)), like)
    registers = jax.lax.scan(step, empty, code.instructions)[0]
    return [entry(registers, output) for output in code.outputs]
