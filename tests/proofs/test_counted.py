"""`stay` with steps, and costs, against brute force over the inputs."""

import dataclasses
import itertools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsl
from jaxsl import Box, Goal, InputError, Problem, System
from jaxsl.runtime.memory import OutOfMemoryError

INPUTS, PERIOD = np.array([-1, -0.5, 0, 0.5, 1]), 0.5
START = Box([-1.02, -0.02], [-0.98, 0.02])


def moved(states, u):
    """The double integrator's exact step."""
    return np.stack([states[..., 0] + PERIOD * states[..., 1] + PERIOD**2 / 2 * u, states[..., 1] + PERIOD * u], -1)


def cart(goal, **changes):
    system = System(lambda x, u: jnp.array([x[1], u]), inputs=INPUTS)
    own = {"safe": Box([-1.5, -1.2], [1.5, 1.2]), "target": Box([-0.2, -0.2], [0.2, 0.2]), "start": START}
    return Problem(system=system, period=PERIOD, goal=goal, **own | changes)


def optimum(start, steps, exactly, reach=0.2):
    """The least sum of u² into the target. Sequences that lead to one state are merged, and the cheapest kept."""
    states, spent, best = start[None], np.zeros(1), np.inf
    for step in range(1, steps + 1):
        states, spent = np.concatenate([moved(states, u) for u in INPUTS]), np.add.outer(INPUTS**2, spent).ravel()
        order = np.argsort(spent)
        kept = order[np.unique(states[order].round(9), axis=0, return_index=True)[1]]
        kept = kept[(np.abs(states[kept]) <= [1.5, 1.2]).all(1)]
        states, spent = states[kept], spent[kept]
        if step == steps or not exactly:
            best = np.min(spent, where=(np.abs(states) <= reach).all(1), initial=best)
    return best


def spending(controller, states, step, cost, periods, blur=lambda states: states):
    """What each run spends until it is done, and where it is then. `step` and `cost` take states and modes."""
    measured, memory, spent = blur(states), None, np.zeros(len(states))
    promised = controller.value(measured)
    states, measured, spent, promised = (column[promised < np.inf] for column in (states, measured, spent, promised))
    for _ in range(periods + 1):
        modes, memory, done = controller.step(measured, memory)
        assert np.all(done | (modes >= 0))
        if done.all():
            break
        spent += cost(states, modes) * ~done
        states = np.where(done[:, None], states, step(states, modes))
        measured = blur(states)
    assert done.all() and np.all(spent <= promised)
    return spent, states


def driven(goal, periods, **options):
    """Some starts, and what is promised to them. It is checked on many more."""
    result = jaxsl.synthesize(cart(goal), **options)
    starts = np.random.default_rng(0).uniform(START.low, START.high, (200, 2))
    _, ends = spending(
        result.controller, starts, lambda x, a: moved(x, INPUTS[a]), lambda _, a: INPUTS[a] ** 2, periods
    )
    assert result.verdict == "proved" and len(ends) == 200 and np.all(np.abs(ends) <= 0.2)
    return zip(starts[:8], result.controller.value(starts[:8]), strict=True)


def test_a_double_integrator_is_promised_nearly_its_optimum():
    for start, promised in driven(Goal("eventually", cost=lambda x, u: u**2), 99):
        assert 1 <= promised / optimum(start, 40, False) <= 1.1


@pytest.mark.parametrize(("kind", "steps"), [("eventually", 5), ("reach", 6)])
def test_in_limited_time_the_promise_is_between_the_optima_for_the_target_and_for_half_of_it(kind, steps):
    for start, promised in driven(Goal(kind, steps, cost=lambda x, u: u**2), steps, cells=256):
        least, most = (optimum(start, steps, kind == "reach", reach) for reach in (0.2, 0.1))
        assert least <= promised <= 1.001 * most < np.inf


def drifter(goal, **changes):
    """A map with a disturbance, a sensor's error and a curved target."""
    own = {"disturbance": 0.01, "measurement": 0.005, "target": Box(where=[lambda x: 0.09 - x[0] ** 2])} | changes
    system = System(lambda x, u: 1.1 * x + u, inputs=[-0.2, 0.0, 0.2])
    return Problem(system=system, time="discrete", safe=Box([-3], [3]), goal=goal, **own)


