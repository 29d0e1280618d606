"""Margins for noise against exact Gaussian paths, and feedback that keeps them."""

import dataclasses
import functools
import shutil
import subprocess

import jax.numpy as jnp
import numpy as np
import pytest
from noisy_runs import successes, within_bounds
from scipy.linalg import expm

import jaxsl
from jaxsl import Box, Goal, Problem, System
from jaxsl.model import probabilities
from jaxsl.model.files.examples import examples
from jaxsl.numerics.norm import Norm
from jaxsl.numerics.precision import float64
from jaxsl.reach import dynamics
from jaxsl.reach.noise import deviation, margin


def farthest(step, spread, steps):
    """Per path of x⁺ = step·x + spread·w from 0, and per state: the largest |x|."""
    generator, (states, most) = np.random.default_rng(0), np.zeros((2, 4000, len(step)))
    for _ in range(steps):
        states = states @ step.T + generator.standard_normal((4000, spread.shape[1])) @ spread.T
        most = np.maximum(most, np.abs(states))
    return most


@pytest.mark.parametrize("rate", [-20, -1, -1e-9, 0, 0.3])
def test_the_margin_holds_is_not_far_off_and_never_loses_by_contraction(rate):
    with np.errstate(all="ignore"):
        radius, without = (margin.of_flow(osl, 0.5, 5.0, margin.rarity(0.05)) for osl in (rate, max(rate, 0)))
    step = np.exp([[rate * 0.01]])
    most = farthest(step, 0.5 * np.sqrt(np.expm1([[0.02 * rate]]) / (2 * rate) if rate else [[0.01]]), 500)
    assert np.quantile(most, 0.95) < radius < 1.7 * np.quantile(most, 0.95) and radius <= without


@pytest.mark.parametrize("gain", [0.0, 0.7, 1.0, 1.1])
def test_the_margin_of_a_map(gain):
    needed = np.quantile(farthest(np.array([[gain]]), np.array([[0.5]]), 20), 0.95)
    assert needed < margin.of_map(gain, 0.5, 20, 0.05) < 1.5 * needed


@pytest.mark.parametrize("matrix", [[[0, 1], [0, 0]], [[-3, 5], [-5, -3]], [[-1, 0], [0, 0.5]]])
@float64
def test_a_periods_deviation_holds_per_state(matrix):
    matrix, spread = np.array(matrix, float), np.array([[0.0], [0.2]])
    system = System([lambda x: matrix @ x], noise=lambda x: spread)
    problem = Problem(system=system, period=1, safe=Box([-9, -9], [9, 9]), goal=Goal("stay", 2, risk=0.1))
    constants = deviation.constants_of(problem, dynamics.of_plant(problem), dynamics.noise_of(problem))
    most, own = farthest(expm(matrix / 200), spread / 200**0.5, 200), deviation.by_state(problem, constants)
    for reach in (own, deviation.in_norm(problem, constants, Norm(np.diag([2.0, 1.0])))):
        assert np.mean(np.any(most > reach, axis=1)) < 0.05
    assert (own[0, 0] < 1e-9) == (matrix[0, 1] == 0)


def thermostat(*overrides):
    return jaxsl.synthesize(jaxsl.load_problem("thermostat", overrides), time_limit=600)


@functools.cache
def day():
    return thermostat()


def test_the_thermostat_is_proved_with_one_table_whose_step_counts_the_periods():
    controller, memory, temperature = day().controller, None, np.array([19.5])
    assert day().verdict == "proved" and not controller.needs_step and controller.plan([18.4]).tolist() == [1]
    assert controller.probability([[21.0], [18.01], [30.0]]).tolist() == [1 - 1e-6, 0, 0]
    for period in range(1441):
        mode, memory, done = controller.step(temperature, memory)
        assert done == (period == 1440) == (mode < 0)
        temperature += -(temperature - 15 - 12 * mode) * -np.expm1(-0.05)


@pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
def test_the_c_counts_them_too(tmp_path):
    day().controller.export(tmp_path / "table.c")
    (tmp_path / "main.c").write_text(
        '#include "table.c"\nint main(void) { jaxsl_memory m = {0}; double x = 21; int done = 0, periods = 0;\n'
        "while (jaxsl_step(&x, &m, &done) >= 0) periods++;\nreturn !(done && periods == 1440); }"
    )
    subprocess.run("cc -std=c99 -Wall -Werror main.c -o main && ./main", shell=True, cwd=tmp_path, check=True)


def test_contraction_keeps_the_thermostats_margin_small():
    problem = jaxsl.load_problem("thermostat", ['goal.kind="recur"', "goal.risk=1e-3", "target.T=[19.5, 22.5]"])
    drift, diffusion = float64(lambda: (dynamics.of_plant(problem), dynamics.noise_of(problem)))()
    assert 0.8 < float64(margin.margin_of)(problem, drift, diffusion, Norm(np.eye(1))).radius < 0.91


