"""Discrete-time maps on tiles."""

import closed_loop
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import box_points

import jaxsl
from jaxsl import Box, Goal, Problem, Switching, System


def bent(x, u, xp):
    """Unstable, nonlinear, and with a jump across x1 = 0.2."""
    x1, x2 = x[..., 0], x[..., 1]
    return xp.stack([1.1 * x1 + 0.2 * xp.sin(x2) + u + xp.where(x1 > 0.2, 0.05, 0), 0.6 * x2 + 0.3 * x1 * x2], -1)


def straight(x, u, xp):
    return xp.stack([1.1 * x[..., 0] + 0.2 * x[..., 1] + u, 0.6 * x[..., 1] - 0.1 * x[..., 0]], -1)


@pytest.mark.parametrize("field", [straight, bent])
def test_closed_loops_keep_the_promise(field):
    inputs, generator, target = np.array([-0.28, 0.0, 0.28]), np.random.default_rng(0), Box([-0.5, -0.6], [0.5, 0.6])
    for goal, dwell in ((Goal("settle"), 2), (Goal("recur", 2), 1)):
        problem = Problem(
            system=System(lambda x, u: field(x, u, jnp), inputs=inputs),
            time="discrete",
            safe=Box([-1, -1], [1, 1]),
            start=Box([-0.6, -0.7], [0.5, 0.7]),
            target=target,
            disturbance=0.01,
            measurement=0.005,
            switching=Switching(dwell=dwell),
            goal=goal,
        )
        result = jaxsl.synthesize(problem, method="tiles", time_limit=300)
        assert result.verdict == "proved"

        def flow(states, modes, push):
            return (field(states, inputs[modes], np) + push)[:, None]

        modes = closed_loop.run(
            problem, result.controller, flow, box_points(problem.start, 200, generator), 60, generator
        )
        assert closed_loop.shortest_run(modes) >= dwell


@pytest.mark.parametrize(("leap", "verdict"), [(0.0, "proved"), (2.0, "refuted")])
def test_a_box_across_a_border_takes_both_images(leap, verdict):
    system = System([lambda x: jnp.where((x > 0.3) & (x < 0.301), leap, x / 2)])
    problem = Problem(system=system, time="discrete", safe=Box([-1], [1]), start=Box([-1], [1]), goal=Goal("stay"))
    assert jaxsl.synthesize(problem, method="tiles").verdict == verdict


def test_a_map_is_not_held_back_by_a_face_on_which_its_value_is_negative():
    system = System([lambda x: x + 1e-3])
    problem = Problem(system=system, time="discrete", safe=Box([-2], [-1]), start=Box([-1.01], [-1]), goal=Goal("stay"))
    assert jaxsl.synthesize(problem, method="tiles").verdict == "refuted"
