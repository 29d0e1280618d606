"""Formulas on tiles, alone and with switching rules, judged on the true states of closed loops."""

import closed_loop
import numpy as np
import pytest

import jaxsl
from jaxsl import Box, Goal, Problem, Switching, System

SPEEDS = np.array([-1.0, 0.0, 1.0])
REGIONS = {
    "left": Box([0.1], [0.3]),
    "right": Box([0.7], [0.9]),
    "middle": Box([0.44], [0.56]),
    "crack": Box([0.6], [0.6001]),
}


def corridor(formula, **fields):
    system = System(lambda x, u: 0 * x + u, inputs=SPEEDS)
    fields = {"start": Box([0.35], [0.4]), "disturbance": 0.1, "measurement": 0.005} | fields
    return Problem(
        system=system, period=0.05, safe=Box([0], [1]), regions=REGIONS, goal=Goal("formula", formula=formula), **fields
    )


def runs(problem, tmp_path, periods=300):
    """Per region, whether each run is in it at each instant; the modes; and whether each run is done."""
    result, generator = jaxsl.synthesize(problem, method="tiles"), np.random.default_rng(0)
    assert result.verdict == "proved"
    result.controller.save(tmp_path / "controller.npz")
    controller, memory = jaxsl.load_controller(tmp_path / "controller.npz"), None
    states, modes = [np.linspace(0.35, 0.4, 60)[:, None]], []
    for _ in range(periods):
        errors, pushes = generator.choice([-1, 1], (2, 60, 1))
        mode, memory, done = controller.step(states[-1] + 0.005 * errors, memory)
        assert np.all((mode >= 0) | done) and closed_loop.is_safe(problem, states[-1]).all()
        states.append(states[-1] + 0.05 * (SPEEDS[mode, None] + 0.1 * pushes) * ~done[:, None])
        modes.append(mode)
    return (
        {name: closed_loop.contains(region, np.stack(states, 1)) for name, region in REGIONS.items()},
        np.transpose(modes),
        done,
    )


@pytest.mark.parametrize("switching", [None, Switching(dwell=2, rules=[lambda u, last: abs(u - last) <= 1])])
def test_a_patrol_goes_on(switching, tmp_path):
    inside, modes, done = runs(corridor("G F left & G F right", switching=switching), tmp_path)
    assert not done.any() and all(
        inside[name][:, late].any(1).all() for name in ("left", "right") for late in (np.s_[100:200], np.s_[200:])
    )
    assert switching is None or closed_loop.shortest_run(modes) >= 2 and np.abs(np.diff(modes)).max() == 1


def test_an_errand_ends_and_keeps_its_order(tmp_path):
    inside, _, done = runs(corridor("(!middle U left) & F right"), tmp_path)
    assert done.all() and inside["right"].any(1).all() and np.all(inside["left"].argmax(1) < inside["middle"].argmax(1))


def test_a_run_comes_to_stay(tmp_path):
    assert runs(corridor("F G right"), tmp_path)[0]["right"][:, 100:].all()


def test_what_no_mode_can_do_is_refuted_and_what_may_be_missed_is_not_proved():
    assert jaxsl.synthesize(corridor("G !middle & F right"), method="tiles").verdict == "refuted"
    # A kind disturbance could hit the crack. Of two pushes that end 0.01 apart, one always misses it.
    missed = jaxsl.synthesize(corridor("F crack"), method="tiles", effort=4).summary()
    assert (missed["verdict"], missed["refutation"]) in [("unknown", None), ("refuted", "hostile")]
