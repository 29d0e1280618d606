"""With many states, a box that one move keeps is found without cutting. Closed loops run on SciPy's exponential."""

import closed_loop
import numpy as np
import pytest
from scipy.linalg import expm

import jaxsl
from jaxsl import Box, Goal, Problem, Switching, System
from jaxsl.design.tiles.invariant_sets import _least_kept

SIZE, POWERS = 7, np.array([0.0, 1.0, 3.0])
ROD = np.eye(SIZE, k=1) + np.eye(SIZE, k=-1) - 2.2 * np.eye(SIZE)
HEATER = np.eye(SIZE)[:, :1]
REST = -np.linalg.solve(ROD, HEATER[:, 0])


def rod(**claim):
    system = System.linear(ROD, HEATER, inputs=POWERS)
    return Problem(system=system, period=0.5, disturbance=0.002, measurement=0.001, **claim)


def flow(states, modes, push):
    step, path = expm(np.block([[ROD, np.eye(SIZE)], [np.zeros((SIZE, 2 * SIZE))]]) * 0.05)[:SIZE], []
    for _ in range(10):
        path.append(states := np.hstack([states, POWERS[modes, None] * HEATER.T + push]) @ step.T)
    return np.stack(path, 1)


@pytest.mark.parametrize(
    "claim",
    [
        {"safe": Box(REST - 0.2, REST + 0.3), "start": Box(REST - 0.05, REST + 0.1), "goal": Goal("stay")},
        {
            "safe": Box(REST * 0 - 0.5, REST + 1),
            "start": Box(REST * 0, REST * 0 + 0.05),
            "target": Box(REST - 0.1, REST + 0.1),
            "goal": Goal("settle"),
            "switching": Switching(3),
        },
    ],
    ids=["stay", "settle"],
)
def test_a_heated_rod_is_proved_on_few_tiles(claim):
    problem, generator = rod(**claim), np.random.default_rng(0)
    result = jaxsl.synthesize(problem, time_limit=600)
    assert result.verdict == "proved" and result.details["tiles"] < 500 and "needs none of it" in str(result)
    starts = closed_loop.corner_starts(result.controller, result.controller.served, 200, generator)
    closed_loop.run(problem, result.controller, flow, starts, 150, generator)
    assert jaxsl.verify(result.controller, workers=1)


def test_the_least_box_is_the_limit_of_growing_it():
    generator = np.random.default_rng(0)
    matrix = generator.dirichlet(np.ones(6), (20, 6)) * 0.9
    offset, first = generator.normal(size=(20, 6)) / 10, generator.uniform(size=(20, 6))
    grown = first
    for _ in range(500):
        grown = np.maximum(grown, (matrix @ grown[..., None])[..., 0] + offset)
    np.testing.assert_allclose(_least_kept(matrix, offset, first), grown)
