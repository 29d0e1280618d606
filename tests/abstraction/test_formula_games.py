"""The game on cells × memories, against the textbook's fixed point on plain sets."""

import itertools

import numpy as np
import pytest
from random_games import good, having, hopeful, random_boxes

from jaxsl import Box
from jaxsl.abstraction.grid import fixed_points, windows
from jaxsl.model.automata.automaton import DONE, Automaton
from jaxsl.model.formula import parse
from jaxsl.model.grid import Grid
from jaxsl.numerics.placement import placement_on
from jaxsl.numerics.precision import float64
from jaxsl.proofs.buchi import BuchiGame
from jaxsl.proofs.formula import edges_of

FORMULAS = [
    "G F a & G F b",
    "F(a & F b)",
    "!a U b",
    "G(a -> X !b)",
    "F G !a & G F b",
    "G(a -> F b) & G F a",
    "G(a -> X(!a U b))",
    "F a & G(b -> X !a) & F G !b",
    "G !a | F b",
]
CELLS, MODES = (5, 6), 3
LABELS = np.array(list(itertools.product([(0, 0), (0, 1), (1, 1)], repeat=2)), bool)
CERTAIN, POSSIBLE = LABELS[..., 0], LABELS[..., 1]


def winning(table, labels_of, safe, moves, works):
    """νZ. μY. of the positions with a transition that ends the game, accepts into Z, or leads into Y."""
    memories = range(len(table.next))

    def wins(memory, cell, outer, inner):
        for state, label in itertools.product({memory, table.committed[memory]}, labels_of(cell)):
            after, aim = table.next[state, label], outer if table.accepting[state, label] else inner
            if after == DONE or after >= 0 and any(works(move, aim[after]) for move in moves[cell]):
                return True
        return False

    outer, inner = None, [safe for _ in memories]
    while outer != inner:
        outer, inner, before = inner, [set() for _ in memories], None
        while before != inner:
            before, inner = inner, [{cell for cell in safe if wins(m, cell, outer, inner)} for m in memories]
    return outer


@pytest.mark.parametrize("seed", range(3))
@float64
def test_won_sets_equal_plain_sets_and_the_moves_make_progress(seed, monkeypatch):
    generator, mixed = np.random.default_rng(seed), 0
    boxes, moves = random_boxes(generator, CELLS, (False, True), MODES, 2, odds=[0.62, 0.05, 0.33, 0])
    layout, entries = windows.build(boxes, Grid(Box([0, 0], CELLS), CELLS, (False, True)), placement_on(None))

    def grow(safe, target, limit):
        found = fixed_points.eventually(layout, entries, safe, target, np.int32(limit or 999))
        return fixed_points.Reached(*map(np.asarray, found))

    def keep(safe, kept):
        return np.asarray(fixed_points.stay(layout, entries, safe, kept=kept)[0])

    monkeypatch.setattr("jaxsl.proofs.buchi._SINGLE_ROUNDS", seed)
    for text in FORMULAS * 2:
        safe = generator.choice([0, 2, 3], len(moves), p=[0.03, 0.03, 0.94]).astype(np.uint8)
        labels = generator.choice(3, (len(moves), 2), p=[0.6, 0.1, 0.3]) @ [3, 1]
        automaton = Automaton(parse(text, "ab"))
        mission = BuchiGame(
            edges_of(automaton, CERTAIN, POSSIBLE), labels, safe, MODES, grow, keep if seed < 2 else None
        )
        mission.solve()
        table = automaton.table(CERTAIN, POSSIBLE)
        exact = np.all(CERTAIN == POSSIBLE, axis=1)
        letters = [np.flatnonzero(exact & np.all((low <= CERTAIN) & (high >= CERTAIN), 1)) for low, high in LABELS.mT]
        won = winning(table, labels[:, None].__getitem__, having(safe, 1), moves, good)
        possible = winning(table, [letters[label] for label in labels].__getitem__, having(safe, 2), moves, hopeful)
        assert (having(mission.codes[0], 1), having(mission.codes[0], 2)) == (won[0], possible[0]), text
        mixed += 0 < len(won[0]) < len(possible[0])
        for memory, cell in np.argwhere(mission.codes & 1):
            after, steps = mission.next_memory[memory, cell], mission.steps[memory, cell]
            if not steps:
                assert table.next[memory, labels[cell]] == DONE
                continue
            assert after in table.next[[memory, table.committed[memory]], labels[cell]]
            move = moves[cell][fixed_points.mode_of(mission.ranks[memory, cell], MODES)]
            assert good(move, having(mission.codes[after], 1))
            assert table.accepting[memory, labels[cell]] or mission.steps[after, list(move[1])].max() < steps
    assert mixed > 2
