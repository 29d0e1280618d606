"""Each back end against the definitions in `Abstraction`, and the goals on tiles against a search that errs."""

import numpy as np
import pytest
from random_games import abstraction_of, good, having, hopeful, random_boxes

import jaxsl
from jaxsl import Box, Goal, Problem, System
from jaxsl.abstraction.grid.abstractions import AdversarialGrid
from jaxsl.abstraction.interface import Abstraction, code_of_rank
from jaxsl.abstraction.tiles.abstractions import ChosenMoves, Outlooks
from jaxsl.design.tiles.winning_set import WinningSet
from jaxsl.numerics.precision import float64

CELLS, PERIODIC = (7, 6), (False, True)


@pytest.mark.parametrize("values", [0, 2], ids=["grid", "adversary"])
@float64
def test_a_grid_computes_the_fixed_points_of_its_post(values):
    generator = np.random.default_rng(0)
    boxes, moves = random_boxes(generator, CELLS, PERIODIC, 4, 3, odds=(0.55, 0.05, 0.4, 0))
    for _ in range(4):
        safe, target = (
            generator.choice([0, 2, 3], 42, p=p).astype(np.uint8) for p in ([0.1, 0.1, 0.8], [0.7, 0.1, 0.2])
        )
        own = abstraction_of(boxes, CELLS, PERIODIC, safe)
        post = np.array(
            [[good(m, having(target, 1)) + 2 * hopeful(m, having(target, 2)) for m in row] for row in moves]
        ).T
        if values:
            own, post = AdversarialGrid(own, np.ones(values, bool)), post & 2
        np.testing.assert_array_equal(own.post(target), post)
        per_mode = np.bitwise_and.reduce(post.reshape(own.modes, -1, 42), axis=1)
        np.testing.assert_array_equal(code_of_rank(own.pre(target)), np.bitwise_or.reduce(per_mode))
        for name, *given in [
            ("least", target),
            ("least", target, 1),
            ("greatest",),
            ("greatest", target),
            ("greatest", None, 2),
        ]:
            quick, plain = getattr(own, name)(own.safe, *given), getattr(Abstraction, name)(own, own.safe, *given)
            np.testing.assert_array_equal(quick.codes, plain.codes)


def line(kind):
    """Beyond 0.5, the state runs away whatever the input."""
    target = {} if kind == "stay" else {"target": Box([-0.2], [0.2])}
    system = System.linear([[2]], [[1]], inputs=[-1, 0, 1])
    return Problem(system=system, period=0.05, safe=Box([-1], [1]), goal=Goal(kind), **target)


@pytest.mark.parametrize("kind", ["stay", "eventually", "settle"])
def test_tiles_compute_the_fixed_points_of_their_pre(kind, monkeypatch):
    compared = set()

    def comparing(back_end, name):
        quick = getattr(back_end, name)

        def both(own, *given, **options):
            found = quick(own, *given, **options)
            np.testing.assert_array_equal(found.codes, getattr(Abstraction, name)(own, *given, **options).codes)
            compared.add((back_end, len(np.unique(found.codes[own.tree.leaves]))))
            return found

        monkeypatch.setattr(back_end, name, both)

    for pair in ((ChosenMoves, "least"), (ChosenMoves, "greatest"), (Outlooks, "greatest")):
        comparing(*pair)
    result = jaxsl.synthesize(line(kind), method="tiles", effort=2)
    assert 0.4 < result.proved_share < 0.5 and (ChosenMoves, 2) in compared
    assert kind == "eventually" or (Outlooks, 2) in compared


@pytest.mark.parametrize("kind", ["stay", "eventually", "settle"])
def test_a_search_that_takes_every_move_for_a_win_proves_nothing_false(kind, monkeypatch):
    def credulous(winning, moves):
        images, places = winning.moves.enclose(moves), np.unique(moves.tiles, return_index=True)[1]
        winning._win(moves, places, np.zeros(len(places)))
        believed.append(winning.tree.volumes(np.flatnonzero(winning.won)).sum())
        return images

    believed = []
    monkeypatch.setattr(WinningSet, "attempt", credulous)
    monkeypatch.setattr(
        "jaxsl.design.tiles.feedback_search.blocking_nodes", lambda _, boxes, *__: np.full(boxes.lo.shape[1], -1)
    )
    result = jaxsl.synthesize(line(kind), method="tiles", effort=2)
    assert believed[-1] >= 0.5 > result.proved_share > 0 and jaxsl.verify(result.controller)
