"""`settle` on a grid, in closed loop with exact flows."""

import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from proofs.test_properties import CELLS, MODES, random_problem, signs

import jaxsl
from jaxsl import Ball, Box, Goal, Problem, System


@pytest.mark.parametrize(("size", "nonlinear"), [(1, True), (2, False)])
def test_values_fall_to_zero_and_then_the_state_stays_in_the_target(size, nonlinear):
    moved = stayed = 0
    for seed in (1, 2, 3):
        problem, flow, generator = random_problem(size, nonlinear, seed, "settle", samples=100)
        result = jaxsl.synthesize(problem, cells=CELLS[size], substeps=16)
        controller, watched = result.controller, slice(None) if problem.goal.continuous else slice(-1, None)
        measured = oracles.points_in_cells(problem, result.proved, 3000, generator)
        states, left = measured + signs(generator, problem.measurement, len(measured)), controller.value(measured)
        path = flow(states, controller.plan(measured)[:, 0], signs(generator, problem.disturbance, len(states)))
        after = controller.value(path[:, -1] + signs(generator, problem.measurement, len(states)))
        assert oracles.is_safe(problem, path[:, watched]).all() and np.all(after <= np.maximum(left - 1, 0))
        assert oracles.contains(problem.target, path[left == 0][:, watched]).all()
        moved, stayed = moved + np.sum(left > 0), stayed + np.sum(left == 0)
        # No mode and no disturbance leads safely out of the impossible cells.
        lost = oracles.points_in_cells(problem, result.impossible, 300, generator)
        lost = lost[oracles.is_safe(problem, lost)]
        for mode in range(MODES):
            path = flow(lost, np.full(len(lost), mode), signs(generator, problem.disturbance, len(lost)))
            alive = oracles.is_safe(problem, path[:, watched]).all(1)
            assert result.impossible.ravel()[controller.grid.locate(path[alive, -1])].all()
    assert moved > 100 and stayed > 100


@pytest.mark.parametrize(
    ("target", "bend"),
    [
        ({"target": Box([-1, -0.3], [1, 0.3])}, jnp.zeros_like),
        ({"target": Ball([0, 0], 0.5)}, jnp.zeros_like),
        ({"where": [lambda x: 0.09 - x[1] ** 2]}, jnp.zeros_like),
        ({"where": [lambda x: 0.09 - x[1] ** 2]}, lambda x: 1e-3 * x**2),
    ],
    ids=["box", "ball", "where", "nonlinear"],
)
def test_under_continuous_safety_it_stays_in_the_target_between_samples_too(target, bend):
    """Half a turn of a tall, damped ellipse carries (0.35, 0) to (−0.13, 0), by way of y = 0.67."""
    system = System([lambda x: np.pi * jnp.array([-x[1] / 3, 3 * x[0]]) - x + bend(x)])

    def value(safety):
        problem = Problem(
            system=system, period=1, safe=Box([-1, -2], [1, 2]), goal=Goal("settle", safety=safety), **target
        )
        return jaxsl.synthesize(problem, cells=[200, 150], substeps=1024).controller.value([0.35, 0])

    later = (1, 2) if bend is jnp.zeros_like else (1, 2, np.inf)  # Boxes around Euler paths may be too wide to stay.
    assert value("sampled") == 0 and value("continuous") in later


def line(field, **changes):
    fields = {"period": 0.5, "safe": Box([0], [4]), "target": Box([1], [2]), "goal": Goal("settle")} | changes
    return Problem(system=System([field]), **fields)


def test_passing_through_the_target_is_refuted_and_values_count_the_periods():
    assert jaxsl.synthesize(line(lambda x: 3 - x, start=Box([0], [0.5])), cells=400).verdict == "refuted"
    controller = jaxsl.synthesize(line(lambda x: 1.5 - x), cells=400).controller
    assert controller.value([[1.2], [2.3], [2.4], [3.9]]).tolist() == [0, 1, 2, 4]


def test_a_target_may_share_a_face_with_the_safe_set():
    assert jaxsl.synthesize(line(lambda x: -x, target=Box([0], [0.5])), cells=400).proved.all()


def test_what_only_a_hostile_disturbance_prevents_is_refuted_as_that():
    result = jaxsl.synthesize(line(lambda x: 1.5 - x, disturbance=0.6), cells=400)
    assert (result.verdict, result.details["refutation"]) == ("refuted", "hostile") and result.impossible.all()


def test_the_converter_settles_from_96_percent_by_default():
    result = jaxsl.synthesize(jaxsl.load_problem("dcdc-settle"))
    assert result.verdict == "proved" and result.proved.mean() >= 0.96


def test_leaving_out_the_chunks_beyond_the_target_changes_nothing(monkeypatch):
    system = jaxsl.System.linear([[0, 1], [-1, -1]], [[0], [1]], inputs=[-1, 0, 1])
    sets = {"safe": jaxsl.Box([-2, -2], [2, 2]), "target": jaxsl.Box([-0.4, -0.6], [0.3, 0.6])}
    problem = jaxsl.Problem(system=system, period=0.3, goal=jaxsl.Goal("settle"), **sets)
    whole = jaxsl.synthesize(problem, cells=64)
    monkeypatch.setattr("jaxsl.abstraction.grid.chunks.CHUNK_CELLS", 256)
    cut = jaxsl.synthesize(problem, cells=64)
    assert whole.proved_share > 0.5 and np.array_equal(cut.impossible, whole.impossible)
    np.testing.assert_array_equal(cut.controller.values, whole.controller.values)
