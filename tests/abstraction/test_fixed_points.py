"""The fixed points of feedback, against the same on plain sets."""

import jax.numpy as jnp
import numpy as np
import pytest
from random_games import good, having, hopeful, random_boxes

from jaxsl import Box
from jaxsl.abstraction.grid import fixed_points, windows
from jaxsl.abstraction.interface import mode_of
from jaxsl.model.grid import Grid
from jaxsl.numerics.placement import placement_on
from jaxsl.numerics.precision import float64


@pytest.mark.parametrize(
    ("cells", "periodic", "modes", "widest"),
    [((60,), (True,), 2, 13), ((9, 11), (False, False), 3, 7), ((5, 4, 6), (False, True, True), 11, 4)],
)
@float64
def test_fixed_points_equal_plain_sets(cells, periodic, modes, widest):
    for seed in range(3):
        generator = np.random.default_rng(seed)
        boxes, moves = random_boxes(generator, cells, periodic, modes, widest)
        layout, table = windows.build(boxes, Grid(Box([0] * len(cells), cells), cells, periodic), placement_on(None))
        safe = generator.choice([0, 2, 3], len(moves), p=[0.1, 0.05, 0.85]).astype(np.uint8)
        target = generator.choice([0, 2, 3], len(moves), p=[0.8, 0.05, 0.15]).astype(np.uint8)
        kept, allowed, _ = fixed_points.greatest(layout, table, safe)
        reached = {limit: fixed_points.least(layout, table, safe, target, np.int32(limit)) for limit in (2, 999)}
        for bit, works in ((2, hopeful), (1, good)):
            won = having(safe, bit)
            for _ in moves:
                won = {x for x in won if any(works(move, won) for move in moves[x])}
            assert having(kept, bit) == won
            layers = [having(safe & target, bit)]
            for _ in moves:
                layers.append(
                    layers[-1] | {x for x in having(safe, bit) if any(works(m, layers[-1]) for m in moves[x])}
                )
            assert (having(reached[2].codes, bit), having(reached[999].codes, bit)) == (layers[2], layers[-1])
        assert np.asarray(allowed).T.tolist() == [
            [x in won and good(m, won) for m in row] for x, row in enumerate(moves)
        ]
        steps, chosen = np.asarray(reached[999].steps), mode_of(np.asarray(reached[999].ranks), modes)
        assert layers[-1] > layers[0]
        for x in layers[-1] - layers[0]:
            assert x in layers[steps[x]] - layers[steps[x] - 1] and good(moves[x][chosen[x]], layers[steps[x] - 1])


@float64
def test_widening_too_many_shapes_stays_on_the_safe_side():
    generator, cells = np.random.default_rng(0), (30, 30)
    boxes, moves = random_boxes(generator, cells, (False, True), 4, 24)
    assert len(np.unique(boxes.extent)) > windows.LANES * windows.MOST_WORDS
    layout, table = windows.build(boxes, Grid(Box([0, 0], cells), cells, (False, True)), placement_on(None))
    for shares in ([0.01, 0.99], [0.99, 0.01]):
        codes = generator.choice([0, 3], 900, p=shares).astype(np.uint8)
        answers, won = (
            np.asarray(windows.read(windows.pool(layout, table, jnp.asarray(codes)), table.entries)),
            having(codes, 1),
        )
        exact = np.array([[good(move, won) + 2 * hopeful(move, won) for move in row] for row in moves]).T
        assert np.all(answers & 1 <= exact & 1) and np.all(answers & 2 >= exact & 2) and np.mean(answers == exact) > 0.9
