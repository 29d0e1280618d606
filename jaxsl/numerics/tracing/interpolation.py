"""`jnp.interp` as a continuous function with a kink at each knot, so that paths across knots can be proved."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.errors import InputError
from jaxsl.numerics.tracing.equations import callee, elementwise, unsupported
from jaxsl.numerics.tracing.graph import FROM_REFUSAL, Graph, Node
from jaxsl.numerics.tracing.program import evaluate

_NO_GAP = float(np.spacing(np.finfo(np.float64).eps))
"""JAX takes knots this close for one."""


def interp(graph: Graph, equation: Any, args: list[np.ndarray]) -> np.ndarray:
    """The nodes of a call of `jnp.interp`."""
    inner = callee(equation).jaxpr
    given = dict(zip(inner.debug_info.arg_names or (), args, strict=False))
    if not {"x", "xp", "fp"} <= set(given) <= {"x", "xp", "fp", "left", "right", "period"}:
        raise unsupported("interp under a transformation")
    if given["xp"].ndim != 1 or given["fp"].ndim != 1 or given["x"].shape != equation.outvars[0].aval.shape:
        raise unsupported("interp under vmap")
    knots, values = given["xp"].tolist(), given["fp"].tolist()
    if "period" in given:
        return _periodic(graph, given["x"], knots, values, graph("abs", int(given["period"])))
    # The option "extrapolate" leaves no argument. It shows in that x is not compared with that end of the table.
    ends = set()
    for step in inner.eqns:
        if step.primitive.name == "slice" or step.primitive.name == "squeeze" and id(step.invars[0]) in ends:
            ends.add(id(step.outvars[0]))
    tests = {step.primitive.name for step in inner.eqns if step.invars and id(step.invars[-1]) in ends}
    places = _places(graph, knots)

    def one(x: int, left: int, right: int) -> int:
        result = _table(graph, x, knots, values, places, "lt" in tests, "gt" in tests)
        if left != values[0]:
            result = graph("select", graph("gt", knots[0], x), left, result)
        return result if right == values[-1] else graph("select", graph("gt", x, knots[-1]), right, result)

    return elementwise(one, given["x"], given.get("left", given["fp"][0]), given.get("right", given["fp"][-1]))


def _places(graph: Graph, knots: list[int]) -> np.ndarray:
    """Where the knots lie, of shape (knots, modes)."""
    if any(graph.reads[knot] or graph.origins[knot] & FROM_REFUSAL for knot in knots):
        raise unsupported("interp with knots that are not fixed")
    return evaluate(graph, knots)


def _periodic(graph: Graph, x: np.ndarray, knots: list[int], values: list[int], period: int) -> np.ndarray:
    """The table within one period, with a knot of the next period on each side."""
    places, turn = _places(graph, knots), _places(graph, [period])
    if np.any(places != places[:, :1]) or np.any(turn != turn[0, 0]):
        raise unsupported("interp with a period, on knots that are not fixed")
    order = np.argsort(places[:, 0] % turn[0, 0], kind="stable")
    inside = places[order, 0] % turn[0, 0]
    knots = [graph.constant(place) for place in (inside[-1] - turn[0, 0], *inside, inside[0] + turn[0, 0])]
    values, places = [values[index] for index in (order[-1], *order, order[0])], _places(graph, knots)

    def one(x: int) -> int:
        within = graph("sub", x, graph("mul", period, graph("floor", graph("div", x, period))))
        return _table(graph, within, knots, values, places, True, True)

    return elementwise(one, x)


def _table(
    graph: Graph, x: int, knots: list[int], values: list[int], places: np.ndarray, flat_below: bool, flat_above: bool
) -> int:
    """A knot that is given twice is a jump, and splits the table into runs that are continuous."""
    gaps = np.diff(places, axis=0)
    if not np.isfinite(places).all() or np.any(gaps < 0):
        raise InputError("The knots of jnp.interp, its second argument, must be finite and rise. Sort the table.")
    repeated = gaps <= _NO_GAP
    if np.any(repeated != repeated[:, :1]):
        raise unsupported("interp with knots that meet in some modes")
    result = graph.zero
    for first, end in itertools.pairwise([0, *(np.flatnonzero(repeated[:, 0]) + 1).tolist(), len(knots)]):
        flat = (flat_below or first > 0, flat_above or end < len(knots))
        run = _polyline(graph, x, knots[first:end], values[first:end], *flat)
        if not first:
            result = run
        elif first < len(knots) - 1 or _last_knot_is_past_the_jump():
            result = graph("select", graph("gt", knots[first], x), result, run)
        elif flat_above:
            result = graph("select", graph("gt", x, knots[first]), run, result)
    return result


def _polyline(graph: Graph, x: int, knots: list[int], values: list[int], flat_below: bool, flat_above: bool) -> int:
    """Its value is values[0] + Σ slope·(x clipped to a segment − the segment's start), which has no jump by its form.

    Its slope is that of the piece which x lies on, so on a box it is the hull of the pieces that the box meets.
    """
    pieces, blend, last = [], values[0], len(knots) - 2
    for index, (start, end) in enumerate(itertools.pairwise(knots)):
        slope = graph("div", graph("sub", values[index + 1], values[index]), graph("sub", end, start))
        clipped = graph("max", x, start) if flat_below or index > 0 else x
        clipped = graph("min", clipped, end) if flat_above or index < last else clipped
        blend = graph("add", blend, graph("mul", slope, graph("sub", clipped, start)))
        pieces.append(graph("add", values[index], graph("mul", slope, graph("sub", x, start))))
    if not pieces:
        return blend
    pieces = [values[0] if flat_below else pieces[0], *pieces, values[-1] if flat_above else pieces[-1]]

    def bend(below: int, step: tuple[int, int]) -> int:
        return graph.intern(Node("kink", (graph("gt", x, step[0]), step[1], below, blend)))

    return functools.reduce(bend, zip(knots, pieces[1:], strict=True), pieces[0])


@functools.cache
def _last_knot_is_past_the_jump() -> bool:
    """Versions of JAX differ on which value a last knot has if it is given twice."""
    with jax.ensure_compile_time_eval():
        return bool(jnp.interp(1.0, np.array([0.0, 1.0, 1.0]), np.array([0.0, 0.0, 1.0])) == 1)
