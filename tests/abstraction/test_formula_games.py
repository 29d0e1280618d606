"""The game on cells × memories, against the textbook's fixed point on plain sets."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from random_games import abstraction_of, good, having, hopeful, random_boxes

from jaxsl.abstraction.interface import mode_of
from jaxsl.model.automata.automaton import DONE, Automaton
from jaxsl.model.formula import parse
from jaxsl.numerics.precision import float64
from jaxsl.proofs import goals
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
    monkeypatch.setattr(goals, "_SINGLE_ROUNDS", seed if seed < 2 else 999)
    for text in FORMULAS * 2:
        safe = generator.choice([0, 2, 3], len(moves), p=[0.03, 0.03, 0.94]).astype(np.uint8)
        labels = generator.choice(3, (len(moves), 2), p=[0.6, 0.1, 0.3]) @ [3, 1]
        automaton = Automaton(parse(text, "ab"))
        mission = goals.formula(
            abstraction_of(boxes, CELLS, (False, True), safe), edges_of(automaton, CERTAIN, POSSIBLE), labels
        )
        table = automaton.table(CERTAIN, POSSIBLE)
        exact = np.all(CERTAIN == POSSIBLE, axis=1)
        letters = [np.flatnonzero(exact & np.all((low <= CERTAIN) & (high >= CERTAIN), 1)) for low, high in LABELS.mT]
        won = winning(table, labels[:, None].__getitem__, having(safe, 1), moves, good)
        possible = winning(table, [letters[label] for label in labels].__getitem__, having(safe, 2), moves, hopeful)
        assert (having(mission.codes[0], 1), having(mission.codes[0], 2)) == (won[0], possible[0]), text
        mixed += 0 < len(won[0]) < len(possible[0])
        for memory, cell in np.argwhere(mission.codes & 1):
            after, steps = mission.next_state[memory, cell], mission.steps[memory, cell]
            if not steps:
                assert table.next[memory, labels[cell]] == DONE
                continue
            assert after in table.next[[memory, table.committed[memory]], labels[cell]]
            move = moves[cell][mode_of(mission.ranks[memory, cell], MODES)]
            assert good(move, having(mission.codes[after], 1))
            assert table.accepting[memory, labels[cell]] or mission.steps[after, list(move[1])].max() < steps
    assert mixed > 2


@pytest.mark.parametrize(("accepting", "own", "changes"), [(True, 2, True), (False, 5, True), (False, 4, False)])
def test_a_move_is_changed_only_if_the_promised_steps_still_fall(accepting, own, changes):
    """Cell 0 enters memory 1 at rank 2. The mode of rank 3 would take it to cells with 4 steps to go."""
    everywhere = np.full(2, 3, np.uint8)
    edges = [[goals.Edge(1, accepting, everywhere[:1])], []]
    mission = goals.BuchiGame(
        SimpleNamespace(safe=everywhere, modes=2, pre=lambda _: everywhere), edges, np.zeros(2, int)
    )
    mission.codes[:], mission.steps[:] = 3, [[own, 0], [5, 1]]
    mission.ranks[0, 0], mission.next_state[0, 0] = 2, 1
    mission.improve_moves_into(1)
    assert mission.ranks[0].tolist() == [3 if changes else 2, 0]
