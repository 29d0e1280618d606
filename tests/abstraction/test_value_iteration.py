"""The recursion with a cost, against plain value iteration on lists of successors."""

import itertools

import jax
import numpy as np
import pytest

from jaxsl import Box
from jaxsl.abstraction.grid import boxes, value_iteration, windows
from jaxsl.model.grid import Grid
from jaxsl.numerics.placement import Placement


@pytest.mark.parametrize(("seed", "periodic", "modes"), [(0, (False, False), 6), (1, (True, False), 9)])
def test_values_are_the_plain_ones_rounded_up_and_fall_along_every_move(seed, periodic, modes):
    generator, cells = np.random.default_rng(seed), np.array([9, 8])
    grid, shape = Grid(Box([0, 0], [1, 1]), (9, 8), periodic), (modes, 72)
    widths = np.minimum(generator.geometric(0.5, (*shape, 2)), 6)
    corners = generator.integers(0, np.where(periodic, cells, cells - widths + 1))
    fates = generator.choice(4, shape, p=[0.7, 0.1, 0.1, 0.1]).astype(np.int8)
    table = boxes.Boxes(*((part @ [8, 1]).astype(np.int32) for part in (corners, widths - 1)), fates)
    running = np.maximum(generator.integers(0, 3, shape), 1e-30).astype(np.float32)
    first = np.where(generator.random(72) < 0.1, np.float32(0), np.inf)

    def successors(mode, cell):
        offsets = np.array(list(itertools.product(*map(range, widths[mode, cell]))))
        return (corners[mode, cell] + offsets) % cells @ [8, 1]

    moves, plain = [(*move, successors(*move)) for move in np.argwhere(fates == boxes.SAFE)], first.astype(float)
    for _, (mode, cell, after) in itertools.product(range(72), moves):
        plain[cell] = min(plain[cell], running[mode, cell] + plain[after].max())
    with jax.enable_x64(True):
        layout, built = windows.build(table, grid, Placement((jax.devices()[0],)))
        prices = value_iteration.with_costs(layout, built, np.asarray(built.entries), running)
        found = value_iteration.iterate(
            layout, prices, value_iteration.Values(first, np.zeros(72, np.int8), np.int32(0)), np.int32(999)
        )
    values, chosen = np.asarray(found.values), np.asarray(found.modes)
    assert prices.takes.shape[1] > windows.LANES and np.sum((plain > 0) & (plain < np.inf)) > 20
    assert np.all(values >= plain) and np.allclose(values, plain, rtol=1e-4)
    for cell in np.flatnonzero((values > 0) & (values < np.inf)):
        after = float(values[successors(chosen[cell], cell)].max())
        assert fates[chosen[cell], cell] == boxes.SAFE and values[cell] > after + float(running[chosen[cell], cell])
