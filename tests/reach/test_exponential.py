"""Interval propagators against mpmath."""

import mpmath
import numpy as np
import pytest

import jaxsl
from jaxsl.numerics.precision import float64
from jaxsl.reach import dynamics
from jaxsl.reach.affine.exponential import propagator

CASES = {
    "rotation": [[0, 20 * np.pi], [-20 * np.pi, 0]],
    "stiff": [[0.5, 1], [0, -1e5]],
    "very stiff": [[0.5, 1], [0, -1e14]],
    "odd units": [[-1, 1e6], [-1e-6, -2]],
    "still": [[0.0]],
    "random": np.random.default_rng(0).normal(size=(4, 4)) * 8,
}


def exact(matrix, time):
    """e^{tJ} and its integral."""
    size = len(matrix)
    block = np.block([[matrix, np.eye(size)], [np.zeros((size, 2 * size))]])
    with mpmath.workdps(50):
        both = np.array(mpmath.expm(mpmath.matrix(block.tolist()) * mpmath.mpf(time)).tolist())
    return both[:size, :size], both[:size, size:]


def holds(interval, values):
    return np.all(interval.lo[0] <= values) and np.all(values <= interval.hi[0])


@pytest.mark.parametrize("name", CASES)
@float64
def test_propagators_hold_the_exact_flow_tightly(name):
    matrix = np.array(CASES[name], float)
    size, time = len(matrix), 0.1
    constant, widths = np.arange(1.0, size + 1), np.array([1e6, 1]) if name == "odd units" else np.ones(size)
    field = dynamics.of_system(jaxsl.System([lambda x: matrix @ x + constant]), size)
    found = propagator(field, time, widths, widths)
    transition, integral = exact(matrix, time)
    assert holds(found.transition, transition) and holds(found.integral, integral)
    assert holds(found.offset, integral @ constant)
    assert np.all((found.transition.hi - found.transition.lo) * widths / widths[:, None] < 1e-9)
    integrals = np.array([exact(matrix, t)[1] for t in np.linspace(0, time, 9)])
    assert holds(found.partial, integrals)
    worst = (np.abs(np.diff(integrals, axis=0)).sum(0) @ widths).astype(float)  # One constant push per eighth.
    assert np.all(worst <= found.pushed[0]) and np.all(found.pushed[0] <= 1.5 * worst + 1e-9)
