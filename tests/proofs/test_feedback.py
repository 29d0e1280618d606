"""`stay` and `eventually`: the benchmarks in closed loop, and small problems with known answers."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest

import jaxsl
from jaxsl import Box, Goal, Problem, System


def test_dcdc_matches_scots_and_stays_safe(dcdc):
    assert dcdc.verdict == "proved" and dcdc.proved.mean() >= 0.9267 and dcdc.impossible.any()
    assert jaxsl.simulate(dcdc.controller, runs=1000).summary()["violations"] == 0


def test_the_shield_works_under_jit_and_vmap(dcdc):
    controller, generator = dcdc.controller, np.random.default_rng(0)
    states = generator.uniform([1.1, 5.4], [1.6, 5.9], (2000, 2)).astype(np.float32)
    wanted, safe = generator.integers(-1, 3, 2000), controller.safe_modes(states)
    chosen = np.asarray(jax.jit(jax.vmap(controller.shield))(states, wanted))
    np.testing.assert_array_equal(chosen, controller.shield(states, wanted))
    np.testing.assert_array_equal(chosen >= 0, safe.any(1))
    rows = np.flatnonzero(chosen >= 0)
    assert safe[rows, chosen[rows]].all() and np.all((chosen == wanted)[(wanted == 1) & safe[:, 1]])


@pytest.mark.heavy
def test_vehicle_matches_scots_and_arrives():
    result = jaxsl.synthesize(jaxsl.load_problem("vehicle"))
    summary = jaxsl.simulate(result.controller, runs=200).summary()
    assert result.proved.sum() >= 48_158 and (summary["violations"], summary["unserved"]) == (0, 0)


def test_swing_up_is_proved_and_crosses_the_seam():
    result = jaxsl.synthesize(jaxsl.load_problem("swing-up"))
    starts = oracles.points_in_cells(result.problem, result.proved, 500, np.random.default_rng(0))
    runs = jaxsl.simulate(result.controller, starts=starts)
    assert result.verdict == "proved" and not runs.violated.any() and not runs.unserved.any()
    assert np.any(np.abs(np.diff(runs.states[..., 0])) > 6)
    np.testing.assert_array_equal(
        result.controller.plan(starts[1::2] + [6 * np.pi, 0]), result.controller.plan(starts[1::2])
    )


def line(**changes):
    system = System(lambda x, u: u * jnp.ones(1), inputs=[-1.0, 0.7])
    return Problem(**{"system": system, "period": 0.1, "safe": Box([0], [10]), "goal": Goal("eventually")} | changes)


def test_where_conditions_cut_the_target():
    result = jaxsl.synthesize(line(target=Box([2], [8]), where=[lambda x: jnp.sin(x[0]) - 0.9]), cells=1000)
    states = np.linspace(0, 10, 5001)
    arrived = states[result.controller.value(states[:, None]) == 0]
    assert arrived.min() >= 2 and arrived.max() <= 8 and np.sin(arrived).min() >= 0.9 and len(arrived) > 250


def test_steps_are_the_fewest_and_their_limit_refutes():
    sets = {"target": Box([1], [2]), "start": Box([7.03], [7.07])}
    assert jaxsl.synthesize(line(**sets), cells=10_000).controller.value([7.05]) in (51, 52)
    assert jaxsl.synthesize(line(**sets, goal=Goal("eventually", 53)), cells=10_000).verdict == "proved"
    refuted = jaxsl.synthesize(line(**sets, goal=Goal("eventually", 49)), cells=10_000)
    assert refuted.verdict == "refuted" and 7.03 <= refuted.witness[0] <= 7.07


def test_with_no_start_set_a_hopeless_problem_is_refuted():
    result = jaxsl.synthesize(line(system=System([lambda x: jnp.ones(1)]), goal=Goal("stay")), cells=1000)
    assert result.verdict == "refuted" and result.impossible.all()
