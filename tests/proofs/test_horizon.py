"""`reach` and `recur` on the shipped problems and on hand-made traps."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest

import jaxsl
from jaxsl import Box, Goal, Problem, System
from jaxsl.model.files.examples import examples


def pendulum_flow():
    def field(x, modes):
        return np.column_stack([x[:, 1], np.sin(x[:, 0]) - 0.1 * x[:, 1] + np.array([-1.5, 0, 1.5])[modes]])

    return oracles.runge_kutta_flow(field, 0.1, samples=10)


@pytest.mark.parametrize("name", ["two-tank", "pendulum"])
def test_every_start_in_the_target_stays_safe_and_returns(name):
    problem = jaxsl.load_problem(name)
    result = jaxsl.synthesize(problem)
    states = oracles.box_points(problem.target, 10_000, np.random.default_rng(0))
    patterns = result.controller.plan(states)
    flow = pendulum_flow() if name == "pendulum" else oracles.affine_flow(oracles.TANK_MODES, 0.2)
    assert result.verdict == "proved" and patterns.min() >= 0
    assert oracles.succeeds(problem, flow, states, patterns).all()


def test_the_papers_period_is_refuted_and_brute_force_agrees():
    problem = jaxsl.load_problem("two-tank", ["period=0.1"])
    result, flow = jaxsl.synthesize(problem), oracles.affine_flow(oracles.TANK_MODES, 0.1)
    assert result.verdict == "refuted" and oracles.contains(problem.target, result.witness)
    others = oracles.points_in_cells(problem, oracles.rim(result.impossible), 40, np.random.default_rng(0))
    assert not oracles.any_pattern_succeeds(problem, flow, np.vstack([result.witness, others])).any()


def test_the_tube_holds_the_exact_path(two_tank):
    flow, ratios = oracles.affine_flow(oracles.TANK_MODES, 0.2), []
    for state in oracles.points_in_cells(two_tank.problem, two_tank.proved, 300, np.random.default_rng(0)):
        tube, path = two_tank.controller.tube(state), [state]
        for mode in tube.modes:
            path.append(flow(path[-1][None], [mode])[0, -1])
        ratios.append(np.linalg.norm((path - tube.centers) @ tube.weights.T, axis=1) / tube.radii)
    assert 0.9 < np.max(np.array(ratios)[:, 1:]) <= np.max(ratios) <= 1


@pytest.mark.parametrize("kind", ["reach", "eventually"])
def test_leaving_only_between_samples_is_not_proved(kind):
    """A half turn round (0, −0.1) starts and ends in the safe set, and passes above it."""
    spin = System([lambda x: np.pi * jnp.array([-(x[1] + 0.1), x[0]])])
    sets = {"safe": Box([-1.5, -0.6], [1.5, 0.6]), "start": Box([0.95, -0.15], [1.05, -0.05])}
    sets["target"] = Box([-1.3, -0.4], [-0.7, 0.2])

    def verdict(safety):
        goal = Goal(kind, 1, safety=safety)
        return jaxsl.synthesize(Problem(system=spin, period=1, goal=goal, **sets), cells=512).verdict

    assert verdict("continuous") == "refuted"
    assert verdict("sampled") == "proved"


@pytest.mark.parametrize("kind", ["reach", "eventually"])
def test_a_thin_wall_cannot_be_jumped(kind):
    def verdict(safety):
        problem = Problem(
            system=System([lambda x: jnp.ones(1)]),
            period=1,
            safe=Box([0], [3]),
            start=Box([0.4], [0.6]),
            target=Box([1.2], [1.8]),
            avoid=[Box([1.00137], [1.00137])],
            goal=Goal(kind, 1, safety=safety),
        )
        return jaxsl.synthesize(problem, cells=300, substeps=1).verdict

    assert verdict("sampled") == "proved" and verdict("continuous") != "proved"


@pytest.mark.parametrize(("period", "verdict"), [(0.2, "proved"), (0.1, "refuted")])
def test_scaling_time_changes_nothing(period, verdict):
    rates = ['dynamics.x1="1e10*(-x1 - 2 + 5*valve1)"', 'dynamics.x2="1e10*(x1 - valve2*(x2 + 5))"']
    slow = jaxsl.synthesize(jaxsl.load_problem("two-tank", [f"period={period}"]))
    fast = jaxsl.synthesize(jaxsl.load_problem("two-tank", [f"period={period}e-10", *rates]))
    assert slow.verdict == fast.verdict == verdict and slow.cells == fast.cells
    assert np.mean(slow.proved != fast.proved) < 1e-3


def test_boost_needs_the_learned_norm_and_not_its_units(tmp_path):
    volts = jaxsl.synthesize(jaxsl.load_problem("boost"), cells=400)
    assert volts.verdict == "proved" and volts.details["osl"] <= -0.0140
    assert jaxsl.synthesize(volts.problem, cells=400, norm="euclidean").verdict == "unknown"
    text = examples()["boost"].replace("*voltage)", "*voltage/1000)").replace("(r0*current", "(1000*r0*current")
    (tmp_path / "mv.toml").write_text(
        text.replace("[1.09, 1.17]", "[1090, 1170]").replace("[1.11, 1.15]", "[1110, 1150]")
    )
    millivolts = jaxsl.synthesize(jaxsl.load_problem(tmp_path / "mv.toml"), cells=400)
    assert millivolts.verdict == "proved" and abs(millivolts.proved.mean() - volts.proved.mean()) < 0.01


def test_local_constants_prove_more_than_global_ones():
    pendulum = jaxsl.load_problem("pendulum")
    wells = Problem(
        system=System(lambda x, u: 4 * x - 4 * x**3 + u, inputs=[-0.3, 0.3]),
        period=0.2,
        safe=Box([-0.3], [1.6]),
        target=Box([0.7], [1.3]),
        goal=Goal("recur", 15),
    )
    for problem in (pendulum, wells):
        tuned = jaxsl.synthesize(problem, cells=200)
        plain = jaxsl.synthesize(problem, cells=200, norm="euclidean", local_constants=False)
        assert tuned.proved.sum() > plain.proved.sum()
    assert (tuned.verdict, plain.verdict) == ("proved", "unknown")


def scalar_problem(field, **changes):
    problem = Problem(
        system=System([field]), period=0.5, safe=Box([-1], [1]), target=Box([-0.5], [0.5]), goal=Goal("recur", 2)
    )
    return dataclasses.replace(problem, **changes)


def test_paths_that_part_at_a_jump_are_never_proved():
    """The Jacobian is −1 wherever it exists, but paths on either side of the jump part for good."""
    # From 0.01 one path ends at 0.29, and another at −0.28.
    problem = scalar_problem(lambda x: -x + 0.45 * jnp.sign(x - 0.01), target=Box([-0.27], [0.5]))
    result = jaxsl.synthesize(problem, cells=200)
    assert result.verdict != "proved" and jaxsl.verify(result.controller, workers=1)
    assert result.controller.plan([0.01]).max() == -1 and result.controller.plan([0.4]).min() == 0


def test_a_spike_between_the_samples_is_never_proved_away():
    spiked = scalar_problem(lambda x: -x + 50 * jnp.exp(-(((x - 0.7013) / 1e-5) ** 2)), goal=Goal("reach", 4))
    controller = jaxsl.synthesize(spiked, cells=200).controller
    assert controller.plan([0.9]).max() == -1 and controller.plan([-0.9]).min() == 0


def test_unsupported_primitives_give_an_estimate_only_when_asked():
    problem = scalar_problem(lambda x: -jax.scipy.special.erf(x))
    with pytest.raises(jaxsl.InputError, match="erf"):
        jaxsl.synthesize(problem)
    assert jaxsl.synthesize(problem, allow_estimates=True).verdict == "estimated"
    hopeless = scalar_problem(lambda x: jax.scipy.special.erf(x))
    assert jaxsl.synthesize(hopeless, allow_estimates=True, cells=200).verdict == "unknown"


def test_a_target_may_share_faces_with_the_safe_set():
    assert jaxsl.synthesize(scalar_problem(lambda x: -x, target=Box([-1], [1])), cells=200).verdict == "proved"
    outward = scalar_problem(lambda x: 1e-7 * x, target=Box([-1], [1]))
    assert jaxsl.synthesize(outward, cells=200).verdict == "unknown"


def test_recur_from_a_start_set_needs_the_target_too():
    drifting = scalar_problem(lambda x: 0 * x + 0.2, start=Box([-0.4], [-0.3]))
    assert jaxsl.synthesize(drifting, cells=200).verdict == "unknown"
    assert jaxsl.synthesize(dataclasses.replace(drifting, goal=Goal("reach", 2)), cells=200).verdict == "proved"


def test_refinement_goes_on_until_decided_or_stopped():
    narrow = scalar_problem(lambda x: -0.001 * x)
    finished, stopped = jaxsl.synthesize(narrow), jaxsl.synthesize(narrow, time_limit=1e-9)
    assert finished.verdict == "proved" and finished.cells[0] > stopped.cells[0]
    assert stopped.verdict == "unknown" and "time limit" in stopped.advice[-1]


def test_advice_names_growth_over_the_horizon():
    result = jaxsl.synthesize(jaxsl.load_problem("pendulum", ["goal.steps=60"]), cells=128)
    assert result.verdict == "unknown" and "over the horizon" in " ".join(result.advice)
