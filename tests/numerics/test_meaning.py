"""Models that JAX runs without complaint, but not as the user meant them. Each is read as meant, or refused."""

import dataclasses
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxsl
from jaxsl.numerics.precision import float64
from jaxsl.reach import dynamics

SQUARE = jaxsl.Box([-1, -1], [1, 1])


def problem_of(system, safe=SQUARE, **more):
    return jaxsl.Problem(**{"system": system, "safe": safe, "period": 0.1, "goal": jaxsl.Goal("stay")} | more)


OUT_OF_RANGE = {
    "state": lambda x, u: jnp.array([x[2], jnp.sin(x[1]) + u[0]]),
    "negative": lambda x, u: x * x[-3],
    "input": lambda x, u: x * u[2],
    "derived": lambda x, u: x * jnp.sin(x)[2],
    "get": lambda x, u: x * jnp.sin(x).at[2].get(),
    "matrix": lambda x, u: x * jnp.eye(2)[0, 2],
    "list of indices": lambda x, u: jnp.sin(x)[np.array([1, 2])],
    "take": lambda x, u: jnp.take(jnp.sin(x), np.array([1, 2])),
    "slice": lambda x, u: x * jnp.sum(x[1:3]),
    "slice under jit": jax.jit(lambda x, u: x * jnp.sum(u[:3])),
    "dynamic slice": lambda x, u: lax.dynamic_slice(jnp.sin(x), (1,), (2,)),
    "loop": lambda x, u: lax.fori_loop(1, 3, lambda i, y: y + x[i], x),
    "by the input": lambda x, u: x * jnp.array([1.0, 2.0])[u[0]],
    "times zero": lambda x, u: x + 0 * jnp.sin(x)[2],
    "after what cannot be enclosed": lambda x, u: x * jax.scipy.special.erf(x)[2],
    "set": lambda x, u: jnp.zeros(2).at[1].set(x[1]).at[2].set(u[0]),
    "add": lambda x, u: x.at[2].add(1.0),
    "set several": lambda x, u: jnp.zeros(2).at[np.array([1, 2])].set(x),
    "dynamic update": lambda x, u: lax.dynamic_update_slice(x, jnp.sin(x), (1,)),
    "under vmap": lambda x, u: jax.vmap(lambda i: jnp.sin(x)[i + 1] - jnp.sin(x)[i])(jnp.arange(2)),
    "under vmap and jit": lambda x, u: jax.vmap(jax.jit(lambda i: jnp.sin(x)[i]))(jnp.arange(1, 3)),
    "update under vmap": lambda x, u: jax.vmap(lambda i: lax.dynamic_update_slice(x, x[:1], [i]))(jnp.arange(3))[2],
    "add to whole numbers": lambda x, u: x + jnp.array([0, 0]).at[u[0]].add(1),
    "multiply": lambda x, u: x.at[2].multiply(3.0),
    "slice after an ellipsis": lambda x, u: x * jnp.sum(x[..., 1:3]),
    "set a slice": lambda x, u: x.at[1:3].set(0.0),
    "put": lambda x, u: jnp.put(x, 2, 1.0, inplace=False),
    "put by the input": lambda x, u: jnp.put(x, u[0], 1.0, inplace=False),
    "put before the start": lambda x, u: jnp.put(x, -3, 1.0, inplace=False),
    "insert": lambda x, u: jnp.insert(x[:1], u[0], x[1]),
    "insert before the start": lambda x, u: jnp.insert(x[:1], -2, x[1]),
    "delete": lambda x, u: x * jnp.delete(x, np.array([2]), assume_unique_indices=True),
    "bincount": lambda x, u: jnp.bincount(u, x, length=2),
    "negative bin": lambda x, u: jnp.bincount(np.array([-1, 1]), x, length=2),
    "unravel_index": lambda x, u: jnp.outer(x, x)[jnp.unravel_index(np.array([0, 4]), (2, 2))],
    "at of a ufunc": lambda x, u: jnp.add.at(x, 2, 1.0, inplace=False),
    "maximum.at": lambda x, u: jnp.maximum.at(x, np.array([0, 2]), 1.0, inplace=False),
    "beside a clip": lambda x, u: lax.fori_loop(0, 3, lambda i, y: x.at[i].get(mode="clip") * x.at[i].get() + y, x),
    "around a clip": lambda x, u: x * x.at[jnp.asarray(u).at[jnp.int32(5) - 5].get(mode="clip")].get(),
    "get under vmap": lambda x, u: jax.vmap(lambda i: jnp.sin(x).at[i].get())(np.array([0, 2])),
    "switch": lambda x, u: lax.switch(u[0], [jnp.positive, jnp.negative], x),
    "select_n": lambda x, u: lax.select_n(u[0], x, -x),
}


