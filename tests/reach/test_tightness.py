"""Each term of the bounds, on a problem where the verdict would be false without it."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsl
from jaxsl import Box, Goal, Problem, System
from jaxsl.numerics.arithmetic import Interval
from jaxsl.numerics.precision import float64
from jaxsl.reach import dynamics
from jaxsl.reach.euler.local_bounds import LocalBounds, Stepping
from jaxsl.reach.euler.tubes import Euler
from jaxsl.reach.flow import FlowProblem
from jaxsl.reach.geometry import Lattice

KINDS = pytest.mark.parametrize("kind", ["reach", "eventually"])


def verdict(field, kind, cells, substeps, **fields):
    problem = Problem(system=System([field]), period=1, goal=Goal(kind, 1), **fields)
    return jaxsl.synthesize(problem, cells=cells, substeps=substeps).verdict


@KINDS
@pytest.mark.parametrize(
    ("field", "missed"),
    [(lambda x: -x, "refuted"), (lambda x: -x + 1e-9 * jnp.sin(x), "unknown")],
    ids=["exact", "Euler"],
)
def test_euler_error(field, missed, kind):
    """From 1, the exact path ends at 0.368, and 8 Euler steps at 0.344."""
    sets = {"safe": Box([0], [2]), "start": Box([1], [1.001])}
    assert verdict(field, kind, 4000, 8, target=Box([0.3], [0.36]), **sets) == missed
    assert verdict(field, kind, 4000, 8, target=Box([0.25], [0.44]), **sets) == "proved"


@float64
def test_sag_and_room_against_an_exact_throw():
    """Over a leg H, a throw strays H²/8 from its chord, and its speed changes by H."""
    system = System([lambda x: jnp.array([x[1], -1.0])])
    problem = Problem(system=system, period=1, safe=Box([0, -1], [1, 1]), goal=Goal("stay"))
    lattice, side = Lattice(np.array([0.0, -2.0]), np.array([1.0, 0.05]), np.array([1, 80])), 3 * 0.05
    plan = Euler(Stepping(1.0, 64, 8), lattice, Interval(np.full(2, -2.0), np.full(2, 2.0)), [np.array([0, 3])])
    around = LocalBounds.of(FlowProblem(problem, dynamics.of_plant(problem), True, np.zeros(2)), plan).neighbourhood(
        *plan.neighbours
    )
    assert np.all(around.chord_error[..., 0] >= 1 / 8**3) and around.chord_error[..., 0].max() < 1.001 / 8**3
    assert 0.01 < around.validity[..., 1].max() <= side - 1 / 8


def test_a_measured_state_may_be_anywhere_within_its_error():
    system, goal = System([jnp.ones_like]), Goal("reach", 1)
    problem = Problem(
        system=system, period=1, safe=Box([0], [3]), target=Box([1.8], [2.2]), measurement=0.05, goal=goal
    )
    assert jaxsl.synthesize(problem, cells=3000).controller.plan([[0.849], [0.86]]).tolist() == [[-1], [0]]
    # Two periods lose the error at each of the three looks: twice in the middle and at the end, and once at the start.
    feedback = dataclasses.replace(problem, goal=Goal("eventually", 2), target=Box([2.2], [2.9]))
    assert jaxsl.synthesize(feedback, cells=3000).controller.plan([[0.44], [0.46]]).tolist() == [[-1], [0]]


@KINDS
@pytest.mark.parametrize("key", ["disturbance", "measurement"])
def test_disturbance_and_measurement_error(key, kind):
    sets = {"safe": Box([0], [3]), "start": Box([1], [1.001]), "target": Box([1.9], [2.1])}
    assert verdict(jnp.ones_like, kind, 3000, 8, **sets, **{key: 0.02}) == "proved"
    assert verdict(jnp.ones_like, kind, 3000, 8, **sets, **{key: 0.101}) == "unknown"


@KINDS
def test_constants_hold_only_where_the_tube_has_room(kind):
    """The field is 1 at the start and at the end of the only substep, and stops the state in between."""

    def field(x):
        return 1 - 2 * jnp.exp(-(((x - 1.5) / 0.003) ** 2)) + 30 * jnp.exp(-(((x - 0.7013) / 1e-4) ** 2))

    sets = {"safe": Box([0], [3]), "start": Box([1], [1.001]), "target": Box([1.9], [2.1])}
    assert verdict(field, kind, 3000, 1, **sets) != "proved"


@KINDS
def test_a_leg_that_outruns_its_constants_proves_nothing(kind):
    """A narrow fast stretch, which no sample sees, would carry the Euler step over the place that stops the state."""

    def field(x):
        return 0.01 + jnp.clip(2 - jnp.abs(x - 1.0005) / 0.002, 0, 1) - 2 * jnp.exp(-(((x - 1.5) / 0.003) ** 2))

    sets = {"safe": Box([0], [3]), "start": Box([1.0003], [1.0006]), "target": Box([1.7], [2.3])}
    result = jaxsl.synthesize(
        Problem(system=System([field]), period=1, goal=Goal(kind, 1), **sets), cells=60_000, substeps=1
    )
    assert result.verdict != "proved" and result.controller.plan([1.0005]) == -1


def test_the_margin_for_noise():
    """With no drift the margin is 0.1·sqrt(2·ln 40) = 0.272."""
    system = System([jnp.zeros_like], noise=lambda x: jnp.full((1, 1), 0.1))
    for safe, target in ((Box([-1], [1]), Box([-1], [1])), (Box([-2], [2]), Box([-1], [1]))):
        problem = Problem(system=system, period=1, safe=safe, target=target, goal=Goal("reach", 1, risk=0.05))
        plan = jaxsl.synthesize(problem, cells=2000).controller.plan
        np.testing.assert_array_equal(plan([[0.72], [0.73], [-0.73]])[:, 0], [0, -1, -1])
