"""Balls and spans, and the operations on them.

A ball is Arb's midpoint and radius. It is quick, but a little too wide. A comparison of balls, `!=` too, is true only
if it holds for all their members. A span is two floats between which a number lies, found by Arb and rounded outwards.
What may be undefined is a ball that is not finite, or the span None.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

from flint import arb

PRECISION = 64
"""In bits. It decides how tight a ball is, and never whether it holds."""
Span: TypeAlias = tuple[float, float]
EITHER = (0.0, 1.0)


def down(x: arb) -> float:
    end = x.lower()
    near = float(end)
    return near if end >= near else math.nextafter(near, -math.inf) if end < near else -math.inf


def up(x: arb) -> float:
    return -down(-x)


def _between(least: arb, most: arb) -> Span | None:
    low, high = down(least), up(most)
    return (low, high) if -math.inf < low <= high < math.inf else None


def hull(balls: Iterable[arb]) -> Span | None:
    """The hull of the values. Arb's `min` and `max` are undefined if a ball is."""
    balls = list(balls)
    return _between(functools.reduce(arb.min, balls), functools.reduce(arb.max, balls))


def joined(spans: Iterable[Span]) -> Span:
    lows, highs = zip(*spans, strict=True)
    return min(lows), max(highs)


def as_span(x: Any) -> Span | None:
    return _between(x, x) if isinstance(x, arb) else x


def as_ball(x: Any) -> arb:
    return x if isinstance(x, arb) else arb.nan() if x is None else arb(x[0]).union(arb(x[1]))


def _ball_power(base: arb, exponent: Any) -> arb:
    """Arb gives up on a ball whose midpoint is 0. For a whole n ≥ 1, |xⁿ| is at most the radius to the n."""
    if base.mid() == 0 and arb(exponent).is_integer() and exponent >= 1:
        most = base.rad() ** exponent
        return most.union(-most)
    return base**exponent


ON_BALLS: dict[str, Callable[..., arb]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg")},
    **{name: getattr(arb, name) for name in ("sqrt", "exp", "expm1", "log", "log1p", "sin", "cos", "tan")},
    **{name: getattr(arb, name) for name in ("asin", "acos", "atan", "sinh", "cosh", "tanh")},
    **{name: getattr(arb, name) for name in ("asinh", "acosh", "atanh")},
    "div": operator.truediv,
    "pow": _ball_power,
    "logistic": lambda a: 1 / (1 + (-a).exp()),
    "softplus": lambda a: a.exp().log1p(),
}
"""Each is smooth wherever it and its slope are defined."""


def _monotone(function: Callable[..., arb]) -> Callable[..., Span | None]:
    """A function that is monotone in each argument has its extremes at corners. Its domain must be convex."""
    return lambda *spans: hull(function(*map(arb, corner)) for corner in itertools.product(*map(set, spans)))


def _turning(function: Callable[[arb], arb]) -> Callable[[Span], Span | None]:
    """The extension to spans of a function that is monotone on each side of 0."""
    return lambda a: hull(function(arb(x)) for x in {*a, min(max(0.0, a[0]), a[1])})


def _wave(function: Callable[[arb], arb], slope: Callable[[arb], arb]) -> Callable[[Span], Span | None]:
    def enclose(a: Span) -> Span | None:
        ends = _monotone(function)(a) if slope(as_ball(a)) != 0 else as_span(function(as_ball(a)))
        return ends and (max(ends[0], -1.0), min(ends[1], 1.0))

    return enclose


def _power(base: Span, exponent: Span) -> Span | None:
    if exponent[0] == exponent[1] and exponent[0].is_integer():
        return _turning(lambda a: a ** int(exponent[0]))(base)
    return _monotone(operator.pow)(base, exponent) if base[0] > 0 or base[0] == 0 < exponent[0] else None


def _truth(certainly: bool, possibly: bool) -> Span:
    return float(certainly), float(possibly)


JUMPS: dict[str, Callable[..., Span | None]] = {
    "sign": _monotone(arb.sgn),
    "floor": _monotone(arb.floor),
    "ceil": _monotone(arb.ceil),
    "trunc": _monotone(lambda a: a.floor() if a > 0 else a.ceil()),
    "round": lambda a: hull([(arb(a[0]) - 0.5).ceil(), (arb(a[1]) + 0.5).floor()]),  # With ties going either way.
    "gt": lambda a, b: _truth(a[0] > b[1], a[1] > b[0]),
    "eq": lambda a, b: _truth(a[0] == a[1] == b[0] == b[1], a[0] <= b[1] and b[0] <= a[1]),
    "is_number": lambda a: (1.0, 1.0),
}
"""Each is constant between its jumps."""

_ON_SPANS: dict[str, Callable[..., Span | None]] = {
    **{name: _monotone(function) for name, function in ON_BALLS.items()},
    **JUMPS,
    "add": lambda a, b: _between(arb(a[0]) + b[0], arb(a[1]) + b[1]),
    "sub": lambda a, b: _between(arb(a[0]) - b[1], arb(a[1]) - b[0]),
    "div": lambda a, b: None if b[0] <= 0 <= b[1] else _monotone(operator.truediv)(a, b),
    "pow": _power,
    "cosh": _turning(arb.cosh),
    "abs": _turning(abs),
    "sin": _wave(arb.sin, arb.cos),
    "cos": _wave(arb.cos, arb.sin),
    "tan": lambda a: as_span(as_ball(a).tan()),
    "atan2": lambda y, x: as_span(arb.atan2(as_ball(y), as_ball(x))),
    "off_cut": lambda y, x: None if y[0] <= 0 <= y[1] and x[0] <= 0 else (1.0, 1.0),  # Where atan2 does not jump.
    "min": lambda a, b: (min(a[0], b[0]), min(a[1], b[1])),
    "max": lambda a, b: (max(a[0], b[0]), max(a[1], b[1])),
}


def on_spans(name: str) -> Callable[..., Span | None]:
    """The operation, for arguments of either kind. A comparison with what may be undefined may go either way."""
    if name == "if":
        return lambda test, yes, no: _either(as_span(test), as_span(yes), as_span(no))
    function, undefined = _ON_SPANS[name], EITHER if name in ("gt", "eq", "is_number") else None
    return lambda *values: undefined if None in (spans := list(map(as_span, values))) else function(*spans)


def _either(test: Span | None, yes: Span | None, no: Span | None) -> Span | None:
    if test in ((0.0, 0.0), (1.0, 1.0)):
        return yes if test == (1.0, 1.0) else no
    return test and yes and no and (min(yes[0], no[0]), max(yes[1], no[1]))
