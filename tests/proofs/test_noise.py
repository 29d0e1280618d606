"""Noise: the sampler against closed forms, the mean-square bound against measured errors, and the stated risk."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from scipy.linalg import expm, solve_continuous_lyapunov

import jaxsl
from jaxsl import Box, Goal, Problem, System
from jaxsl.paper import mean_square
from jaxsl.paper.mean_square import NoiseConstants

KEY = jax.random.key(0)


def geometric(rate, volatility):
    return System([lambda x: rate * x], noise=lambda x: volatility * x[:, None])


@pytest.mark.heavy
def test_ornstein_uhlenbeck_moments():
    matrix, spread = np.array([[-1.0, 0.5], [-0.3, -2.0]]), np.array([[0.3, 0.0, 0.1], [0.2, 0.4, 0.0]])
    starts, system = np.array([[1.0, -1.0], [0.0, 0.5]]), System([lambda x: matrix @ x], noise=lambda x: spread)
    found = jaxsl.sample_moments(system, starts, 1.0, steps=1000, samples=20_001, key=KEY)
    steady, flow = solve_continuous_lyapunov(matrix, -spread @ spread.T), expm(matrix)
    covariance = steady - flow @ steady @ flow.T
    assert np.all(np.abs(found.mean - starts @ flow.T) < 4 * found.mean_error + 1e-3)
    np.testing.assert_allclose(found.covariance, [covariance] * 2, atol=1.5e-3)
    np.testing.assert_allclose(found.mean_error[0], np.sqrt(np.diag(covariance) / 20_001), rtol=0.03)


@pytest.mark.heavy
def test_geometric_brownian_moments_and_the_seed():
    def run(key):
        return jaxsl.sample_moments(geometric(0.2, 0.3), [1.0], 1.0, steps=400, samples=40_000, key=key, powers=(0, 2))

    found = run(KEY)
    assert abs(found.mean.item() - np.exp(0.2)) < 4 * found.mean_error.item()
    assert found.covariance.item() == pytest.approx(np.exp(0.4) * np.expm1(0.09), rel=0.04)
    times, motion = np.linspace(0, 1, 401)[1:], np.random.default_rng(0).normal(0, 0.05, (20_000, 400)).cumsum(1)
    supremum = np.maximum(np.exp(2 * (0.155 * times + 0.3 * motion)).max(1), 1).mean()
    assert found.suprema[0, 0] == 1 and abs(found.suprema[0, 1] - supremum) < 6 * found.suprema_error[0, 1]
    assert all(np.array_equal(a, b) for a, b in zip(found, run(KEY), strict=True))
    assert found.mean != run(jax.random.key(1)).mean


def exact_error(rate, volatility, steps, offset=0.0, subdivisions=2):
    """sup|X − X̃| per sample, against the exact solution from 1 + offset under the same Brownian motion."""
    options = {"steps": steps, "samples": 2000, "key": KEY, "subdivisions": subdivisions}
    paths, motion = (array[..., 0] for array in jaxsl.sample_paths(geometric(rate, volatility), [1.0], 1.0, **options))
    exact = (1 + offset) * np.exp((rate - volatility**2 / 2) * np.linspace(0, 1, paths.shape[1]) + volatility * motion)
    return np.abs(paths - exact).max(1)


def test_strong_order_is_one_half():
    counts = [32, 128, 512]
    order = -np.polyfit(np.log(counts), np.log([exact_error(-0.1, 0.6, steps).mean() for steps in counts]), 1)[0]
    assert 0.42 < order < 0.58


def test_taming_stays_finite_where_euler_blows_up():
    system = System([lambda x: -(x**3)], noise=lambda x: jnp.ones((1, 1)))
    paths, motion = jaxsl.sample_paths(system, [50.0], 2.0, steps=200, samples=100, key=KEY)
    plain = np.full(100, 50.0)
    with np.errstate(all="ignore"):
        for increment in np.diff(motion[..., 0]).T:
            plain += -0.01 * plain**3 + increment
    assert not np.isfinite(plain).any() and np.abs(paths[:, -1]).max() < 4


@pytest.mark.parametrize("offset", [0.0, 0.1])
@pytest.mark.parametrize("rate", [-1.0, 0.0, 0.5])
def test_the_mean_square_bound_is_above_the_measured_error(rate, offset):
    constants = NoiseConstants(rate, 0.05, rate**2, 0, 0.0, 0.0)
    found = jaxsl.sample_moments(
        geometric(rate, 0.05), [1.0], 1.0, steps=200, samples=2000, key=KEY, powers=constants.powers
    )
    growth, error = mean_square.delta_squared(constants, found.suprema[0], 1.0, 1 / 200)
    assert 0 < np.mean(exact_error(rate, 0.05, 200, offset) ** 2) <= growth * offset**2 + error


def test_counterexamples_to_the_papers_constants():
    still = np.zeros(5)
    # f = −10x, g = 0, δ₀ = 1: the supremum includes time 0, so it is at least 1.
    assert mean_square.delta_squared(NoiseConstants(-10, 0, 100, 0, 0, 0), still, 1.0, 1e-4)[0] >= 1
    # f = 0, g = 0.1: the gap is 0.1·W, with moments 0.01·Δt and 3·(0.01·Δt)².
    constant_noise = NoiseConstants(0, 0, 0, 0, 0, 0.1)
    assert mean_square.gap_moment(constant_noise, still, 2, 1e-3) >= 0.01 * 1e-3
    assert mean_square.gap_moment(constant_noise, still, 4, 1e-3) >= 3 * (0.01 * 1e-3) ** 2
    # f = 5, g = 0: taming alone makes an error, for which the paper has no term.
    paths, _ = jaxsl.sample_paths(
        System([lambda x: 0 * x + 5], noise=lambda x: jnp.zeros((1, 1))), [0.0], 1.0, steps=100, samples=1, key=KEY
    )
    assert (
        0.05
        < (paths[0, -1, 0] - 5) ** 2
        <= mean_square.delta_squared(NoiseConstants(0, 0, 0, 0, 5, 0), still, 1.0, 0.01)[1]
    )


def test_noisy_oscillator_is_proved_and_says_what_that_means(call):
    status, output, _ = call("synth", "noisy-oscillator", "--json", "--out", "o")
    summary = json.loads(output)
    assert (status, summary["verdict"]) == (0, "proved")
    assert summary["details"]["noise_margin"] == pytest.approx([0.5636] * 2, abs=2e-3)
    assert "probability at least 1 - 1e-06" in summary["assumptions"][0] and "adds up" in summary["assumptions"][1]
    status, output, _ = call("simulate", "o", "--json", "--runs", "200", "--plot", "runs.png")
    report = json.loads(output)
    assert (status, report["patterns"], report["failure_rate"]) == (0, 600, 0)
    assert report["confidence_interval"] == pytest.approx([0, 1 - 0.025 ** (1 / 600)])
    assert call("simulate", "o", "--json", "--runs", "200")[1] == output


def drifting(rate, size, risk=0.05):
    system = System(lambda x, u: rate * x + u, inputs=[-0.3, 0.0, 0.3], noise=lambda x, u: size * jnp.cos(x)[:, None])
    return Problem(
        system=system, period=0.25, safe=Box([-2], [2]), target=Box([-1], [1]), goal=Goal("reach", 4, risk=risk)
    )


@pytest.mark.parametrize("problem", [drifting(0.0, 0.2), drifting(0.6, 0.12), "oscillator"])
def test_failure_rate_from_the_worst_proved_states_is_below_the_risk(problem):
    if problem == "oscillator":
        problem = jaxsl.load_problem(
            "noisy-oscillator", ["goal.risk=0.05", 'noise.x1=["0.05*x1", 0.1]', 'noise.x2=[0, "0.05*x2"]']
        )
    result = jaxsl.synthesize(problem, cells=1000 if problem.dimension == 1 else 128)
    starts = oracles.points_in_cells(problem, oracles.rim(result.proved), 4000, np.random.default_rng(0))
    report = jaxsl.simulate(result.controller, problem, starts=starts, periods=problem.goal.steps).summary()
    assert report["patterns"] == 4000 and report["confidence_interval"][1] < 0.05


def test_ignoring_the_noise_would_fail_often():
    noisy = drifting(0.0, 0.2)
    calm = dataclasses.replace(noisy, system=System(noisy.system.dynamics, noisy.system.inputs), goal=Goal("reach", 4))
    result = jaxsl.synthesize(calm, cells=1000)
    starts = oracles.points_in_cells(calm, oracles.rim(result.proved), 1000, np.random.default_rng(0))
    assert not jaxsl.simulate(result.controller, noisy, starts=starts).promises_kept


def test_too_much_noise_is_unknown_at_once():
    result = jaxsl.synthesize(drifting(0.0, 3.0))
    assert result.verdict == "unknown" and not result.impossible.any() and "margin for noise" in result.advice[0]


def test_the_papers_route_is_at_best_estimated_and_repeats():
    problem = drifting(-1.0, 0.01)
    first, second = (jaxsl.synthesize(problem, method="paper", cells=100, samples=64) for _ in range(2))
    assert first.verdict == "estimated" and "nothing here is a proof" in first.assumptions[0]
    np.testing.assert_array_equal(first.controller.patterns, second.controller.patterns)
    rising, falling = first.controller.paper_plan([[-1.9], [1.9]])
    assert rising.min() >= 1 and rising[-1] == 2 and falling.tolist() == [0] * 4


def test_noise_constants():
    system = System([lambda x: -(x**3)], noise=lambda x: jnp.stack([0.3 * x, 0.4 * x], axis=1))
    problem = Problem(system=system, period=1, safe=Box([-2], [2]), target=Box([-1], [1]), goal=Goal("reach", 1))
    mode = jaxsl.constants(problem)["modes"][0]
    assert mode["growth"]["degree"] == 4
    for key, value in (("noise_lipschitz", 0.5), ("noise_size", 1.0), ("growth", 144 / 17)):
        assert mode[key]["estimate"] == pytest.approx(value) and value <= mode[key]["bound"] <= 1.002 * value


@pytest.mark.parametrize(
    "noise", [lambda x: 0.1, lambda x: x, lambda x: jnp.ones((1, 2)), lambda x: jnp.ones((2, 2, 1))]
)
def test_other_shapes_of_noise_are_errors(noise):
    with pytest.raises(jaxsl.InputError, match="one row per state"):
        Problem(system=System([lambda x: -x], noise=noise), period=1, safe=Box([0, 0], [1, 1]), goal=Goal("stay"))


def test_goals_without_a_horizon_and_a_missing_risk_are_refused():
    with pytest.raises(jaxsl.InputError, match="without steps"):
        dataclasses.replace(drifting(0, 1), goal=Goal("eventually", risk=0.1))
    with pytest.raises(jaxsl.InputError, match="goal.risk"):
        jaxsl.synthesize(drifting(0, 1, risk=None))
