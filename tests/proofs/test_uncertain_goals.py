"""Controllers for a plant that is uncertain and sticks, in closed loop with an integrator of the test's own."""

import closed_loop
import jax.numpy as jnp
import numpy as np
import oracles
import pytest

import jaxsl
from jaxsl import Box, Game, Goal, Player, Problem, System

INPUTS, RANGES = np.array([-1.0, 0.0, 1.0]), {"gain": (0.8, 1.3), "pull": (-0.2, 0.6)}
PERIOD, STEPS = 0.1, 200


def rate(x, u, p, xp=jnp):
    return p[0] * u + p[1] * x - 0.15 * xp.sign(x - 0.05)


def flow_with(generator):
    """A third of the runs push outwards, a third inwards, and the rest hop between corners within the period."""
    gains, pulls = np.array(list(RANGES.values()))

    def flow(states, modes, push):
        x, u, kind, path = states[:, 0], INPUTS[modes], np.arange(len(states)) % 3, []
        for step in range(STEPS):
            if step % 37 == 0:
                hops = generator.integers(0, 2, (2, len(x)))
            high = np.where(kind == 2, hops, [(u * x > 0) == (kind == 0), kind == 0]).astype(int)
            path.append(x := x + PERIOD / STEPS * (rate(x, u, (gains[high[0]], pulls[high[1]]), np) + push[:, 0]))
        return np.transpose(path)[..., None]

    return flow


@pytest.mark.parametrize("method", ["budget", "tiles"])
@pytest.mark.parametrize(
    "goal", [Goal("stay"), Goal("settle"), Goal("eventually"), Goal("recur", 2)], ids=lambda g: g.kind
)
def test_promises_hold_for_hostile_parameters_and_through_sliding(goal, method):
    system = System(lambda x, u, p: rate(x, u, p), INPUTS, uncertain=RANGES)
    sets = {"start": Box([-0.3], [0.3]) if goal.has_horizon else Box([-0.9], [0.9])}
    sets |= {} if goal.kind == "stay" else {"target": Box([-0.3], [0.3])}
    problem = Problem(system=system, period=PERIOD, safe=Box([-2], [2]), disturbance=0.02, goal=goal, **sets)
    options = {"cells": 1024} if method == "budget" else {"method": method}
    result, generator = jaxsl.synthesize(problem, time_limit=600, **options), np.random.default_rng(0)
    assert result.verdict == "proved" and any("Filippov" in sentence for sentence in result.assumptions)
    starts = [
        oracles.points_in_cells(problem, mask, 45, generator) for mask in (result.proved, oracles.rim(result.proved))
    ]
    closed_loop.run(problem, result.controller, flow_with(generator), np.vstack(starts), 30, generator)


@pytest.mark.parametrize(("slowest", "verdict"), [(1.0, "proved"), (0.0, "unknown")])
def test_a_pursuer_must_win_at_its_slowest(slowest, verdict):
    line = {"safe": Box([0], [4]), "time": "discrete"}
    pursuer = System(lambda x, u, p: x + 0.3 * p[0] * u, INPUTS, uncertain={"speed": (slowest, 1.2)})
    evader = System(lambda x, p: x + 0.01 * p[0] * (2 - x), uncertain={"drift": (0, 1)})
    start = Box([0.5, 3], [0.6, 3.1])
    game = Game(
        pursuer=Player(system=pursuer, **line),
        evader=Player(system=evader, **line),
        goal=Goal("capture", radius=0.4),
        start=start,
        time="discrete",
    )
    result = jaxsl.synthesize(game, cells=100)
    assert result.verdict == verdict
    assert verdict != "proved" or jaxsl.simulate(result.controller, game, runs=8).promises_kept