@pytest.mark.parametrize("name", OUT_OF_RANGE)
def test_an_index_past_the_end_is_refused(name):
    system = jaxsl.System(OUT_OF_RANGE[name], inputs=[[1, 0], [2, 0]])
    with pytest.raises(jaxsl.InputError, match="Indices start at 0") as refusal:
        jaxsl.synthesize(problem_of(system), cells=2, allow_estimates=True)
    assert name in ("take", "at of a ufunc", "maximum.at") or f'"{name}": ' in str(refusal.value)


@pytest.mark.parametrize(
    "field",
    [
        lambda x: jnp.array([x[-2], x[-1]]),
        lambda x: x[:2].at[-1].set(x[1]) + x[2:].size,
        lambda x: jnp.take(x, np.array([0, 5]), mode="clip"),
        lambda x: jax.vmap(lambda i: jnp.take(x, i, mode="clip"))(np.array([0, 5])),
        lambda x: jax.vmap(lambda i: x.at[i].get(mode="clip"))(np.array([0, 5])),
        lambda x: lax.fori_loop(0, 2, lambda i, y: y.at[i].set(x.at[5 * i].get(mode="clip")), x),
        lambda x: jnp.zeros((2, 2)).at[jnp.triu_indices(2)].set(np.array([1.0, 0, 1])) @ x,
        lambda x: x + 0 * jnp.outer(x, x)[jnp.tril_indices(2, -1)],
        lambda x: x + jnp.repeat(x, np.array([2, 0])) - x[0],
        lambda x: jnp.insert(x[:1], 1, x[1]),
        lambda x: jnp.insert(x[1:], -1, x[0]),
        lambda x: jnp.put(x, -2, x[0], inplace=False),
        lambda x: jnp.put(x, 5, x[1], mode="clip", inplace=False),
        lambda x: jnp.put(x, -4, x[0], mode="wrap", inplace=False),
        lambda x: jnp.bincount(np.array([0, 1]), x, length=2),
        lambda x: jnp.delete(jnp.tile(x, 2), np.array([2, -1]), assume_unique_indices=True),
        eval("lambda x: lax.fori_loop(0, 2, lambda i, y: y.at[i].set(x.at[5 * i].get(\nmode='clip')), x)"),
        lambda x: x[jnp.nonzero(jnp.array([1, 1, 0]), size=2)[0]],
        lambda x: x[jnp.unique(jnp.array([0, 1, 1]), size=2)],
        lambda x: lax.switch(jnp.clip(2, 0, 1), [jnp.negative, jnp.positive], x),
        lambda x: lax.fori_loop(0, 3, lambda i, y: y + jnp.where(i < 2, x[i] * (jnp.arange(2) == i), 0), 0 * x),
    ],
)
def test_indices_that_are_meant_still_work(field):
    assert jaxsl.bound(field, SQUARE).bound == pytest.approx(1)


LINE = jaxsl.Box([0], [1])


@pytest.mark.parametrize(
    "condition",
    [
        lambda x: x[0] >= 0.5,
        lambda x: x >= 0.5,
        lambda x: (x[0] >= 0.5) & (x[0] < 2),
        lambda x: (x[0] >= 0.5) * (x[0] < 2),
        lambda x: (x[0] < -1) | ~(x[0] < 0.5),
        lambda x: jnp.array([x[0] >= 0.5, x[0] > -1]),
        lambda x: [x[0] > -1, x[0] - 0.5],
    ],
)
def test_a_comparison_is_a_condition(condition):
    falling = jaxsl.System([lambda x: -x])
    problem = problem_of(falling, LINE, goal=jaxsl.Goal("eventually"), target=LINE, where=[condition], cells=15)
    assert jaxsl.synthesize(problem).proved.tolist() == [False] * 8 + [True] * 7


