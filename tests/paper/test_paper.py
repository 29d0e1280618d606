"""The paper's method, against its own formulas and brute force."""

import itertools

import numpy as np
import oracles
import pytest

import jaxsl
from jaxsl.design import algorithms
from jaxsl.paper.theorem import delta_squared
from jaxsl.reach.euler.growth import tube_radius

RATES = np.array([-0.5, 0, 0.25, 1e-6])


def test_delta_and_the_sharper_tube_match_the_reference_values():
    growth, error = delta_squared(RATES, 8.0, 0.1)
    expected = [0.227268380517, 0.181464109023, 0.312628338586, 146.059388378]
    np.testing.assert_allclose(np.sqrt(growth * 0.1**2 + error), expected, rtol=1e-11)
    np.testing.assert_allclose(tube_radius(0.1, RATES, 8.0, 0.0, 0.1), [0.1345, 0.14, 0.1429, 0.14], atol=5e-5)


def test_substeps_compose_delta():
    (growth, error), (whole_growth, whole_error), square = (
        delta_squared(RATES, 8.0, 0.02),
        delta_squared(RATES, 8.0, 0.14, 7),
        0.01,
    )
    for _ in range(7):
        square = growth * square + error
    np.testing.assert_allclose(whole_growth * 0.01 + whole_error, square, rtol=1e-12)


@pytest.mark.parametrize(("cells", "substeps"), [((7, 9), 1), ((13, 11), 6)])
def test_values_equal_enumeration_of_all_patterns(cells, substeps):
    problem = jaxsl.load_problem("two-tank", ["goal.steps=4", "period=0.17"])
    controller = jaxsl.synthesize(problem, method="paper", cells=cells, substeps=substeps).controller
    low, high = problem.safe.low, problem.safe.high
    spacing = (high - low) / cells
    centers = low + (np.array(list(np.ndindex(cells))) + 0.5) * spacing
    best = np.full(len(centers), np.inf)
    for pattern in itertools.product(oracles.TANK_MODES, repeat=4):
        states, admissible = centers, True
        for matrix, offset in pattern:
            for _ in range(substeps):
                states = states + 0.17 / substeps * (states @ matrix.T + offset)
            admissible &= oracles.contains(problem.safe, states)
            states = low + (np.floor((states - low) / spacing) + 0.5) * spacing
        best = np.minimum(best, np.where(admissible, np.linalg.norm(states - [1, 0], axis=1), np.inf))
    assert np.isfinite(best).any() and np.isinf(best).any()
    np.testing.assert_allclose(controller.value(centers), best, rtol=1e-6)


def test_the_papers_own_grid_proves_nothing_over_the_target():
    problem = jaxsl.load_problem("two-tank", ["period=0.1"])
    result = jaxsl.synthesize(problem, method="paper", cells=10)
    assert result.verdict != "proved"
    assert np.all(result.controller.plan(oracles.box_points(problem.target, 2000, np.random.default_rng(0))) == -1)


def test_what_it_proves_holds_and_the_default_proves_more(monkeypatch):
    monkeypatch.setattr(
        algorithms, "for_balls", algorithms.euler_balls
    )  # On the same Euler images, the patterns agree too.
    problem, generator = jaxsl.load_problem("two-tank"), np.random.default_rng(0)
    paper = jaxsl.synthesize(problem, method="paper", cells=128)
    default = jaxsl.synthesize(problem, cells=128, norm="euclidean")
    assert 0 < paper.proved.sum() < default.proved.sum() and np.all(default.proved[paper.proved])
    states = oracles.points_in_cells(problem, paper.proved, 4000, generator)
    patterns = paper.controller.plan(states)
    assert oracles.succeeds(problem, oracles.affine_flow(oracles.TANK_MODES, 0.2), states, patterns).all()
    np.testing.assert_array_equal(default.controller.plan(states), patterns)
