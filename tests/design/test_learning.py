"""The loss that picks a norm: its value against the definition, and its gradient against finite differences."""

import numpy as np
import pytest

from jaxsl.design.grids.norms import Horizon, Loss, _descend, _weights


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("aim", ["rate", "free cells", "given cells"])
@pytest.mark.parametrize("size", [2, 5])
def test_the_gradient_is_that_of_the_value(size, aim, discrete):
    generator = np.random.default_rng(size)
    target, cells = generator.uniform(0.1, 1, (2, size))
    horizon = None if aim == "rate" else Horizon(7, target, cells if aim == "given cells" else None)
    loss = Loss(generator.normal(size=(6, size, size)) / 4, horizon, discrete)
    parameters, nudges = np.triu(generator.normal(size=(size, size))) / 3, np.eye(size * size).reshape(-1, size, size)
    differences = [(loss(parameters + 1e-6 * nudge)[0] - loss(parameters - 1e-6 * nudge)[0]) / 2e-6 for nudge in nudges]
    np.testing.assert_allclose(loss(parameters)[1].ravel(), differences, atol=1e-7)


def test_a_skewed_rotation_gets_the_norm_in_which_it_only_decays():
    skew = np.array([[1, 1], [0, 0.5]])
    jacobian = np.linalg.inv(skew) @ np.array([[-0.1, 1], [-1, -0.1]]) @ skew
    weights = _weights(_descend(Loss(jacobian[None], None, False), 2))
    seen = weights @ jacobian @ np.linalg.inv(weights)
    assert np.linalg.eigvalsh(seen + seen.T).max() / 2 == pytest.approx(-0.1, abs=2e-3)
