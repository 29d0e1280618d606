"""Whatever moves the schedule admits in turn, the modes that they add up to meet the rules."""

import itertools

import closed_loop
import numpy as np
import pytest

from jaxsl import Box, Goal, Problem, Switching, System
from jaxsl.model.automata.switching_automaton import SwitchingAutomaton


def schedule_of(goal, dwell, table):
    rules = [lambda u, last: bool(table[int(last), int(u)])]
    system = System(lambda x, u: 0 * x + u, inputs=range(len(table)))
    sets = {"safe": Box([0], [1]), "target": Box([0], [1])}
    return SwitchingAutomaton(Problem(system=system, period=1, goal=goal, switching=Switching(dwell, rules), **sets))


def assert_legal(modes, dwell, table):
    assert table[modes[:-1], modes[1:]].all() and closed_loop.shortest_run([np.array(modes)]) >= dwell


@pytest.mark.parametrize(("steps", "dwell"), [(1, 1), (3, 1), (3, 2), (2, 3), (2, 5)])
def test_patterns_in_turn(steps, dwell):
    generator = np.random.default_rng(steps + dwell)
    table = np.eye(3, dtype=bool) | np.roll(np.eye(3, dtype=bool), 1, 1)
    schedule, patterns = (
        schedule_of(Goal("recur", steps), dwell, table),
        np.array(list(itertools.product(range(3), repeat=steps))).T,
    )
    memory, modes = 0, []
    for _ in range(200):
        legal, turn = schedule.of_patterns(np.full(patterns.shape[1], memory), patterns)
        chosen = generator.choice(np.flatnonzero(legal), 1)
        memory, modes = schedule.remember(turn.take(chosen))[0], modes + patterns[:, chosen[0]].tolist()
    assert_legal(modes, dwell, table)
    assert closed_loop.shortest_run([np.array(modes)]) == dwell  # And nothing more than the rules is asked.


@pytest.mark.parametrize("dwell", [1, 3])
def test_held_modes_in_turn(dwell):
    generator, table = np.random.default_rng(dwell), np.array([[1, 1, 0], [1, 0, 1], [1, 0, 1]], bool)
    schedule, (options, holds) = schedule_of(Goal("settle"), dwell, table), np.indices((3, 4)).reshape(2, -1)
    memory, modes = 0, []
    for _ in range(200):
        legal, turn = schedule.of_holds(np.full(len(options), memory), options, holds)
        chosen = generator.choice(np.flatnonzero(legal), 1)
        memory, modes = schedule.remember(turn.take(chosen))[0], modes + [options[chosen[0]]] * holds[chosen[0]]
    assert_legal(modes, dwell, table)
    assert (1 in modes) == (dwell == 1) or modes[0] == 1
