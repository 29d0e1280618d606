"""Interprets a jaxpr into a scalar graph. Each array of the jaxpr becomes an array of node numbers."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, jaxpr_as_fun, jaxprs_in_params

from jaxsl import limits
from jaxsl.errors import UnsupportedError, warn_of_narrow_constants
from jaxsl.intervals.arithmetic import point
from jaxsl.tracing import primitives
from jaxsl.tracing.graph import Graph, Node
from jaxsl.tracing.program import extract

_MOST_ITERATIONS = 1000
_CALLS = {"jit", "pjit", "closed_call", "core_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint"}


def trace(function: Callable[..., Any], states: int, input_like: np.ndarray | None = None) -> tuple[Graph, np.ndarray]:
    """The graph of `function(x)`, or of `function(x, u)` with u like `input_like`, and the nodes of its result."""
    graph = Graph()
    examples = {"state": np.zeros(states)} | ({} if input_like is None else {"input": input_like})
    leaves = [
        np.array([graph.intern(Node(kind, detail=i)) for i in range(example.size)]).reshape(example.shape)
        for kind, example in examples.items()
    ]
    # A new function each time: JAX caches traces by function, and what a function closes over may have changed.
    closed = jax.make_jaxpr(lambda *args: function(*args))(*examples.values())
    nodes = _run(graph, closed, leaves)[0]
    if not _primitives(closed) <= primitives.PLAIN | _CALLS:
        _cross_check(graph, nodes, closed, states, input_like)
    return graph, nodes


def _primitives(closed: Any) -> set[str]:
    equations = getattr(closed, "jaxpr", closed).eqns
    inner = (_primitives(jaxpr) for equation in equations for jaxpr in jaxprs_in_params(equation.params))
    return {equation.primitive.name for equation in equations}.union(*inner)


def _cross_check(graph: Graph, nodes: np.ndarray, closed: Any, states: int, inputs: np.ndarray | None) -> None:
    """Compare the graph with JAX at some states, in case a primitive has a meaning that our rule for it overlooks."""
    points = np.random.default_rng(0).normal(size=(12, states)) * np.repeat([0.3, 3.0, 100.0], 4)[:, None]
    extra = () if inputs is None else (inputs,)
    expected = np.asarray(jax.jit(jax.vmap(lambda x: jaxpr_as_fun(closed)(x, *extra)[0]))(points), np.float64)
    program, numbers = extract(graph, nodes.ravel().tolist(), np.array([[] if inputs is None else inputs.ravel()]))
    enclosures = program.enclose([point(column) for column in points.T], list(numbers))
    for (lo, hi), values in zip(enclosures, expected.reshape(len(points), -1).T, strict=True):
        room = 1e-4 * np.abs(values) + 1e-6 * np.abs(values[np.isfinite(values)]).max(initial=0.0)  # For float32 parts.
        if np.any((values + room < lo) | (values - room > hi)):
            raise UnsupportedError("jaxsl's reading of the dynamics disagrees with JAX's. Write them more plainly.")


def _dtype(atom: Any) -> Any:
    return atom.aval.dtype


def _lift(graph: Graph, value: Any, dtype: Any) -> np.ndarray:
    if isinstance(value, jax.core.Tracer):
        raise UnsupportedError("The dynamics close over a traced value. Call jaxsl outside jit, vmap and grad.")
    if jax.dtypes.issubdtype(dtype, jax.dtypes.extended) or jax.dtypes.issubdtype(dtype, np.complexfloating):
        raise UnsupportedError(f"The dynamics use values of type {dtype}; jaxsl can enclose only real arithmetic.")
    if jax.dtypes.issubdtype(dtype, np.floating) and dtype != np.float64:
        warn_of_narrow_constants(dtype)
    return primitives.constants(graph, value)


def _run(graph: Graph, closed: Any, arguments: list[np.ndarray]) -> list[np.ndarray]:
    jaxpr = getattr(closed, "jaxpr", closed)
    values = dict(zip(jaxpr.invars, arguments, strict=True))
    for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
        values[variable] = _lift(graph, value, _dtype(variable))

    def read(atom: Any) -> np.ndarray:
        return _lift(graph, atom.val, _dtype(atom)) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        size = sum(int(np.prod(getattr(out.aval, "shape", ()))) for out in equation.outvars)
        if max(size, len(graph.nodes)) > limits.OPERATIONS:
            raise UnsupportedError(f"The dynamics take more than {limits.OPERATIONS:,} scalar operations.")
        results = _apply(graph, equation, [read(atom) for atom in equation.invars])
        for variable, result in zip(equation.outvars, results, strict=True):
            values[variable] = np.asarray(result, dtype=np.int64).reshape(variable.aval.shape)
    return [read(atom) for atom in jaxpr.outvars]


def _apply(graph: Graph, equation: Any, args: list[np.ndarray]) -> list[np.ndarray]:
    name, params = equation.primitive.name, equation.params
    if name in _CALLS:
        return _run(graph, params["jaxpr"] if "jaxpr" in params else params["call_jaxpr"], args)
    if name == "cond":
        branches = [_run(graph, branch, args[1:]) for branch in params["branches"]]
        choose = functools.partial(primitives.select_n, graph)
        return [primitives.elementwise(choose, args[0], *cases) for cases in zip(*branches, strict=True)]
    if name == "scan":
        return _scan(graph, equation, args)
    return primitives.apply(graph, equation, args)


def _scan(graph: Graph, equation: Any, args: list[np.ndarray]) -> list[np.ndarray]:
    """Unroll a loop. Its parameters differ between JAX versions, so what is scanned is told from the shapes."""
    body, length = equation.params["jaxpr"], equation.params["length"]
    inner = getattr(body, "jaxpr", body)
    if not 0 < length <= _MOST_ITERATIONS or (len(inner.invars), len(inner.outvars)) != (
        len(args),
        len(equation.outvars),
    ):
        raise UnsupportedError(
            f"The dynamics have a loop that is not 1 to {_MOST_ITERATIONS:,} steps long. Shorten it."
        )
    fixed = sum(arg.ndim == variable.aval.ndim for arg, variable in zip(args, inner.invars, strict=True))
    carried = sum(a.aval.ndim == b.aval.ndim for a, b in zip(equation.outvars, inner.outvars, strict=True))
    carry, outputs = args[fixed - carried : fixed], {}
    for step in range(length)[:: -1 if equation.params["reverse"] else 1]:
        results = _run(graph, body, [*args[: fixed - carried], *carry, *(np.asarray(xs[step]) for xs in args[fixed:])])
        carry, outputs[step] = results[:carried], results[carried:]
    return [*carry, *map(np.stack, zip(*(outputs[step] for step in range(length)), strict=True))]
