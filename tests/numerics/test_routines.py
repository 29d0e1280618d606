"""Tables, linear algebra, linear systems and inputs that select: against NumPy and against their spelled-out forms."""

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import jaxsl
from jaxsl.numerics.arithmetic import Interval, point
from jaxsl.numerics.precision import float64
from jaxsl.reach import dynamics

KNOTS, VALUES = np.array([-0.5, -0.1, 0.3, 0.6]), np.array([1.0, 0.2, -1.0, -1.3])


def on(low, high):
    return [Interval(np.array([low]), np.array([high]))]


@pytest.mark.parametrize("options", [{}, {"left": 3.0}, {"right": -7.0}, {"period": 1.5}])
@pytest.mark.parametrize("knots", [KNOTS, np.array([-0.5, 0.1, 0.1, 0.6])], ids=["continuous", "jumping"])
@float64
def test_interp_encloses_numpys(knots, options):
    traced = dynamics.of_functions([lambda x: jnp.interp(x, knots, VALUES, **options)], 1)
    points = np.random.default_rng(0).uniform(-1, 1, 200)
    lo, hi = (end.ravel() for end in traced.value.enclose([point(points)]))
    expected = np.interp(points, knots, VALUES, **options)
    assert np.all((lo - 1e-14 <= expected) & (expected <= hi + 1e-14) & (hi - lo < 1e-12))


@float64
def test_the_slope_of_a_table_is_the_hull_of_its_pieces_and_undefined_at_a_jump():
    def slope(low, high, knots=KNOTS, **options):
        traced = dynamics.of_functions([lambda x: jnp.interp(x, knots, VALUES, **options)], 1)
        return np.ravel(traced.jacobian.enclose(on(low, high)))

    np.testing.assert_allclose(slope(-0.2, 0.0), [-3, -2])
    np.testing.assert_allclose(slope(0.5, 0.9), [-1, 0], atol=1e-12)
    np.testing.assert_allclose(slope(0.5, 0.9, right="extrapolate"), [-1, -1])
    np.testing.assert_allclose(slope(-0.9, -0.4, left="extrapolate"), [-2, -2])
    assert np.isnan([slope(0.5, 0.9, right=0.0), slope(0.0, 0.2, np.array([-0.5, 0.1, 0.1, 0.6]))]).all()


def test_paths_across_knots_are_proved():
    system = jaxsl.System([lambda x: jnp.interp(x, jnp.linspace(-0.6, 0.6, 4), VALUES)])
    problem = jaxsl.Problem(system=system, safe=jaxsl.Box([-1], [1]), period=0.1, goal=jaxsl.Goal("stay"), cells=16)
    assert jaxsl.synthesize(problem).proved.all()


def test_knots_out_of_order_are_refused():
    with pytest.raises(jaxsl.InputError, match="Sort the table"):
        jaxsl.bound(lambda x: jnp.interp(x, KNOTS[::-1], VALUES), jaxsl.Box([0], [1]))


def matrix(x, size):
    """Regular, but with a zero on its diagonal, so that it needs pivoting."""
    base = np.roll(np.eye(size), 1, axis=0) * 3 + np.triu(np.ones((size, size)), 1) / 4
    return base + jnp.outer(jnp.sin(x[0] * np.arange(size)), np.ones(size) * x[1]) / 8


def definite(x):
    return matrix(x, 2) @ matrix(x, 2).T


ALGEBRA = {
    "solve": lambda x: jnp.linalg.solve(matrix(x, 4), jnp.tile(x, 2)),
    "inv": lambda x: jnp.linalg.inv(matrix(x, 3)),
    "det": lambda x: jnp.array([jnp.linalg.det(matrix(x, size)) for size in (1, 2, 4)]),
    "scipy": lambda x: jax.scipy.linalg.solve(definite(x), x, assume_a="pos"),
    "transposed": jax.grad(lambda x: jnp.linalg.solve(matrix(x, 2), x)[0]),
}


@pytest.mark.parametrize("name", ALGEBRA)
@float64
def test_linear_algebra_encloses_jaxs_tightly(name):
    function, points = ALGEBRA[name], np.random.default_rng(0).uniform(-1, 1, (50, 2))
    traced = dynamics.of_functions([function], 2)
    expected = jax.jit(jax.vmap(lambda x: (function(x), jax.jacfwd(function)(x))))(points)
    for quantity, values in zip((traced.value, traced.jacobian), expected, strict=True):
        lo, hi = (end[0] for end in quantity.enclose(list(map(point, points.T))))
        assert np.all((lo - 1e-13 <= values) & (values <= hi + 1e-13) & (hi - lo < 1e-8))


def test_a_matrix_that_may_be_singular_gives_no_bound():
    found = jaxsl.bound(lambda x: jnp.linalg.solve(jnp.diag(x), x), jaxsl.Box([-1, 1], [1, 2]), max_boxes=100)
    assert found.bound == np.inf


