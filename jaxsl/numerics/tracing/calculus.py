"""Forward-mode differentiation and rounding-error analysis of a graph.

We differentiate what the function computes and never read `jax.custom_jvp` rules or `stop_gradient`, which may say
anything. At a kink the derivative's enclosure holds both slopes. At a jump it is undefined.
"""

import functools

from jaxsl.numerics.arithmetic import ARITHMETIC_PAD, TINY
from jaxsl.numerics.operations import OPERATIONS
from jaxsl.numerics.tracing.graph import Graph


def jacobian(graph: Graph, outputs: list[int], states: int) -> list[int]:
    """The nodes of ∂outputs/∂states, row by row."""
    order = graph.ancestors(outputs)
    columns = []
    for axis in range(states):
        slopes = dict.fromkeys(order, graph.zero)
        for index in order:
            if graph.reads[index] >> axis & 1:
                is_state = graph.nodes[index].op == "state"
                slopes[index] = graph.one if is_state else _push(graph, index, slopes, absolute=False)
        columns.append([slopes[output] for output in outputs])
    return [column[row] for row in range(len(outputs)) for column in columns]


def rounding_error(graph: Graph, outputs: list[int]) -> list[int]:
    """Nodes whose enclosures on a box bound |computed − exact| for each output, at any point of the box.

    An enclosure holds the exact and the computed value of a node, so the mean value theorem carries errors through
    each operation. Each inexact operation is also charged a perturbation of its arguments, which covers fused and
    reassociated evaluation.
    """
    errors: dict[int, int] = {}

    def plus_relative(error: int, node: int, pad: float) -> int:
        return graph("add", error, graph("mul", graph.constant(pad), graph("abs", node)))

    for index in graph.ancestors(outputs, values_only=True):
        node = graph.nodes[index]
        if not node.args:
            errors[index] = graph.zero
        elif node.op == "kink":
            errors[index] = errors[node.args[3]]
        elif pad := OPERATIONS[node.op].error:
            incoming = {arg: plus_relative(errors[arg], arg, ARITHMETIC_PAD) for arg in node.args}
            if node.op == "pow" and not graph.nodes[node.args[1]].args:
                incoming[node.args[1]] = graph.zero  # Keeps log(base) out of x^1.5, which is fine at x = 0.
            carried = graph("add", _push(graph, index, incoming, absolute=True), graph.constant(TINY))
            errors[index] = plus_relative(carried, index, pad)
        else:
            errors[index] = _push(graph, index, errors, absolute=True)
    return [errors[output] for output in outputs]


def _push(graph: Graph, index: int, changes: dict[int, int], *, absolute: bool) -> int:
    """The change of a node, given those of its arguments."""
    op, args, _ = graph.nodes[index]
    if op == "kink":
        return graph("select", args[0], changes[args[1]], changes[args[2]])
    if OPERATIONS[op].steps:
        return graph("steady", index)
    if op == "select":
        return graph("add", graph("select", args[0], changes[args[1]], changes[args[2]]), changes[args[0]])
    if op in ("max", "min"):
        first_wins = graph("gt", *(args if op == "max" else args[::-1]))
        return graph("select", first_wins, changes[args[0]], changes[args[1]])
    terms = []
    for position, arg in enumerate(args):
        if changes[arg] == graph.zero:
            continue
        if (partial := _partial(graph, index, position)) == graph.zero:
            terms.append(graph("mul", partial, arg))  # Zero, but undefined where the argument is.
        else:
            terms.append(graph("mul", graph("abs", partial) if absolute else partial, changes[arg]))
    return functools.reduce(lambda a, b: graph("add", a, b), terms, graph.zero)


def _partial(g: Graph, y: int, position: int) -> int:
    """∂y/∂(its argument at `position`), written so that each variable occurs as few times as we can."""
    op, args, detail = g.nodes[y]
    x, other, one, number = args[position], args[position - 1], g.one, g.constant
    match op, position:
        case ("add" | "finite", _) | ("sub", 0):
            return one
        case ("neg", _) | ("sub", 1):
            return number(-1)
        case "mul", _:
            return other
        case "div", 0:
            return g("div", one, other)
        case "div", 1:
            return g("neg", g("div", y, x))
        case "abs", _:
            return g("select", g("gt", x, g.zero), one, number(-1))
        case "integer_pow", _:
            return g("mul", number(detail or 0), g.power(x, int(detail or 0) - 1))
        case "pow", 0:
            return g("mul", other, g("pow", x, g("sub", other, one)))
        case "pow", 1:
            return g("mul", y, g("log", other))
        case "sqrt", _:
            return g("mul", number(0.5), g("pow", x, number(-0.5)))
        case "exp", _:
            return y
        case "expm1", _:
            return g("exp", x)
        case "log", _:
            return g("div", one, x)
        case "log1p", _:
            return g("div", one, g("add", one, x))
        case "logistic", _:
            return g("sub", number(0.25), g.power(g("sub", y, number(0.5)), 2))
        case "softplus", _:
            return g("logistic", x)
        case "sinh", _:
            return g("cosh", x)
        case "cosh", _:
            return g("sinh", x)
        case "tanh", _:
            return g("sub", one, g.power(y, 2))
        case "asinh", _:
            return g("pow", g("add", one, g.power(x, 2)), number(-0.5))
        case "acosh", _:
            return g("pow", g("sub", g.power(x, 2), one), number(-0.5))
        case "atanh", _:
            return g("div", one, g("sub", one, g.power(x, 2)))
        case (("asin" | "acos"), _):
            slope = g("pow", g("sub", one, g.power(x, 2)), number(-0.5))
            return slope if op == "asin" else g("neg", slope)
        case "atan", _:
            return g("div", one, g("add", one, g.power(x, 2)))
        case "sin", _:
            return g("cos", x)
        case "cos", _:
            return g("neg", g("sin", x))
        case "tan", _:
            return g("add", one, g.power(y, 2))
        case "atan2", _:
            slope = g("div", other, g("add", g.power(x, 2), g.power(other, 2)))
            # The last term is zero, or undefined with y itself where the angle jumps.
            return g("add", g("neg", slope) if position else slope, g("steady", g("is_number", y)))
    raise AssertionError(f"no derivative for {op}")
