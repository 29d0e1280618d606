"""Tiles on problems whose answers are known."""

import dataclasses
import itertools

import closed_loop
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import TANK_MODES, affine_flow, any_pattern_succeeds, box_points, runge_kutta_flow

import jaxsl
from jaxsl import Ball, Box, Goal, Problem, Switching, System
from jaxsl.design.tiles import progress
from jaxsl.runtime.monitor import OutOfTime


def exact(modes, period):
    flow = affine_flow(modes, period)
    return lambda states, chosen, _=None: flow(states, chosen)


def walker(goal, inputs=(-1.0, 1.0), **fields):
    """x' = u."""
    problem = Problem(
        system=System(lambda x, u: 0 * x + u, inputs=list(inputs)), period=0.1, safe=Box([0], [1]), goal=goal, **fields
    )
    return problem, exact([(np.zeros((1, 1)), np.array([u])) for u in inputs], 0.1)


def assert_holds(problem, flow, periods=60, **options):
    result, generator = jaxsl.synthesize(problem, **options), np.random.default_rng(0)
    assert result.verdict == "proved"
    starts = box_points(problem.within_safe(problem.start_set), 100, generator)
    return result, closed_loop.run(problem, result.controller, flow, starts, periods, generator)


def test_two_tanks_are_proved_with_tubes_and_refuted_at_the_papers_period():
    problem, flow = jaxsl.load_problem("two-tank"), exact(TANK_MODES, 0.2)
    result, _ = assert_holds(problem, flow, 15, method="tiles")
    state = np.array([[-1.5, 1.5]])
    tube = result.controller.tube(state[0])
    for mode, center, radius in zip(tube.modes, tube.centers[1:], tube.radii[1:], strict=True):
        state = flow(state, [mode])[:, -1]
        assert np.linalg.norm(tube.weights @ (state[0] - center)) <= radius
    problem = dataclasses.replace(problem, period=0.1)
    result = jaxsl.synthesize(problem, method="tiles")
    assert result.verdict == "refuted"
    assert not any_pattern_succeeds(problem, affine_flow(TANK_MODES, 0.1), result.witness[None])[0]


@pytest.mark.heavy
def test_the_compressor_settles():
    problem, generator = jaxsl.load_problem("engine"), np.random.default_rng(0)
    result = jaxsl.synthesize(problem, time_limit=1000)
    assert result.proved_share >= 0.99
    assert result.proved_share + result.impossible_share + result.undecided_share == pytest.approx(1)

    def rates(x, modes):
        (u, throttle), shifted = problem.system.inputs[modes].T, x[:, 0] / 0.25 - 1
        rise = 1 / 3.5 + 0.18 * (1 + 1.5 * shifted - 0.5 * shifted**3)
        return np.column_stack([(rise - x[:, 1]) / 8 + u, (x[:, 0] - throttle * np.sqrt(x[:, 1])) / 128])

    controller = result.controller
    starts = closed_loop.corner_starts(controller, controller.served, 100, generator)
    closed_loop.run(
        problem, controller, runge_kutta_flow(rates, 0.1, 1), starts, result.details["most_steps"] + 200, generator
    )
    with pytest.raises(jaxsl.InputError, match="step"):
        controller.plan(starts)


@pytest.mark.parametrize("kind", ["recur", "stay"])
def test_seven_rooms_get_tiles_unasked_and_a_controller_that_plan_serves(kind):
    size, heaters = 7, np.array(list(np.ndindex(*[2] * 7)), float)
    ring = (np.roll(np.eye(size), 1, 1) + np.roll(np.eye(size), -1, 1) - 2.1 * np.eye(size)) / 20
    comfort = Box([20] * size, [22] * size)
    problem = Problem(
        system=System(lambda x, h: ring @ x + 0.05 + h * (50 - x) / 100, inputs=heaters),
        period=1,
        safe=Box([19] * size, [23] * size),
        **(
            {"target": comfort, "goal": Goal("recur", 1)}
            if kind == "recur"
            else {"start": comfort, "goal": Goal("stay")}
        ),
    )
    result, _ = assert_holds(problem, exact([(ring - np.diag(h) / 100, 0.05 + h / 2) for h in heaters], 1), 30)
    assert result.controller.plan([21] * size).shape == (1,) and result.proved.shape == result.cells
    assert 0 < result.summary()["proved_cells"] <= result.proved_share * result.proved.size
    if kind == "stay":
        assert result.controller.safe_modes([21] * size).sum() > 1


