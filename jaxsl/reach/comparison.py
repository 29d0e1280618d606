"""The last guard against proving another model than the user's: the graph must agree with the function itself.

The function is run again, at many points of the safe set. That is done with NumPy where it can be, since compiling it
would take longer than all the rest of tracing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from jaxsl.errors import UnsupportedError
from jaxsl.model.sets import Box, Region, spread
from jaxsl.numerics import precision
from jaxsl.numerics.arithmetic import point
from jaxsl.numerics.operations import OPERATIONS
from jaxsl.numerics.tracing import indexing, primitives
from jaxsl.numerics.tracing.equations import CALLS, bind, callee, primitives_in
from jaxsl.numerics.tracing.program import Program
from jaxsl.numerics.tracing.user_functions import Field, jaxpr_of, run_plainly
from jaxsl.numerics.worker import runs_users_code
from jaxsl.reach.unknowns import Unknowns

_POINTS, _FEWEST_POINTS = 1024, 64
_MOST_VALUES = 10**7
"""Points times steps. A large program gets fewer points."""
_PLAIN_RUNS, _MOST_PLAIN_STEPS = 4, 4000
_RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE = 1e-4, 1e-6
"""For parts that JAX computes in float32. The second is a share of the largest value of that output."""

_NUMPY: dict[str, Callable[..., Any]] = {name: OPERATIONS[name].value for name in primitives.SAME_NAME}
_NUMPY |= {"lt": np.less, "le": np.less_equal, "ge": np.greater_equal, "ne": np.not_equal, "rem": np.fmod}
_NUMPY |= {"square": np.square, "convert_element_type": np.asarray}
_NUMPY["select_n"] = lambda index, *cases: np.choose(index, cases, mode="clip")
_BY_NUMPY = {*_NUMPY, *CALLS, "integer_pow", "broadcast_in_dim", "slice", "squeeze", "reshape", "transpose"}


class Disagreement(UnsupportedError):
    """A graph is not the function that it was read from."""


class Comparison(NamedTuple):
    """Where to compare, and how."""

    dimension: int
    region: Region | None = None
    """The safe set. Without one, the points are of several sizes about the origin, and may lie outside the model."""
    plainly: bool = False
    """Also run the function untraced, on plain numbers: the user's own Python may tell the difference."""
    unknowns: Unknowns | None = None
    """What follows the state in the function's first argument."""

    @property
    def size(self) -> int:
        """Of that argument."""
        return self.dimension + (0 if self.unknowns is None else len(self.unknowns.ranges))

    @runs_users_code
    def check(
        self, function: Field, what: str, program: Program, numbers: np.ndarray, inputs: np.ndarray | None = None
    ) -> None:
        """Refuse a program that differs from `function(x)`, or from `function(x, u)` for the rows u of `inputs`."""
        modes = numbers.shape[1]
        count = int(np.clip(_MOST_VALUES // max(len(program.steps), 1), _FEWEST_POINTS, max(_POINTS, modes)))
        points, mode = self._points(count), np.resize(np.random.default_rng(0).permutation(modes), count)
        if self.unknowns is not None:
            points = np.hstack([points, spread(Box(*self.unknowns.ranges.T), count, seed=1)])
        args = [points] if inputs is None else [points, inputs[mode]]
        values = _replay(jaxpr_of(jax.vmap(function), what, *args), args)[0].reshape(count, -1).astype(np.float64)
        tolerance = _ABSOLUTE_TOLERANCE * np.max(np.abs(values), axis=0, where=np.isfinite(values), initial=0.0)

        def first_misfit(rows: np.ndarray, values: np.ndarray) -> int | None:
            misfits = self._misfits(program, points[rows], numbers[:, mode[rows]], values, tolerance)
            return int(rows[misfits][0]) if misfits.any() else None

        def first_plain_misfit(rows: np.ndarray) -> int | None:
            runs = [run_plainly(function, what, *(arg[row] for arg in args)) for row in rows]
            return first_misfit(rows, np.reshape(runs, (len(rows), -1)))

        def message(row: int) -> str:
            named = zip(("x" if self.unknowns is None else "(x, p)", "u"), args, strict=False)
            at = ", ".join(f"{name} = [{', '.join(f'{x:.6g}' for x in np.ravel(arg[row]))}]" for name, arg in named)
            return (
                f"{what}: jaxsl's reading disagrees with the function itself at {at}. The function must depend on its "
                "arguments alone (no random numbers, counters or tests of type), and must not overflow there."
            )

        rows = count - 1 - np.arange(np.clip(_MOST_PLAIN_STEPS // max(len(program.steps), 1), 1, _PLAIN_RUNS))
        if (row := first_misfit(np.arange(count), values)) is not None:
            raise Disagreement(message(row))
        if self.plainly and first_plain_misfit(rows) is not None:
            with precision.fresh_traces():  # Even with `jit` off, `checkpoint` and a few others reuse traces.
                if (row := first_plain_misfit(rows)) is not None:
                    raise Disagreement(message(row))

    def _points(self, count: int) -> np.ndarray:
        if self.region is not None:
            return spread(self.region, count)
        generator = np.random.default_rng(0)
        return generator.normal(size=(count, self.dimension)) * generator.choice([0.3, 3.0, 100.0], (count, 1))

    def _misfits(
        self, program: Program, points: np.ndarray, numbers: np.ndarray, values: np.ndarray, tolerance: np.ndarray
    ) -> np.ndarray:
        """The points at which a value is outside the program's enclosure. Floats, which are quicker, clear most."""

        def by_point(outputs: Any) -> np.ndarray:
            return np.array([np.broadcast_to(output, len(points)) for output in outputs]).reshape(values.T.shape).T

        tolerance = tolerance + _RELATIVE_TOLERANCE * np.abs(np.where(np.isfinite(values), values, 0.0))
        ours = by_point(program(list(points.T), list(numbers)))
        close = (ours == values) | (np.abs(ours - values) <= tolerance) | np.isnan(ours) & np.isnan(values)
        # Where the program tests for NaN, its floats and its enclosures may take different branches.
        if close.all() and not any(step.op == "is_number" for step in program.steps):
            return np.zeros(len(points), bool)
        enclosures = program.enclose(list(map(point, points.T)), list(numbers))
        lo, hi = (by_point(ends) for ends in zip(*enclosures, strict=True))
        outside = (values + tolerance < lo) | (values - tolerance > hi)
        if self.region is None:
            return np.any(outside & np.isfinite(values), axis=1)
        return np.any(outside | np.isnan(values) & ~close & np.isfinite(hi - lo), axis=1)


def _replay(closed: Any, arguments: list[np.ndarray]) -> list[np.ndarray]:
    """The results of a jaxpr. What has only effects, such as printing, is left out."""
    jaxpr = getattr(closed, "jaxpr", closed)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*getattr(closed, "consts", ()), *arguments], strict=True))

    def read(atom: Any) -> np.ndarray:
        return np.asarray(atom.val if isinstance(atom, Literal) else values[atom], atom.aval.dtype)

    for equation in jaxpr.eqns:
        if equation.outvars:
            values.update(zip(equation.outvars, _results(equation, list(map(read, equation.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def _results(equation: Any, args: list[np.ndarray]) -> list[np.ndarray]:
    name = equation.primitive.name
    if name in CALLS and (name != "jit" or primitives_in(callee(equation)) <= _BY_NUMPY):
        return _replay(callee(equation), args)
    if name == "integer_pow" and args[0].dtype.kind == "f":
        return [args[0] ** equation.params["y"]]
    # On whole numbers, JAX's division and logic are not NumPy's.
    if name in _NUMPY and (name not in ("div", "not", "and", "or") or args[0].dtype.kind in "fb"):
        return [_NUMPY[name](*args)]
    return indexing.rearranged(equation, args) or bind(equation, args)
