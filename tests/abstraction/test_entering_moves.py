"""The choice, after a formula's game is solved, of the move with which a memory is entered."""

import numpy as np
import pytest

from jaxsl.abstraction.grid.fixed_points import Reached
from jaxsl.proofs.buchi import BuchiGame, Edge


@pytest.mark.parametrize(("accepting", "own", "changes"), [(True, 2, True), (False, 5, True), (False, 4, False)])
def test_a_move_is_changed_only_if_the_promised_steps_still_fall(accepting, own, changes):
    """Cell 0 enters memory 1 at rank 2. The mode of rank 3 would take it to cells with 4 steps to go."""
    everywhere = np.full(2, 3, np.uint8)
    edges = [[Edge(1, accepting, everywhere[:1])], []]
    mission = BuchiGame(edges, np.zeros(2, int), everywhere, 2, lambda *_: Reached(None, None, everywhere, 1))
    mission.codes[:], mission.steps[:] = 3, [[own, 0], [5, 1]]
    mission.ranks[0, 0], mission.next_memory[0, 0] = 2, 1
    mission._head_for_the_goal_of(1)
    assert mission.ranks[0].tolist() == [3 if changes else 2, 0]
