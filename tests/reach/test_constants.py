"""Estimates and bounds, against dense grids, mpmath and finite differences."""

import json

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy.linalg import expm

import jaxsl
from jaxsl import Ball, Box
from jaxsl.numerics import matrices
from jaxsl.numerics.arithmetic import Interval
from jaxsl.numerics.norm import Norm
from jaxsl.numerics.precision import float64


def reactor(x):
    rate = 0.072 * (1 - x[0]) * jnp.exp(x[1] / (1 + x[1] / 20))
    return jnp.array([-x[0] + rate, -1.3 * x[1] + 8 * rate])


SYSTEMS = {
    "Van der Pol": (lambda x: jnp.array([x[1], (1 - x[0] ** 2) * x[1] - x[0]]), Box([-3, -3], [3, 3])),
    "Brusselator": (
        lambda x: jnp.array([1 + x[0] ** 2 * x[1] - 2.5 * x[0], 1.5 * x[0] - x[0] ** 2 * x[1]]),
        Box([0, 0], [3, 3]),
    ),
    "Lorenz": (
        lambda x: jnp.array([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]),
        Box([-20, -30, 0], [20, 30, 50]),
    ),
    "reactor": (reactor, Box([0, 0], [1, 5])),
    "tanks": (lambda x: jnp.array([1 - jnp.sqrt(x[0]), jnp.sqrt(x[0]) - jnp.sqrt(x[1])]), Box([0.1, 0.1], [2, 2])),
    "pendulum": (lambda x: jnp.array([x[1], jnp.sin(x[0]) - 0.1 * x[1]]), Box([-1, -1], [1.3, 1])),
    "Lotka-Volterra": (lambda x: jnp.array([x[0] * (1.5 - x[1]), x[1] * (x[0] - 3)]), Box([0.5, 0.5], [5, 4])),
    "Duffing": (lambda x: jnp.array([x[1], x[0] - x[0] ** 3 - 0.2 * x[1]]), Ball([0.1, 0], 1.8)),
    "unicycle": (
        lambda x: jnp.array([jnp.cos(x[2]), jnp.sin(x[2]), jnp.tanh(x[0] - x[1])]),
        Box([-1, -1, -3], [1, 1, 3]),
    ),
}


@pytest.mark.parametrize("name", SYSTEMS)
@float64
def test_estimate_grid_and_bound_are_in_order_and_close(name):
    field, region = SYSTEMS[name]
    axes = np.linspace(region.bounds.low, region.bounds.high, 401 if region.dimension == 2 else 61).T
    points = region.nearest(np.stack(np.meshgrid(*axes), -1).reshape(-1, region.dimension))
    jacobians = np.asarray(jax.jit(jax.vmap(jax.jacfwd(field)))(points))
    dense = {
        "osl": np.linalg.eigvalsh(jacobians + jacobians.transpose(0, 2, 1)).max() / 2,
        "lipschitz": np.linalg.norm(jacobians, 2, axis=(1, 2)).max(),
    }
    for constant, maximum in dense.items():
        estimate, found = jaxsl.estimate(field, region, constant), jaxsl.bound(field, region, constant)
        assert maximum <= found.bound <= maximum + 0.01 * abs(maximum)
        assert estimate.value <= found.bound and estimate.value == pytest.approx(maximum, rel=2e-3)


@float64
def test_a_spike_that_the_estimate_misses_is_inside_the_bound():
    field, box = lambda x: -x + 5e-4 * jnp.tanh((x - 0.31415) / 1e-5), Box([-1], [1])
    assert jaxsl.estimate(field, box).value < 0
    assert 49 <= jaxsl.bound(field, box).bound <= 49.5


def test_out_of_work_gives_the_looser_bound_and_the_gap():
    field, box = SYSTEMS["unicycle"]
    tight, loose = jaxsl.bound(field, box), jaxsl.bound(field, box, max_boxes=4)
    assert not loose.converged and loose.bound > tight.bound and loose.gap > tight.gap >= 0


def test_an_infinite_slope_leaves_lambda_bounded():
    field, box = lambda x: -jnp.sqrt(x), Box([0], [4])
    assert jaxsl.bound(field, box).bound == pytest.approx(-0.25, rel=2e-3)
    assert jaxsl.bound(field, box, "lipschitz").bound == np.inf


