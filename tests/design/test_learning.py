"""The learned norm, where the best one is known."""

import numpy as np
import pytest

from jaxsl.design.grids.norms import _descend
from jaxsl.numerics.precision import float64


@pytest.mark.parametrize("discrete", [False, True])
@float64
def test_a_skewed_rotation_gets_the_norm_in_which_it_only_decays(discrete):
    skew = np.array([[1, 1], [0, 0.5]])
    jacobian = np.linalg.inv(skew) @ np.array([[-0.1, 1], [-1, -0.1]]) @ skew
    weights = np.asarray(_descend((jacobian - discrete * np.eye(2))[None], None, discrete))
    seen = weights @ jacobian @ np.linalg.inv(weights)
    if discrete:
        assert np.linalg.norm(seen, 2) == pytest.approx(np.hypot(1, 0.1), abs=2e-3)
    else:
        assert np.linalg.eigvalsh(seen + seen.T).max() / 2 == pytest.approx(-0.1, abs=2e-3)
