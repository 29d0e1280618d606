"""Where nothing is proved, the advice names the cause in the model, in words that fit the caller."""

import dataclasses
import json
import re
from pathlib import Path

import jax.numpy as jnp
import pytest

import jaxsl
from jaxsl import Box, Goal, Problem, System

FAULTS = Path(__file__).parents[1] / "faults"
WALKER = System(lambda x, u: u * jnp.ones(1), inputs=[-1.0, 1.0])


def advised(problem, **options):
    result = jaxsl.synthesize(problem, **options)
    assert result.verdict == "unknown"
    return " ".join(result.advice)


def test_a_sensor_that_outweighs_a_step_is_named_and_each_remedy_proves_the_claim():
    problem = jaxsl.load_problem(FAULTS / "sensor.toml")
    text = advised(problem, effort=1)
    assert "sensor's error on 'x'" in text and 'method="tiles"' in text
    assert "Try cells" not in text and "Raise" not in text and "--" not in text
    assert jaxsl.synthesize(problem, method="tiles").verdict == "proved"
    assert jaxsl.synthesize(dataclasses.replace(problem, period=0.3)).verdict == "proved"


def test_the_command_names_its_own_flags(call):
    summary = json.loads(call("synth", FAULTS / "sensor.toml", "--effort", "1", "--json", "--no-plot")[1])
    assert "--method tiles" in " ".join(summary["advice"])


def test_stiffness_is_named_before_any_attempt_has_ended():
    text = advised(jaxsl.load_problem(FAULTS / "stiff.toml"), effort=0)
    assert "stiff: 'n' settles in about 0.0014" in text and "Raise" not in text


@pytest.mark.parametrize(
    ("fault", "words", "remedy"),
    [({"measurement": 0.12}, "sensor's error alone", {"measurement": 0.01}), ({"period": 1.0}, "every mode moves", {})],
)
def test_a_target_that_is_too_narrow_is_named(fault, words, remedy, monkeypatch):
    monkeypatch.setattr("jaxsl.proofs.verdict.witness", lambda *_: None)  # As on a grid too coarse to refute it.
    sets = {"safe": Box([-2], [2]), "start": Box([1], [1.5]), "target": Box([-0.3], [0.3])}
    problem = Problem(system=WALKER, period=0.1, goal=Goal("settle"), **sets)
    assert words in advised(dataclasses.replace(problem, **fault), cells=256)
    assert jaxsl.synthesize(dataclasses.replace(problem, **remedy), cells=256).verdict == "proved"


def test_tiles_are_not_advised_where_they_would_be_refused():
    sets = {"safe": Box([0], [10]), "target": Box([1], [2]), "start": Box([7], [8])}
    problem = Problem(system=WALKER, period=0.1, goal=Goal("eventually"), **sets)
    assert "tiles" in advised(problem, cells=20)
    assert "tiles" not in advised(
        dataclasses.replace(problem, goal=Goal("eventually", cost=lambda x, u: 1.0)), cells=20
    )


def test_a_state_that_only_stores_the_last_input_is_not_refined():
    """A command acts one period late, and the sensor blurs the other state by many cells."""
    system = System(lambda x, u: jnp.array([x[0] + 0.2 * (2 * x[1] - 1), u]), inputs=[0.0, 1.0])
    sets = {"safe": Box([-0.6, -0.5], [0.6, 1.5]), "start": Box([0, 0], [0, 0])}
    problem = Problem(system=system, time="discrete", measurement=[0.09, 0], goal=Goal("stay"), **sets)
    text = advised(problem, cells=[128, 16])
    assert "measurement error outweighs the cell size along 'x1'" in text and "Try cells" not in text


def test_with_no_cause_found_more_time_is_not_the_only_advice():
    text = advised(jaxsl.load_problem(FAULTS / "twelve-states.toml"), effort=1)
    assert "easier claim" in text


@pytest.mark.parametrize("cost", [None, lambda x, u: 2.0])
def test_the_report_gives_the_promise_for_the_start_set(cost):
    sets = {"safe": Box([0], [10]), "target": Box([1], [2]), "start": Box([2.5], [2.95])}
    result = jaxsl.synthesize(
        Problem(system=WALKER, period=0.1, goal=Goal("eventually", cost=cost), **sets), cells=4000
    )
    most = float(re.search(rf"{'cost' if cost else 'steps'} +at most ([\d.]+) from the start set", str(result))[1])
    assert 10 <= most / (2 if cost else 1) < 11 and most >= result.controller.value([2.95])


def test_no_probability_is_promised_where_nothing_is_proved():
    assert "at least" not in str(jaxsl.synthesize(jaxsl.load_problem("thermostat"), cells=1))
