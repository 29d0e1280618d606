"""What each JAX primitive means in scalar operations. Rules are keyed on names, and an unknown name is refused."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsl.errors import UnsupportedError
from jaxsl.tracing.graph import Graph
from jaxsl.tracing.kinks import where

_SAME_NAME = {"add", "sub", "mul", "div", "neg", "abs", "max", "min", "pow", "sqrt", "exp", "expm1", "log", "log1p"}
_SAME_NAME |= {"logistic", "sinh", "cosh", "tanh", "asinh", "sin", "cos", "tan", "asin", "acos", "atan", "atan2"}
_SAME_NAME |= {"acosh", "atanh", "sign", "floor", "ceil", "gt", "eq", "not", "and", "or"}
_SCALAR: dict[str, Callable[..., int]] = {
    "add_any": lambda g, a, b: g("add", a, b),
    "square": lambda g, a: g.power(a, 2),
    "one_minus_square": lambda g, a: g("sub", g.one, g.power(a, 2)),
    "rsqrt": lambda g, a: g("div", g.one, g("sqrt", a)),
    "exp2": lambda g, a: g("pow", g.constant(2), a),
    "clamp": lambda g, low, a, high: g("min", g("max", a, low), high),
    "rem": lambda g, a, b: g("sub", a, g("mul", b, g("trunc", g("div", a, b)))),
    "polynomial": lambda g, x, *a: functools.reduce(lambda sum_, c: g("add", g("mul", sum_, x), c), a[::-1]),
    "fmuladd": lambda g, a, b, c: g("add", g("mul", a, b), c),
    "log2": lambda g, a: g("div", g("log", a), g("log", g.constant(2))),
    "is_finite": lambda g, a: g("gt", g.constant(np.inf), g("abs", a)),
    "lt": lambda g, a, b: g("gt", b, a),
    "le": lambda g, a, b: g("not", g("gt", a, b)),
    "ge": lambda g, a, b: g("not", g("gt", b, a)),
    "ne": lambda g, a, b: g("not", g("eq", a, b)),
    "xor": lambda g, a, b: g("not", g("eq", a, b)),
}
_REDUCTIONS = {"reduce_sum": "add", "reduce_prod": "mul", "reduce_max": "max", "reduce_min": "min"}
_REDUCTIONS |= {"reduce_and": "and", "reduce_or": "or"}
_IDENTITIES = {"copy", "copy_p", "stop_gradient", "device_put", "optimization_barrier", "name"}
# Primitives that only move values about, and how many of their first arguments are values rather than indices.
_MOVES: dict[str, slice] = dict.fromkeys(["gather", "dynamic_slice"], slice(0, 1)) | {
    "dynamic_update_slice": slice(0, 2),
    "scatter": slice(0, 3, 2),
}
_MOVES |= dict.fromkeys(["slice", "squeeze", "broadcast_in_dim", "reshape", "transpose", "concatenate"], slice(None))
_MOVES |= dict.fromkeys(["stack", "unstack", "split", "pad", "rev", "tile"], slice(None))


PLAIN = {*_SAME_NAME, "integer_pow", "convert_element_type", "slice", "squeeze", "broadcast_in_dim", "reshape", "stack"}
PLAIN |= {"concatenate", "unstack", "dot_general"}
"""The primitives that nearly all dynamics keep to."""


def constants(graph: Graph, value: Any) -> np.ndarray:
    return elementwise(graph.constant, np.asarray(value).astype(np.float64))


def elementwise(function: Callable[..., int], *arrays: np.ndarray) -> np.ndarray:
    spread = np.broadcast_arrays(*arrays)
    results = [function(*items) for items in zip(*(array.ravel().tolist() for array in spread), strict=True)]
    return np.array(results, dtype=np.int64).reshape(spread[0].shape)


def select_n(graph: Graph, which: int, *cases: int) -> int:
    if (index := graph.value(which)) is not None:
        return cases[min(max(int(index), 0), len(cases) - 1)]
    if len(cases) == 2 and graph.nodes[which].op in ("gt", "eq", "not", "and", "or"):
        return where(graph, which, cases[1], cases[0])
    result = cases[0]
    for position, case in enumerate(cases[1:]):
        result = graph("select", graph("gt", which, graph.constant(position)), case, result)
    return result


def apply(graph: Graph, equation: Any, args: list[np.ndarray]) -> list[np.ndarray]:
    """The nodes of an equation's results."""
    name, params = equation.primitive.name, equation.params
    if name in _IDENTITIES:
        return args
    if name in _MOVES and params.get("update_jaxpr") is None:  # With one, a scatter computes as well.
        return _move(graph, equation, args)
    if name == "select_n":
        return [elementwise(functools.partial(select_n, graph), *args)]
    if name == "convert_element_type":
        return [_convert(graph, equation, args[0])]
    kinds = {np.dtype(out.aval.dtype).kind for out in equation.outvars if hasattr(out.aval.dtype, "kind")}
    fixed = all(graph.value(node) is not None for arg in args for node in arg.flat)
    if name == "iota" or fixed and kinds and kinds <= set("iub") and not equation.effects:
        return [constants(graph, result) for result in _bind(equation, _values(graph, equation, args))]
    if name in ("argmax", "argmin"):
        return [_best_index(graph, name, args[0], params["axes"][0])]
    if (
        kinds & set("iu")
        and name not in ("max", "min", "clamp")
        or kinds == {"b"}
        and name in ("add", "mul", "reduce_sum", "dot_general")
    ):
        raise _unsupported(f"{name} on whole numbers that are not fixed")
    if name in _SAME_NAME:
        return [elementwise(functools.partial(graph, name), *args)]
    if name in _SCALAR:
        return [elementwise(functools.partial(_SCALAR[name], graph), *args)]
    if name == "integer_pow" and abs(params["y"]) <= 512:
        return [elementwise(lambda base: graph.power(base, params["y"]), args[0])]
    if name == "round":
        even = params["rounding_method"] == jax.lax.RoundingMethod.TO_NEAREST_EVEN
        return [elementwise(functools.partial(graph, "round_even" if even else "round_away"), args[0])]
    if name in _REDUCTIONS:
        return [_reduce(graph, _REDUCTIONS[name], args[0], params["axes"])]
    if name == "cumsum":
        return [_running_sum(graph, args[0], params["axis"], params["reverse"])]
    if name == "dot_general":
        return [_dot(graph, args[0], args[1], params["dimension_numbers"])]
    if name == "scatter-add":
        return [_scatter_add(graph, equation, args)]
    raise _unsupported(name)


