"""On seeded random systems, no proved cell fails and no impossible cell succeeds."""

import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from second_proof import assert_verified

import jaxsl
from jaxsl import Ball, Box, Goal, Problem, System

CELLS = {1: 300, 2: 60, 3: 24, 4: 22}
MODES = 3


@pytest.fixture(autouse=True)
def no_adversary(monkeypatch):
    """Here an impossible cell must fail with no disturbance too. Hostile refutations have tests of their own."""
    monkeypatch.setattr("jaxsl.design.refuting.applies", lambda *_: False)


def random_problem(size, nonlinear, seed, kind, samples=24):
    """Odd seeds have an obstacle, and seeds from 2 a disturbance and a sensor error. Units vary by axis."""
    generator = np.random.default_rng([size, nonlinear, seed])
    units = 10.0 ** generator.uniform(-2, 2, size)
    linear = generator.normal(size=(MODES, size, size)) * 0.6 / size - generator.uniform(0.3, 1.5) * np.eye(size)
    offset, mixing = generator.normal(size=(MODES, size)) * 0.8, generator.normal(size=(size, size))

    def rate(xp, x, matrix, push):
        y = x / units
        mixed, own = (y @ mixing.T, np.einsum("rij,rj->ri", matrix, y)) if xp is np else (mixing @ y, matrix @ y)
        bend = (0.6 * xp.sin(mixed) + 0.4 * y * xp.abs(y)) / size if nonlinear else 0
        return units * (own + push + bend)

    period, center = generator.uniform(0.3, 0.6), generator.uniform(-0.3, 0.3, size)
    problem = Problem(
        system=System(
            lambda x, u: rate(jnp, x, u[size:].reshape(size, size), u[:size]),
            np.hstack([offset, linear.reshape(MODES, -1)]),
        ),
        period=period,
        safe=Box(-units, units),
        target=None if kind == "stay" else Box(units * (center - 0.3 - size / 12), units * (center + 0.3 + size / 12)),
        avoid=[Box(units * 0.55, units * 0.8)] if seed % 2 else [],
        disturbance=0.03 * units * (seed >= 2),
        measurement=0.01 * units * (seed >= 2),
        goal=Goal(kind, None if kind in ("stay", "settle") else 3, safety="sampled" if seed == 2 else "continuous"),
    )
    return problem, oracles.runge_kutta_flow(lambda x, a: rate(np, x, linear[a], offset[a]), period, samples), generator


def signs(generator, bounds, count):
    return bounds * generator.choice([-1, 1], (count, len(bounds)))


@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize("size", CELLS)
def test_patterns(size, nonlinear):
    proved = impossible = 0
    for seed in range(4):
        problem, flow, generator = random_problem(size, nonlinear, seed, "reach")
        result = jaxsl.synthesize(problem, cells=CELLS[size], substeps=[64, 4, 7, 16][seed])
        measured = oracles.points_in_cells(problem, oracles.rim(result.proved), 2000, generator)
        states, push = (
            measured + signs(generator, problem.measurement, len(measured)),
            signs(generator, problem.disturbance, len(measured)),
        )
        pushed = lambda x, a, flow=flow, push=push: flow(x, a, push)  # noqa: E731
        assert oracles.succeeds(problem, pushed, states, result.controller.plan(measured)).all()
        lost = oracles.points_in_cells(problem, oracles.rim(result.impossible), 200, generator)
        assert not len(lost) or not oracles.any_pattern_succeeds(problem, flow, lost).any()
        assert not np.any(result.proved & result.impossible)
        assert_verified(result.controller)
        proved, impossible = proved + result.proved.sum(), impossible + result.impossible.sum()
    assert proved > 0 and impossible > 0


@pytest.mark.parametrize("kind", ["stay", "eventually"])
@pytest.mark.parametrize(("size", "nonlinear"), [(1, True), (2, False), (2, True), (3, True), (4, False)])
def test_feedback(size, nonlinear, kind):
    moved = 0
    for seed in (1, 2):
        problem, flow, generator = random_problem(size, nonlinear, seed, kind, samples=400)
        result = jaxsl.synthesize(problem, cells=CELLS[size], substeps=16)
        assert_verified(controller := result.controller)
        measured = oracles.points_in_cells(problem, result.proved, 1500, generator)
        states, left = measured + signs(generator, problem.measurement, len(measured)), controller.value(measured)
        assert oracles.is_safe(problem, states).all()
        if kind == "eventually":
            assert oracles.contains(problem.target, states[left == 0]).all() and left.max(initial=0) <= 3
            measured, states, left = measured[left > 0], states[left > 0], left[left > 0]
            modes = controller.plan(measured)[:, 0]
        else:
            modes = controller.shield(measured, generator.integers(MODES, size=len(measured)))
        # One step from anywhere is safe and makes progress, so by induction every run does.
        path = flow(states, modes, signs(generator, problem.disturbance, len(states)))
        assert oracles.is_safe(problem, path if problem.goal.continuous else path[:, -1:]).all()
        after = controller.value(path[:, -1] + signs(generator, problem.measurement, len(states)))
        assert np.all(after <= (0 if kind == "stay" else left - 1))
        moved += len(states)
        # From an impossible cell, every mode breaks safety, or leads to where the goal is still out of reach.
        lost = oracles.points_in_cells(problem, result.impossible, 300, generator)
        lost = lost[oracles.is_safe(problem, lost)]
        for mode in range(MODES):
            path = flow(lost, np.full(len(lost), mode))
            alive = oracles.is_safe(problem, path if problem.goal.continuous else path[:, -1:]).all(1)
            assert np.all(controller.value(path[alive, -1]) > 2)
            assert kind != "stay" or result.impossible.ravel()[controller.grid.locate(path[alive, -1])].all()
    assert moved > 0


@pytest.mark.parametrize("seed", range(3))
def test_balls_in_a_skewed_norm(seed):
    generator = np.random.default_rng(seed)
    modes = [
        (np.array([[-0.6, 2.5], [-0.4, -0.5]]) + generator.normal(size=(2, 2)) / 5, generator.normal(size=2))
        for _ in range(MODES)
    ]
    problem = Problem(
        system=System([lambda x, a=a, b=b: a @ x + b for a, b in modes]),
        period=0.4,
        safe=Ball([0, 0], 2),
        target=Ball([0.2, 0.1], 0.7),
        avoid=[Ball([-1, 0.5], 0.3)],
        goal=Goal("reach", 4),
    )
    result, flow = jaxsl.synthesize(problem, cells=100), oracles.affine_flow(modes, 0.4, samples=60)
    states = oracles.points_in_cells(problem, oracles.rim(result.proved), 4000, generator)
    assert len(states) and oracles.succeeds(problem, flow, states, result.controller.plan(states)).all()
    assert_verified(result.controller)
    lost = oracles.points_in_cells(problem, oracles.rim(result.impossible), 300, generator)
    assert not oracles.any_pattern_succeeds(problem, flow, lost).any()