@pytest.mark.parametrize("reach", [1, 1.5])
def test_a_stiff_system_stays(reach):
    modes = [(np.array([[0.5, 1], [0, -1e5]]), np.array([0, 1e5 * u])) for u in (-1, 1)]
    system = System(lambda x, u: jnp.array([0.5 * x[0] + x[1], -1e5 * (x[1] - u)]), inputs=[-1.0, 1.0])
    start = Box([-0.8, -1], [0.8, 1])
    problem = Problem(system=system, period=0.1, safe=Box([-1, -reach], [1, reach]), start=start, goal=Goal("stay"))
    result = jaxsl.synthesize(problem, method="tiles", time_limit=300)
    assert result.verdict == "proved"
    generator, stiff = np.random.default_rng(0), exact(modes, 0.1)

    def flow(states, chosen, _):
        """Rounding in the reference flow would cross the face on which y comes to rest."""
        return np.clip(stiff(states, chosen), [-9, -1], [9, 1])

    closed_loop.run(problem, result.controller, flow, box_points(start, 50, generator), 40, generator)


@pytest.mark.parametrize("kind", ["stay", "recur", "settle", "eventually"])
def test_dwell_is_kept(kind):
    target = None if kind == "stay" else Box([0.15], [0.85])
    start = None if kind == "recur" else Box([0.05], [0.95])
    goal = Goal(kind, 4 if kind == "recur" else None)
    problem, flow = walker(goal, target=target, start=start, switching=Switching(dwell=3))
    _, modes = assert_holds(problem, flow)
    assert closed_loop.shortest_run(modes) >= 3 and (kind == "eventually" or closed_loop.shortest_run(modes) < 60)


def test_a_dwell_that_is_too_long_proves_nothing():
    problem, _ = walker(Goal("stay"), start=Box([0.4], [0.6]), switching=Switching(dwell=11))
    result = jaxsl.synthesize(problem, effort=3)
    assert result.verdict == "unknown" and not result.controller.served.any()


@pytest.mark.parametrize("kind", ["stay", "recur"])
def test_a_rate_limit_is_kept_across_moves(kind):
    inputs = (-1.0, -0.5, 0.5, 1.0)
    rules = [lambda u, last: (abs(u - last) <= 1) & (u != last)]
    sets = {"start": Box([0.3], [0.7])} if kind == "stay" else {"target": Box([0.3], [0.7])}
    problem, flow = walker(Goal(kind, 3 if kind == "recur" else None), inputs, switching=Switching(rules=rules), **sets)
    result, modes = assert_holds(problem, flow)
    assert np.all(np.abs(np.diff(modes, axis=1)) == 1) and result.controller.partition.roots > 1


def test_rules_on_the_step_are_kept_and_can_refute():
    rules = [lambda u, step: (step > 0) | (u > 0)]
    problem, flow = walker(Goal("recur", 4), target=Box([0.2], [0.8]), switching=Switching(rules=rules))
    assert np.all(assert_holds(problem, flow)[1][:, ::4] == 1)
    result = jaxsl.synthesize(dataclasses.replace(problem, target=Box([0.2], [0.95])))
    assert result.verdict == "refuted" and result.witness[0] > 0.9


@pytest.mark.parametrize(("steps", "verdict"), [(6, "proved"), (4, "refuted")])
def test_a_limit_on_the_steps(steps, verdict):
    problem, flow = walker(Goal("eventually", steps), start=Box([0.05], [0.4]), target=Box([0.6], [0.75]))
    result = jaxsl.synthesize(problem, method="tiles")
    assert result.verdict == verdict and result.details["most_steps"] <= steps
    if verdict == "proved":
        assert_holds(problem, flow, method="tiles")


@pytest.mark.parametrize("kind", ["reach", "eventually"])
@pytest.mark.parametrize("safety", ["continuous", "sampled"])
def test_a_thin_wall_is_jumped_only_between_samples(kind, safety):
    sets = {"start": Box([0.21], [0.24]), "target": Box([0.5], [0.65]), "avoid": [Box([0.35], [0.3501])]}
    problem, _ = walker(Goal(kind, 3 if kind == "reach" else None, safety=safety), **sets)
    result = jaxsl.synthesize(problem, method="tiles", effort=4)
    assert (result.verdict == "proved") == (safety == "sampled")