def _unsupported(what: str) -> UnsupportedError:
    return UnsupportedError(
        f"The dynamics use the primitive '{what}', which jaxsl cannot enclose. Rewrite that part with the operations "
        "in docs/api.md, or pass allow_estimates=True to go on without a proof."
    )


def _convert(graph: Graph, equation: Any, nodes: np.ndarray) -> np.ndarray:
    old, new = np.dtype(equation.invars[0].aval.dtype), np.dtype(equation.params["new_dtype"])
    if new in (old, np.float64) and old.kind != "c" or old.kind == "b" and new.kind != "c":
        return nodes
    if old.kind == new.kind == "i" and new.itemsize >= 4:
        sources = graph.ancestors(nodes.ravel().tolist())
        if all(abs(graph.value(i) or 0) < 2**31 and graph.nodes[i].op != "input" for i in sources):
            return nodes  # It is one of the constants that it was chosen from, and they all fit.
    if new.kind == "b":
        return elementwise(lambda node: graph("not", graph("eq", node, graph.zero)), nodes)
    if new.kind != "c" and all(graph.value(node) is not None for node in nodes.flat):
        return constants(graph, _bind(equation, _values(graph, equation, [nodes]))[0])
    raise _unsupported(f"convert_element_type to {new}")


def _values(graph: Graph, equation: Any, args: list[np.ndarray], keep: slice = slice(0)) -> list[np.ndarray]:
    """The arguments as numbers. Those in `keep` stay node numbers, as floats; the others must be fixed."""
    arrays = []
    for position, (atom, nodes) in enumerate(zip(equation.invars, args, strict=True)):
        if position in range(len(args))[keep]:
            arrays.append(nodes.astype(np.float64))
            continue
        values = [graph.value(node) for node in nodes.flat]
        if None in values:
            raise _unsupported(f"{equation.primitive.name} at an index that is not fixed")
        arrays.append(np.array(values).astype(atom.aval.dtype).reshape(nodes.shape))
    return arrays


