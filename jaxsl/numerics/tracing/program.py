"""Runs part of a graph, on numbers or on intervals."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxsl.numerics.arithmetic import TINY, Interval, is_subnormal, point
from jaxsl.numerics.arrays import Array, namespace
from jaxsl.numerics.operations import OPERATIONS
from jaxsl.numerics.tracing import machine
from jaxsl.numerics.tracing.graph import Graph, Node

_MOST_UNROLLED = 800
"""The steps that XLA gets as straight-line code. Longer programs run on the `machine`."""
_MOST_UNROLLED_RULES, _MOST_NESTED_RULES = 8, 4
"""The same for the operations of an enclosure on a CPU. An interval rule is about 60 of XLA's operations, and uses its
arguments several times, so nested rules share much. Past these, the machine is about as quick."""
_MOST_REPEATS = 16
"""How many times longer a program in floating point may get on a CPU, if XLA computes each value anew for each use."""
_KEEP_ZERO = {"abs", "sqrt", "integer_pow", "pow", "finite", "expm1", "log1p"}
_KEEP_ZERO |= {"sin", "tan", "asin", "atan", "sinh", "tanh", "asinh", "atanh"}


@dataclasses.dataclass(frozen=True)
class Program:
    """Straight-line code with its numbers taken out, so that systems which differ only in numbers compare equal.

    The leaves are `state` and `number`. Arrays for them need only broadcast against each other.
    """

    steps: tuple[Node, ...]
    outputs: tuple[int, ...]

    @functools.cached_property
    def axes(self) -> tuple[int, ...]:
        """The states that the outputs depend on."""
        return tuple(sorted(int(step.detail or 0) for step in self.steps if step.op == "state"))

    def stepwise_parts(self, states: Sequence[Array], numbers: Sequence[Array]) -> "Program":
        """The piecewise constant parts that become an output with nothing added to them, and with their sign kept.

        A factor that is negative at a sample of the `states` where the part is not 0 gives a sign of its own.
        """
        with np.errstate(all="ignore"):
            values = Program(self.steps, tuple(range(len(self.steps))))(states, numbers)
        reads: list[bool] = []
        varies: list[bool] = []
        for op, args, _ in self.steps:
            reads.append(op == "state" or any(reads[arg] for arg in args))
            varies.append(not OPERATIONS[op].steps and any(varies[arg] for arg in args) if args else op == "state")
        parts = set(self.outputs)
        for position, (op, args, _) in reversed(list(enumerate(self.steps))):
            if position not in parts:
                continue
            if op in ("mul", "div"):
                pairs = [args, args[::-1]] if op == "mul" else [args]
                parts.update(part for part, factor in pairs if not np.any(values[factor] * abs(values[part]) < 0))
            elif op in ("min", "max", "select"):
                parts.update(args[op == "select" :])
            elif op in _KEEP_ZERO:
                parts.add(args[0])
        return Program(self.steps, tuple(part for part in sorted(parts) if reads[part] and not varies[part]))

    @functools.cached_property
    def _last_use(self) -> dict[int, int]:
        uses = {arg: position for position, step in enumerate(self.steps) for arg in step.args}
        return uses | dict.fromkeys(self.outputs, -1)

    @functools.cached_property
    def _listing(self) -> machine.Listing:
        return machine.listing(self.steps, self.outputs, self._last_use)

    @functools.cached_property
    def _has_many_rules(self) -> bool:
        depths: list[int] = []
        for step in self.steps:
            depths.append(max((depths[arg] + 1 for arg in step.args), default=0))
        return sum(map(bool, depths)) > _MOST_UNROLLED_RULES or max(depths, default=0) > _MOST_NESTED_RULES

    @functools.cached_property
    def _repeats(self) -> float:
        """The size of the largest output, written out with nothing shared, over the number of steps."""
        sizes: list[float] = []
        for step in self.steps:
            sizes.append(1.0 + sum(sizes[arg] for arg in set(step.args)))
        return max(sizes, default=0.0) / max(len(sizes), 1)

    def _is_looped(self, costly: bool, *arguments: Any) -> bool:
        """Whether to use the machine. A GPU would be waited for at each step, so there only the length counts."""
        long = len(self.steps) > _MOST_UNROLLED
        return (long or costly) and namespace(*jax.tree.leaves(arguments)) is not np and (long or machine.on_cpu())

    def __call__(self, states: Sequence[Array], numbers: Sequence[Array]) -> list[Array]:
        """The outputs in floating point."""
        if self._is_looped(self._repeats > _MOST_REPEATS, states, numbers):
            return machine.run(self._listing, states, machine.stacked(numbers), _value)
        return self._unrolled(states, numbers, _value)

    def enclose(self, states: Sequence[Interval], numbers: Sequence[Array | Interval]) -> list[Interval]:
        """Intervals that hold the outputs for all states in a box. Each number is exact, or is an interval too."""
        ranges = [number if isinstance(number, Interval) else point(number) for number in numbers]
        if self._is_looped(self._has_many_rules, states, numbers):
            table = machine.stacked(ranges)
            return machine.run(self._listing, states, table and _without_subnormals(table), _enclosure)
        return self._unrolled(states, list(map(_without_subnormals, ranges)), _enclosure)

    def _unrolled(self, states: Sequence[Any], numbers: Sequence[Any], apply: Callable[[Node, list], Any]) -> list[Any]:
        values: dict[int, Any] = {}
        for position, step in enumerate(self.steps):
            op, args, detail = step
            if args:
                values[position] = apply(step, [values[arg] for arg in args])
            else:
                values[position] = (states if op == "state" else numbers)[int(detail or 0)]
            for arg in set(args):
                if self._last_use[arg] == position:
                    del values[arg]
        return [values[output] for output in self.outputs]


def _value(step: Node, args: list[Array]) -> Array:
    return OPERATIONS[step.op].value(*args, *([] if step.detail is None else [int(step.detail)]))


def _enclosure(step: Node, args: list[Interval]) -> Interval:
    return OPERATIONS[step.op].enclosure(*args, *([] if step.detail is None else [int(step.detail)]))


def _without_subnormals(number: Interval) -> Interval:
    """XLA would read a subnormal end as zero, so such an end is moved outwards."""
    lo, hi = number
    low, high = is_subnormal(lo), is_subnormal(hi)
    xp = namespace(lo, hi)
    if xp is np and not (np.any(low) or np.any(high)):
        return Interval(lo, hi)
    return Interval(xp.where(low, -TINY, lo), xp.where(high, TINY, hi))


def extract(graph: Graph, outputs: list[int]) -> tuple[Program, np.ndarray]:
    """The program for `outputs`, and its numbers, with one column per mode."""
    positions: dict[int, int] = {}
    steps: list[Node] = []
    numbers: list[np.ndarray] = []
    for index in graph.ancestors(outputs, values_only=True):
        op, args, detail = graph.nodes[index]
        if op == "kink":
            positions[index] = positions[args[3]]
            continue
        positions[index] = len(steps)
        if op in ("constant", "input"):
            steps.append(Node("number", detail=len(numbers)))
            numbers.append(graph.numbers(index))
        else:
            steps.append(Node(op, tuple(positions[arg] for arg in args), detail))
    table = np.array(numbers, dtype=np.float64).reshape(len(numbers), graph.modes)
    return Program(tuple(steps), tuple(positions[output] for output in outputs)), table


def evaluate(graph: Graph, nodes: list[int]) -> np.ndarray:
    """The floating-point values of nodes that read no state, of shape (nodes, modes)."""
    program, numbers = extract(graph, nodes)
    return np.array(program([], list(numbers)), np.float64).reshape(len(nodes), graph.modes)
