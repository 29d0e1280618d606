"""Pads and bit sets at more states than are allowed today, in exact arithmetic."""

import runpy
from fractions import Fraction

import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

from jaxsl import Box, limits
from jaxsl.abstraction.grid import balls
from jaxsl.abstraction.tiles.tree import Tree
from jaxsl.model.domain import Domain
from jaxsl.numerics import matrices, pads
from jaxsl.numerics.arithmetic import ARITHMETIC_PAD, Interval, point
from jaxsl.numerics.norm import Norm
from jaxsl.numerics.precision import float64
from jaxsl.reach import nagumo, shapes
from jaxsl.reach.affine.exact import rounded

exact = np.vectorize(lambda x: Fraction(float(x)), otypes=[object])
LOST = 0.999 * 2.0**-53
"""The most that is rounded away when it is added to 1."""
DEVICE = 1 + Fraction(ARITHMETIC_PAD)
"""What one operation on a device may multiply a result by."""


@pytest.fixture(autouse=True)
def raised_limit(monkeypatch):
    monkeypatch.setattr(limits, "STATES", 1024)


@pytest.mark.parametrize("size", [12, 64, 400])
def test_an_affine_map(size):
    row, x = np.append(np.full(size, LOST), 1.0), np.ones(size)
    mapping = rounded(point(row[None]), x)
    assert abs(exact(mapping.at(list(x))[0]) - exact(row).sum()) <= exact(mapping.error[0])
    assert DEVICE ** (size + 1) - 1 <= exact(mapping.error[0])


@float64
def test_the_distance_to_a_cell_allows_for_a_sum_that_cancels():
    size = 64
    domain, weights = Domain(safe=Box([-1e-9] * size, [1e-9] * size)), np.zeros((size, size))
    grid, weights[0] = domain.grid(1), 1
    frame = balls.Frame(grid.box.low, grid.spacing, grid.rounding, weights, shapes.arena_of(domain), None)
    position = np.array([1, *[LOST] * (size - 2), -1])
    distance = exact(balls.snap(grid.cells, frame, list(position))[1])
    assert distance >= exact(position).sum() + DEVICE ** (size - 1) - 1


def test_the_length_of_a_large_matrix():
    """NumPy adds along a leading axis term by term, so each small square is lost."""
    entries = np.full((200, 200, 2), np.sqrt(LOST))
    entries[0, 0] = 1
    assert exact(matrices.length(entries, (0, 1))[0]) ** 2 >= 1 + (200**2 - 1) * exact(entries[0, 1, 0]) ** 2


def test_the_exponential_of_a_large_matrix():
    """With J all ones, exp(a·J − b·I) = e^−b·(I + (e^{na} − 1)/n·J)."""
    size, a, b = 128, 0.375, 40
    bound = matrices.exponential(np.full((size, size), a) - b * np.eye(size))
    with mp.workdps(40):
        true = mp.exp(-b) * (np.eye(size).astype(object) + mp.expm1(size * a) / size)
        assert np.all((true <= bound) & (bound <= true * 1.000001))


@pytest.mark.parametrize("size", [64, 1024])
def test_the_pads_of_sums_follow_the_limit(size, monkeypatch):
    monkeypatch.setattr(limits, "STATES", size)
    own = runpy.run_path(pads.__file__)
    assert min(own[name] for name in ("SUM", "DISTANCE", "FORMULA")) >= DEVICE ** (3 * size) - 1


def test_the_norm_of_a_box_with_too_many_corners_to_try():
    generator = np.random.default_rng(0)
    weights, half_widths = np.triu(generator.uniform(0.1, 1, (14, 14))), generator.uniform(size=14)
    assert exact(Norm(weights).of_box(half_widths)) ** 2 >= ((exact(weights) @ exact(half_widths)) ** 2).sum()


def test_no_state_takes_the_trend_of_another():
    rates = np.random.default_rng(0).choice([-1.0, 1.0], (20, 64))
    found = jnp.asarray(nagumo.trend_of(point(rates), np.zeros(64)))
    for claims, sign in ((nagumo.cannot_fall, 1), (nagumo.cannot_rise, -1)):
        claimed = np.stack([claims(found, axis) for axis in range(64)], -1)
        assert np.all(rates[claimed] == sign) and np.array_equal(claimed[:, :12], rates[:, :12] == sign)


@pytest.mark.parametrize("size", [16, 31, 32, 64])
def test_a_box_meets_only_its_side_of_a_cut_along_the_last_axis(size):
    tree = Tree(Domain(safe=Box([0] * size, [1] * size)))
    lower, _ = tree.split(tree.plant(1), np.array([size - 1]), np.array([0.5]), False)
    box = Interval(np.zeros((size, 1)), np.append(np.ones(size - 1), 0.4)[:, None])
    assert tree.cover(box, np.zeros(1, int), np.zeros(3, bool))[1].tolist() == [lower]