def _bind(equation: Any, arrays: list[np.ndarray], **overrides: Any) -> list[np.ndarray]:
    with jax.ensure_compile_time_eval():
        results = equation.primitive.bind(*arrays, **(equation.params | overrides))
    return [np.asarray(result) for result in (results if equation.primitive.multiple_results else [results])]


def _move(graph: Graph, equation: Any, args: list[np.ndarray]) -> list[np.ndarray]:
    """Move node numbers as the primitive would move values. NumPy does the common cases, to save compiling them."""
    name, params, first = equation.primitive.name, equation.params, args[0]
    shape = equation.outvars[0].aval.shape
    if name == "slice":
        strides = params["strides"] or [None] * first.ndim
        return [first[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]]
    if name == "squeeze" or name == "reshape" and params["dimensions"] is None:
        return [first.reshape(shape)]
    if name == "broadcast_in_dim" and list(params["broadcast_dimensions"]) == sorted(params["broadcast_dimensions"]):
        added = [axis for axis in range(len(shape)) if axis not in params["broadcast_dimensions"]]
        return [np.broadcast_to(np.expand_dims(first, added), shape)]
    if name == "concatenate":
        return [np.concatenate(args, params["dimension"])]
    if name == "stack":
        return [np.stack(args, params["axis"])]
    if name == "unstack":
        return list(np.moveaxis(first, params["axis"], 0))
    overrides = {"fill_value": -1.0} if name == "gather" else {}
    results = _bind(equation, _values(graph, equation, args, _MOVES[name]), **overrides)
    if not all(
        np.isin(result, np.concatenate([arg.ravel() for arg in args[_MOVES[name]]])).all() for result in results
    ):
        raise _unsupported(f"{name} at an index out of range")
    return results


def _scatter_add(graph: Graph, equation: Any, args: list[np.ndarray]) -> np.ndarray:
    operand, indices, updates = _values(graph, equation, args, slice(0, 3, 2))
    result = args[0].copy()
    for position, node in enumerate(args[2].flat):
        probe = np.zeros(updates.size)
        probe[position] = 1
        landed = _bind(equation, [np.zeros_like(operand), indices, probe.reshape(updates.shape)])[0]
        for target in np.flatnonzero(landed):
            result.flat[target] = graph("add", int(result.flat[target]), int(node))
    return result


def _reduce(graph: Graph, op: str, nodes: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    if nodes.size == 0:
        raise _unsupported("a reduction over an empty array")
    kept = [size for axis, size in enumerate(nodes.shape) if axis not in axes]
    terms = np.moveaxis(nodes, axes, range(len(axes))).reshape(-1, *kept)
    return functools.reduce(lambda a, b: elementwise(functools.partial(graph, op), a, b), terms)


def _best_index(graph: Graph, name: str, nodes: np.ndarray, axis: int) -> np.ndarray:
    def index_of(best: int, *others: int) -> int:
        index = graph.zero
        for position, other in enumerate(others, start=1):
            wins = graph("gt", other, best) if name == "argmax" else graph("gt", best, other)
            index, best = graph("select", wins, graph.constant(position), index), graph(name[3:], best, other)
        return index

    return elementwise(index_of, *np.moveaxis(nodes, axis, 0))


def _running_sum(graph: Graph, nodes: np.ndarray, axis: int, reverse: bool) -> np.ndarray:
    order = slice(None, None, -1 if reverse else 1)
    terms = np.moveaxis(nodes, axis, 0)[order]
    sums = itertools.accumulate(terms, lambda a, b: elementwise(functools.partial(graph, "add"), a, b))
    return np.moveaxis(np.array(list(sums))[order], 0, axis)


def _dot(graph: Graph, left: np.ndarray, right: np.ndarray, dimensions: Any) -> np.ndarray:
    (left_summed, right_summed), (left_batch, right_batch) = dimensions

    def arranged(nodes: np.ndarray, batch: tuple[int, ...], summed: tuple[int, ...]) -> np.ndarray:
        free = [axis for axis in range(nodes.ndim) if axis not in (*batch, *summed)]
        sizes = [int(np.prod([nodes.shape[axis] for axis in group])) for group in (batch, free, summed)]
        return nodes.transpose(*batch, *free, *summed).reshape(sizes)

    left, right = arranged(left, left_batch, left_summed), arranged(right, right_batch, right_summed)
    return _reduce(graph, "add", elementwise(functools.partial(graph, "mul"), left[:, :, None], right[:, None]), (3,))
