"""A function as a graph of scalar operations, with equal subexpressions shared.

Working on scalars shows what arrays hide: which Jacobian entries are zero or constant, which states a field reads,
and that x·x is a square. Every simplification here is exact over the reals.
"""

from typing import NamedTuple

from jaxsl import limits
from jaxsl.errors import UnsupportedError
from jaxsl.intervals.operations import OPERATIONS


class Node(NamedTuple):
    """An operation on earlier nodes, or a leaf: `state`, `input` or `constant`.

    A `kink` (condition, yes, no, blend) is a `select` known to be continuous, whose value is that of `blend`.
    """

    op: str
    args: tuple[int, ...] = ()
    detail: float | None = None
    """A leaf's index or value, or a whole exponent."""


class Graph:
    """Nodes are numbered in the order made, so arguments come before their users."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.reads: list[int] = []
        """Per node, a bit for each state it depends on."""
        self.total: list[bool] = []
        """Per node, whether it is defined everywhere."""
        self.continuous: list[bool] = []
        """Per node, whether it is free of steps."""
        self._known: dict[Node, int] = {}
        self.zero, self.one = self.constant(0.0), self.constant(1.0)

    def constant(self, value: float) -> int:
        return self.intern(Node("constant", detail=float(value) + 0.0))

    def value(self, node: int) -> float | None:
        """The node's value if it is a constant."""
        return self.nodes[node].detail if self.nodes[node].op == "constant" else None

    def intern(self, node: Node) -> int:
        if node in self._known:
            return self._known[node]
        if len(self.nodes) >= 10 * limits.OPERATIONS:
            raise UnsupportedError("The derivatives of the dynamics are too large to enclose. Simplify the model.")
        reads = 1 << int(node.detail or 0) if node.op == "state" else 0
        for arg in node.args:
            reads |= self.reads[arg]
        operation = OPERATIONS.get(node.op)
        parts = node.args[3:] if node.op == "kink" else node.args
        smooth = not (operation and operation.steps) and all(self.continuous[arg] for arg in parts)
        self.reads.append(reads)
        self.total.append((operation is None or operation.total) and all(self.total[arg] for arg in node.args))
        self.continuous.append(smooth or not reads)
        self.nodes.append(node)
        self._known[node] = len(self.nodes) - 1
        return self._known[node]

    def __call__(self, op: str, *args: int, detail: float | None = None) -> int:
        """The node for `op` applied to `args`."""
        simpler = self._simplify(op, args)
        return self.intern(Node(op, args, detail)) if simpler is None else simpler

    def power(self, base: int, exponent: int) -> int:
        """`base` to a whole power."""
        if exponent < 0:
            return self("div", self.one, self.power(base, -exponent))
        if exponent == 0:
            return self.one
        return base if exponent == 1 else self("integer_pow", base, detail=exponent)

    def _simplify(self, op: str, args: tuple[int, ...]) -> int | None:
        a, b = args[0], args[-1]
        if op == "add" and self.zero in args:
            return b if a == self.zero else a
        if op == "add":
            return self._softplus(a, b)
        if op == "sub" and self.zero in args:
            return a if b == self.zero else self("neg", b)
        if op == "mul" and self.one in args:
            return b if a == self.one else a
        if op == "mul" and a == b:
            return self.power(a, 2)
        if (op == "mul" and self.zero in args or op == "sub" and a == b) and self.total[a] and self.total[b]:
            return self.zero
        if op == "div" and b == self.one:
            return a
        if op == "neg" and a == self.zero:
            return a
        if op == "neg" and self.nodes[a].op == "neg" or op == "not" and self.nodes[a].op == "not":
            return self.nodes[a].args[0]
        if op == "eq" and a == b:
            return self.one if self.total[a] else self("is_number", a)
        if op == "not" and a in (self.zero, self.one):
            return self.one if a == self.zero else self.zero
        if op == "select" and a in (self.zero, self.one):
            return args[1] if a == self.one else args[2]
        if op == "select" and args[1] == args[2] and self.total[a]:
            return b
        if op == "pow" and (exponent := self.value(b)) is not None and exponent.is_integer() and abs(exponent) <= 512:
            return self.power(a, int(exponent))
        return None

    def _softplus(self, larger: int, rest: int) -> int | None:
        """Recognise max(a, b) + log1p(exp(−|a − b|)), JAX's logaddexp, whose two kinks cancel."""
        if self.nodes[larger].op != "max":
            return None
        for op in ("log1p", "exp", "neg", "abs"):
            if self.nodes[rest].op != op:
                return None
            rest = self.nodes[rest].args[0]
        a, b = self.nodes[larger].args
        return self("add", b, self("softplus", rest)) if rest == self("sub", a, b) else None

    def ancestors(self, outputs: list[int], *, values_only: bool = False, after: int = -1) -> list[int]:
        """The nodes above `after` that `outputs` depend on, in order. `values_only` follows only a kink's blend."""
        seen, stack = set(), list(outputs)
        while stack:
            index = stack.pop()
            if index > after and index not in seen:
                seen.add(index)
                node = self.nodes[index]
                stack.extend(node.args[3:] if values_only and node.op == "kink" else node.args)
        return sorted(seen)
