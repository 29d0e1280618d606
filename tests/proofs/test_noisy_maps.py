"""Noisy maps: the bounds on the probability against mpmath, SciPy and Monte Carlo runs."""

import csv
import dataclasses
import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from handmade import edited
from noisy_runs import successes, within_bounds
from scipy.stats import multivariate_normal

import jaxsl
from jaxsl import Box, Goal, Problem, System
from jaxsl.design.grids.for_noisy_maps import _steady_columns
from jaxsl.model import probabilities
from jaxsl.numerics.arithmetic import Interval
from jaxsl.reach.noise import normal

PUSHES = [-0.3, 0.0, 0.3]


def line(goal, start=None, noise=lambda x, u: jnp.array([[0.3]])):
    system = System(lambda x, u: 1.2 * x + u, inputs=PUSHES, noise=noise)
    return Problem(system=system, time="discrete", safe=Box([-1], [1]), start=start, goal=goal)


def test_normal_tails_and_bins_enclose_mpmath():
    points = np.array([-9, -1e-3, 0, 1e-9, 0.7, 5.3, 12, 35])
    with mpmath.workdps(60):
        for x, lo, hi, *mass in zip(points, *normal.tail(points), *normal.between(points, points + 0.25), strict=True):
            exact = mpmath.ncdf(-mpmath.mpf(x))
            assert lo <= exact <= hi <= lo * (1 + 1e-10)
            assert mass[0] <= exact - mpmath.ncdf(-mpmath.mpf(x + 0.25)) <= mass[1]


def test_probabilities_are_rounded_the_safe_way():
    risks = np.array([0, 1e-30, 1e-16, 1e-6, 0.1, 0.3, 0.5, 0.7, 1])
    with mpmath.workdps(60):
        for risk, lower, upper in zip(
            risks, probabilities.complement_down(risks), probabilities.complement_up(risks), strict=True
        ):
            assert lower <= 1 - mpmath.mpf(risk) <= upper <= lower + 2.0**-52
            assert not 0 < risk < 1 or 0 < probabilities.spendable(risk) <= min(
                risk, 1 - mpmath.mpf(probabilities.promised(risk))
            )


def test_in_one_dimension_the_bounds_enclose_mpmath_and_decide_the_verdict():
    def last(x):
        return max(mpmath.ncdf(1, 1.2 * x + u, 0.3) - mpmath.ncdf(-1, 1.2 * x + u, 0.3) for u in PUSHES)

    def exact(x):
        pieces = [-1, -0.125, 0.125, 1]  # The best input changes at the inner two.
        return max(mpmath.quad(lambda y, u=u: last(y) * mpmath.npdf(y, 1.2 * x + u, 0.3), pieces) for u in PUSHES)

    results = [jaxsl.synthesize(line(Goal("stay", 2, risk=0.1), Box([x], [x])), cells=1024) for x in (0.5, 0.9)]
    assert [result.verdict for result in results] == ["proved", "refuted"] and exact(0.9) < 0.9 < exact(0.5)
    controller = results[0].controller
    assert controller.value([[0.5], [0.9]]).tolist() == [2, np.inf] and controller.step([0.9])[0] == 0
    for x in (-1.0, -0.4, 0.0, 0.9):
        lower, upper = controller.probability([x]), controller.probability([x], upper=True)
        assert lower <= exact(x) <= upper < lower + 0.01
    assert results[1].details["start_probability"][1] == controller.probability([0.9], upper=True) < 0.9
    np.testing.assert_array_equal(
        controller.served, controller.probability(controller.grid.centers(range(1024))) >= 0.9
    )


