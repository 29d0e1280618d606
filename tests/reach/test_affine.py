"""Images under the exact flow of affine modes, against SciPy's matrix exponential and hostile disturbances."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import jaxsl
from jaxsl import Ball, Box, Game, Goal, Player, Problem, System
from jaxsl.numerics.norm import Norm
from jaxsl.numerics.precision import float64
from jaxsl.reach import dynamics, nagumo
from jaxsl.reach.affine.exact import Exact
from jaxsl.reach.flow import FlowProblem

SAMPLES = 128


def random_plant(size, seed):
    """Three modes: a mild one, one that turns fast, and a stiff one. Units vary by axis."""
    generator = np.random.default_rng([size, seed])
    units, skew = 10.0 ** generator.uniform(-2, 2, size), generator.normal(size=(size, size))
    matrices = generator.normal(size=(3, size, size)) / size - 0.5 * np.eye(size)
    matrices[1] += 4 * (skew - skew.T) / size
    matrices[2, -1] = 10.0 ** generator.uniform(2, 6) * np.append(generator.normal(size=size - 1) / size, -1)
    matrices, offsets = matrices * units[:, None] / units, generator.normal(size=(3, size)) * units / 2
    problem = Problem(
        system=System(
            lambda x, u: u[size:].reshape(size, size) @ x + u[:size], np.hstack([offsets, matrices.reshape(3, -1)])
        ),
        period=generator.uniform(0.3, 0.8),
        safe=Box(-units, units),
        avoid=[Box(0.3 * units, 0.5 * units)],
        disturbance=0.1 * units * (seed % 2),
        goal=Goal("stay"),
    )
    return problem, matrices, offsets, units, generator


def exact_paths(problem, matrix, offset, starts, generator):
    """Shape (runs, times, n). Each run's disturbance pushes a random state as far as it can at a random time."""
    size, step, runs = len(matrix), problem.period / SAMPLES, len(starts)
    flow = expm(np.block([[matrix, np.eye(size)], [np.zeros((size, 2 * size))]]) * step)
    transition, integral = flow[:size, :size], flow[:size, size:]
    effects = np.array(list(itertools.accumulate([integral] * SAMPLES, lambda so_far, _: transition @ so_far)))
    axis, sign = generator.integers(size, size=runs), generator.choice([-1, 1], (runs, 1))
    when = np.where(generator.random(runs) < 0.5, SAMPLES - 1, generator.integers(SAMPLES, size=runs))
    path = [starts]
    for now in range(SAMPLES):
        push = sign * np.sign(effects[np.maximum(when - now, 0), axis]) * problem.disturbance
        path.append(path[-1] @ transition.T + (offset + push) @ integral.T)
    return np.stack(path, 1)


@jax.jit
def image_of(move, centers):
    return move.image(list(centers.T))


def images(flow, centers):
    return [jax.tree.map(np.asarray, image_of(move, centers)) for moves in flow.batches() for move in moves]


def safe_all_along(paths, units):
    scaled = paths / units
    return (np.abs(scaled) <= 1 + 1e-9).all((1, 2)) & ~((scaled >= 0.3) & (scaled <= 0.5)).all(2).any(1)


def motion_of(problem, continuous=True):
    return FlowProblem(problem, dynamics.of_plant(problem), continuous, problem.grid(1).rounding)


@pytest.mark.parametrize("size", [1, 2, 5])
@float64
def test_boxes_hold_every_path_and_little_more(size):
    seen = np.zeros(2, int)
    for seed in range(2):
        problem, matrices, offsets, units, generator = random_plant(size, seed)
        centers, radii = generator.uniform(-0.97, 0.97, (1000, size)) * units, 0.03 * units
        starts = centers + radii * generator.choice([-1, 1], centers.shape)
        for mode, image in enumerate(images(Exact(16).boxes(motion_of(problem), radii), centers)):
            paths = exact_paths(problem, matrices[mode], offsets[mode], starts, generator)
            used = np.abs(paths[:, -1] - np.transpose(image.center)) / (np.array(image.radii) + 1e-9 * units)
            assert image.bounded and used.max() <= 1 and (used.max() > 0.8 or mode == 2)
            safe = safe_all_along(paths, units)
            assert safe[image.safe].all() and not safe[image.doomed].any()
            seen += image.safe.sum(), image.doomed.sum()
    assert seen.min() > 100


@pytest.mark.parametrize("size", [1, 3])
@float64
def test_balls_hold_every_path(size):
    seen = np.zeros(2, int)
    for seed in range(2):
        problem, matrices, offsets, units, generator = random_plant(size, seed)
        norm = Norm((np.eye(size) + np.triu(generator.normal(size=(size, size)), 1) / 3) / units)
        centers, directions = generator.uniform(-1, 1, (2, 1000, size))
        centers, directions = centers * units, directions / np.linalg.norm(directions, axis=1, keepdims=True)
        for mode, image in enumerate(images(Exact(16).balls(motion_of(problem), norm), centers)):
            radius = np.clip(np.maximum(image.cap, image.escape) * (1 - 1e-5), 1e-3, 1)
            starts = centers + radius[:, None] * directions @ np.linalg.inv(norm.weights).T
            paths = exact_paths(problem, matrices[mode], offsets[mode], starts, generator)
            distance = np.linalg.norm((paths[:, -1] - np.transpose(image.center)) @ norm.weights.T, axis=1)
            assert np.all(distance <= image.gain * radius + image.error + 1e-9)
            safe, capped = safe_all_along(paths, units), (radius <= image.cap) & safe_all_along(paths[:, :1], units)
            assert safe[capped].all() and not safe[radius < image.escape].any()
            seen += capped.sum(), np.sum(radius < image.escape)
    assert seen.min() > 100