def test_a_two_link_arm_is_proved():
    def arm(x):
        angles, rates = x[:2], x[2:]
        coupling, swing = 0.5 * jnp.cos(angles[1] + 1.2), 0.5 * jnp.sin(angles[1] + 1.2)
        mass = jnp.array([[3 + 2 * coupling, 1 + coupling], [1 + coupling, 2]])
        coriolis = swing * jnp.array([-rates[1] * (2 * rates[0] + rates[1]), rates[0] ** 2])
        torque = -np.array([[7, 2], [2, 4]]) @ (angles + rates)
        return jnp.concatenate([rates, jnp.linalg.solve(mass, torque - coriolis)])

    problem = jaxsl.Problem(
        system=jaxsl.System([arm]),
        safe=jaxsl.Box([-0.3] * 4, [0.3] * 4),
        start=jaxsl.Box([0.01] * 4, [0.04] * 4),
        target=jaxsl.Box([-0.2] * 4, [0.2] * 4),
        period=0.5,
        goal=jaxsl.Goal("reach", steps=1),
    )
    assert jaxsl.synthesize(problem, cells=12).verdict == "proved"


A, B, C = [[-1, 2], [0, -3]], [[0], [1]], [0.1, 0]


def test_a_linear_system_gives_the_cells_of_its_spelled_out_form():
    def proved(system):
        problem = jaxsl.Problem(system=system, safe=jaxsl.Box([-1, -1], [1, 1]), period=0.2, goal=jaxsl.Goal("stay"))
        return jaxsl.synthesize(problem, cells=16).proved

    spelled = proved(jaxsl.System(lambda x, u: jnp.array([2 * x[1] - x[0] + 0.1, u - 3 * x[1]]), [-1, 1]))
    assert 0 < spelled.sum() < spelled.size
    np.testing.assert_array_equal(proved(jaxsl.System.linear(A, B, C, inputs=[-1, 1])), spelled)


def test_state_spaces_are_read_in_their_own_time():
    def staying(model, **keys):
        system = jaxsl.System.linear(model, inputs=[0, 5])
        return jaxsl.Problem(system=system, safe=jaxsl.Box([-1, -1], [1, 1]), goal=jaxsl.Goal("stay"), **keys)

    outputs = ([[1, 0]], [[0]])
    for model in (control.ss(A, B, *outputs), signal.StateSpace(A, B, *outputs)):
        field = jaxsl.System.linear(model, inputs=[0, 5]).field(1)
        np.testing.assert_allclose(field(np.array([1.0, 1.0])), [1, 2])
    discrete = [control.ss(A, B, *outputs, dt=dt) for dt in (0.1, True, None)]
    for model in (*discrete, signal.StateSpace(A, B, *outputs, dt=0.1), signal.dlti(A, B, *outputs)):
        with pytest.raises(jaxsl.InputError, match="discrete"):
            staying(model, period=0.1)
    assert [staying(model, time="discrete").period for model in discrete[:2]] == [0.1, 1]
    with pytest.raises(jaxsl.InputError, match="dt = 0.1"):
        staying(discrete[0], time="discrete", period=0.2)
    with pytest.raises(jaxsl.InputError, match="continuous time"):
        staying(control.ss(A, B, *outputs), time="discrete")
    named = control.ss(A, [[1, 0], [0, 1]], [[1, 0]], [[0, 0]], inputs=["a", "b"])
    with pytest.raises(jaxsl.InputError, match="that order"):
        jaxsl.System.linear(named, inputs={"b": [1], "a": [0]})
    with pytest.raises(jaxsl.InputError, match="that order"):
        staying(control.ss(A, B, *outputs, states=["x2", "x1"]), period=1)
    with pytest.raises(jaxsl.InputError, match="no linear state space"):
        jaxsl.System.linear(control.tf([1], [1, 1]), inputs=[0, 5])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"A": [[1, 2]]}, "square"),
        ({"A": [[1j]]}, "real"),
        ({"A": A, "B": B}, "inputs="),
        ({"A": A, "inputs": [0, 1]}, "one column per input"),
        ({"A": A, "B": [[0, 1]], "inputs": [0, 1]}, "one row per state"),
        ({"A": A, "c": [1]}, "one number per state"),
    ],
)
def test_matrices_that_do_not_fit_are_refused(arguments, cause):
    with pytest.raises(jaxsl.InputError, match=cause):
        jaxsl.System.linear(**arguments)


GEARS = np.array([1.0, 2.5, 4.0])
WITH_EXACT_INPUTS = {
    "whole numbers": lambda x, u: (1 - 2 * u[0]) * x + u.sum(),
    "table": lambda x, u: jnp.asarray(GEARS)[u[0]] * x + u[1],
    "digits": lambda x, u: jnp.floor(u[0] / 2) * x + jnp.mod(u[1] * 1.0, 2),
    "sign": lambda x, u: (-1.0) ** u[0] * x + u[1],
    "exponent": lambda x, u: x ** (1.0 * u[0]) + u[1],
    "choice of state": lambda x, u: x * x[u[0] % 2] + u[1],
}


@pytest.mark.parametrize("name", WITH_EXACT_INPUTS)
@float64
def test_modes_that_differ_in_their_inputs_share_one_trace(name):
    function, points = WITH_EXACT_INPUTS[name], np.array([[-0.5, 0.25], [2.0, -3.0]])
    system = jaxsl.System(function, {"a": [0, 1, 2], "b": [0, 1, 2, 3]})
    value = dynamics.of_system(system, 2).value
    assert len(value.pieces) == 1
    np.testing.assert_allclose(value.at(points), [[function(x, u) for x in points] for u in system.inputs])
