"""The checker's operations and derivatives, against mpmath."""

import math

import mpmath as mp
import numpy as np
import pytest
from flint import arb

from jaxsl.checker import numbers
from jaxsl.checker.graphs import Graph, Program
from jaxsl.checker.numbers import as_ball, as_span, down, on_spans, up
from jaxsl.numerics.operations import OPERATIONS

SAME = "sqrt exp expm1 log log1p sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh sign floor ceil"
UNARY = {name: getattr(mp, name) for name in SAME.split()} | {
    "neg": lambda a: -a,
    "abs": abs,
    "logistic": lambda a: 1 / (1 + mp.exp(-a)),
    "softplus": lambda a: mp.log1p(mp.exp(a)),
    "trunc": lambda a: mp.sign(a) * mp.floor(abs(a)),
    "round": mp.nint,
}
BINARY = {
    "add": mp.fadd,
    "sub": mp.fsub,
    "mul": mp.fmul,
    "div": mp.fdiv,
    "pow": mp.power,
    "atan2": mp.atan2,
    "min": min,
    "max": max,
    "gt": lambda a, b: int(a > b),
    "eq": lambda a, b: int(a == b),
}
EXACT = UNARY | BINARY | {"if": lambda test, yes, no: yes if test else no}


def exactly(name, point):
    try:
        value = mp.mpmathify(EXACT[name](*map(mp.mpf, point)))
    except ZeroDivisionError:
        return None
    return value if isinstance(value, mp.mpf) and mp.isfinite(value) else None


def random_span(generator):
    """Many end at, or are, a number where something happens."""
    ends = generator.normal(size=2) * 10 ** generator.uniform(-2, 1)
    ends = ends[0] + ends * [0, 0.05] if generator.random() < 0.5 else ends
    ends = np.where(generator.random(2) < 0.3, generator.choice([-2, -1, -0.5, 0, 0.5, 1, 2], 2), ends)
    return (float(ends[0]),) * 2 if generator.random() < 0.2 else tuple(sorted(ends.tolist()))


@pytest.mark.parametrize("name", EXACT)
def test_values_and_slopes_are_enclosed(name):
    generator, count = np.random.default_rng(0), 1 if name in UNARY else 2 if name in BINARY else 3
    nodes = [["state", i] for i in range(count)] + [[name, *range(count)]]
    graph = Graph({"nodes": nodes, "outputs": [count]}, 1, {"state": count})
    on_balls, spanned = (Program(graph, (), (), on_balls=on) for on in (True, False))
    defined = expanded = 0
    with mp.workdps(60):
        for _ in range(120):
            box = [random_span(generator) for _ in range(count)]
            ((low, high),), balls = spanned(box), list(map(as_ball, box))
            middle = [ball.mid() for ball in balls]
            (wide,), slopes, (value,), _ = on_balls.expand(balls, middle)
            points = [
                [generator.choice([a, b, np.clip(0, a, b), generator.uniform(a, b)]) for a, b in box] for _ in range(4)
            ]
            for point in np.array(points).tolist():
                true = exactly(name, point)
                assert low == -math.inf if true is None else low <= true <= high, (box, point)
                mean = as_ball(value) + sum(as_ball(s) * (x - c) for s, x, c in zip(slopes, point, middle, strict=True))
                if as_span(wide) and as_span(mean):
                    assert down(mean) <= true <= up(mean), (box, point)
                    expanded += 1
            defined += high < math.inf
    assert defined > 5 and expanded > 8


def test_it_knows_every_operation_that_the_engine_traces():
    written_otherwise = {"integer_pow", "not", "and", "or", "finite", "select", "round_even", "round_away", "is_number"}
    assert set(OPERATIONS) - set(EXACT) - written_otherwise <= {"steady", "uncertain"}


def test_rounding_is_outwards_and_exact_where_it_can_be():
    third = arb(1) / 3
    assert down(third) < mp.mpf(1) / 3 + mp.mpf(2) ** -70 and down(third) < up(third)
    assert (down(arb(0.1)), up(arb(0.1))) == (0.1, 0.1)
    assert (down(arb(2) ** -2000), up(arb(2) ** -2000)) == (0, 5e-324)
    assert (down(arb(2) ** 2000), up(arb(2) ** 2000)) == (1.7976931348623157e308, math.inf)
    assert (down(arb.nan()), up(arb.nan())) == (-math.inf, math.inf)


def test_what_may_be_undefined_is_never_hidden():
    assert on_spans("mul")((0.0, 0.0), None) is None and not (arb(0) * as_ball(None)).is_finite()
    assert on_spans("max")((1.0, 2.0), None) is None
    assert on_spans("gt")(None, (0.0, 0.0)) == on_spans("is_number")(None) == numbers.EITHER
    assert (
        on_spans("if")((1.0, 1.0), (2.0, 3.0), None) == (2, 3) and on_spans("if")((0.0, 1.0), (2.0, 3.0), None) is None
    )


@pytest.mark.parametrize("exponent", [1, 2, arb(3), arb(8)])
def test_a_whole_power_of_a_ball_around_zero_is_bounded(exponent):
    power, most = numbers.ON_BALLS["pow"](arb(0, 1.5), exponent), 1.5 ** float(exponent)
    assert power.contains(arb(most)) and power.contains(arb((-1.5) ** float(exponent))) and up(power) < 1.001 * most
    assert not any(numbers.ON_BALLS["pow"](arb(0, 1.5), other).is_finite() for other in (-1, arb(2.5), arb(2, 0.5)))