def test_simulation_goes_on_until_a_comparison_holds():
    rising = jaxsl.System([lambda x: 0.9 - x])
    problem = problem_of(rising, LINE, goal=jaxsl.Goal("eventually"), target=LINE, where=[lambda x: x[0] >= 0.5])
    controller = jaxsl.synthesize(dataclasses.replace(problem), cells=64).controller
    assert jaxsl.simulate(controller, problem, starts=[0.1]).states.max() >= 0.5


@pytest.mark.parametrize(
    "condition",
    [
        lambda x: jnp.where(x[0] > 0.5, 1, 0),
        lambda x: (x[0] > 0.5) * 1.0,
        lambda x: (x[0] > 5) * 1.0,
        lambda x: jnp.array([x[0] >= 0.5, 0.9 - x[0]]),
        lambda x: [(x[0] >= 0.5) * 1.0, x[0] < 0.9],
        lambda x: jnp.maximum(x[0] >= 0.5, 0.1 - x[0]),
        lambda x: (x[0] >= 0.5) * (x[0] ** 2 - x[0] + 0.5),
        lambda x: (x[0] >= 0.5) * (x[0] - 0.3),
        lambda x: jnp.array([x[0] >= 0.5, x[0] - 0.1]) / (1 + x[0] ** 2),
        lambda x: jnp.tanh(jnp.array([x[0] >= 0.5, x[0] - 0.1]) * (1 + x[0])),
        lambda x: jnp.where(x[0] < 0.9, x[0] >= 0.5, -1),
    ],
)
def test_a_condition_of_zeros_and_ones_is_refused(condition):
    falling = jaxsl.System([lambda x: -x])
    with pytest.raises(jaxsl.InputError, match="holds, everywhere"):
        jaxsl.synthesize(problem_of(falling, LINE, goal=jaxsl.Goal("eventually"), target=LINE, where=[condition]))


@pytest.mark.parametrize(
    "condition",
    [
        lambda x: (x[0] >= 0.5) - 0.5,
        lambda x: (x[0] < 0.5) * (x[0] - 0.9),
        lambda x: (x[0] < 0.5) * (x[0] - 0.9) / (1 + x[0]),
        lambda x: (x[0] >= 0.25) * (x[0] - 0.5) + (x[0] < 0.25) * -0.25,
        lambda x: jnp.minimum(jnp.sign(x[0] - 0.5), x[0]),
    ],
)
def test_a_margin_may_be_built_from_comparisons(condition):
    margin = float64(dynamics.of_condition)(problem_of(jaxsl.System([lambda x: -x]), LINE), condition)
    assert (margin.at(np.array([[0.1], [0.4], [0.6]]))[0] >= 0).tolist() == [False, False, True]


def patch(x, value):
    """`value` on a stretch too short for a sample to find."""
    return jnp.where((x > 21) & (x < 21 + 1e-9), value, x)


HIDDEN = {
    "isnan": lambda x: jnp.where(jnp.isnan(patch(x, jnp.nan)), 10, 20 - x),
    "nan_to_num": lambda x: 20 - x + 0 * jnp.nan_to_num(patch(x, jnp.nan) - patch(x, jnp.nan), nan=1),
    "zero times NaN": lambda x: 20 - x + 0 * patch(x, jnp.nan),
    "NaN less NaN": lambda x: 20 - x + (patch(x, jnp.nan) - patch(x, jnp.nan)),
    "zero times infinity": lambda x: 20 - x + 0 * patch(x, jnp.inf),
    "infinity less infinity": lambda x: 20 - x + jnp.tanh(patch(x, jnp.inf) - patch(x, jnp.inf)),
    "zero times log 0": lambda x: 20 - x + 0 * jnp.log(patch(x, 0.0)),
    "zero times a pole": lambda x: 20 - x + 0 * patch(x, 0.0) ** -0.5,
}


