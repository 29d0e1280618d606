"""`simulate` reports what is broken, and nothing else. The controllers are made by hand."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from handmade import controller_on, edited, tiling_of

import jaxsl
from jaxsl import Ball, Box, Goal, Problem, Switching, System
from jaxsl.app.simulation.monitors import Safety
from jaxsl.model.domain import Domain
from jaxsl.model.grid import Grid

LINE = Box([-4], [4])
UNITS = Grid(LINE, (8,), (False,))


def walker(goal, **fields):
    """Its modes move it by −1, 0 and 1 in a period."""
    return Problem(system=System(lambda x, u: u + 0 * x, [-1.0, 0.0, 1.0]), period=1, safe=LINE, goal=goal, **fields)


def test_stiff_dynamics_with_noise_are_no_violation():
    system = System(lambda x, u: -1000 * (x - u), [0.0], noise=lambda x, u: jnp.full((1, 1), 2.0))
    problem = Problem(system=system, period=1, safe=LINE, target=Box([-0.3], [0.3]), goal=Goal("reach", 1, risk=0.01))
    runs = jaxsl.simulate(controller_on(UNITS, "reach", [0] * 8, [0] * 8, modes=1), problem, runs=20)
    assert not runs.violated.any() and runs.details["patterns"] == 20


@pytest.mark.parametrize(("early", "missed"), [(0, False), (1, True)])
def test_held_modes_arrive_when_promised(early, missed):
    holds, values = np.array([4, 3, 2, 1, 1, 1, 2, 3], np.int32), np.array([4, 3, 2, 1, 0, 1, 2, 3])
    controller = controller_on(UNITS, "eventually", [2, 2, 2, 2, 1, 0, 0, 0], values - early, 3, holds=holds)
    runs = jaxsl.simulate(controller, walker(Goal("eventually"), target=Box([0], [1])), starts=[[-3.5], [1.5], [9]])
    assert runs.missed.tolist() == [missed, missed, False] and runs.unserved.tolist() == [False, False, True]
    assert missed or runs.modes.tolist() == [[2, 2, 2, 2], [0, -1, -1, -1], [-1] * 4]


@pytest.mark.parametrize(("safety", "missed"), [("sampled", [0, 1, 0]), ("continuous", [1, 1, 0])])
def test_settle_is_watched_from_the_promised_time_on(safety, missed):
    # The target has a hole at 1, which the first run crosses between instants. The second leaves it at last.
    problem = walker(Goal("settle", safety=safety), where=[lambda x: jnp.abs(x[0] - 1) - 0.2], target=Box([-2], [3]))
    controller = controller_on(UNITS, "settle", [2, 2, 1, 1, 2, 1, 2, 1], [2, 1, 0, 0, 0, 0, 0, 0], 3)
    runs = jaxsl.simulate(controller, problem, starts=[[0.5], [2.5], [-3.5]])
    assert runs.missed.tolist() == missed and runs.modes.shape == (3, 102) and runs.modes[2].min() >= 0


@pytest.mark.parametrize(
    ("switching", "broken"),
    [
        (Switching(dwell=2), [0, 1, 1]),
        (Switching(dwell=3), [1, 1, 1]),
        (Switching(rules=[lambda u, last: abs(u - last) <= 1]), [1, 0, 1]),
        (Switching(rules=[lambda u, last: (last != 1) | (u != 0)]), [0, 1, 1]),
        (Switching(rules=[lambda u, step: (step != 0) | (u != 0)]), [0, 0, 1]),
    ],
)
def test_broken_switching_rules_are_reported_across_patterns(switching, broken):
    patterns = np.repeat([[0, 0, 2, 2], [0, 1, 2, 1], [1, 1, 0, 2]], [3, 2, 3], axis=0).T
    problem = walker(Goal("recur", 4), target=LINE, switching=switching)
    runs = jaxsl.simulate(controller_on(UNITS, "recur", patterns, [0] * 8, 3), problem, starts=[[-1.5], [0.5], [2.5]])
    assert runs.broken_rules.tolist() == broken and not runs.promises_kept
    assert runs.summary()["broken_rules"] == runs.summary()["violations"] == sum(broken)


def test_random_starts_are_served_in_twelve_dimensions():
    cube = Box([-1] * 12, [1] * 12)
    tiling = tiling_of(
        cube, lambda low, high, depth: (depth, 0.5, False) if depth < 12 and high.min() == 1 else None, 2
    )
    low, _, roots = tiling.tiles
    served = np.where(roots == 0, (low[:, :9] == 0.5).all(1), True)
    controller = controller_on(tiling, "stay", served - 1, np.where(served, 0, np.inf), 1)
    controller = edited(controller, next_memory=np.ones(tiling.size, np.int32))
    problem = Problem(system=System([lambda x: -x]), period=0.1, safe=cube, goal=Goal("stay"), measurement=1e-6)
    runs = jaxsl.simulate(controller, problem, runs=50, periods=5)
    assert runs.promises_kept and not runs.unserved.any() and np.all(runs.states[:, 0, :9] > 0.499)
    np.testing.assert_allclose(runs.states[:, -1], runs.states[:, 0] * np.exp(-0.5), atol=1e-10)


def test_margins_to_many_obstacles_are_those_to_each():
    generator = np.random.default_rng(0)
    corners = generator.uniform(-4, 4, (40, 2))
    avoid = (
        [Ball(c, 0.3) for c in corners[:20]] + [Box(c, c + 0.5) for c in corners[20:]] + [Box([3.8, -np.inf], np.inf)]
    )
    domain = Domain(safe=Box([-4, -4], [4, 4]), avoid=avoid, periodic=["x2"])
    states = generator.uniform([-5, -20], [5, 20], (3, 900, 2))
    each = [-obstacle.margin(domain.near(states, obstacle)) for obstacle in domain.avoid]
    np.testing.assert_allclose(Safety(domain)(states), np.min([4 - np.abs(states[..., 0]), *each], axis=0), atol=1e-12)


def test_in_discrete_time_the_disturbance_adds_to_the_next_state():
    system = System(lambda x, u: x / 2 + u, [0.0, 1.0])
    problem = Problem(system=system, time="discrete", safe=LINE, goal=Goal("stay", 3), disturbance=0.25)
    runs = jaxsl.simulate(controller_on(UNITS, "stay", [1] * 8, [0] * 8, 2), problem, runs=20)
    assert runs.modes.shape == (20, 3) and runs.promises_kept
    np.testing.assert_allclose(np.abs(runs.states[:, 1:] - runs.states[:, :-1] / 2 - 1), 0.25)


def test_conditions_bind_in_the_safe_set_the_obstacles_and_the_start_set():
    controller = controller_on(UNITS, "stay", [2] * 8, [0] * 8, 3)
    sets = {"avoid": [Box(where=[lambda x: 0.01 - x[0] ** 2])], "start": Box([-4], [0], where=[lambda x: x[0] <= -3.9])}
    problem = dataclasses.replace(walker(Goal("stay"), **sets), safe=Box([-4], [4], where=[lambda x: x[0] <= 3]))
    runs = jaxsl.simulate(controller, problem, starts=[[-0.5], [0.5], [2.5]], periods=1)
    assert runs.violated.tolist() == [True, False, True]
    assert np.all(jaxsl.simulate(controller, problem, runs=10, periods=1).states[:, 0] <= -3.9)


@pytest.mark.parametrize(("promise", "missed"), [(4.0, False), (3.9, True)])
def test_what_a_run_spends_is_held_against_its_value(promise, missed):
    problem = walker(Goal("eventually", cost=lambda x, u: u**2 + abs(x[0])), target=Box([0], [1]))
    controller = controller_on(UNITS, "eventually", [2] * 8, [9, 9, promise, 1.5, 0, 9, 9, 9], 3)
    runs = jaxsl.simulate(controller, problem, starts=[[-1.5]])
    assert runs.spent == pytest.approx([4]) and runs.missed.tolist() == [missed]