@pytest.mark.heavy
def test_a_long_stay_has_one_table_and_noise_may_differ_by_mode():
    problem = line(Goal("stay", 100, risk=0.05), noise=lambda x, u: jnp.array([[0.1 + 0.2 * jnp.abs(u)]]))
    controller = jaxsl.synthesize(problem, cells=1024).controller
    starts = np.linspace(-1, 1, 21)[:, None]

    def move(x, u, generator):
        return [1.2 * x + u + (0.1 + 0.2 * np.abs(u)) * generator.standard_normal(x.shape)]

    won = successes(controller, starts, 1000, move, lambda x: np.abs(x[:, 0]) <= 1)
    assert within_bounds(controller, starts, 1000, won).all() and not controller.needs_step
    assert np.max(controller.probability(starts, upper=True) - controller.probability(starts)) < 0.03


def test_noise_that_depends_on_the_state_is_bounded():
    controller = jaxsl.synthesize(
        line(Goal("stay", 5, risk=0.05), noise=lambda x, u: (0.1 * x + 0.05)[:, None]), cells=1024
    ).controller
    # A step from x goes no farther than 1.2·x − 0.3 + 2.58·(0.1·x + 0.05), where 2.58 is the cut for a risk of 1%.
    assert controller.probability([0.36]) >= 0.95 and controller.probability([-0.9]) >= 0.95
    starts = np.linspace(-1, 1, 41)[:, None]

    def move(x, u, generator):
        return [1.2 * x + u + (0.1 * x + 0.05) * generator.standard_normal(x.shape)]

    won = successes(controller, starts, 2000, move, lambda x: np.abs(x[:, 0]) <= 1)
    assert within_bounds(controller, starts, 2000, won).all() and won.min() < 1600


def test_noise_whose_enclosure_overflows_is_not_filtered():
    enclosure = Interval(np.array([[[0.0, np.nan, 1e200, 0.1]]]), np.array([[[np.inf, np.nan, 1e200, 0.1]]]))
    with np.errstate(all="ignore"):
        assert _steady_columns(enclosure).tolist() == [[False, False, False, True]]


def test_the_bounds_at_the_start_are_about_states_in_play():
    problem = dataclasses.replace(
        line(Goal("stay", 2, risk=0.1), Box([-np.inf], [0])), safe=Box([-1], [1], where=[lambda x: x[0] + 0.6])
    )
    result = jaxsl.synthesize(problem, cells=1024)
    assert result.details["start_probability"][1] >= result.controller.probability([-0.59]) > 0.1


def test_correlated_noise_encloses_scipy():
    spread = np.array([[0.3, 0.0], [-0.25, 0.1]])
    system = System([lambda x: 0.9 * x], noise=lambda x: spread)
    problem = Problem(system=system, time="discrete", safe=Box([-1, -1], [1, 1]), goal=Goal("stay", 1, risk=0.1))
    controller = jaxsl.synthesize(problem, cells=160).controller
    for x in np.array([[0.9, 0.9], [0.9, -0.9], [0, 0], [-0.5, 0.8]]):
        exact = multivariate_normal(0.9 * x, spread @ spread.T).cdf([1, 1], lower_limit=[-1, -1])
        lower, upper = controller.probability(x), controller.probability(x, upper=True)
        assert lower <= exact <= upper < lower + 0.13


RING = """
name = "ring"
time = "discrete"
states = ["a", "r"]
periodic = ["a"]
inputs = { u = [-0.3, 0, 0.3] }
dynamics = { a = "a + 0.8 + 0.2*r", r = "0.9*r + u" }
noise = { a = [0.25, 0], r = [0, 0.12] }
disturbance = { r = 0.02 }
measurement = { r = 0.01 }
safe = { a = [0, 6], r = [-1, 1], where = ["r <= 0.9"] }
avoid = [{ a = [2.5, 3.5], r = [-0.2, 0.2] }]
target = { a = [5, 7], r = [-0.5, 0.5] }
goal = { kind = "eventually", steps = 6, risk = 0.1 }
"""


@pytest.fixture(scope="module")
def ring(tmp_path_factory):
    path = tmp_path_factory.mktemp("ring") / "ring.toml"
    path.write_text(RING)
    return jaxsl.synthesize(jaxsl.load_problem(path), cells=(191, 127)).controller