@pytest.mark.parametrize("constant", ["osl", "lipschitz", "speed", "euler"])
@float64
def test_gradients_agree_with_finite_differences_under_jit_and_vmap(constant):
    def estimate(mu):
        field = lambda x: jnp.array([x[1], mu * (1 - x[0] ** 2) * x[1] - mu**2 * jnp.sin(x[0])])  # noqa: E731
        return jaxsl.estimate(field, Box([-2, -2], [2, 1.5]), constant).value

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(estimate)))(jnp.array([1.3 - 1e-4, 1.3, 1.3 + 1e-4]))
    assert float(slopes[1]) == pytest.approx(float(values[2] - values[0]) / 2e-4, rel=1e-4)


def test_gradient_is_finite_at_repeated_eigenvalues_and_at_zero():
    def osl(rate, constant):
        return jaxsl.estimate(lambda x: rate * x, Box([0, 0, 0], [1, 1, 1]), constant).value

    assert jax.grad(osl)(2.0, "osl") == pytest.approx(1, rel=1e-5)
    assert jax.grad(osl)(0.0, "lipschitz") == 0


def test_two_tank_constants(call):
    status, output, _ = call("constants", "two-tank", "--json", "--tolerance", "1e-9")
    expected = {
        "osl": [0.2071068, -0.5, 0.2071068, -0.5],
        "lipschitz": [1.4142136, 1.6180340, 1.4142136, 1.6180340],
        "euler": [8.2462113, 14.5623059, 7.6157731, 16.6586795],
    }
    assert status == 0
    for key, values in expected.items():
        for kind in ("estimate", "bound"):
            assert [mode[key][kind] for mode in json.loads(output)["modes"]] == pytest.approx(values, abs=1e-7)


def test_learned_norm_makes_boost_contract():
    problem = jaxsl.load_problem("boost")
    worst = {
        n: max(m["osl"]["bound"] for m in jaxsl.constants(problem, norm=n)["modes"]) for n in ("euclidean", "learned")
    }
    assert worst["euclidean"] == pytest.approx(0.14247, abs=1e-5) and worst["learned"] <= -0.0140


@pytest.mark.parametrize("size", [1, 2, 3, 5])
@float64
def test_matrix_bounds_hold_for_members(size):
    generator = np.random.default_rng(size)
    middle = generator.normal(size=(200, size, size)) * 10 ** generator.uniform(-8, 8, (200, 1, 1))
    radius = np.abs(middle) * generator.choice([0, 1e-3, 0.5], (200, 1, 1))
    members = middle + radius * generator.choice([-1, 1], (20, *middle.shape))
    interval = Interval(middle - radius, middle + radius)
    assert np.all(np.linalg.eigvalsh(members + members.swapaxes(-1, -2))[..., -1] / 2 <= matrices.log_norm(interval))
    assert np.all(np.linalg.norm(members, 2, axis=(-1, -2)) <= matrices.spectral_norm(interval))
    metzler = np.abs(generator.normal(size=(50, size, size))) - 6 * np.eye(size) * generator.random((50, 1, size))
    exact, bound = expm(metzler), matrices.exponential(metzler)
    assert np.all(exact <= bound) and np.all(bound <= exact * (1 + 1e-7) + 1e-12)
    norm = Norm(np.triu(generator.normal(size=(size, size)), 1) + np.diag(10 ** generator.uniform(-3, 3, size)))
    inverse = np.linalg.inv(norm.weights)
    np.testing.assert_allclose(norm.extents, np.linalg.norm(inverse, axis=1), rtol=1e-6)
    assert np.all(np.linalg.norm(inverse, axis=1) <= norm.extents) and np.linalg.norm(inverse, 2) <= norm.stretch


@pytest.mark.parametrize("order", [1, 2, 3])
def test_phi_is_within_its_pad(order):
    xs = np.outer([-1, 1], [1e-12, 1e-6, 0.01, 0.4999, 0.5, 0.7, 3, 50, 600]).ravel()
    with mp.workprec(400):
        exact = [
            (mp.exp(x) - sum(mp.mpf(x) ** j / mp.factorial(j) for j in range(order))) / mp.mpf(x) ** order for x in xs
        ]
    np.testing.assert_allclose(matrices.phi(order, xs), np.array(exact, float), rtol=2.0**-43)
