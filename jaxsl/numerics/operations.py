"""The scalar operations that dynamics are reduced to: each one's value, enclosure and rounding error."""

import math
import operator
import sys
from collections.abc import Callable
from typing import NamedTuple

from jaxsl.numerics import arithmetic as ia
from jaxsl.numerics.arithmetic import ARITHMETIC_PAD, FUNCTION_PAD, Interval, named
from jaxsl.numerics.arrays import Array, namespace

_INF = math.inf
# These close the open domains of the logarithms. With the pole itself inside, 0·log(0) would be taken for 0.
_ABOVE_ZERO, _BELOW_ONE = sys.float_info.min, math.nextafter(1, 0)


class Operation(NamedTuple):
    value: Callable[..., Array]
    enclosure: Callable[..., Interval]
    error: float = 0.0
    """Relative error of `value` in floating point."""
    total: bool = True
    """Defined for all real arguments."""
    steps: bool = False
    """Piecewise constant."""


def _increasing(
    function: Callable[[Array], Array],
    domain: tuple[float, float] = (-_INF, _INF),
    image: tuple[float, float] = (-_INF, _INF),
) -> Operation:
    return Operation(function, ia.increasing(function, domain, image), FUNCTION_PAD, total=domain == (-_INF, _INF))


def _stepping(name: str) -> Operation:
    return Operation(named(name), ia.step(named(name)), steps=True)


def _select(condition: Array, yes: Array, no: Array) -> Array:
    return namespace(condition, yes, no).where(condition != 0, yes, no)


OPERATIONS: dict[str, Operation] = {
    "add": Operation(operator.add, ia.add, ARITHMETIC_PAD),
    "sub": Operation(operator.sub, ia.sub, ARITHMETIC_PAD),
    "mul": Operation(operator.mul, ia.mul, ARITHMETIC_PAD),
    "div": Operation(named("divide"), ia.div, ARITHMETIC_PAD, total=False),
    "neg": Operation(operator.neg, ia.neg),
    "abs": Operation(abs, ia.absolute),
    "max": Operation(named("maximum"), ia.maximum),
    "min": Operation(named("minimum"), ia.minimum),
    "integer_pow": Operation(operator.pow, ia.integer_power, FUNCTION_PAD),
    "pow": Operation(named("power"), ia.power, FUNCTION_PAD, total=False),
    "sqrt": _increasing(named("sqrt"), (0, _INF), (0, _INF)),
    "exp": _increasing(named("exp"), image=(0, _INF)),
    "expm1": _increasing(named("expm1"), image=(-1, _INF)),
    "log": _increasing(named("log"), (_ABOVE_ZERO, _INF)),
    "log1p": _increasing(named("log1p"), (-_BELOW_ONE, _INF)),
    "logistic": _increasing(ia.logistic, image=(0, 1)),
    "softplus": _increasing(ia.softplus, image=(0, _INF)),
    "sinh": _increasing(named("sinh")),
    "tanh": _increasing(named("tanh"), image=(-1, 1)),
    "asinh": _increasing(named("arcsinh")),
    "acosh": _increasing(named("arccosh"), (1, _INF), (0, _INF)),
    "atanh": _increasing(named("arctanh"), (-_BELOW_ONE, _BELOW_ONE)),
    "asin": _increasing(named("arcsin"), (-1, 1)),
    "atan": _increasing(named("arctan")),
    "acos": Operation(named("arccos"), ia.acos, FUNCTION_PAD, total=False),
    "cosh": Operation(named("cosh"), ia.cosh, FUNCTION_PAD),
    "sin": Operation(named("sin"), ia.sin, FUNCTION_PAD),
    "cos": Operation(named("cos"), ia.cos, FUNCTION_PAD),
    "tan": Operation(named("tan"), ia.tan, FUNCTION_PAD, total=False),
    "atan2": Operation(named("arctan2"), ia.atan2, FUNCTION_PAD, total=False),
    "sign": _stepping("sign"),
    "floor": _stepping("floor"),
    "ceil": _stepping("ceil"),
    "trunc": _stepping("trunc"),
    "round_even": _stepping("rint"),
    "round_away": Operation(ia.round_away, ia.step(ia.round_away), steps=True),
    "gt": Operation(lambda a, b: (a > b) * 1.0, ia.greater, steps=True),
    "eq": Operation(lambda a, b: (a == b) * 1.0, ia.equal, steps=True),
    "not": Operation(lambda a: 1.0 - a, ia.negation, steps=True),
    "and": Operation(named("minimum"), ia.minimum, steps=True),
    "or": Operation(named("maximum"), ia.maximum, steps=True),
    "is_number": Operation(lambda a: (a == a) * 1.0, ia.is_number, steps=True),
    "finite": Operation(operator.pos, ia.finite, total=False),
    "steady": Operation(lambda a: 0.0 * a, ia.steady),
    "select": Operation(_select, ia.select),
    # A parameter (middle, low, high). Floating point takes the middle, and an enclosure holds the whole range.
    "uncertain": Operation(lambda middle, *_: middle, lambda _, low, high: Interval(low.lo, high.hi)),
}
