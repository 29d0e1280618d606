"""Discrete time, against the maps themselves."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import jaxsl
from jaxsl import Box, Game, Goal, InputError, Player, Problem, System


def swing(x, u, xp=jnp):
    """The angle is periodic, and the speed is kicked on one side of a border."""
    return xp.stack([x[0] + 0.5 * x[1], 0.6 * x[1] - 0.2 * xp.sin(x[0]) + u + xp.where(x[1] > 0.73, 0.05, 0.0)])


def pendulum(goal, **changes):
    return Problem(
        system=System(swing, inputs=[-0.4, 0.0, 0.4]),
        time="discrete",
        safe=Box([-np.pi, -1.5], [np.pi, 1.5]),
        periodic=["x1"],
        disturbance=[0.005, 0.01],
        measurement=0.005,
        goal=goal,
        **changes,
    )


@pytest.mark.parametrize("goal", [Goal("eventually"), Goal("reach", 3)], ids=["boxes", "balls"])
def test_runs_cross_a_seam_and_a_jump_and_impossible_states_have_no_way(goal):
    problem, generator = pendulum(goal, target=Box([2.2, -1], [4.0, 1])), np.random.default_rng(0)
    result = jaxsl.synthesize(problem, cells=128)
    controller, first = result.controller, generator.uniform([-np.pi, -1.5], [np.pi, 1.5], (20000, 2))

    def extremes(bound, like):
        return bound * generator.choice([-1, 1], like.shape)

    def arrived(x):
        return (np.abs((x[:, 0] - 3.1 + np.pi) % (2 * np.pi) - np.pi) <= 0.9) & (np.abs(x[:, 1]) <= 1)

    measured = first[controller.plan(first)[:, 0] >= 0]
    states, memory = measured + extremes(0.005, measured), None
    assert len(states) > 4000 and np.any(np.abs(states[:, 0]) > 3.13) and np.any(np.abs(states[:, 1] - 0.73) < 0.01)
    for _ in range(60):
        modes, memory, done = controller.step(measured, memory)
        assert np.all(done | (modes >= 0)) and np.all(np.abs(states[:, 1]) <= 1.5)
        moved = swing(states.T, 0.4 * (modes - 1), np).T + extremes(problem.disturbance, states)
        states = np.where(done[:, None], states, moved)
        measured = states + extremes(0.005, states)
    assert done.all() and arrived(states).all()
    if goal.steps:
        lost = first[result.impossible_parts[controller.grid.locate(first)]]
        assert len(lost) > 2000
        for _ in range(goal.steps):
            lost = np.concatenate([swing(lost.T, u, np).T for u in (-0.4, 0, 0.4)])
            lost = (lost := lost + extremes(problem.disturbance, lost))[np.abs(lost[:, 1]) <= 1.5]
        assert not arrived(lost).any()


def test_a_cell_across_a_border_takes_both_images():
    def spike(x):
        return jnp.where(jnp.abs(x - 0.3) < 1e-6, 5.0, x / 2)

    problem = Problem(system=System([spike]), time="discrete", safe=Box([-1], [1]), goal=Goal("stay"))
    controller = jaxsl.synthesize(problem, cells=64).controller
    assert (controller.plan([[0.2], [0.3], [0.6], [0.8]])[:, 0] >= 0).tolist() == [True, False, False, True]


@pytest.mark.parametrize("step", [lambda x, u: x + u, lambda x, u: jnp.clip(2 * x + u, 1, 2)], ids=["rests", "clips"])
def test_a_state_may_rest_on_a_face(step):
    safe = Box([1], [2])
    problem = Problem(system=System(step, inputs=[0.0]), time="discrete", safe=safe, start=safe, goal=Goal("stay"))
    assert jaxsl.synthesize(problem, cells=64).verdict == "proved"


def test_the_sampled_map_of_dcdc_proves_as_much_as_its_flow(dcdc):
    flow, share = dcdc.problem, 1 / 1.005
    closed = [[-0.05 / 3, 0, 1 / 3], [0, -share / 70, 0], [0, 0, 0]]
    opened = [[-(0.05 + 0.005 * share) / 3, -share / 15, 1 / 3], [5 * share / 70, -share / 70, 0], [0, 0, 0]]
    maps = [lambda x, e=e: e[:2, :2] @ x + e[:2, 2] for e in expm(0.5 * np.array([closed, opened]))]
    sampled = jaxsl.synthesize(dataclasses.replace(flow, system=System(maps), time="discrete"))
    assert abs(sampled.controller.served.mean() - dcdc.controller.served.mean()) < 0.005


def test_a_pursuer_catches_in_discrete_time():
    def player(speed, reach):
        return Player(system=System(lambda x, u: x + u, inputs=[-speed, 0.0, speed]), safe=Box([-reach], [reach]))

    game = Game(pursuer=player(0.3, 1.5), evader=player(0.05, 1), time="discrete", goal=Goal("capture", radius=0.3))
    controller, generator = jaxsl.synthesize(game, cells=64).controller, np.random.default_rng(0)
    states, memory = generator.uniform(-1, 1, (500, 2)), None
    for _ in range(int(controller.value(states).max()) + 1):
        modes, memory, done = controller.step(states, memory)
        flight = 0.05 * np.sign(states[:, 1] - states[:, 0])
        states += np.stack([0.3 * (modes - 1), flight * (np.abs(states[:, 1] + flight) <= 1)], 1) * ~done[:, None]
    assert done.all() and np.all(game.distance(states) <= 0.3)


def test_the_papers_method_refuses_a_map():
    with pytest.raises(InputError, match="continuous time"):
        jaxsl.synthesize(pendulum(Goal("reach", 3), target=Box([0, 0], [1, 1])), method="paper")
