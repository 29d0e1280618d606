"""Asking by bits, against the signs of the distances."""

import jax
import numpy as np
import pytest

from jaxsl.numerics.precision import float64
from jaxsl.reach import geometry, safety
from jaxsl.reach.geometry import Arena, BallShape, BoxShape, Space


@pytest.mark.parametrize("count", [3, 40])
@float64
def test_bits_give_the_signs_of_the_distances(count):
    """Ends are whole numbers, so many boxes just touch. The second axis is periodic, and some sides are endless."""
    generator = np.random.default_rng(count)
    low = generator.integers(0, 20, (count, 3)).astype(float)
    high = np.where((generator.random((count, 3)) < 0.2) & [True, False, True], np.inf, low + generator.integers(1, 8))
    space = Space(np.full(3, 20.0), np.float64(1), np.float64(1), (None, np.float64(20), None))
    stacks = BallShape(np.full((1, 3), 5.0), np.full(1, 3.0)), BoxShape(low, high + 3)
    arena = Arena(space, BoxShape(np.zeros(3), np.full(3, 20.0)), stacks, ())
    lo = list(np.ix_(*[np.append(np.arange(-2.0, 23), np.nan)] * 3))
    hi = [x + generator.integers(0, 3, x.shape) for x in lo]
    assert safety._split(arena, lo, hi)[1] is stacks[1]
    defined = ~np.isnan(sum(lo))
    for test, distance in ((safety.is_clear, geometry.obstacle_gap), (safety.is_lost, geometry.danger)):
        expected = distance(arena, lo, hi) > 0
        assert 0.05 < expected[defined].mean() < 0.95
        for run in (test, jax.jit(test)):
            np.testing.assert_array_equal(run(arena, lo, hi), expected)
