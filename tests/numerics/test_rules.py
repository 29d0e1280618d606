"""Every interval rule against mpmath, on NumPy and on JAX, jitted and not."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

from jaxsl.numerics import arithmetic as ia
from jaxsl.numerics.arithmetic import Interval
from jaxsl.numerics.operations import OPERATIONS
from jaxsl.numerics.precision import float64
from jaxsl.numerics.selfcheck import faulty_operations


def tame(function):
    """Clips huge arguments, whose results overflow float64 either way, so that mpmath stays quick."""
    return lambda x: function(max(min(x, 5000), -5000))


EXACT = {name: getattr(mp, name) for name in "sqrt log log1p asinh asin atan acos sin cos tan sign floor ceil".split()}  # noqa: SIM905
EXACT |= {"acosh": mp.acosh, "atanh": mp.atanh}
EXACT |= {name: tame(getattr(mp, name)) for name in ("exp", "expm1", "sinh", "cosh", "tanh")}
EXACT |= {
    "add": lambda a, b: mp.fadd(a, b, exact=True),
    "sub": lambda a, b: mp.fsub(a, b, exact=True),
    "mul": lambda a, b: a * b,
    "div": lambda a, b: a / b,
    "neg": lambda a: -a,
    "abs": abs,
    "max": max,
    "min": min,
    "pow": lambda a, b: tame(mp.exp)(b * mp.log(a)) if a else (mp.inf if b < 0 else mp.mpf(b == 0)),
    "logistic": tame(lambda a: 1 / (1 + mp.exp(-a))),
    "softplus": lambda a: max(a, 0) + mp.log1p(tame(mp.exp)(-abs(a))),
    "atan2": mp.atan2,
    "trunc": lambda a: mp.sign(a) * mp.floor(abs(a)),
    "round_even": mp.nint,
    "round_away": lambda a: mp.sign(a) * mp.floor(abs(a) + 0.5),
    "gt": lambda a, b: int(a > b),
    "eq": lambda a, b: int(a == b),
    "is_number": lambda a: 1,
    "finite": lambda a: a,
}
BINARY = {"add", "sub", "mul", "div", "max", "min", "pow", "atan2", "gt", "eq"}
LOGIC = {"not", "and", "or", "select", "steady"}
COUNT = 400


def intervals(generator):
    """Points, narrow and wide intervals; of ordinary, huge and tiny size; some at awkward places or unbounded."""
    exponents = np.concatenate(
        [generator.uniform(-1, 1, 160), generator.uniform(-3, 3, 80), generator.uniform(-307, 308, 120)]
    )
    awkward = [
        0,
        1,
        -1,
        np.pi / 2,
        np.pi,
        -np.pi / 2,
        1e5 * np.pi,
        -0.414,
        -0.5,
        2.5,
        709.7,
        -745,
        1 - 2**-53,
        2**53,
        1.79e308,
        3e-308,
    ]
    lo = np.append(generator.choice([-1, 1], 360) * 10**exponents, np.resize(awkward, 40))
    lo = generator.permutation(lo)
    hi = (
        lo + np.abs(lo) * generator.choice([0, 0, 1e-15, 1e-6, 0.5, 3], COUNT) + generator.choice([0, 0, 0, 0.1], COUNT)
    )
    return Interval(
        np.where(generator.random(COUNT) < 0.04, -np.inf, lo), np.where(generator.random(COUNT) < 0.04, np.inf, hi)
    )


def members(interval, generator):
    lo, hi = np.clip(interval, -1.79e308, 1.79e308)
    share = generator.random(COUNT)
    return [lo, hi, np.clip(lo * share + hi * (1 - share), lo, hi), np.clip(0.0, lo, hi)]


def backends(rule, args):
    on_device = jax.tree.map(jnp.asarray, args)
    return [
        np.array(result, float) * np.ones(COUNT) for result in (rule(*args), rule(*on_device), jax.jit(rule)(*args))
    ]


@float64
def check(rule, exact, args, generator, least_defined=60):
    results, points = backends(rule, args), [members(arg, generator) for arg in args]
    assert all(np.sum(np.isfinite(lo) & np.isfinite(hi)) >= least_defined for lo, hi in results)
    with mp.workprec(200):
        for pick in [(0, 0), (1, 1), (0, 1), (1, 0), (2, 2), (3, 3)]:
            for i in np.flatnonzero(~np.isnan(results).all((0, 1))):
                xs = [mp.mpf(float(point[p][i])) for point, p in zip(points, pick, strict=False)]
                value = exact(*xs)
                for lo, hi in results:
                    assert np.isnan(lo[i]) == np.isnan(hi[i])
                    assert np.isnan(lo[i]) or float(lo[i]) <= value <= float(hi[i]), (xs, lo[i], hi[i])


def test_every_operation_is_covered():
    assert set(OPERATIONS) == set(EXACT) | LOGIC | {"integer_pow", "uncertain"}


@pytest.mark.parametrize("name", sorted(EXACT))
def test_rule_encloses_mpmath(name):
    generator = np.random.default_rng(1)
    with np.errstate(all="ignore"):
        args = [intervals(generator) for _ in range(1 + (name in BINARY))]
    if name in BINARY:  # A quarter of the pairs nearly cancel.
        twin = ia.neg(args[0]) if name == "add" else args[0]
        args[1] = Interval(
            *(np.where(np.arange(COUNT) % 4, b, np.nextafter(a, 0)) for a, b in zip(twin, args[1], strict=True))
        )
        args[1] = Interval(*np.where(np.abs(args[1]) < 3e-308, 0.0, args[1]))
    check(OPERATIONS[name].enclosure, EXACT[name], args, generator)


@pytest.mark.parametrize("exponent", [2, 3, 8, 511])
def test_whole_powers(exponent):
    generator = np.random.default_rng(exponent)
    with np.errstate(all="ignore"):
        check(lambda a: ia.integer_power(a, exponent), lambda a: a**exponent, [intervals(generator)], generator)


def test_compiler_cannot_fold_the_padding_away():
    one, three, generator = ia.point(1.0), ia.point(3.0), np.random.default_rng(2)
    with np.errstate(all="ignore"):
        args = [intervals(generator)]
    check(lambda a: ia.sub(ia.add(a, one), one), lambda a: a, args, generator)
    check(lambda a: ia.div(a, three), lambda a: a / 3, args, generator)
    check(lambda a: ia.sub(ia.mul(a, a), ia.mul(a, a)), lambda a: 0, args, generator)


@float64
def test_logic_holds_every_case():
    cases = np.array([(0.0, 0.0), (0.0, 1.0), (1.0, 1.0)])
    a, b = (Interval(*cases[index].T) for index in np.indices((3, 3)).reshape(2, -1))
    for name in ("not", "and", "or"):
        operation, args = OPERATIONS[name], (a,) if name == "not" else (a, b)
        corners = [operation.value(*pair[: len(args)]) for pair in [(x, y) for x in a for y in b]]
        for rule in (operation.enclosure, jax.jit(operation.enclosure)):
            np.testing.assert_array_equal(rule(*args), [np.min(corners, 0), np.max(corners, 0)])
    for rule in (ia.select, jax.jit(ia.select)):
        chosen = rule(Interval(*cases.T), ia.point(1.0), Interval(-1.0, 0.5))
        np.testing.assert_array_equal(chosen, [[-1, -1, 1], [0.5, 1, 1]])
    np.testing.assert_array_equal(jax.jit(ia.steady)(Interval(*cases.T)).hi, [0, np.nan, 0])


@pytest.mark.parametrize("name", sorted(EXACT))
@float64
def test_undefined_spreads(name):
    undefined, fine = ia.point(np.array([np.nan])), ia.point(np.array([0.0]))
    for args in [(undefined, fine), (fine, undefined)] if name in BINARY else [(undefined,)]:
        assert np.isnan(OPERATIONS[name].enclosure(*args)).all()


@float64
def test_self_check_passes_here_and_notices_a_bad_function(monkeypatch):
    device = jax.devices()[0]
    assert faulty_operations(device, frozenset(OPERATIONS)) == ()
    sloppy = OPERATIONS["exp"]._replace(value=lambda x: jnp.exp(x.astype(jnp.float32)).astype(jnp.float64))
    monkeypatch.setitem(OPERATIONS, "sloppy", sloppy)
    monkeypatch.setattr("jaxsl.numerics.selfcheck._CHECKED", ("add", "sloppy"))
    assert faulty_operations(device, frozenset({"sloppy"})) == ("sloppy",)