def test_runs_with_a_seam_obstacles_a_disturbance_and_a_sensor_lie_within_the_bounds(ring):
    controller, starts = ring, np.random.default_rng(0).uniform([0, -1], [6, 1], (100, 2))

    def move(x, u, generator):
        a, r = x.T + np.array([[0.25], [0.12]]) * generator.standard_normal(x.T.shape)
        r += u[:, 0] - 0.1 * x[:, 1] + 0.02 * np.sign(x[:, 1])
        return [np.stack([(a + 0.8 + 0.2 * x[:, 1]) % 6, r], axis=1)]

    def is_safe(x):
        return (x[:, 1] >= -1) & (x[:, 1] <= 0.9) & ~np.all(np.abs(x - [3, 0]) <= [0.5, 0.2], axis=1)

    def arrived(x):
        return (np.abs(x[:, 0] - 3) >= 2) & (np.abs(x[:, 1]) <= 0.5)

    won = successes(controller, starts, 500, move, is_safe, arrived, lambda x: x - [0, 0.01] * np.sign(x))
    assert within_bounds(controller, starts, 500, won).all()
    assert controller.probability(starts).mean() > won.mean() / 500 - 0.1 and 0.3 < controller.served.mean() < 0.9


def test_simulate_compares_the_bounds_with_the_runs(ring):
    controller = ring
    simulation = jaxsl.simulate(controller, starts=[[1.5, 0.0]] * 2000)
    report = simulation.summary()
    lower, upper = report["probability_bounds"]
    assert simulation.promises_kept and lower < report["success_rate"] < upper and lower < 0.9
    boastful = edited(controller, risks=np.zeros_like(controller.risks))
    assert not jaxsl.simulate(boastful, starts=[[1.5, 0.0]] * 2000).promises_kept


def test_the_probability_comes_through_jit_the_file_and_the_csv(ring, tmp_path):
    controller = ring
    states = np.random.default_rng(0).uniform([-1, -1.2], [7, 1.2], (50, 4, 2)).astype(np.float32)
    exact = controller.probability(states)
    assert np.all(exact[np.abs(states[..., 1]) > 1] == 0) and controller.probability([np.nan, 0]) == 0
    traced = np.asarray(jax.jit(controller.probability)(states), np.float64)
    assert np.all((exact - 1e-7 <= traced) & (traced <= exact))
    controller.save(tmp_path / "c.npz")
    loaded = jaxsl.load_controller(tmp_path / "c.npz")
    np.testing.assert_array_equal(loaded.probability(states), exact)
    np.testing.assert_array_equal(loaded.served, controller.served)
    controller.export(tmp_path / "c.csv")
    with open(tmp_path / "c.csv", newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["memory"] == "0"]
    corners = [[float(row["a_low"]), float(row["r_low"])] for row in rows]
    np.testing.assert_array_equal([float(row["probability"]) for row in rows], controller.probability(corners))
    edited(controller, risks=-controller.risks).save(tmp_path / "c.npz")
    with pytest.raises(jaxsl.InputError, match="no probabilities"):
        jaxsl.load_controller(tmp_path / "c.npz")


def test_a_long_stay_stops_once_its_risks_have_settled_and_still_counts_every_period():
    """The next state is normal whatever the last, so each period fails with the same probability."""
    steps, sigma = 100_000, 0.16
    system = jaxsl.System([lambda x: 0 * x], noise=lambda x: jnp.array([[sigma]]))
    goal = jaxsl.Goal("stay", steps, risk=0.5)
    result = jaxsl.synthesize(
        jaxsl.Problem(system=system, time="discrete", safe=jaxsl.Box([-1], [1]), goal=goal), cells=256
    )
    success = (1 - math.erfc(1 / sigma / math.sqrt(2))) ** steps
    assert 0.999 < result.controller.probability([0.0]) <= success <= result.controller.probability([0.0], upper=True)
    assert result.details["sweeps"] < 100
