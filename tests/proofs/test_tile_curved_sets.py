"""Sets with `where` conditions, on tiles."""

import closed_loop
import numpy as np
import pytest
from oracles import affine_flow

import jaxsl
from jaxsl import Box, Goal, Problem, System

HEADINGS = np.array([[1, 0], [-1, 0], [0, 1], [0, -1], [0, 0]], float)
EVERYWHERE = ([-np.inf] * 2, [np.inf] * 2)


def disc(x, y, radius):
    return Box(*EVERYWHERE, where=[lambda z: radius**2 - (z[0] - x) ** 2 - (z[1] - y) ** 2])


def courtyard(goal, **sets):
    """A diamond with a round pillar in it."""
    safe = Box([-1, -1], [1, 1], where=[lambda z: 1.2 - abs(z[0]) - abs(z[1])])
    fields = {
        "safe": safe,
        "avoid": [disc(0, 0, 0.15)],
        "start": disc(-0.5, 0, 0.1),
        "target": disc(0.5, 0, 0.3),
    } | sets
    return Problem(system=System(lambda x, u: 0 * x + u, inputs=HEADINGS), period=0.25, goal=goal, **fields)


@pytest.mark.parametrize("goal", [Goal("settle"), Goal("reach", 8)])
@pytest.mark.heavy
def test_a_walker_goes_round_the_pillar(goal):
    problem, generator = courtyard(goal), np.random.default_rng(0)
    result = jaxsl.synthesize(problem, method="tiles", time_limit=300)
    assert result.verdict == "proved"
    angles, flow = generator.uniform(0, 7, 200), affine_flow([(np.zeros((2, 2)), u) for u in HEADINGS], 0.25, 50)
    starts = np.column_stack([0.0999999 * np.cos(angles) - 0.5, 0.0999999 * np.sin(angles)])
    modes = closed_loop.run(problem, result.controller, lambda x, a, _: flow(x, a), starts, 20, generator)
    assert np.isin(modes, (2, 3)).any(1).all()


def test_a_witness_lies_in_the_curved_start_set():
    result = jaxsl.synthesize(courtyard(Goal("reach", 3)), method="tiles")
    assert result.verdict == "refuted" and np.hypot(result.witness[0] + 0.5, result.witness[1]) <= 0.1


def test_a_slanted_wall_of_no_thickness_to_speak_of_is_not_crossed():
    wall = Box(*EVERYWHERE, where=[lambda z: 1e-6 - abs(z[0] + 0.1 * z[1])])
    result = jaxsl.synthesize(courtyard(Goal("eventually"), avoid=[wall]), method="tiles", effort=4)
    low = result.controller.partition.tiles[0][result.controller.served]
    assert result.verdict == "unknown" and np.all(low[:, 0] + 0.1 * low[:, 1] > 0)
