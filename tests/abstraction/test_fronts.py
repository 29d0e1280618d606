"""Sweeps that visit only some blocks, against those that visit every cell."""

import jax
import numpy as np
import pytest

import jaxsl
from jaxsl import Box
from jaxsl.abstraction.grid import abstractions, fixed_points, fronts, windows
from jaxsl.abstraction.grid.boxes import DOOMED, Boxes
from jaxsl.model.grid import Grid
from jaxsl.numerics.placement import placement_on
from jaxsl.numerics.precision import float64

# No side divides its axis, so blocks overlap. The second has boxes that are wider than a block, in two words.
CASES = [((37, 29), (False, True), 3, 3, (4, 6)), ((11, 9, 13), (True, False, False), 11, 3, (2, 2, 5))]


def nearby_boxes(generator, cells, periodic, modes, widest):
    """Most moves end near their cell, so that changes travel. A few jump anywhere."""
    shape = (modes, int(np.prod(cells)), len(cells))
    widths = np.where(generator.random((*shape[:2], 1)) < 0.7, 1, generator.integers(1, widest + 1, shape))
    corners = np.stack(np.unravel_index(np.arange(shape[1]), cells), -1) + generator.integers(-2, 2, shape)
    corners = np.where(generator.random((*shape[:2], 1)) < 0.002, generator.integers(0, cells, shape), corners)
    corners = np.where(periodic, corners % cells, corners.clip(0, cells - widths))
    flat = [np.ravel_multi_index(np.moveaxis(array, -1, 0), cells).astype(np.int32) for array in (corners, widths - 1)]
    fates = generator.choice(4, shape[:2], p=(0.9, 0.05, 0.049, 0.001)).astype(np.int8)
    return Boxes(*flat, fates)


@pytest.mark.parametrize(("cells", "periodic", "modes", "widest", "sides"), CASES)
@float64
def test_blocks_give_the_bits_of_the_plain_sweeps(cells, periodic, modes, widest, sides):
    grid, lengths = Grid(Box([0] * len(cells), cells), cells, periodic), []
    for seed in range(6):
        generator = np.random.default_rng(seed)
        boxes = nearby_boxes(generator, cells, periodic, modes, widest)
        if seed % 2:  # With one or two modes left, losses travel far.
            boxes.fate[1 + seed % 3 // 2 :] = DOOMED
        layout, table = windows.build(boxes, grid, placement_on(None))
        blocking = fronts.Blocking(layout, sides)
        on_blocks = blocking, table, fronts.readers(blocking, table)
        safe = generator.choice([0, 2, 3], grid.size, p=[0.1, 0.05, 0.85]).astype(np.uint8)
        target = generator.choice([0, 2, 3], grid.size, p=[0.99, 0.002, 0.008]).astype(np.uint8)
        zeros = np.zeros(grid.size, np.int32), np.zeros(grid.size, np.uint8), np.int32(0)
        start = found = fixed_points.Reached(safe & target, *zeros)
        for limit, visits in ((1, 9999), (4, 9999), (999, 2 * blocking.size), (999, 10**6)):
            found, settled = jax.device_get(fronts.least(*on_blocks, safe, found, *np.int32([limit, visits])))
            plain = jax.device_get(fixed_points.least(layout, table, safe, start, found.sweeps))
            known = (plain.codes & 1 > 0) | (limit == 1)
            np.testing.assert_equal((*found[:2], found.ranks[known]), (*plain[:2], plain.ranks[known]))
            if settled:
                break
        assert settled and found.sweeps == fixed_points.least(layout, table, safe, start, np.int32(999)).sweeps
        kept = None if len(cells) == 2 else target
        *stayed, settled = jax.device_get(fronts.greatest(*on_blocks, safe, np.int32(10**6), kept))
        np.testing.assert_equal(tuple(stayed), jax.device_get(fixed_points.greatest(layout, table, safe, exits=kept)))
        assert settled and fronts.greatest(*on_blocks, safe, np.int32(1), kept)[-1] == (stayed[-1] == 1)
        lengths.append((found.sweeps, stayed[-1]))
    assert np.max(lengths, axis=0).min() > 8


def test_blocks_are_few_enough_and_fit_the_grid():
    for cells in [(1,), (10**8,), (3, 10**6), (10**6, 1), (5000, 5000), (12,) * 6, (362, 67, 335)]:
        for reach in (1, 300):
            layout = windows.Layout(cells, (False,) * len(cells), tuple((axis, reach) for axis in range(len(cells))))
            blocking = fronts.Blocking.of(layout, 2)
            assert blocking.size <= 10_000 and all(np.less_equal(blocking.sides, cells))


@pytest.mark.parametrize(
    ("name", "cells", "overrides"),
    [("dcdc-settle", (90, 200), []), ("patrol", (51, 51, 35), ["inputs.speed=[-0.9, 0.9]"])],
)
@pytest.mark.heavy
def test_a_proof_by_blocks_in_short_slices_is_the_plain_one(name, cells, overrides, monkeypatch):
    problem = jaxsl.load_problem(name, overrides)
    plain = jaxsl.synthesize(problem, cells=cells)
    for constant in ("_LEAST_CELLS", "_LEAST_BLOCKS", "_LEAST_APART"):
        monkeypatch.setattr(abstractions, constant, 0)
    monkeypatch.setattr(abstractions.Sweeper, "_visits", np.int32(200))
    monkeypatch.setattr(fixed_points, "least", None)
    found = jaxsl.synthesize(problem, cells=cells)
    assert found.details == plain.details and plain.details["sweeps"] > 30 and plain.proved.mean() > 0.05
    np.testing.assert_array_equal(found.impossible, plain.impossible)
    for table in ("patterns", "values", "next_memory"):
        np.testing.assert_array_equal(getattr(found.controller, table), getattr(plain.controller, table))
