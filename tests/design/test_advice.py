"""Advice names the true cause, and following it helps."""

import dataclasses
import json
import re

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsl
from jaxsl import Box, Goal, Problem, System


def advised(problem, **options):
    result = jaxsl.synthesize(problem, **options)
    assert result.verdict == "unknown"
    return " ".join(result.advice)


def advised_without_the_adversary(problem, **options):
    """The advice for when the adversary has had no time to refute the claim."""
    assert jaxsl.synthesize(problem, time_limit=600, **options).summary()["refutation"] == "hostile"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxsl.design.refuting.applies", lambda *_: False)
        return advised(problem, **options)


def number(pattern, text):
    found = re.search(pattern, text)[1]
    return json.loads(found if found.startswith("[") else found.replace(",", ""))


def scalar(field, **changes):
    fields = {"period": 0.5, "safe": Box([-1], [1]), "target": Box([-0.5], [0.5]), "goal": Goal("recur", 2)}
    return Problem(system=System([field]), **fields | changes)


def test_a_provable_claim_is_not_called_false_and_the_cells_advised_prove_it():
    problem = scalar(lambda x: -0.2 * x)
    text = advised(problem, cells=6)
    assert "false" not in text and "Euler" not in text
    assert jaxsl.synthesize(problem, cells=number(r"Try cells = (\[.*?\])", text)).verdict == "proved"


def test_the_substeps_advised_prove_it():
    problem = scalar(
        lambda x: -x - 0.1 * x**3, start=Box([0.9], [0.91]), goal=Goal("reach", 1), target=Box([0.5], [0.55])
    )
    text = advised(problem, cells=2000, substeps=4)
    substeps = number(r"Euler error .*? Use about ([\d,]+) substeps", text)
    assert jaxsl.synthesize(problem, cells=2000, substeps=substeps).verdict == "proved"


def test_the_cells_advised_for_a_short_step_prove_it():
    system = System(lambda x, u: u * jnp.ones(1), inputs=[-1.0, 0.7])
    sets = {"safe": Box([0], [10]), "target": Box([1], [2]), "start": Box([7], [8])}
    problem = Problem(system=system, period=0.1, goal=Goal("eventually"), **sets)
    cells = number(r"too short to be sure of leaving a cell.*? up to ([\d,]+) cells", advised(problem, cells=20))
    assert jaxsl.synthesize(problem, cells=cells).verdict == "proved"


@pytest.mark.parametrize(
    ("field", "cause"),
    [
        (lambda x: -x + 0.45 * jnp.sign(x - 0.01), "may jump"),
        (lambda x: -x + 0.45 * jnp.sqrt(jnp.abs(x - 0.01)), "root"),
        (lambda x: -x + 40 * x**5, "shorter period"),
        (lambda x: -x + 50 * jnp.exp(-(((x - 0.2013) / 1e-5) ** 2)), "outgrow"),
    ],
)
def test_missing_constants_are_put_down_to_their_cause(field, cause):
    text = advised(scalar(field), cells=200, substeps=64)
    assert cause in text and ("jump" in text) == (cause == "may jump")


@pytest.mark.parametrize("drag", [0, 1])
def test_a_disturbance_that_outweighs_the_input_of_one_state_gets_no_more_cells(drag):
    system = System(lambda x, u: jnp.array([-x[0], u - drag * x[1] / 4]), inputs=[-1.0, 1.0])
    sets = {"safe": Box([-1, -1], [1, 1]), "start": Box([-0.1, -0.1], [0.1, 0.1])}
    problem = Problem(
        system=system,
        period=0.1,
        disturbance=[0, 1.2],
        goal=Goal("eventually"),
        **sets,
        target=Box([-1, 0.3], [1, 0.9]),
    )
    text = advised_without_the_adversary(problem, cells=64)
    assert "disturbance on 'x2'" in text and "Try cells" not in text
    assert jaxsl.synthesize(dataclasses.replace(problem, disturbance=[0, 0.2]), cells=64).verdict == "proved"


def test_refinement_stops_where_the_disturbance_wins_everywhere():
    system = System(lambda x, u: u * jnp.ones(1), inputs=[-1.0, 1.0])
    problem = Problem(system=system, period=0.1, safe=Box([-1], [1]), disturbance=1.2, goal=Goal("stay"))
    assert "More cells do not change that" in (text := advised_without_the_adversary(problem)) and "limit" not in text


def test_a_nonlinear_rotation_is_named_and_the_period_advised_proves_cells():
    system = System([lambda x: 2 * np.pi * jnp.array([-x[1], x[0]]) - x + 0.05 * jnp.sin(x)])
    problem = Problem(system=system, period=1, safe=Box([-1, -1], [1, 1]), goal=Goal("stay"))
    period = number(r"A box cannot turn.*? period of about ([\d.]+\d)", advised(problem, cells=128))
    assert jaxsl.synthesize(dataclasses.replace(problem, period=period), cells=128).proved.mean() > 0.5
