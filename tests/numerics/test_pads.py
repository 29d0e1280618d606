"""Each pad's inequality in exact arithmetic, on numbers for which it fails without the pad."""

from fractions import Fraction

import mpmath as mp
import numpy as np
import pytest

from jaxsl import Box
from jaxsl.abstraction.grid import balls, boxes, cells
from jaxsl.model.domain import Domain
from jaxsl.numerics import matrices
from jaxsl.numerics.arithmetic import point
from jaxsl.numerics.precision import float64
from jaxsl.reach import geometry, shapes
from jaxsl.reach.affine.exact import box_after, rounded
from jaxsl.reach.euler import growth, local_bounds, tubes
from jaxsl.reach.flow import BallImage

COUNT = 200
exact = np.vectorize(lambda x: Fraction(float(x)), otypes=[object])


@pytest.fixture
def draw():
    return np.random.default_rng(0).uniform


def circle():
    return Domain(safe=Box([-np.pi], [np.pi]), periodic=["x1"])


def test_sum(draw):
    matrix, radii, pushed = draw(size=(COUNT, 3, 3)), draw(size=3), draw(size=3)
    assert np.all(exact(box_after(point(matrix), radii, pushed)) >= exact(matrix) @ exact(radii) + exact(pushed))


def test_distance(draw):
    x, space = draw(0.1, 0.5, COUNT), geometry.Space(np.array([0.3]), 1.0, 1.0, (None,))
    depth = geometry.depth(geometry.BoxShape(np.array([0.01]), np.array([2.0])), space, [x], [x])
    assert np.all(exact(depth) <= (exact(x) - Fraction(0.01)) / Fraction(0.3))


def test_formula(draw):
    radius, curvature, rate = draw(size=(3, COUNT))
    time = Fraction(0.3)
    least = exact(radius) + exact(curvature) * time**2 / 2 + exact(rate) * time
    assert np.all(exact(growth.tube_radius(radius, np.zeros(1), curvature, rate, 0.3)) >= least)


@float64
def test_step(draw):
    gain, error, leg_gain, drift = draw(size=(4, COUNT))
    ball = tubes.grown_ball(
        BallImage([], gain, error, 1.0, 1.0, 1.0), growth.StepBound(leg_gain, drift, 1.0, 0.0, 0, np.zeros((0, 1)))
    )
    assert np.all(exact(np.asarray(ball.gain)) >= exact(gain) * exact(leg_gain))
    assert np.all(exact(np.asarray(ball.error)) >= exact(error) * exact(leg_gain) + exact(drift))


def test_half_width(draw):
    domain, x = Domain(safe=Box([0], [1]), measurement=1e6 / 3), draw(size=COUNT)
    (lo,), (hi,) = cells.served(domain, domain.grid(1), [x], [x])
    assert np.all(exact(lo) <= exact(x) - Fraction(1e6 / 3)) and np.all(exact(hi) >= exact(x) + Fraction(1e6 / 3))


def test_unwrap(draw):
    turns = np.round(draw(1e5, 1e6, COUNT))
    x, shape = draw(0.1, 0.4, COUNT) + 2 * np.pi * turns, geometry.BoxShape(np.zeros(1), np.ones(1))
    depth = geometry.depth(shape, geometry.space_of(circle()), [x], [x])
    assert np.all(exact(depth) <= (exact(x) - Fraction(2 * np.pi) * exact(turns)) / Fraction(2 * np.pi))


@float64
def test_cell_index():
    center = 0.1 * np.arange(1, COUNT)
    first, last = map(np.asarray, boxes.span(boxes.Ruler(0.0, 0.1, 0.0, True), center, 0.0))
    index = exact(center) // Fraction(0.1)
    assert np.all(exact(first) <= index) and np.all(index <= exact(last))


@float64
def test_cell_offset(draw):
    grid, x = circle().grid(10), draw(1e5, 1e6, COUNT)
    frame = balls.Frame(grid.box.low, grid.spacing, grid.rounding, np.eye(1), shapes.arena_of(circle()), None)
    cell, distance = map(np.asarray, balls.snap(grid.cells, frame, [x]))
    turn = Fraction(2 * np.pi)
    offset = exact(x) - Fraction(-np.pi) - (exact(cell) + Fraction(1, 2)) * turn / 10
    assert np.all(abs((offset + turn / 2) % turn - turn / 2) <= exact(distance))


def test_block_index():
    lattice = geometry.Lattice(np.array([-1e6]), np.array([1e4 / 3]), np.array([600]))
    edges = lattice.origin + np.arange(601) * lattice.spacing
    x = np.concatenate([np.nextafter(edges[1:-1], side) for side in (-np.inf, np.inf)])
    block, room = lattice.block([x], (0,)), local_bounds.validity_radius(np.float64(1), 0.0, 1.0, np.float64(1e6))
    beyond = np.maximum(exact(edges[block]) - exact(x), exact(x) - exact(edges[block + 1]))
    assert beyond.max() + Fraction(room) <= 1


def test_affine_map(draw):
    matrix, x = draw(-1, 1, (2, 3)), draw(-1, 1, (2, COUNT))
    mapping = rounded(point(matrix), np.ones(2))
    true = exact(matrix[:, :2]) @ exact(x) + exact(matrix[:, 2:])
    assert np.all(abs(exact(np.array(mapping.at(list(x)))) - true) <= exact(mapping.error[:, None]))


def test_narrow_down(draw):
    radius = draw(size=COUNT)
    assert np.all(balls.narrow_down(radius) <= radius)


def test_narrow_up(draw):
    gain, slack, budget = draw(0.5, 2, COUNT), draw(0, 0.5, COUNT), draw(1, 2, COUNT).astype(np.float32)
    afforded = (budget - balls.narrow_up(slack)) / balls.narrow_up(gain)
    assert afforded.dtype == np.float32 and np.all(exact(gain) * exact(afforded) + exact(slack) <= exact(budget))


def test_eigenvalue(draw):
    """A matrix that is all but singular, whose top eigenvalue is all cancellation."""
    a, c = draw(-1, -0.1, (2, COUNT))
    b = np.sqrt(a * c)
    top = exact(matrices._top_eigenvalue(np.moveaxis(np.array([[a, b], [b, c]]), -1, 0)))
    assert np.all((top - exact(a)) * (top - exact(c)) >= exact(b) ** 2) and np.all(top >= exact(np.maximum(a, c)))


@pytest.mark.parametrize("size", [1e-3, 300])
def test_series(size, draw):
    with mp.workdps(40):
        for matrix in size * (draw(size=(10, 2, 2)) - np.eye(2)):
            true, bound = mp.expm(mp.matrix(matrix.tolist())), matrices.exponential(matrix)
            assert all(true[index] <= bound[index] for index in np.ndindex(2, 2))


def test_edge():
    grid = Domain(safe=Box([-0.7], [1.9])).grid(COUNT)
    true = Fraction(-0.7) + np.arange(COUNT + 1, dtype=object) * (Fraction(1.9) - Fraction(-0.7)) / COUNT
    assert np.all(abs(exact(grid.edges[0]) - true) <= grid.rounding[0] / 4)


def test_wrap(draw):
    grid, x, turn = circle().grid(10), draw(4, 25, (COUNT, 1)).astype(np.float32), Fraction(2 * np.pi)
    moved = exact(grid.brought_in(x)[0][0]) - exact(x[:, 0])
    assert np.all(abs((moved + turn / 2) % turn - turn / 2) <= grid.wrap_error[0])
