"""Interval rules, for NumPy and for JAX, jitted or not.

Neither library lets us set the rounding mode, and XLA fuses and rewrites floating-point operations. So each result
is padded: by a relative amount, as a product that no compiler folds, and by an absolute floor far above the
subnormals that XLA flushes. `jaxsl.numerics.selfcheck` tests the pads on the device in use.

An interval whose ends are NaN means "possibly undefined here". It spreads through every rule, and comparisons with
it are false, so callers test for what they need to be true.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsl.numerics.arrays import Array, namespace

_ULP = float(np.finfo(np.float64).eps)
"""The largest relative gap between neighbouring float64 numbers: twice the error of one correct rounding."""

ARITHMETIC_PAD = 4 * _ULP
"""For + − × ÷, in 8 roundings: the result's own, one more where XLA turns a quotient into a product, two in applying
the pad, and as many again to spare."""
FUNCTION_PAD = 4096 * _ULP
"""For library functions, whose errors nobody states. This is measured: 8 times the worst that we have seen, 495 ulp."""
TINY = 1e-290
"""The absolute pad. XLA flushes results below 2.3e-308 to zero, and TINY·_ULP is still above that."""
_PHASE_PAD = 4 * ARITHMETIC_PAD
"""For (x − phase)/spacing in `_may_hold`: a difference, a quotient, and the rounding of π in phase and in spacing."""
_HUGE = 1e308
"""Below the largest float64, and so below every real whose computed value has overflowed."""
_HUGE_DIVISOR, _DIVISOR_SCALE = 1e300, 2.0**-64
"""Reciprocals are flushed from 4e307 up. A power of two scales exactly, and this one brings any float64 below 1e300."""
_SMALLEST_NORMAL_BITS = int(np.float64(np.finfo(np.float64).smallest_normal).view(np.int64))


class Interval(NamedTuple):
    lo: Array
    hi: Array


def down(x: Array, pad: float = ARITHMETIC_PAD) -> Array:
    """A number below every real that `x` approximates within the relative error `pad`."""
    xp = namespace(x)
    return xp.minimum(xp.minimum(x * (1 - pad), x * (1 + pad)) - TINY, _HUGE)


def up(x: Array, pad: float = ARITHMETIC_PAD) -> Array:
    """A number above every real that `x` approximates within the relative error `pad`."""
    xp = namespace(x)
    return xp.maximum(xp.maximum(x * (1 - pad), x * (1 + pad)) + TINY, -_HUGE)


def point(x: Array) -> Interval:
    return Interval(x, x)


def is_subnormal(x: Array) -> Array:
    """Read from the bits, since XLA compares a subnormal number as if it were zero."""
    xp = namespace(x)
    size = xp.asarray(x, np.float64).view(np.int64) & np.iinfo(np.int64).max
    return (size > 0) & (size < _SMALLEST_NORMAL_BITS)


def magnitude(a: Interval) -> Array:
    """The largest absolute value in the interval."""
    return namespace(*a).maximum(-a.lo, a.hi)


def _signed(lo: Array, hi: Array, non_negative: Array, non_positive: Array, pad: float = ARITHMETIC_PAD) -> Interval:
    """Pad, but never across zero where the sign is known: sqrt(x − 1) must stay defined at x = 1."""
    xp = namespace(lo, hi)
    lo, hi = down(lo, pad), up(hi, pad)
    return Interval(xp.where(non_negative, xp.maximum(lo, 0.0), lo), xp.where(non_positive, xp.minimum(hi, 0.0), hi))


def _only(defined: Array, a: Interval) -> Interval:
    xp = namespace(defined, *a)
    return Interval(xp.where(defined, a.lo, np.nan), xp.where(defined, a.hi, np.nan))


def _span(values: list[Array]) -> tuple[Array, Array]:
    """The hull of four corner values. A NaN corner (0·∞, ∞/∞) is a limit that the other corners cover."""
    xp = namespace(*values)
    a, b, c, d = values
    return xp.fmin(xp.fmin(a, b), xp.fmin(c, d)), xp.fmax(xp.fmax(a, b), xp.fmax(c, d))


def _product(a: Interval, b: Interval, corners: list[Array]) -> Interval:
    a_up, a_down, b_up, b_down = a.lo >= 0, a.hi <= 0, b.lo >= 0, b.hi <= 0
    zero = (a_up & a_down) | (b_up & b_down)
    return _signed(*_span(corners), zero | (a_up & b_up) | (a_down & b_down), zero | (a_up & b_down) | (a_down & b_up))


def neg(a: Interval) -> Interval:
    return Interval(-a.hi, -a.lo)


def add(a: Interval, b: Interval) -> Interval:
    return _signed(a.lo + b.lo, a.hi + b.hi, a.lo >= -b.lo, a.hi <= -b.hi)


def sub(a: Interval, b: Interval) -> Interval:
    return add(a, neg(b))


def mul(a: Interval, b: Interval) -> Interval:
    return _product(a, b, [x * y for x in a for y in b])


def div(a: Interval, b: Interval) -> Interval:
    xp = namespace(*a, *b)
    # XLA may multiply by a reciprocal, and that of a number this large would be flushed to zero.
    scale = xp.where(magnitude(b) > _HUGE_DIVISOR, _DIVISOR_SCALE, 1.0)
    quotient = _product(a, b, [xp.divide(x, y * scale) * scale for x in a for y in b])
    return _only((b.lo > 0) | (b.hi < 0), quotient)


def absolute(a: Interval) -> Interval:
    xp = namespace(*a)
    return Interval(xp.maximum(xp.maximum(a.lo, -a.hi), 0.0), magnitude(a))


def maximum(a: Interval, b: Interval) -> Interval:
    xp = namespace(*a, *b)
    return Interval(xp.maximum(a.lo, b.lo), xp.maximum(a.hi, b.hi))


def minimum(a: Interval, b: Interval) -> Interval:
    return neg(maximum(neg(a), neg(b)))


def integer_power(a: Interval, exponent: int) -> Interval:
    """a to a whole power of at least 1, by a library function or by products with `exponent` roundings in all."""
    base = a if exponent % 2 else absolute(a)
    return _signed(base.lo**exponent, base.hi**exponent, base.lo >= 0, base.hi <= 0, FUNCTION_PAD + exponent * _ULP)


def power(a: Interval, b: Interval) -> Interval:
    """a to a real power, for a ≥ 0. It is monotone in each argument, so the corners settle it."""
    xp = namespace(*a, *b)
    lo, hi = _span([xp.power(xp.abs(x), y) for x in a for y in b])
    return _only((a.lo >= 0) & (b.lo <= b.hi), _signed(lo, hi, True, False, FUNCTION_PAD))


def logistic(x: Array) -> Array:
    return 1 / (1 + namespace(x).exp(-x))


def softplus(x: Array) -> Array:
    return namespace(x).logaddexp(x, 0.0)


def round_away(x: Array) -> Array:
    """The nearest whole number, with ties away from zero."""
    xp = namespace(x)
    return xp.trunc(x) + xp.where(xp.abs(x - xp.trunc(x)) >= 0.5, xp.sign(x), 0.0)


def increasing(
    function: Callable[[Array], Array],
    domain: tuple[float, float] = (-math.inf, math.inf),
    image: tuple[float, float] = (-math.inf, math.inf),
) -> Callable[[Interval], Interval]:
    """The rule of a function that increases on `domain` and has its values in `image`."""

    def rule(a: Interval) -> Interval:
        xp = namespace(*a)
        lo = xp.maximum(down(function(a.lo), FUNCTION_PAD), image[0])
        hi = xp.minimum(up(function(a.hi), FUNCTION_PAD), image[1])
        return _only((a.lo >= domain[0]) & (a.hi <= domain[1]), Interval(lo, hi))

    return rule


def named(name: str) -> Callable[..., Array]:
    """The function of that name in whichever library its arguments come from."""
    return lambda *xs: getattr(namespace(*xs), name)(*xs)


def cosh(a: Interval) -> Interval:
    return increasing(named("cosh"), image=(1, math.inf))(absolute(a))


def acos(a: Interval) -> Interval:
    return neg(increasing(lambda x: -namespace(x).arccos(x), (-1, 1), (-math.inf, 0))(a))


def _may_hold(a: Interval, phase: float, spacing: float) -> Array:
    """Whether the interval may hold a point phase + i·spacing."""
    xp = namespace(*a)
    margin = _PHASE_PAD * (1 + magnitude(a))
    return ~(xp.ceil((a.lo - phase) / spacing - margin) > xp.floor((a.hi - phase) / spacing + margin))


def _wave(a: Interval, function: Callable[[Array], Array], crest: float) -> Interval:
    xp = namespace(*a)
    first, last = function(a.lo), function(a.hi)
    reduction = ARITHMETIC_PAD * magnitude(a)  # Allows for an inexact reduction of the argument.
    lo = xp.maximum(down(xp.minimum(first, last) - reduction, FUNCTION_PAD), -1.0)
    hi = xp.minimum(up(xp.maximum(first, last) + reduction, FUNCTION_PAD), 1.0)
    lo = xp.where(_may_hold(a, crest + math.pi, math.tau), -1.0, lo)
    hi = xp.where(_may_hold(a, crest, math.tau), 1.0, hi)
    return _only(a.lo <= a.hi, Interval(lo, hi))


def sin(a: Interval) -> Interval:
    return _wave(a, named("sin"), math.pi / 2)


def cos(a: Interval) -> Interval:
    return _wave(a, named("cos"), 0.0)


def tan(a: Interval) -> Interval:
    return _only(~_may_hold(a, math.pi / 2, math.pi), increasing(named("tan"))(a))


def atan2(y: Interval, x: Interval) -> Interval:
    """Undefined on boxes that touch the origin or the cut, across which the angle jumps."""
    xp = namespace(*y, *x)
    lo, hi = _span([xp.arctan2(a, b) for a in y for b in x])
    return _only((x.lo > 0) | (y.lo > 0) | (y.hi < 0), Interval(down(lo, FUNCTION_PAD), up(hi, FUNCTION_PAD)))


def step(function: Callable[[Array], Array]) -> Callable[[Interval], Interval]:
    """The rule of an exact, non-decreasing step function."""
    return lambda a: Interval(function(a.lo), function(a.hi))


def _truth(certain: Array, possible: Array, a: Interval, b: Interval) -> Interval:
    """Conditions are the numbers 0 and 1, and [0, 1] where the box does not decide them."""
    return _only((a.lo <= a.hi) & (b.lo <= b.hi), Interval(certain * 1.0, possible * 1.0))


def greater(a: Interval, b: Interval) -> Interval:
    return _truth(a.lo > b.hi, a.hi > b.lo, a, b)


def equal(a: Interval, b: Interval) -> Interval:
    return _truth((a.lo == b.hi) & (a.hi == b.lo), (a.lo <= b.hi) & (b.lo <= a.hi), a, b)


def negation(a: Interval) -> Interval:
    return Interval(1 - a.hi, 1 - a.lo)


def is_number(a: Interval) -> Interval:
    return _only(a.lo <= a.hi, point(1.0))


def finite(a: Interval) -> Interval:
    return _only(magnitude(a) < math.inf, a)


def steady(a: Interval) -> Interval:
    """The slope of a step function with values `a`: zero where it does not step, undefined where it may."""
    return _only(a.lo == a.hi, point(0.0))


def select(condition: Interval, yes: Interval, no: Interval) -> Interval:
    xp = namespace(*condition, *yes, *no)

    def pick(a: Array, b: Array, either: Array) -> Array:
        return xp.where(condition.lo == 1, a, xp.where(condition.hi == 0, b, either))

    lo, hi = pick(yes.lo, no.lo, xp.minimum(yes.lo, no.lo)), pick(yes.hi, no.hi, xp.maximum(yes.hi, no.hi))
    return _only(condition.lo <= condition.hi, Interval(lo, hi))


def matmul(a: Interval, b: Interval) -> Interval:
    """The product of stacks of matrices, of shapes (..., i, j) and (..., j, k). Each sum is padded once."""
    xp, terms = namespace(*a, *b), a.lo.shape[-1]
    lo = hi = lo_size = hi_size = 0.0
    for j in range(terms):
        least, most = _span([x[..., :, j, None] * y[..., None, j, :] for x in a for y in b])
        lo, hi, lo_size, hi_size = lo + least, hi + most, lo_size + xp.abs(least), hi_size + xp.abs(most)
    pad = (terms + 1) * ARITHMETIC_PAD
    product = Interval(lo - (pad * lo_size + TINY), hi + (pad * hi_size + TINY))
    return _only(product.lo <= product.hi, product)
