"""Tells a `where` that only bends from one that jumps.

`where(a > b, yes, no)` is continuous when both branches become the same expression once b is put for a. That is
decided on the graph in exact arithmetic. Whatever is not shown continuous stays a plain `select`, whose slope is
undefined on every box that straddles its condition.
"""

import math
import operator
from collections.abc import Callable
from fractions import Fraction
from typing import Any

from jaxsl.numerics.tracing.graph import Graph, Node

_RATIONAL: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "abs": abs,
    "max": max,
    "min": min,
    "gt": operator.gt,
    "eq": operator.eq,
}
_AT_ZERO = dict.fromkeys(["sin", "tan", "sinh", "tanh", "asin", "atan", "expm1", "log1p", "sqrt"], 0) | {
    "exp": 1,
    "cos": 1,
    "cosh": 1,
}


def where(graph: Graph, condition: int, yes: int, no: int) -> int:
    """The node for `yes` if `condition` holds, else `no`."""
    if graph.nodes[condition].op == "not":
        condition, yes, no = graph.nodes[condition].args[0], no, yes
    test = graph.nodes[condition]
    if test.op == "gt" and graph.reads[condition] and all(graph.continuous[side] for side in test.args):
        a, b = test.args
        for moving, fixed, above, below in ((a, b, yes, no), (b, a, no, yes)):
            if not graph.reads[moving]:
                continue
            meeting = _substitute(graph, above, moving, fixed)
            if meeting == _substitute(graph, below, moving, fixed):
                # On each side of the switch, one of these two terms is the branch and the other is `meeting`.
                upper = _substitute(graph, above, moving, graph("max", moving, fixed), fold=False)
                lower = _substitute(graph, below, moving, graph("min", moving, fixed), fold=False)
                if below == meeting or above == meeting:
                    blend = upper if below == meeting else lower
                else:
                    blend = graph("add", upper, graph("sub", lower, meeting))
                return graph.intern(Node("kink", (condition, yes, no, blend)))
    return graph("select", condition, yes, no)


def _substitute(graph: Graph, root: int, old: int, new: int, *, fold: bool = True) -> int:
    """`root` with the node `old` replaced by `new`."""
    images = {old: new}
    for index in graph.ancestors([root], values_only=True, after=old):
        node = graph.nodes[index]
        args = [images.get(arg, arg) for arg in node.args]
        if node.op == "kink":
            images[index] = args[3]
        elif args:
            exact = _fold(graph, node, args) if fold else None
            images[index] = graph(node.op, *args, detail=node.detail) if exact is None else exact
    return images.get(root, root)


def _fold(graph: Graph, node: Node, args: list[int]) -> int | None:
    """A simpler node with exactly the value of `node.op` on `args`, if we know one."""
    if node.op in ("max", "min") and args[0] == args[1]:
        return args[0]
    values = [graph.value(arg) for arg in args]
    numbers = [Fraction(value) for value in values if value is not None and math.isfinite(value)]
    if len(numbers) < len(args) or node.op == "div" and numbers[1] == 0:
        return None
    if node.op in _RATIONAL:
        result = _RATIONAL[node.op](*numbers)
    elif node.op == "integer_pow":
        result = numbers[0] ** int(node.detail or 0)
    elif node.op in _AT_ZERO and numbers[0] == 0:
        result = _AT_ZERO[node.op]
    else:
        return None
    return graph.constant(float(result)) if abs(result) < 1e300 and Fraction(float(result)) == result else None
