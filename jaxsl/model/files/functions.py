"""The functions that expressions may call."""

import functools
import itertools
from typing import Any, NamedTuple

from jaxsl.errors import InputError
from jaxsl.model.files import terms
from jaxsl.model.files.terms import Term


class Signature(NamedTuple):
    operation: str
    arguments: str = "x"
    """As the user writes them. A trailing `...` allows more."""

    def takes(self, count: int) -> bool:
        named = self.arguments.count(",") + 1
        return count >= named - 1 if self.arguments.endswith("...") else count == named


_INVERTIBLE = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_PLAIN = (*_INVERTIBLE, "exp", "log", "log10", "log2", "sqrt", "abs", "sign", "floor", "ceil")
FUNCTIONS = {name: Signature(name) for name in _PLAIN} | {f"a{name}": Signature(f"arc{name}") for name in _INVERTIBLE}
FUNCTIONS |= {
    "atan2": Signature("arctan2", "y, x"),
    "min": Signature("minimum", "a, b, ..."),
    "max": Signature("maximum", "a, b, ..."),
    "mod": Signature("mod", "a, b"),
    "clip": Signature("clip", "x, low, high"),
    "if": Signature("where", "condition, a, b"),
    "interp": Signature("interp", "x, [x1, x2, ...], [y1, y2, ...]"),
}
CALLED_EVEN_IF_DEFINED = {*_INVERTIBLE, "asin", "acos", "atan", "exp", "log", "sqrt", "abs"}
"""Files of version 0.1 may call these and also use them as names."""
_NUMPY_NAMES = {signature.operation: signature for signature in FUNCTIONS.values()}
_NUMPY_NAMES |= dict.fromkeys(("power", "pow"), Signature("power", "a, b"))
_NUMPY_NAMES |= dict.fromkeys(("absolute", "fabs"), FUNCTIONS["abs"])


def signature(name: str) -> Signature | None:
    return FUNCTIONS.get(name) or _NUMPY_NAMES.get(name)


def call(name: str, arguments: list[Any]) -> Term:
    """The term for a call. An argument is a term, or a row of a table."""
    function = FUNCTIONS.get(name) or _NUMPY_NAMES[name]
    rows = [isinstance(argument, tuple) for argument in arguments]
    if function.operation == "interp" and rows == [False, True, True]:
        return _lookup(*arguments)
    if function.operation == "interp" or any(rows) or not function.takes(len(arguments)):
        base = " For the logarithm of x to the base b, write log(x)/log(b)." if name == "log" else ""
        raise InputError(f"{name} is written {name}({function.arguments}).{base}")
    if function.operation == "clip":
        return _clip(*arguments)
    if function.arguments.endswith("..."):
        return functools.reduce(functools.partial(terms.apply, function.operation), arguments)
    return terms.apply(function.operation, *arguments)


def _clip(value: Term, low: Term, high: Term) -> Term:
    if isinstance(low, float) and isinstance(high, float) and low > high:
        raise InputError(f"clip is written clip(x, low, high), and {low:g} is above {high:g}.")
    return terms.apply("minimum", terms.apply("maximum", value, low), high)


def _lookup(value: Term, points: tuple[float, ...], heights: tuple[float, ...]) -> Term:
    if len(points) != len(heights) or len(points) < 2:
        raise InputError(
            f"interp needs two lists of one length, at least 2, and these have {len(points)} and {len(heights)} "
            "numbers. Decimals take a point, not a comma."
        )
    if any(left >= right for left, right in itertools.pairwise(points)):
        raise InputError("the first list of interp must rise strictly. Sort the table by it.")
    return terms.apply("interp", value, detail=(points, heights))
