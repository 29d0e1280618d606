"""A proof refuses dynamics, noise or a cost that is not that of its own problem."""

import dataclasses

import jax.numpy as jnp
import pytest

import jaxsl
from jaxsl import Box, Goal, Problem, System
from jaxsl.design import settings
from jaxsl.proofs import costs
from jaxsl.reach import dynamics

PLAIN = System(lambda x, u: x / 2 + u, [-0.1, 0.1])
NOISY = System(lambda x, u: x / 2 + u, [-0.1, 0.1], noise=lambda x, u: jnp.array([[0.01]]))
TRACERS = {"dynamics": (settings, "dynamics_of"), "noise": (dynamics, "noise_of"), "cost": (costs, "traced")}


@pytest.mark.parametrize(
    ("role", "goal", "time", "options"),
    [
        ("dynamics", Goal("eventually"), "continuous", {"cells": 8}),
        ("dynamics", Goal("reach", 2), "continuous", {"cells": 8}),
        ("dynamics", Goal("settle"), "continuous", {"method": "tiles"}),
        ("dynamics", Goal("eventually", 2, risk=0.1), "discrete", {"cells": 8}),
        ("noise", Goal("eventually", 2, risk=0.1), "discrete", {"cells": 8}),
        ("noise", Goal("eventually", 2, risk=0.1), "continuous", {"cells": 8}),
        ("noise", Goal("reach", 2, risk=0.1), "continuous", {"cells": 8}),
        ("cost", Goal("eventually", cost=lambda x, u: x[0] ** 2), "continuous", {"cells": 8}),
        ("cost", Goal("reach", 2, cost=lambda x, u: x[0] ** 2), "continuous", {"cells": 8}),
    ],
)
def test_a_trace_of_another_problem_gives_no_verdict(role, goal, time, options, monkeypatch):
    sets = {"safe": Box([-1], [1]), "target": Box([-0.5], [0.5])}
    problem = Problem(system=NOISY if goal.risk else PLAIN, period=1, time=time, goal=goal, **sets)
    other, trace = dataclasses.replace(problem, safe=Box([-2], [2])), getattr(*TRACERS[role])
    monkeypatch.setattr(*TRACERS[role], lambda _, **given: trace(other, **given))
    with pytest.raises(AssertionError, match=f"given {role} that was not traced"):
        jaxsl.synthesize(problem, **options)
