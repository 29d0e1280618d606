"""Lets one graph serve all modes where an operation needs the exact value of an input: to index with it, say.

Such an operation is worked out for each mode in advance, and its result becomes one more input.
"""

from collections.abc import Callable

import numpy as np

from jaxsl.errors import UnsupportedError
from jaxsl.numerics.tracing.equations import constants
from jaxsl.numerics.tracing.graph import FROM_INPUT, FROM_REFUSAL, Graph
from jaxsl.numerics.tracing.program import evaluate

_MOST_CASES = 16


def known_per_mode(graph: Graph, nodes: list[int]) -> list[int]:
    """Those of the nodes that depend on the inputs, and on nothing else that varies."""
    stateless = (node for node in nodes if not graph.reads[node])
    return [node for node in stateless if graph.origins[node] & (FROM_INPUT | FROM_REFUSAL) == FROM_INPUT]


def by_cases(
    graph: Graph, rule: Callable[[list[np.ndarray]], list[np.ndarray]], args: list[np.ndarray], exact: list[int]
) -> list[np.ndarray]:
    """The results of `rule(args)`, found with constants in place of the nodes `exact`, for each value they take."""
    cases, case_of_mode = np.unique(evaluate(graph, exact), axis=1, return_inverse=True)
    outcomes = []
    for case in cases.T:
        fixed = dict(zip(exact, constants(graph, case).tolist(), strict=True))
        outcomes.append(rule([np.reshape([fixed.get(n, n) for n in arg.ravel().tolist()], arg.shape) for arg in args]))
    case_of_mode, results = case_of_mode.ravel(), []
    for alternatives in zip(*outcomes, strict=True):
        entries = np.array(alternatives, np.int64).reshape(len(outcomes), -1).T.tolist()
        results.append(np.array([_merged(graph, nodes, case_of_mode) for nodes in entries], np.int64))
    return results


def _merged(graph: Graph, nodes: list[int], case_of_mode: np.ndarray) -> int:
    """The node that in each mode equals the one of its case."""
    if not any(graph.reads[node] or graph.origins[node] & (FROM_INPUT | FROM_REFUSAL) for node in nodes):
        distinct, position = np.unique(nodes, return_inverse=True)
        values = evaluate(graph, distinct.tolist())[position, 0]
        return graph.constant(values[0]) if np.all(values == values[0]) else graph.input(values[case_of_mode])
    if len(set(nodes)) == 1:
        return nodes[0]
    if len(nodes) > min(_MOST_CASES, graph.modes // 2):
        raise UnsupportedError("The modes differ in form, so each needs a graph of its own.")
    result = nodes[0]
    for case, node in enumerate(nodes[1:], start=1):
        result = graph("select", graph.input(case_of_mode == case), node, result)
    return result
