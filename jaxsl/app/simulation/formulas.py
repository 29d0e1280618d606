"""Reads a formula on the true states of some runs. It uses no automaton, and so shares nothing with the proofs."""

import numpy as np

from jaxsl.model.formula import Formula
from jaxsl.model.problem import Problem

_FALSE, _OPEN, _TRUE = np.int8(0), np.int8(1), np.int8(2)


def judged(problem: Problem, states: np.ndarray, modes: np.ndarray, done: np.ndarray) -> tuple[np.ndarray, dict]:
    """Per run, whether it broke the formula, or was called `done` too early; and per region, each run's visits."""
    formula = problem.formula
    lived = np.arange(states.shape[1] + 1) <= np.sum(modes >= 0, axis=1)[:, None]
    inside = {name: problem.margin(problem.regions[name])(states) >= 0 for name in formula.regions}

    def is_false(afterwards: np.int8) -> np.ndarray:
        """If every region has this value once a run is over."""
        known = {name: np.where(lived, np.pad(inside[name], [(0, 0), (0, 1)]) * _TRUE, afterwards) for name in inside}
        constants = {"true": np.full(lived.shape, _TRUE), "false": np.full(lived.shape, _FALSE)}
        return _values(formula, known | constants)[:, 0] == _FALSE

    visits = {name: held[:, 0] + np.sum(held[:, 1:] > held[:, :-1], axis=1) for name, held in inside.items()}
    return is_false(_OPEN) | done & (is_false(_FALSE) | is_false(_TRUE)), visits


def _values(formula: Formula, known: dict[str, np.ndarray]) -> np.ndarray:
    """Of shape (runs, instants). The last instant stands for all that follow."""
    operator, parts = formula.operator, [_values(part, known) for part in formula.parts]
    if not parts:
        return known[operator]
    if operator in ("!", "->"):
        return np.max([_TRUE - parts[0], *parts[1:]], axis=0)
    if operator in ("&", "|"):
        return np.min(parts, axis=0) if operator == "&" else np.max(parts, axis=0)
    if operator == "X":
        return np.column_stack([parts[0][:, 1:], parts[0][:, -1]])
    if operator in ("F", "G"):
        return (np.maximum if operator == "F" else np.minimum).accumulate(parts[0][:, ::-1], axis=1)[:, ::-1]
    result, later = np.empty_like(parts[0]), _TRUE if operator == "W" else _FALSE
    for instant in reversed(range(result.shape[1])):
        result[:, instant] = later = np.maximum(parts[1][:, instant], np.minimum(parts[0][:, instant], later))
    return result
