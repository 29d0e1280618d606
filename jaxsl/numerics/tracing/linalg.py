"""Linear systems and determinants of small matrices, as formulas in their entries.

JAX picks pivots by size, so its steps change from state to state. Cramer's rule is one formula for all states, with a
single division, which is undefined only where the matrix may be singular.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxsl.errors import UnsupportedError
from jaxsl.numerics.tracing.graph import Graph

MOST_ROWS = 8
"""Of a matrix, or of each of its independent blocks. The formulas double in length with each row."""


def solve(graph: Graph, matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The x with matrix·x = right."""
    result = np.empty_like(right)
    for block in _blocks(matrix != graph.zero):
        minor, every = _minors(graph, matrix[np.ix_(block, block)]), tuple(range(len(block)))
        for column in every:
            terms = (
                (row + column, int(right[block[row]]), minor(_without(every, row), _without(every, column)))
                for row in every
            )
            result[block[column]] = graph("div", _alternating_sum(graph, terms), minor(every, every))
    return result


def determinant(graph: Graph, matrices: np.ndarray) -> np.ndarray:
    every, result = tuple(range(matrices.shape[-1])), np.empty(matrices.shape[:-2], np.int64)
    for index in np.ndindex(result.shape):
        result[index] = _minors(graph, matrices[index])(every, every)
    return result


def cholesky(graph: Graph, matrices: np.ndarray) -> np.ndarray:
    """The lower factors, from the lower triangles."""
    result = np.full_like(matrices, graph.zero)
    for index in np.ndindex(matrices.shape[:-2]):
        matrix, factor = matrices[index], result[index]
        for row, column in zip(*np.tril_indices(len(matrix)), strict=True):
            rest = _less_products(graph, matrix[row, column], factor[row, :column], factor[column, :column])
            factor[row, column] = (
                graph("sqrt", rest) if row == column else graph("div", rest, int(factor[column, column]))
            )
    return result


def triangular_solve(graph: Graph, matrices: np.ndarray, rights: np.ndarray, params: dict[str, Any]) -> np.ndarray:
    """By substitution, once the system is arranged as a lower triangle times x = right."""
    result = np.empty_like(rights)
    transposed = params["transpose_a"] == params["left_side"]
    order = slice(None, None, 1 if params["lower"] != transposed else -1)
    for index in np.ndindex(matrices.shape[:-2]):
        matrix = (matrices[index].T if transposed else matrices[index])[order, order]
        right, x = ((array[index] if params["left_side"] else array[index].T)[order] for array in (rights, result))
        for row, column in np.ndindex(right.shape):
            rest = _less_products(graph, right[row, column], matrix[row, :row], x[:row, column])
            x[row, column] = rest if params["unit_diagonal"] else graph("div", rest, int(matrix[row, row]))
    return result


def _less_products(graph: Graph, start: Any, left: np.ndarray, right: np.ndarray) -> int:
    products = (graph("mul", a, b) for a, b in zip(left.tolist(), right.tolist(), strict=True))
    return functools.reduce(functools.partial(graph, "sub"), products, int(start))


def _blocks(entries: np.ndarray) -> list[np.ndarray]:
    """The groups of unknowns that no entry links to another group."""
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(entries, directed=False)
    return [np.flatnonzero(labels == label) for label in range(count)]


def _minors(graph: Graph, matrix: np.ndarray) -> Callable[[tuple[int, ...], tuple[int, ...]], int]:
    """The determinant of the given rows and columns, expanded along the first row."""
    if len(matrix) > MOST_ROWS:
        raise UnsupportedError(
            f"jaxsl encloses solve, inv and det for up to {MOST_ROWS} coupled rows, and the dynamics have "
            f"{len(matrix)}. If the matrix is constant, work it out beforehand with numpy.linalg."
        )

    @functools.cache
    def minor(rows: tuple[int, ...], columns: tuple[int, ...]) -> int:
        if not rows:
            return graph.one
        terms = (
            (place, int(matrix[rows[0], column]), minor(rows[1:], _without(columns, column)))
            for place, column in enumerate(columns)
        )
        return _alternating_sum(graph, terms)

    return minor


def _alternating_sum(graph: Graph, terms: Iterator[tuple[int, int, int]]) -> int:
    """Σ (−1)^place·a·b."""
    total = graph.zero
    for place, a, b in terms:
        total = graph("sub" if place % 2 else "add", total, graph("mul", a, b))
    return total


def _without(items: tuple[int, ...], item: int) -> tuple[int, ...]:
    return tuple(other for other in items if other != item)
