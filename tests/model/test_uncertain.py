"""Uncertain parameters as they are stated, in files and in Python, and what must refuse them."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsl
from jaxsl import Box, Goal, InputError, Problem, System
from jaxsl.app.simulation.flow import Parameters
from jaxsl.numerics.arithmetic import point
from jaxsl.numerics.precision import float64
from jaxsl.reach.dynamics import dynamics_of
from jaxsl.reach.zonotopes.families import Families

HEAD = (
    'states = ["x"]\nperiod = 0.1\n[parameters]\nk = 2\n[uncertain]\na = [1, "k"]\nb = [-1, 3]\n[safe]\nx = [-1, 1]\n'
)
PLAIN, STAY = '[inputs]\nu = [5]\n[dynamics]\nx = "a*x + u - b"\n', '[goal]\nkind = "stay"\n'
LINE = {"period": 0.1, "safe": Box([-1], [1]), "goal": Goal("stay")}


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "problem.toml").write_text(text)
        return jaxsl.load_problem(tmp_path / "problem.toml")

    return load


@pytest.mark.parametrize(
    "dynamics",
    [
        PLAIN,
        '[dynamics]\nx = "a*x + 5 - b"\n',
        '[definitions]\npull = "a*x - b"\n[modes.only]\nx = "pull + 5"\n',
        '[inputs]\nu = [5]\n[linear]\nA = "a"\nB = 1\nc = "-b"\n',
    ],
)
@float64
def test_every_form_of_dynamics_reads_them(load, dynamics):
    problem = load(HEAD + dynamics + STAY)
    assert problem.system.uncertain_names == ("a", "b") and problem.system.uncertain.tolist() == [[1, 2], [-1, 3]]
    assert problem.system.field(0, [1.5, 2])(np.array([4.0])) == 9
    fields = dynamics_of(problem)
    np.testing.assert_allclose(np.ravel(fields.value.enclose([point(np.array([4.0]))])), [6, 14])
    assert not fields.affine


@pytest.mark.parametrize(
    "rest",
    [
        STAY + '[[avoid]]\nwhere = ["x >= a"]\n',
        STAY + '[definitions]\nedge = "a/4"\n[start]\nx = [0, "edge"]\n',
        STAY + '[disturbance]\nx = "a"\n',
        STAY + '[switching]\nrules = ["u <= a"]\n',
        '[target]\nx = [0, 1]\n[goal]\nkind = "eventually"\ncost = "a"\n',
        '[target]\nx = [0, 1]\n[noise]\nx = ["a"]\n[goal]\nkind = "reach"\nsteps = 1\nrisk = 0.1\n',
    ],
)
def test_nothing_else_can_read_one(load, rest):
    with pytest.raises(InputError, match="depends on the uncertain parameters"):
        load(HEAD + PLAIN + rest)


@pytest.mark.parametrize(
    ("line", "message"),
    [("b = 3", "must be a range"), ("b = [3, 1]", "low ≤ high"), ("b = [0, 1]\nk = [0, 1]", "both under")],
)
def test_a_bad_range_is_explained(load, line, message):
    with pytest.raises(InputError, match=message):
        load(HEAD.replace("b = [-1, 3]", line) + PLAIN + STAY)


def test_no_single_field_stands_in_for_them():
    system = System(lambda x, u, p: p[0] * x + u, [0.0], uncertain={"p": (0, 2)})
    reach = Problem(system=system, target=Box([0], [1]), **LINE | {"goal": Goal("reach", 1)})
    for call in (lambda: system.field(0), lambda: jaxsl.synthesize(reach, method="paper")):
        with pytest.raises(InputError, match="uncertain"):
            call()


@pytest.mark.parametrize(
    ("field", "message"),
    [
        (lambda x, u: x + u, r"must take the arguments \(x, u, p\)"),
        (lambda x, u, p: x + p[1], "Indices start at 0"),
        (lambda x, u, p: x / p[0], "cannot be bounded over the ranges of p"),
    ],
)
def test_a_function_that_does_not_fit_is_explained(field, message):
    with pytest.raises(InputError, match=message):
        jaxsl.synthesize(Problem(system=System(field, [0.0], uncertain={"p": (-1, 2)}), **LINE))


@pytest.mark.parametrize(("field", "seams"), [(lambda x, p: jnp.sin(x + p), ()), (lambda x, p: jnp.sin(x * p), (0,))])
@float64
def test_a_turn_must_repeat_for_every_value_and_not_only_the_middle(field, seams):
    circle = LINE | {"safe": Box([-np.pi], [np.pi]), "periodic": ["x1"]}
    assert dynamics_of(Problem(system=System(field, uncertain={"p": (0.5, 1.5)}), **circle)).seams == seams


@float64
def test_a_factor_that_reads_a_parameter_twice_is_enclosed_tightly():
    system = System(lambda x, p: p[0] * (1 - p[0]) / p[1] * x, uncertain={"a": (0, 1), "b": (1, 2)})
    families = Families.of(dynamics_of(Problem(system=system, **LINE)))
    lo, hi = np.ravel(families.enclose("value", point(np.ones((1, 1))), np.zeros(1, int)))
    assert -1e-9 < lo <= 0 and 0.25 <= hi < 0.26


def test_constants_hold_over_the_ranges():
    system = System(lambda x, p: p[0] * x + p[1], uncertain={"a": (-3, 2), "b": (0, 1)})
    (mode,) = jaxsl.constants(Problem(system=system, **LINE))["modes"]
    for name, largest in (("osl", 2), ("lipschitz", 3), ("speed", 4)):
        assert mode[name]["estimate"] <= largest * (1 + 1e-9) and largest <= mode[name]["bound"] < largest + 0.01


def test_runs_hold_every_corner_and_also_vary_within_a_period():
    parameters = Parameters(System(lambda x, p: x, uncertain={"a": (1, 2), "b": (-1, 3)}), np.random.default_rng(0))
    values = np.concatenate([parameters.draw(16, 4) for _ in range(5)], axis=1)
    assert np.all((values >= [1, -1]) & (values <= [2, 3]))
    held = np.ptp(values, axis=1).max(1) == 0
    assert sorted(values[held, 0].tolist()) == [[1, -1], [1, 3], [2, -1], [2, 3]]
    assert np.ptp(values[:, :4], axis=1).any()
