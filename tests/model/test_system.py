"""Short ways to state a system's inputs and noise."""

import dataclasses
import warnings

import jax
import numpy as np
import pytest

import jaxsl
from jaxsl import Box, Goal, Problem, System


def pushed(x, u):
    return x / 2 + u.sum()


@pytest.mark.parametrize("inputs", [{"u": (-2, 2)}, {"a": [0], "b": (0, 0.5)}, (-2.0, 2.0), [(-1, 1), (0, 2)]])
def test_a_tuple_like_a_range_is_two_modes_with_a_warning(inputs):
    with pytest.warns(UserWarning, match="not as (a|the) range") as caught:
        system = System(pushed, inputs)
    assert system.modes == 2 and [warning.filename for warning in caught] == [__file__]
    problem = Problem(system=system, period=1, safe=Box([0], [1]), goal=Goal("stay"))
    assert dataclasses.replace(problem, period=2).warnings == (str(caught[0].message),)
    assert not dataclasses.replace(problem, system=System(pushed, [0, 1])).warnings


@pytest.mark.parametrize(
    "inputs", [{"u": [-2, 2]}, {"u": (-2, 0, 2)}, {"u": (1, 0)}, {"u": (False, True)}, [(0, 1), (1, 0)], [[-1, 1]]]
)
def test_other_inputs_get_no_warning(inputs):
    with warnings.catch_warnings(action="error"):
        assert not System(pushed, inputs).doubts


@pytest.mark.parametrize(
    ("noise", "matrix"),
    [([0.1, 0.2], [[0.1, 0], [0, 0.2]]), (0.1, [[0.1, 0], [0, 0.1]]), (np.array([0, 0.2]), [[0], [0.2]])],
)
def test_numbers_are_independent_noise(noise, matrix):
    with jax.enable_x64(True):
        assert System(pushed, [0, 1], noise=noise).diffusion(1)(np.zeros(2)).tolist() == matrix


def test_the_risk_of_independent_noise_is_that_of_a_product():
    system, goal = System([lambda x: 0 * x], noise=[1, 0.5]), Goal("stay", steps=1, risk=0.5)
    problem = Problem(system=system, time="discrete", safe=Box([-1, -1], [1, 1]), goal=goal)
    controller = jaxsl.synthesize(problem, cells=64).controller
    low, high = (controller.probability([0, 0], upper=upper) for upper in (False, True))
    assert low <= 0.682689 * 0.954500 <= high < 0.682689  # One noise for both states would give the first factor.


@pytest.mark.parametrize("noise", [[0.1], [0.1, 0.2, 0.3], [[0.1], [0.2]], [0.1, np.nan], "loud"])
def test_other_numbers_for_noise_are_refused(noise):
    with pytest.raises(jaxsl.InputError, match="number per state"):
        System(pushed, [0, 1], noise=noise).check(2)
