"""Advice on tiles names the cause, and following it leads to a proof."""

import dataclasses
import itertools

import jax.numpy as jnp
import pytest

import jaxsl
from jaxsl import Box, Goal, Problem, System
from jaxsl.design.tiles import progress

WALKER = Problem(
    system=System(lambda x, u: 0 * x + u, inputs=[-1.0, 1.0]),
    period=0.1,
    safe=Box([-1], [1]),
    start=Box([-0.5], [0.5]),
    goal=Goal("stay"),
)


def rubbing(friction):
    return System(lambda x, u: u - 0.1 * friction(x), inputs=[-1.0, 1.0])


CASES = {
    "touches the unsafe": ({"avoid": [Box([0.5], [0.6])]}, {"start": Box([-0.5], [0.45])}),
    "disturbance": ({"disturbance": 1.2}, {"disturbance": 0.5}),
    "no bounded slope": ({"system": rubbing(lambda x: jnp.sqrt(jnp.abs(x)))}, {"system": rubbing(jnp.sign)}),
}


@pytest.mark.parametrize("cause", CASES)
def test_the_cause_is_named_and_mending_it_helps(cause, monkeypatch):
    rounds = progress.rounds
    monkeypatch.setattr(progress, "rounds", lambda *given: itertools.islice(filter(None, rounds(*given)), 9))
    monkeypatch.setattr("jaxsl.design.refuting.applies", lambda *_: False)  # It would refute the disturbed one.
    fault, remedy = CASES[cause]
    problem = dataclasses.replace(WALKER, **fault)
    result = jaxsl.synthesize(problem, method="tiles")
    assert result.verdict == "unknown" and [name for name in CASES if name in " ".join(result.advice)] == [cause]
    assert jaxsl.synthesize(dataclasses.replace(problem, **remedy), method="tiles").verdict == "proved"
