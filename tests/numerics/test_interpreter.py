"""The jaxpr interpreter, against JAX's own values and Jacobians."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import jaxsl
from jaxsl.errors import UnsupportedError
from jaxsl.numerics.arithmetic import Interval, point
from jaxsl.numerics.precision import float64
from jaxsl.numerics.tracing import primitives
from jaxsl.reach import dynamics

_WEIGHTS = [np.random.default_rng(seed).normal(size=shape) / 2 for seed, shape in enumerate([(8, 2), (8, 8), (2, 8)])]


def network(activation):
    return lambda x: _WEIGHTS[2] @ activation(_WEIGHTS[1] @ activation(_WEIGHTS[0] @ x + 0.1))


def unpacked(x):
    a, b = x
    return jnp.array([a * b, a / (3 + b)])


FUNCTIONS = {
    "trigonometric": lambda x: jnp.sin(3 * x) + jnp.cos(x[::-1]) * jnp.tan(x / 2),
    "inverse": lambda x: jnp.arcsin(x / 2) * jnp.arccos(x / 3) + jnp.arctan(x) + jnp.arctan2(x[0], x[1] + 2),
    "hyperbolic": lambda x: jnp.sinh(x) * jnp.cosh(x) + jnp.tanh(x) + jnp.arcsinh(x),
    "inverse hyperbolic": lambda x: jnp.arccosh(x + 2.5) * jnp.arctanh(x[::-1] / 2),
    "exponential": lambda x: jnp.exp(x) * jnp.log(x + 2) + jnp.expm1(x) + jnp.log1p(x / 2) + jnp.exp2(x),
    "powers": lambda x: jnp.sqrt(x + 2) + (x + 2) ** 1.5 + (x + 2) ** x + x**2.0 + (x + 2) ** -3 + jax.lax.rsqrt(x + 2),
    "kinks": lambda x: jnp.abs(x) * x + jnp.maximum(x[0], x[1]) - jnp.minimum(x, 0.2) + jnp.clip(2 * x, -0.5, 0.5),
    "saturating where": lambda x: jnp.where(x > 0.3, 0.3, jnp.where(x <= -0.3, -0.3, x)),
    "bending where": lambda x: jnp.where(x < 0.5, 2 * x * x[::-1], x[::-1]),
    "structure": lambda x: jnp.concatenate([x[1:], jnp.stack([x, 2 * x]).T.reshape(-1)[np.array([3])]]),
    "updates": lambda x: (
        jnp.zeros(2).at[1].set(x[0]).at[np.array([1, 1])].add(x) + jnp.roll(x, 1) + jnp.pad(x[:1], (1, 0))
    ),
    "reductions": lambda x: jnp.cumsum(x) * x.prod() + x.max() + jnp.linalg.norm(x + 2) + x.mean() + jnp.diag(x) @ x,
    "einsum": lambda x: jnp.einsum("bi,bij,j->b", jnp.outer(x, x), np.arange(8.0).reshape(2, 2, 2), x),
    "loops": lambda x: jnp.polyval(np.array([1.0, -2, 3]), x) + jax.lax.fori_loop(0, 3, lambda _, y: jnp.sin(y), x),
    "loop index": lambda x: jax.lax.fori_loop(0, 3, lambda i, y: y + x * ~(i == 0) * i.astype(float), x),
    "scan": lambda x: jax.lax.scan(lambda c, y: (c * y + x[0], c), 1.0, x, reverse=True)[1],
    "logarithms": lambda x: jnp.log2(x + 2) * jnp.log10(x + 2),
    "unpacked": unpacked,
    "sigmoid network": network(jax.nn.sigmoid),
    "softplus network": network(jax.nn.softplus),
    "relu network": network(jax.nn.relu),
    "other activations": lambda x: (
        jax.nn.leaky_relu(x) + jax.nn.elu(x) + jax.nn.gelu(x) + jax.nn.silu(x) + jax.nn.hard_tanh(2 * x)
    ),
}
JUMPS = {
    "sign": jnp.sign,
    "floor": jnp.floor,
    "ceil": jnp.ceil,
    "round": lambda x: jnp.round(x + 0.5),
    "round away": lambda x: jax.lax.round(x - 0.5),
    "select": lambda x: jnp.select([x < 0, x > 5], [x + 1, x], 2 * x),
    "remainder": lambda x: x % 1.0,
    "where": lambda x: jnp.where(x < 0, 1.0, x),
    "nearly continuous": lambda x: jnp.where(x > 0, x + 1e-17, x),
    "on a jump": lambda x: jnp.where(jnp.sign(x) > 0.5, jnp.sign(x), 0.5),
    "nested": lambda x: jnp.where(x > 0, jnp.where(x > 0, 5.0, 0.0), 0.0),
    "boolean": lambda x: (x > 0) * 2.0,
    "equality": lambda x: jnp.where(x == 0, 1.0, x),
    "cond": lambda x: jax.lax.cond(x[0] > 0, lambda: x + 1, lambda: x),
    "cut": lambda x: jnp.arctan2(x, -1.0),
    "hidden NaN": lambda x: jnp.where(jnp.isnan(jnp.sqrt(x)), 5.0, 1.0),
}


@pytest.mark.parametrize("name", FUNCTIONS)
@float64
def test_encloses_values_and_jacobians_tightly(name):
    function, generator = FUNCTIONS[name], np.random.default_rng(0)
    traced = dynamics.of_functions([function], 2)
    centers = generator.uniform(-0.8, 0.8, (300, 2))
    radii = generator.choice([0.0, 1e-3, 0.15], (300, 1))
    boxes = list(map(Interval, (centers - radii).T, (centers + radii).T))
    points = centers + radii * generator.uniform(-1, 1, centers.shape)
    np.testing.assert_allclose(traced.value.at(points)[0], jax.vmap(function)(points), rtol=1e-11, atol=1e-13)
    for quantity, reference in ((traced.value, function), (traced.jacobian, jax.jacfwd(function))):
        lo, hi = (end[0] for end in quantity.enclose(boxes))
        values = np.asarray(jax.jit(jax.vmap(reference))(points))
        assert np.all((lo - 1e-14 <= values) & (values <= hi + 1e-14))
        assert np.max(np.broadcast_to(hi - lo, values.shape)[radii[:, 0] == 0]) < 1e-8


@pytest.mark.parametrize("name", JUMPS)
@float64
def test_a_jump_has_no_slope(name):
    slope = dynamics.of_functions([JUMPS[name]], 1).jacobian
    across, beside = (slope.enclose([Interval(np.array([lo]), np.array([0.2]))]) for lo in (-0.1, 0.1))
    assert np.isnan(across.hi).all() and np.isfinite(beside).all()
    assert jaxsl.bound(JUMPS[name], jaxsl.Box([-0.1], [0.2])).bound == np.inf


def test_derivative_rules_that_lie_are_not_believed():
    @jax.custom_jvp
    def steep(x):
        return 7 * x

    steep.defjvp(lambda x, t: (steep(*x), 0 * t[0]))
    for function in (steep, lambda x: 7 * jax.lax.stop_gradient(x)):
        assert jaxsl.bound(function, jaxsl.Box([0], [1])).bound == pytest.approx(7)


@pytest.mark.parametrize(
    "function",
    [
        jax.scipy.special.erf,
        jnp.sort,
        lambda x: x.at[0].apply(jnp.tanh),
        lambda x: x.astype(jnp.float32),
        lambda x: x[x[0].astype(int)] * x,
    ],
)
def test_unknown_primitives_are_refused(function):
    with pytest.raises(UnsupportedError, match="allow_estimates"):
        jaxsl.bound(function, jaxsl.Box([0, 0], [1, 1]))


@float64
def test_rounding_bound_covers_cancellation():
    traced = dynamics.of_functions([lambda x: jnp.exp((x + 1e9) - 1e9) * jnp.sin(1e6 * x)], 1)
    points = np.random.default_rng(0).uniform(0, 1, (200, 1))
    (code, numbers), bound = traced.value.pieces[0], traced.rounding.enclose([point(points[:, 0])]).hi.ravel()
    with mp.workprec(200):
        exact = np.array([float(mp.exp(x) * mp.sin(10**6 * mp.mpf(x))) for x in points[:, 0]])
    for run in (code, jax.jit(code)):
        error = np.abs(run([points[:, 0]], list(numbers[:, 0]))[0] - exact)
        assert error.max() > 1e-10 and np.all(error <= bound) and bound.max() < 1e-4


def test_float32_constants_get_a_warning():
    gain = jnp.array(0.1, jnp.float32)
    with pytest.warns(jaxsl.PrecisionWarning, match="enable_x64"):
        found = jaxsl.bound(lambda x: gain * x, jaxsl.Box([0], [1]))
    assert found.bound == pytest.approx(0.10000000149, abs=1e-11)


def test_a_changed_closure_is_traced_again():
    gain = [1.0]
    field, box = lambda x: gain[0] * x, jaxsl.Box([0], [1])
    first = jaxsl.bound(field, box).bound
    gain[0] = 2.0
    assert (first, jaxsl.bound(field, box).bound) == pytest.approx((1, 2))


def test_a_tie_is_rounded_as_jax_rounds_it():
    assert jaxsl.bound(jax.lax.round, jaxsl.Box([-0.5], [0.4]), "speed").bound == pytest.approx(1)
    assert jaxsl.bound(jnp.round, jaxsl.Box([-0.5], [0.4]), "speed").bound == pytest.approx(0)


def test_a_rule_that_disagrees_with_jax_is_caught(monkeypatch):
    monkeypatch.setitem(primitives._REDUCTIONS, "reduce_prod", "add")
    with pytest.raises(UnsupportedError, match="disagrees"):
        jaxsl.bound(lambda x: x * x.prod(), jaxsl.Box([0, 0], [1, 1]))


@float64
def test_a_program_takes_intervals_and_traced_values_as_numbers():
    code, numbers = dynamics.of_functions([lambda x: 3 * x], 1).value.pieces[0]
    states = [Interval(np.array(1.0), np.array(2.0))]
    for enclose in (code.enclose, jax.jit(code.enclose)):
        np.testing.assert_allclose(enclose(states, [numbers[0, 0]]), [(3, 6)])
        np.testing.assert_allclose(enclose(states, [Interval(np.array(-1.0), np.array(4.0))]), [(-2, 8)])
        assert enclose(states, [np.array(5e-324)])[0].hi > 1e-300


@float64
def test_a_long_program_is_a_short_loop_with_the_same_results():
    rates = np.linspace(1, 2, 300)
    traced = dynamics.of_functions([lambda x: jnp.array([jnp.sin(rates * x[0] + x[2] ** 2).sum(), x[0]])], 3)
    code, numbers = traced.value.pieces[0]
    states, numbers = [np.array([[0.1], [0.7]]), np.zeros((5, 1, 1)), np.array([-0.4, 0.2, 0.9])], list(numbers[:, 0])
    expected = np.sin(rates * states[0][..., None] + states[2][..., None] ** 2).sum(-1)
    assert len(jax.make_jaxpr(lambda states: code(states, numbers))(states).eqns) < len(code.steps) / 2
    np.testing.assert_allclose(jax.jit(code)(states, numbers)[0], expected)
    lo, hi = jax.jit(lambda boxes: code.enclose(boxes, numbers))(list(map(point, states)))[0]
    assert np.all((lo <= expected) & (expected <= hi) & (hi - lo < 1e-8))