def test_a_weak_heater_lasts_for_a_while_and_is_refuted_for_longer():
    weak = ('dynamics.T="-(T - 15)/20 + 0.1*heat"', "noise.T=[0.01]", "goal.risk=0.01")
    result = thermostat(*weak, "goal.steps=5")
    assert result.verdict == "proved" and result.controller.needs_step
    # Without noise, 19.5 falls to 18 in 18.3 periods.
    assert thermostat(*weak, "goal.steps=18", "noise.T=[0.04]").verdict == "unknown"
    assert thermostat(*weak, "goal.steps=60").summary()["refutation"] == "risk"


def test_too_much_noise_or_a_jump_is_unknown_at_once():
    assert "noise move T by" in " ".join(thermostat("noise.T=[2]").advice)
    result = thermostat('dynamics.T="where(T > 21, -0.5, 0.5) + 0.1*heat"')
    assert result.verdict == "unknown" and "jump" in " ".join(result.advice) and not result.controller.served.any()


@pytest.mark.parametrize("safety", ["continuous", "sampled"])
def test_a_nonlinear_diffusion_passes_a_wall_only_under_sampled_safety(safety):
    system = System(lambda x, u: u + 0.1 * jnp.sin(x), inputs=[0.0, 1.0], noise=lambda x, u: 0.03 * jnp.cos(x)[:, None])
    goal = Goal("eventually", 6, risk=0.05, safety=safety)
    problem = Problem(
        system=system, period=1, safe=Box([-3], [3]), avoid=[Box([0], [0.05])], target=Box([1.2], [3]), goal=goal
    )
    controller = jaxsl.synthesize(problem, cells=300).controller
    starts = controller.grid.centers(np.flatnonzero(controller.served))
    assert (starts.min() < 0) == (safety == "sampled") and starts.min() < 0.3

    def move(x, u, generator):
        path = [x]
        for _ in range(50):
            x = x + (u + 0.1 * np.sin(x)) / 50 + 0.03 * np.cos(x) * generator.standard_normal(x.shape) / 50**0.5
            path.append(x)
        return path if safety == "continuous" else path[-1:]

    def is_safe(x):
        return (np.abs(x[:, 0]) <= 3) & ((x[:, 0] < 0) | (x[:, 0] > 0.05))

    won = successes(controller, starts, 100, move, is_safe, lambda x: x[:, 0] >= 1.2)
    assert within_bounds(controller, starts, 100, won).all()


def test_patterns_on_a_noisy_map_keep_their_margin():
    system = System(lambda x, u: 0.8 * x + u, inputs=[-0.2, 0.0, 0.2], noise=lambda x, u: jnp.array([[0.05]]))
    goal = Goal("recur", 4, risk=0.02)
    problem = Problem(
        system=system,
        time="discrete",
        safe=Box([-2], [2]),
        avoid=[Box([1], [1.1])],
        goal=goal,
        target=Box([-0.5], [0.5]),
    )
    result = jaxsl.synthesize(problem, cells=400)
    controller, generator = result.controller, np.random.default_rng(0)
    starts = controller.grid.centers(np.flatnonzero(controller.served))
    states, failed = np.repeat(starts, 1000, axis=1), False
    for modes in controller.plan(starts).T:
        states = 0.8 * states + controller.inputs[modes] + 0.05 * generator.standard_normal(states.shape)
        failed |= (np.abs(states - 1.05) <= 0.05) | (np.abs(states) > 2)
    assert result.verdict == "proved" and starts.max() > 1.1 and (failed | (np.abs(states) > 0.5)).mean(1).max() < 0.02
    assert np.all(controller.probability(starts) == 0.98)
    with pytest.raises(jaxsl.InputError, match="no noise"):
        dataclasses.replace(controller, risk=None).probability([0.0])


@pytest.mark.parametrize(
    ("overrides", "options", "message"),
    [
        (['goal={kind="stay", risk=0.1}'], {}, "without steps"),
        (['goal={kind="stay", steps=5}'], {}, "goal.risk"),
        (['goal={kind="settle", risk=0.1}', "target.T=[20, 22]"], {}, "fixed number"),
        (["switching.dwell=3"], {}, "under noise"),
        ([], {"method": "paper"}, "no method"),
    ],
)
def test_what_noise_does_not_go_with_is_refused(overrides, options, message):
    with pytest.raises(jaxsl.InputError, match=message):
        jaxsl.synthesize(jaxsl.load_problem("thermostat", overrides), **options)


def test_uncertain_parameters_are_refused_under_noise(tmp_path):
    text = examples()["thermostat"].replace("0.6*heat", "p*heat") + "\n[uncertain]\np = [0.5, 0.6]\n"
    (tmp_path / "both.toml").write_text(text, "utf-8")
    with pytest.raises(jaxsl.InputError, match="Uncertain parameters are not supported under noise"):
        jaxsl.synthesize(jaxsl.load_problem(tmp_path / "both.toml"))


def test_a_risk_in_float32_is_widened_before_any_formula_reads_it():
    risk = Goal("stay", 2, risk=np.float32(2e-8)).risk
    assert type(risk) is float and 0 < probabilities.spendable(risk) <= risk
