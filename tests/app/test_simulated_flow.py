"""The simulator's integrators, against exact solutions and SciPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_lyapunov

from jaxsl import Box, System
from jaxsl.app.simulation.flow import Flow, NoisyFlow
from jaxsl.model.plant import Plant
from jaxsl.numerics.precision import float64

SQUARE = Box([-3, -3], [3, 3])
STARTS = np.random.default_rng(0).uniform(-2, 2, (4, 2))


@float64
def test_affine_flows_are_exact_however_stiff():
    matrices = np.array([[[-1, 2], [-2, 0]], [[0.5, 1], [0, -1e5]], [[0.5, 1], [0, -1e12]], [[-1, 1e6], [-1e6, -1]]])
    system = System(lambda x, u: u.reshape(2, 2) @ x, matrices.reshape(4, 4))
    push = np.array([0.3, -0.2])
    paths = Flow(Plant(system=system, period=0.1, safe=SQUARE), 16)(STARTS, np.arange(4), np.tile(push, (4, 1)))
    for matrix, start, path in zip(matrices, STARTS, paths, strict=True):
        (rates, vectors), rest = np.linalg.eig(matrix), -np.linalg.solve(matrix, push)
        times = np.linspace(0, 0.1, 17)[1:, None]
        exact = (np.exp(rates * times) * np.linalg.solve(vectors, start - rest)) @ vectors.T + rest
        np.testing.assert_allclose(path, exact.real, atol=1e-6 if matrix[1, 0] == -1e6 else 1e-9, rtol=0)


@float64
def test_nonlinear_flows_agree_with_scipy_and_a_blow_up_stands_alone():
    def field(x, u, xp=jnp):
        return xp.array([x[1] + u[1] * x[0] ** 2, -u[0] * (x[1] + x[1] ** 3 - xp.cos(3 * x[0]))])

    inputs, starts = np.array([[1, 0], [1e5, 0], [1, 50.0]]), np.vstack([STARTS[:2], [2, 2], [1, 1]])
    flow = Flow(Plant(system=System(field, inputs), period=2, safe=SQUARE), 16)
    paths = flow(starts, np.array([0, 1, 2, -1]), np.zeros((4, 2)))
    for u, start, path in zip(inputs[:2], starts, paths, strict=False):
        options = {"t_eval": np.linspace(0, 2, 17)[1:], "rtol": 1e-11, "atol": 1e-12, "args": (u, np)}
        reference = solve_ivp(lambda _, x, *rest: field(x, *rest), (0, 2), start, "LSODA", **options)
        np.testing.assert_allclose(path, reference.y.T, atol=2e-8, rtol=0)
    assert np.isnan(paths[2, -1]).all() and np.all(paths[3] == 1)


@float64
def test_a_run_slides_along_a_jump_at_filippovs_rate():
    """On the jump sign(x[0]) averages 0.3, which is what holds x[0] at 0. The first run gets there at t = 0.5."""
    system = System([lambda x: jnp.array([0.3 - jnp.sign(x[0]), jnp.sign(x[0])])])
    flow = Flow(Plant(system=system, period=1, safe=SQUARE), 16)
    paths = flow(np.array([[0.35, 0], [0.9, 0]]), np.zeros(2, int), np.zeros((2, 2)))
    np.testing.assert_allclose(paths[:, -1], [[0, 0.5 + 0.3 * 0.5], [0.2, 1]], atol=1e-4)


@pytest.mark.parametrize("speed", [1.0, 1e8])
@float64
def test_noise_has_the_true_covariance_however_stiff(speed):
    matrix, spread = np.array([[-1, 1], [0, -speed]]), np.array([[0.2, 0], [0.1, 0.3]]) * [[1], [speed**0.5]]
    system = System([lambda x: matrix @ x], noise=lambda x: spread)
    flow = NoisyFlow(Plant(system=system, period=1, safe=SQUARE), 2, np.random.default_rng(0))
    ends = flow(np.ones((1000, 2)), np.zeros(1000, int), np.zeros((1000, 2)))[:, -1]
    limit, transition = solve_continuous_lyapunov(matrix, -spread @ spread.T), expm(matrix)
    np.testing.assert_allclose(ends.mean(0), transition.sum(1), atol=0.03)
    np.testing.assert_allclose(np.cov(ends.T), limit - transition @ limit @ transition.T, rtol=0.15, atol=0.002)
    assert flow.is_stiff == (speed > 1)
