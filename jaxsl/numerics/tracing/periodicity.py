"""Shows from its form that a program repeats when one state moves by a turn.

It does if that state enters only through sines, cosines and tangents whose arguments then move by whole periods.
"Whole" is up to the rounding of π, which the error analysis charges to each such argument anyway.
"""

import math

import numpy as np

from jaxsl.numerics.arithmetic import ARITHMETIC_PAD
from jaxsl.numerics.operations import OPERATIONS
from jaxsl.numerics.tracing.program import Program

_PERIODS = {"sin": math.tau, "cos": math.tau, "tan": math.pi}


def repeats(program: Program, numbers: np.ndarray, axis: int, turn: float) -> bool:
    """For every column of `numbers`. False only means that it was not shown."""
    fixed: dict[int, np.ndarray] = {}  # The values of the steps that read no state and no parameter.
    moves: dict[int, np.ndarray] = {}  # For the steps that change with the turn: by how much, or NaN if it varies.
    for position, (op, args, detail) in enumerate(program.steps):
        if op == "number":
            fixed[position] = numbers[int(detail or 0)]
        elif op == "state":
            if detail == axis:
                moves[position] = np.array(turn)
        elif op != "uncertain" and all(arg in fixed for arg in args):
            fixed[position] = OPERATIONS[op].value(
                *(fixed[arg] for arg in args), *([] if detail is None else [int(detail)])
            )
        elif any(arg in moves for arg in args):
            move = _move(op, [moves.get(arg) for arg in args], [fixed.get(arg) for arg in args])
            if move is not None:
                moves[position] = move
    return not any(output in moves for output in program.outputs)


def _move(op: str, moves: list[np.ndarray | None], fixed: list[np.ndarray | None]) -> np.ndarray | None:
    first, last = (np.array(0.0) if move is None else move for move in (moves[0], moves[-1]))
    if op in _PERIODS:
        periods = first / _PERIODS[op]
        whole = np.abs(periods - np.round(periods)) <= ARITHMETIC_PAD * np.abs(periods) / 2
        return None if np.all(whole & (np.abs(periods) >= 0.5)) else np.array(np.nan)
    if op in ("add", "sub", "neg"):
        return first + last if op == "add" else first - last if op == "sub" else -first
    if op == "mul" and fixed[0] is not None:
        return fixed[0] * last
    if op in ("mul", "div") and fixed[1] is not None:
        return first * fixed[1] if op == "mul" else first / fixed[1]
    return np.array(np.nan)
