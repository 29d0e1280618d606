"""Refutes on tiles, with an adversary that holds one play for ever. It needs no grid, so it suits many states.

Under that play the plant is certain. A tile from which it then has no way to the goal is lost to the adversary.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxsl.abstraction.tiles.flowpipe import Propagator
from jaxsl.model.automata.switching_automaton import SwitchingAutomaton
from jaxsl.proofs.adversary import Plays
from jaxsl.proofs.tile_refutation import Refutation
from jaxsl.reach.flow import Algorithm


class Trial(NamedTuple):
    """Where to try. Any values are sound."""

    tiles: np.ndarray
    pattern_by_pattern: np.ndarray
    """For `reach` and `recur`: the tiles from which each pattern is followed on its own."""
    holds: Sequence[int]
    """For the other goals: the periods after which the paths are looked at."""


def against_one_play(
    outright: Refutation,
    won: np.ndarray,
    shares: np.ndarray,
    trial: Trial,
    algorithm: Algorithm,
    devices: tuple[jax.Device, ...],
) -> Refutation:
    """What is impossible `outright`, and what is lost to the one play that `shares` gives."""
    problem = outright.setting.problem
    play = Plays.of(problem, shares[None])
    propagator = Propagator.of(play.problem, play.dynamics, algorithm, devices, outright.propagator.check)
    found = Refutation(propagator, outright.tree, outright)
    if trial.tiles.size and problem.goal.has_horizon:
        found.of_patterns(trial.tiles)
        if trial.pattern_by_pattern.size:
            found.of_each_pattern(trial.pattern_by_pattern, SwitchingAutomaton(problem))
    elif trial.tiles.size:
        found.follow(trial.tiles, trial.holds)
        found.of_feedback(won)
    return found