def test_a_target_that_is_passed_through_is_not_settled_in():
    problem, _ = walker(Goal("settle"), (0.5, 1.0), start=Box([0.1], [0.2]), target=Box([0.4], [0.7]))
    assert jaxsl.synthesize(problem, method="tiles").verdict == "refuted"


def test_a_periodic_state_goes_the_long_way_round_an_obstacle():
    sets = {"start": Box([0.7], [0.75]), "target": Ball([0.3], 0.08), "avoid": [Box([0.5], [0.55])]}
    problem, flow = walker(Goal("eventually"), periodic=["x1"], **sets)
    result = jaxsl.synthesize(problem, method="tiles")
    assert result.verdict == "proved"
    generator = np.random.default_rng(0)
    modes = closed_loop.run(
        problem, result.controller, lambda *a: flow(*a) % 1, box_points(problem.start, 20, generator), 30, generator
    )
    assert np.all((modes == 1).sum(1) >= 5)


def test_limits_end_the_search_with_its_best_so_far():
    problem = jaxsl.load_problem("dcdc-settle")
    result = jaxsl.synthesize(problem, method="tiles", memory_limit=0.395)
    assert "memory limit" in " ".join(result.advice)
    result = jaxsl.synthesize(problem, method="tiles", time_limit=1e-3)
    assert result.verdict == "unknown" and "time limit" in " ".join(result.advice)


@pytest.mark.parametrize("goal", [Goal("reach", 50_000), Goal("eventually", 100_000), Goal("settle")])
def test_the_clock_is_read_within_long_moves(goal, monkeypatch):
    """Each reading takes a second, so a search that asked only between rounds would run for hours."""
    readings = itertools.count()
    monkeypatch.setattr("jaxsl.runtime.monitor.Monitor.elapsed", property(lambda _: next(readings)))
    dwell = Switching(dwell=50_000) if goal.kind == "settle" else None
    problem, _ = walker(goal, (-1e-7, 1e-7), start=Box([0.1], [0.2]), target=Box([0.2], [0.7]), switching=dwell)
    result = jaxsl.synthesize(problem, method="tiles", time_limit=40)
    assert result.verdict == "refuted" or "time limit" in result.advice[-1]


def test_an_interrupted_restart_leaves_the_better_controller(monkeypatch):
    problem, _ = walker(Goal("eventually", 5), start=Box([0.1], [0.4]), target=Box([0.6], [0.8]))
    rounds, searches = progress.rounds, []

    def only_once(search, problem):
        searches.append(search)
        if len(searches) > 1:
            raise OutOfTime
        return rounds(search, problem)

    monkeypatch.setattr(progress, "rounds", only_once)
    result = jaxsl.synthesize(problem, method="tiles")
    assert len(searches) == 2 and result.verdict == "unknown" and result.proved_share > 0.7


@pytest.mark.parametrize("name", ["tag-chase", "noisy-oscillator"])
def test_what_tiles_cannot_do_is_refused(name):
    with pytest.raises(jaxsl.InputError, match="Tiles are not supported"):
        jaxsl.synthesize(jaxsl.load_problem(name), method="tiles")


def test_stay_with_steps_is_no_harder_than_for_ever_with_many_states(tmp_path):
    size, steps = 8, 5
    system = System(lambda x, u: u * np.eye(size)[0] - x, inputs=[-0.5, 0.5])
    sets = {"safe": Box([-1] * size, [1] * size), "start": Box([-0.9] * size, [0.9] * size)}
    result = jaxsl.synthesize(Problem(system=system, period=0.01, goal=Goal("stay", steps), **sets), effort=8)
    result.controller.save(tmp_path / "c.npz")
    controller, state, memory = jaxsl.load_controller(tmp_path / "c.npz"), np.full(size, 0.9), None
    assert result.verdict == "proved" and "tiles" in result.details and jaxsl.verify(controller)
    assert controller.value(state) == steps
    for period in range(steps + 1):
        mode, memory, done = controller.step(state, memory)
        assert done == (period == steps) == (mode < 0)
        state = state * np.exp(-0.01) + np.eye(size)[0] * (mode - 0.5) * (1 - np.exp(-0.01))


def test_what_tiles_refute_for_ever_is_not_refuted_for_some_steps():
    problem, _ = walker(Goal("stay", 2), (0.5, 1.0), start=Box([0.1], [0.2]))
    assert jaxsl.synthesize(problem, method="tiles").verdict != "refuted"
    assert jaxsl.synthesize(dataclasses.replace(problem, goal=Goal("stay")), method="tiles").verdict == "refuted"