@pytest.mark.parametrize("bound", [1.0, 1.5])
@pytest.mark.parametrize("lag", [lambda y, u: -1e5 * (y - u), lambda y, u: -1e5 * y + 1e5 * u])
def test_a_stiff_lag_is_proved_to_stay_even_if_it_ends_on_a_face(lag, bound):
    problem = Problem(
        system=System(lambda x, u: jnp.array([0.5 * x[0] + x[1], lag(x[1], u)]), inputs=[-1.0, 1.0]),
        period=0.1,
        safe=Box([-1, -bound], [1, bound]),
        start=Box([-0.8, -bound], [0.8, bound]),
        goal=Goal("stay"),
    )
    assert jaxsl.synthesize(problem).verdict == "proved"


@float64
def test_a_face_is_a_wall_only_if_the_rate_on_it_never_points_out():
    def closed(rest, continuous=True, **changes):
        system = System([lambda x: jnp.array([-3 * x[0] + 3 * rest, x[0] - x[1]])])
        problem = Problem(system=system, period=1, safe=Box([0, 0], [1, 1]), goal=Goal("stay"), **changes)
        return np.isinf(nagumo.affine_faces(motion_of(problem, continuous)).crossable)[:, 0].tolist()

    assert closed(1.0) == closed(1.0, continuous=False) == [[True, True], [True, True]]
    assert closed(1 + 1e-15) == closed(1.0, disturbance=[1e-30, 0]) == [[True, True], [False, True]]
    assert closed(1.5, continuous=False) == [[True, False], [False, False]]


@pytest.mark.parametrize("turns", [1, 40])
@pytest.mark.parametrize("goal", [Goal("stay"), Goal("recur", 2)], ids=["boxes", "balls"])
def test_whole_turns_per_period_cost_nothing(goal, turns):
    system = System([lambda x: 2 * np.pi * turns * jnp.array([-x[1], x[0]]) - 0.1 * x])
    target = Ball([0, 0], 0.6) if goal.has_horizon else None
    result = jaxsl.synthesize(
        Problem(system=system, period=1, safe=Box([-1, -1], [1, 1]), target=target, goal=goal), cells=64
    )
    radii = np.linalg.norm(result.controller.grid.centers(np.arange(64 * 64)), axis=1)
    assert result.verdict == "proved" and result.proved.ravel()[radii < 0.6].all()
    assert not result.proved.ravel()[radii > 1.1].any()


def test_nine_states_need_no_lattice():
    system = System([lambda x: -2 * x + 0.1 * jnp.roll(x, 1)])
    problem = Problem(system=system, period=1, safe=Box([-1] * 9, [1] * 9), goal=Goal("stay", safety="sampled"))
    assert jaxsl.synthesize(problem, cells=2, memory_limit=0.5).proved.all()


def test_a_stiff_pursuer_captures():
    lagging = System(lambda x, u: jnp.array([x[1], -1e6 * (x[1] - u)]), inputs=[-1.0, 0.0, 1.0])
    game = Game(
        pursuer=Player(system=lagging, safe=Box([-2, -1], [2, 1]), states=["x", "v"], position=["x"]),
        evader=Player(system=System(lambda x, u: u + 0 * x, [-0.3, 0.3]), safe=Box([-1], [1]), states=["x"]),
        period=0.3,
        goal=Goal("capture", radius=0.4),
        start=Box([-1.5, -1, -1], [1.5, 1, 1]),
    )
    assert jaxsl.synthesize(game, cells=[80, 2, 40]).verdict == "proved"


def test_a_flow_that_overflows_proves_nothing():
    problem = Problem(system=System([lambda x: 1e4 * x]), period=1, safe=Box([-1], [1]), goal=Goal("stay"))
    result = jaxsl.synthesize(problem, cells=5)
    assert not result.proved.any() and not result.impossible[2] and "overflows" in result.advice[0]


@pytest.mark.parametrize("safety", ["continuous", "sampled"])
def test_the_seam_of_a_driven_angle_is_no_wall(safety):
    system = System(lambda x, u: jnp.array([x[1], u - x[1]]), inputs=[0.0, 3.0])
    sets = {"safe": Box([-np.pi, 0.5], [np.pi, 2]), "periodic": ["x1"]}
    problem = Problem(system=system, period=0.1, goal=Goal("stay", safety=safety), **sets)
    assert jaxsl.synthesize(problem, cells=40).proved.all()
