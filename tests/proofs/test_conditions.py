"""`where` in every set, against the conditions themselves on closed-form paths."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsl
from jaxsl import Box, Goal, Problem, System
from jaxsl.model.domain import Domain
from jaxsl.numerics.norm import Norm
from jaxsl.reach import geometry, shapes

HEADINGS = np.array([[1.0, 0], [0, 1], [-1, 0], [0, -1]])
ROOM = Box([-1, -1], [1, 1])


def in_disc(x):
    return 0.09 - x[0] ** 2 - x[1] ** 2


def in_wedge(x):
    return x[0] + x[1] <= 1.2


def in_corner(x):
    return 0.16 - (x[0] + 0.6) ** 2 - (x[1] - 0.5) ** 2


def slide(x, u):
    return u + 0 * x


def walker(goal, field=slide, **changes):
    own = {"safe": Box([-1, -1], [1, 1], where=[in_wedge]), "avoid": [Box(where=[in_disc])]} | changes
    return Problem(system=System(field, inputs=HEADINGS), period=0.25, goal=goal, **own)


@pytest.mark.parametrize("run", [lambda f: f, jax.jit], ids=["host", "kernel"])
def test_distances_to_a_curved_border_are_lower_bounds_and_not_far_off(run):
    points = np.random.default_rng(0).uniform(-1, 1, (2, 500))
    discs = [Box(where=[lambda x, c=c: 0.04 - (x[0] - c) ** 2 - x[1] ** 2]) for c in (-0.5, 0.1, 0.6)]
    true = np.min([np.hypot(points[0] - c, points[1]) - 0.2 for c in (-0.5, 0.1, 0.6)], axis=0)
    with jax.enable_x64(True):
        arena = shapes.arena_of(Domain(safe=ROOM, avoid=discs), Norm.euclidean(2))
        gap, danger = (
            np.asarray(run(lambda arena, x, f=f: f(arena, list(x), list(x)))(arena, points))
            for f in (geometry.obstacle_gap, geometry.danger)
        )
    for bound, exact in ((gap, true), (danger, -true)):
        assert np.all(bound <= np.maximum(exact, 0)) and np.all((bound > exact / 1.6)[exact > 1e-3])


@pytest.mark.parametrize("goal", [Goal("eventually"), Goal("reach", 4)], ids=["boxes", "balls"])
@pytest.mark.parametrize("bend", [0, 1e-9], ids=["affine", "euler"])
def test_paths_keep_to_curved_sets_at_all_times(goal, bend):
    field = (lambda x, u: u + bend * jnp.sin(x)) if bend else slide
    result = jaxsl.synthesize(walker(goal, field, target=Box(where=[in_corner])), cells=64)
    controller, states = result.controller, np.random.default_rng(1).uniform(-1, 1, (4000, 2))
    states = states[controller.plan(states)[:, 0] >= 0]
    assert len(states) > 900
    memory, done = None, np.zeros(len(states), bool)
    for _ in range(40):
        modes, memory, done = controller.step(states, memory)
        assert np.all(done | (modes >= 0))
        path = states.T[..., None] + (HEADINGS[modes].T * ~done)[..., None] * np.linspace(0, 0.25, 60)
        assert np.all((in_disc(path) < 0) & in_wedge(path) & (np.abs(path) <= 1).all(0))
        states = path[..., -1].T
    assert done.all() and np.all(in_corner(states.T) >= 0)


@pytest.mark.parametrize("goal", [Goal("eventually"), Goal("reach", 4)], ids=["boxes", "balls"])
def test_a_slit_in_the_safe_set_thinner_than_a_cell_is_not_jumped(goal):
    safe = Box([-1, -1], [1, 1], where=[lambda x: jnp.abs(x[0] - 0.013) - 1e-4])
    problem = walker(goal, safe=safe, avoid=[], target=Box([0.2, -1], [1, 1]))
    controller = jaxsl.synthesize(problem, cells=64).controller
    served = controller.grid.centers(np.flatnonzero(controller.served))
    assert len(served) and served[:, 0].min() > 0.013


def test_only_the_part_of_a_start_set_that_meets_its_conditions_counts():
    def judged(where):
        start = Box([-0.6, -0.6], [0.5, 0.5], where=[where])
        return jaxsl.synthesize(walker(Goal("eventually"), start=start, target=Box(where=[in_corner])), cells=64)

    assert judged(lambda x: x[0] ** 2 + x[1] ** 2 >= 0.25).verdict == "proved"
    refuted = judged(lambda x: x[0] + x[1] >= 0.3)
    assert refuted.verdict == "refuted" and refuted.witness.sum() >= 0.3 and in_disc(refuted.witness) >= 0


def test_dynamics_need_no_meaning_where_the_safe_set_is_cut_away():
    safe = Box([-1], [1], where=[lambda x: x[0] >= 0.2])
    problem = Problem(system=System([lambda x: 0.8 - jnp.sqrt(x)]), period=0.1, safe=safe, goal=Goal("stay"))
    controller = jaxsl.synthesize(problem, cells=64).controller
    assert (controller.plan([[0.1], [0.5]])[:, 0] >= 0).tolist() == [False, True]