@pytest.mark.parametrize("name", HIDDEN)
def test_no_simplification_hides_what_is_undefined(name):
    assert jaxsl.bound(HIDDEN[name], jaxsl.Box([15], [25]), "speed", max_boxes=100).bound == np.inf
    assert jaxsl.bound(HIDDEN[name], jaxsl.Box([15], [25]), "osl", max_boxes=100).bound == np.inf
    assert jaxsl.bound(HIDDEN[name], jaxsl.Box([15], [20]), "osl").bound == pytest.approx(-1)


def test_cells_behind_a_nan_are_not_proved():
    def field(x):
        return jnp.where(jnp.isnan(jnp.where((x > 21) & (x < 24), jnp.nan, x)), 10, 20 - x)

    proved = jaxsl.synthesize(problem_of(jaxsl.System([field]), jaxsl.Box([17], [25])), cells=16).proved
    assert proved[:6].all() and not proved[8:].any()


def test_a_table_that_ends_in_a_jump_has_the_value_there_that_jax_gives_it():
    def field(x):
        return jnp.interp(x, np.array([0.0, 1.0, 1.0]), np.array([0.0, 2.0, 5.0]))

    value = float64(dynamics.of_functions)([field], 1, LINE).value
    assert value.at(np.array([[0.5], [1.0], [1.5]])).ravel().tolist() == [1, float(field(1.0)), 5]


def test_an_infinite_limit_is_no_limit():
    assert jaxsl.bound(lambda x: -2 * jnp.clip(x, -jnp.inf, jnp.inf), LINE).bound == pytest.approx(-2)


COUNTER, GENERATOR = itertools.count(1), np.random.default_rng(0)


def forgiving(x):
    try:
        return x if x[0] > -5 else -x
    except TypeError:
        return -x


IMPURE = {
    "counter": lambda x: -next(COUNTER) * x,
    "random": lambda x: GENERATOR.normal() - x,
    "type": lambda x: -x if isinstance(x, jax.core.Tracer) else x,
    "caught error": forgiving,
    "overflow in the safe set": lambda x: jnp.where(jnp.isnan(0 * jnp.exp(1e3 * (x - 1e3))), 1.0, -x),
}


@pytest.mark.parametrize("name", IMPURE)
def test_a_model_that_differs_from_its_function_is_refused(name):
    with pytest.raises(jaxsl.InputError, match="disagrees"):
        jaxsl.synthesize(problem_of(jaxsl.System([IMPURE[name]]), jaxsl.Box([1000], [1002])), cells=2)


def assigning(make):
    def field(x):
        rates = make(2)
        rates[0] = x[1]
        return rates

    return field


def branching(x):
    return x if x[0] > 0 else -x


def misspelt(x):
    return x * gian  # noqa: F821


FAULTS = {
    "`if`.*jnp.where": branching,
    "min or max": lambda x: x * max(x[0], 0),
    "math.sin": lambda x: x * math.sin(x[0]),
    "np.sin": lambda x: np.sin(x),
    "np.array": lambda x: np.array([x[1], x[0]]),
    "assigns to an item": assigning(np.zeros),
    r"dx.at\[i\]": assigning(jnp.zeros),
    "mask": lambda x: x[x > 0],
    "number of arguments": lambda x, u: x,
    r"line \d+ of test_meaning.py, `return x \* gian.*NameError": misspelt,
    "Add a `return`": lambda x: None,
    r"x\[0\] for x\(1\)": lambda x: x(1),
    r"x\*\*2": lambda x: x ^ 2,
    "one shape": lambda x: [x[0], x],
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_tracing_error_names_its_own_cause(cause):
    with pytest.raises(jaxsl.InputError, match=cause) as refusal:
        problem_of(jaxsl.System([FAULTS[cause]]))
    assert ("jnp.where" in str(refusal.value)) == (cause in ("`if`.*jnp.where", "min or max", "mask"))
