"""Problems built to get a false verdict, a crash or a needless refusal."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsl
from jaxsl import Ball, Box, Goal, Problem, System
from jaxsl.proofs.findings import nothing
from jaxsl.proofs.verdict import judge

CIRCLE = {"safe": Box([-np.pi], [np.pi]), "periodic": ["x1"], "period": 1.0}


def seam_crossing(field, **changes):
    sets = {"start": Box([2.8], [2.9]), "target": Box([-2.9], [-2.0]), "goal": Goal("reach", 1)}
    return jaxsl.synthesize(Problem(system=System([field]), **(CIRCLE | sets | changes)), cells=400)


@pytest.mark.parametrize("goal", [Goal("reach", 1), Goal("eventually", 1)])
def test_a_field_is_read_within_the_periodic_range_only(goal):
    """Just past the seam lies a narrow notch that stops the state. The formula does not repeat it at π + 0.2."""

    def smooth(x):
        return 1 + 0.1 * jnp.sin(2 * (x - 0.3)) + 0.01 * jnp.tan(jnp.cos(x) / 2)

    notched = seam_crossing(lambda x: smooth(x) - 2 * jnp.maximum(0, 1 - jnp.abs(x + np.pi - 0.2) / 0.003), goal=goal)
    assert seam_crossing(smooth, goal=goal).verdict == "proved"
    assert notched.verdict == "unknown" and "across its seam" in " ".join(notched.advice)


@pytest.mark.parametrize("field", [lambda x: 1 + 0.1 * jnp.sin(x / 2), lambda x: 1 + 0.1 * jnp.sin(1.0001 * x)])
def test_a_wave_that_does_not_fit_the_turn_is_a_jump_at_the_seam(field):
    result = seam_crossing(field)
    assert result.verdict == "proved" and "across its seam" in " ".join(result.advice)
    assert jaxsl.simulate(result.controller, result.problem).promises_kept


def test_many_turns_in_a_period():
    result = seam_crossing(lambda x: 1 + 12 * np.pi + 0.01 * jnp.sin(x))
    assert result.verdict == "proved" and jaxsl.simulate(result.controller, result.problem).promises_kept


def test_a_condition_sees_the_wrapped_state():
    """The true state −3.1 may be measured as 3.09, and it is not in the target."""
    system = System(lambda x, u: 0 * x + u, inputs=[0.0, -0.8])
    options = {"target": Box([-np.inf], [np.inf]), "where": [lambda x: x[0] - 1], "measurement": 0.1}
    controller = jaxsl.synthesize(
        Problem(system=system, goal=Goal("eventually"), **options, **CIRCLE), cells=128
    ).controller
    assert controller.value([3.09]) > 0 and controller.value([2.0]) == 0


def test_a_witness_never_lies_beyond_a_safe_ball():
    strip = Box([-0.5, -np.inf], [0.5, np.inf])
    problem = Problem(system=System([lambda x: -x]), period=1, safe=Ball([0, 0], 1), start=strip, goal=Goal("stay"))
    assert jaxsl.synthesize(problem, cells=64).verdict == "unknown"


def test_a_ball_too_large_to_square_is_refused():
    with pytest.raises(jaxsl.InputError, match="1e100"):
        Ball([1e160, 1e160], 2e160)


def recurring(system, size=1, **changes):
    sets = {"safe": Box([-2] * size, [2] * size), "target": Box([-0.5] * size, [0.5] * size), "goal": Goal("recur", 1)}
    return Problem(system=system, period=1, **(sets | changes))


def test_strong_contraction():
    assert jaxsl.synthesize(recurring(System([lambda x: -760 * x])), cells=100).verdict == "proved"


@pytest.mark.parametrize("changes", [{}, {"goal": Goal("stay"), "target": None}])
def test_absurd_rates_give_advice(changes):
    result = jaxsl.synthesize(recurring(System([lambda x: jnp.exp(340 * x)]), **changes), cells=50, substeps=8)
    assert result.verdict == "unknown" and result.advice


def test_a_singularity_inside_an_obstacle():
    system = System([lambda x: 1 - x + 0.01 * x / jnp.sum(x * x)])
    problem = recurring(system, 2, avoid=[Ball([0, 0], 0.3)], target=Box([0.7, 0.7], [1.3, 1.3]))
    assert jaxsl.synthesize(problem, cells=100).verdict == "proved"


def test_inputs_may_index_round_and_be_exponents():
    gains = np.array([-1.0, -2.0])
    for system in (
        System(lambda x, u: gains[u] * x, [0, 1]),
        System(lambda x, u: -(x**u) - x * jnp.floor(u / 3), [3.0]),
    ):
        assert jaxsl.synthesize(recurring(system), cells=100).verdict == "proved"


def test_a_root_whose_slope_is_infinite_on_the_boundary():
    tank = System(lambda x, u: u - jnp.sqrt(x), inputs=[0.0, 1.5])
    problem = Problem(system=tank, period=0.2, safe=Box([0], [2]), target=Box([0.5], [1.2]), goal=Goal("recur", 3))
    assert jaxsl.synthesize(problem).verdict == "proved"


def test_a_state_that_stands_still_stays_in_its_cell():
    system = System(lambda x, u: jnp.array([u - x[0], 0.0]), inputs=[0.0])
    result = jaxsl.synthesize(Problem(system=system, period=1, safe=Box([-1, 0], [1, 1]), goal=Goal("stay")), cells=16)
    assert result.proved.all()


def test_six_states_fit_in_little_memory_and_twelve_are_refused():
    def ring(size):
        system = System([lambda x: -x + 0.1 * jnp.sin(jnp.roll(x, 1))])
        return Problem(system=system, period=1, safe=Box([-1] * size, [1] * size), goal=Goal("stay", safety="sampled"))

    assert jaxsl.synthesize(ring(6), cells=4, memory_limit=1).verdict == "proved"
    with pytest.raises(jaxsl.InputError, match="memory limit"):
        jaxsl.synthesize(ring(12), cells=2, memory_limit=1)


def test_a_finding_for_another_goal_gets_no_verdict():
    problem = jaxsl.load_problem("dcdc")
    weaker = dataclasses.replace(problem, goal=jaxsl.Goal("stay", 3))
    with pytest.raises(AssertionError, match="another goal"):
        judge(weaker, nothing(problem, problem.grid(2)))
