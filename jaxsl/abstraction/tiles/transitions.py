"""Every allowed mode of every tile, for one period: what a box table is to a grid.

Goals whose automaton must read each sampling instant are solved on this, by the recursion that serves the grid.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxsl.abstraction.grid.cells import CERTAINLY, POSSIBLY
from jaxsl.abstraction.grid.fixed_points import Reached
from jaxsl.abstraction.tiles.flowpipe import Propagator
from jaxsl.abstraction.tiles.tree import Tree
from jaxsl.model.automata.switching_automaton import SwitchingAutomaton
from jaxsl.numerics.arithmetic import Interval

_AT_ONCE = 1 << 15


class _Moves(NamedTuple):
    """Those that are not doomed."""

    tiles: np.ndarray
    modes: np.ndarray
    box: Interval
    memory: np.ndarray
    safe: np.ndarray

    def take(self, chosen: np.ndarray) -> "_Moves":
        return jax.tree.map(lambda part: part[..., chosen], self)


class Transitions:
    """Arrays have an entry per node of the tree. Call `update` after cutting tiles."""

    def __init__(self, propagator: Propagator, rules: SwitchingAutomaton, tree: Tree) -> None:
        self.propagator, self.rules, self.tree = propagator, rules, tree
        self.memory_after = rules.closure()
        tree.plant(len(rules.memories))
        nothing = np.zeros(0, np.int32)
        self.moves, self.known = _Moves(nothing, nothing, tree.boxes(nothing), nothing, nothing > 0), 0

    def update(self) -> None:
        tree, setting = self.tree, self.propagator.setting
        new = self.known + np.flatnonzero(tree.leaves[self.known :])
        new = new[~setting.unsafe(tree.boxes(new))]
        owners, modes = np.nonzero(self.memory_after[tree.memory[new]] >= 0)
        parts = [self.moves.take(tree.leaves[self.moves.tiles])]
        for first in range(0, len(modes), _AT_ONCE):
            tiles, own = new[owners[first : first + _AT_ONCE]], modes[first : first + _AT_ONCE]
            flowpipes = self.propagator.advance(self.propagator.start(setting.blurred(tree.boxes(tiles))), own, 1)
            box, memory = setting.blurred(flowpipes.box), self.memory_after[tree.memory[tiles], own]
            parts.append(_Moves(tiles, own, box, memory, flowpipes.safe & tree.holds(box)).take(~flowpipes.doomed))
        self.moves, self.known = jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=-1), *parts), len(tree)
        numbers, nodes = tree.cover(self.moves.box, self.moves.memory, tree.leaves)
        order = np.argsort(numbers, kind="stable")
        self._nodes, self._firsts = nodes[order], np.searchsorted(numbers[order], np.arange(len(self.moves.modes)))

    def grow(self, safe: np.ndarray, target: np.ndarray, limit: int | None) -> Reached:
        """As `abstraction.grid.fixed_points.eventually`."""
        codes, sweeps = safe & target, 0
        steps, ranks = np.zeros((2, len(codes)), np.int32)
        while sweeps < (limit or np.inf):
            self.propagator.check()
            best, pending = self._best_moves(codes), codes & CERTAINLY == 0
            grown = codes | safe & ((best > 1) * np.uint8(CERTAINLY) | (best > 0) * np.uint8(POSSIBLY))
            ranks, steps, sweeps = np.where(pending | (steps == 0), best, ranks), steps + pending, sweeps + 1
            if np.array_equal(codes, grown):
                break
            codes = grown
        return Reached(codes, steps, ranks.astype(np.min_scalar_type(self.rules.system.modes + 1)), sweeps)

    def _best_moves(self, codes: np.ndarray) -> np.ndarray:
        """As a grid's `best_move`. With POSSIBLY flipped, one AND tells "all won" and "none possible"."""
        moves, best = self.moves, np.zeros(len(codes), np.int32)
        if moves.modes.size:
            pooled = self.tree.upward(codes ^ np.uint8(POSSIBLY), np.bitwise_and)
            met = np.bitwise_and.reduceat(pooled[self._nodes], self._firsts) ^ np.uint8(POSSIBLY)
            good = moves.safe & (met & CERTAINLY > 0)
            ranks = np.where(good, self.rules.system.modes + 1 - moves.modes, met & POSSIBLY > 0)
            np.maximum.at(best, moves.tiles, ranks.astype(np.int32))
        return best