@pytest.mark.parametrize("goal", [("eventually", None), ("eventually", 6), ("reach", 6)], ids=str)
@pytest.mark.parametrize("weight", [0.0, 1.0], ids=["free", "dear"])
def test_no_run_idles_or_spends_more_than_promised(goal, weight):
    def cost(x, u):
        return weight * (x[0] ** 2 + 3 * u**2 * (x[0] > 0.7))

    def sign(like):
        return generator.choice([-1, 1], like.shape)

    generator, problem = np.random.default_rng(0), drifter(Goal(*goal, cost=cost))
    spent, ends = spending(
        jaxsl.synthesize(problem, cells=1024).controller,
        generator.uniform(-2, 2, (3000, 1)),
        lambda x, modes: 1.1 * x + 0.2 * (modes[:, None] - 1) + 0.01 * sign(x),
        lambda x, modes: cost(x.T, 0.2 * (modes - 1)),
        goal[1] or 200,
        lambda x: x + 0.005 * sign(x),
    )
    assert len(spent) > 1000 and np.all(np.abs(ends) <= 0.3) and (spent.max() > 1) == bool(weight)


@pytest.mark.parametrize("cost", [lambda x, u: u, lambda x, u: (x[0] - 1.234) ** 2 - 1e-4, lambda x, u: jnp.sqrt(x[0])])
def test_a_cost_that_is_negative_or_undefined_somewhere_is_refused(cost):
    with pytest.raises(InputError, match="goal.cost is"):
        jaxsl.synthesize(drifter(Goal("eventually", cost=cost)), cells=8)


def test_staying_for_some_steps_agrees_with_brute_force():
    steps, generator = 5, np.random.default_rng(0)
    result = jaxsl.synthesize(drifter(Goal("stay", steps), target=None), cells=1024)
    controller, first = result.controller, generator.uniform(-3, 3, 3000)
    lasts = np.zeros(len(first), bool)
    for pushes in itertools.product([-0.21, 0, 0.21], repeat=steps):  # With the disturbance's help.
        path = list(itertools.accumulate(pushes, lambda x, push: 1.1 * x + push, initial=first))
        lasts |= (np.abs(path) <= 3).all(0)
    proved, lost = (
        marked[controller.grid.locate(first[:, None])] for marked in (controller.served, result.impossible_parts)
    )
    assert not np.any(lost & lasts) and np.all(lasts[proved]) and np.mean(proved | lost) > 0.93
    assert np.abs(first[proved]).max() > 2.4  # No state past 2 can stay for ever.
    measured, memory = first[proved, None], None
    states = measured + 0.005 * np.sign(measured)
    for period in range(steps + 1):
        modes, memory, done = controller.step(measured, memory)
        assert np.all(np.abs(states) <= 3) and np.all(done == (period == steps)) and np.all(done | (modes >= 0))
        states = 1.1 * states + 0.2 * (modes[:, None] - 1) + 0.01 * np.sign(states)
        measured = states + 0.005 * generator.choice([-1, 1], states.shape)


def test_one_more_step_turns_a_proof_into_a_witness():
    def judged(steps):
        system, start = System([lambda x: jnp.ones(1)]), Box([0.1], [0.2])
        problem = Problem(system=system, period=0.25, safe=Box([0], [1]), start=start, goal=Goal("stay", steps))
        return jaxsl.synthesize(problem)

    assert judged(3).verdict == "proved"
    assert (refuted := judged(4)).verdict == "refuted" and 0.1 <= refuted.witness[0] <= 0.2


def test_a_long_stay_takes_one_table_and_serves_what_stays_for_ever(tmp_path):
    problem = jaxsl.load_problem(Path(__file__).parents[1] / "faults" / "long-stay.toml")
    (result := jaxsl.synthesize(problem)).controller.save(tmp_path / "c.npz")
    controller = jaxsl.load_controller(tmp_path / "c.npz")
    assert controller.verdict == "proved" and (tmp_path / "c.npz").stat().st_size < 2e6
    for_ever = jaxsl.synthesize(dataclasses.replace(problem, goal=Goal("stay")), cells=result.cells)
    np.testing.assert_array_equal(result.proved, for_ever.proved)
    assert controller.value([0, 0]) == 100_000 and jaxsl.verify(controller, workers=1).verdict == "verified"

    def period(memory, _):
        mode, memory, done = controller.step(jnp.zeros(2), memory)
        return memory, (mode, done)

    modes, done = jax.lax.scan(period, controller.initial_memory(), length=100_001)[1]
    assert np.flatnonzero(done).tolist() == np.flatnonzero(modes < 0).tolist() == [100_000]


def test_a_cost_with_ample_steps_takes_one_table_and_promises_what_no_limit_does():
    free, ample = (
        jaxsl.synthesize(drifter(Goal("eventually", steps, cost=lambda x, u: u**2)), cells=1024).controller
        for steps in (None, 100_000)
    )
    np.testing.assert_array_equal(ample.values, free.values)


def test_tables_for_each_period_are_refused_before_they_pass_the_memory_limit(monkeypatch):
    monkeypatch.setattr("jaxsl.proofs.costs._ENTRY_BYTES", 1 << 20)
    with pytest.raises(OutOfMemoryError, match="needs 6 tables of 65,536 cells"):
        jaxsl.synthesize(cart(Goal("eventually", 5, cost=lambda x, u: u**2)), cells=256)
