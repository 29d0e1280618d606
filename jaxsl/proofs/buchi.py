"""The game on cells × memories: come to an end, or take accepting edges again and again.

The memory after a period depends on the memory and the cell's label alone. So each memory has its own codes, and the
fixed point of `eventually` grows them, on tables that all memories share. Memories that can lead to one another are
solved together, after all those that they can only lead to.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxsl.abstraction.grid.cells import CERTAINLY, POSSIBLY
from jaxsl.abstraction.grid.fixed_points import Reached
from jaxsl.model.automata.automaton import DONE
from jaxsl.numerics.arrays import narrowest_int

Grow = Callable[[np.ndarray, np.ndarray, int | None], Reached]
"""`eventually(safe, target, limit)`, on the host."""
Keep = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""The codes of `stay(safe, kept)`, on the host."""
_SINGLE_ROUNDS = 3
"""So many sweeps often reach a greatest fixed point, and need no kernel of their own."""
_LEVELS = 8
"""The most sweeps per memory that are spent on the choice of the moves that enter it."""
_MANY_CELLS = 1 << 21
"""From here on they take longer than compiling it."""


class Edge(NamedTuple):
    target: int
    """A memory, or DONE."""
    accepting: bool
    codes: np.ndarray
    """Per label: CERTAINLY if the controller may take it, POSSIBLY if a true run might."""


class BuchiGame:
    """The arrays have the shape (memories, cells), and are complete once `solve` has run."""

    def __init__(
        self,
        edges: Sequence[Sequence[Edge]],
        labels: np.ndarray,
        safe: np.ndarray,
        modes: int,
        grow: Grow,
        keep: Keep | None = None,
    ):
        self.edges, self.labels, self.safe, self.grow, self.keep = edges, labels, safe, grow, keep
        shape = (len(edges), len(safe))
        self.codes = np.zeros(shape, np.uint8)
        self.ranks = np.zeros(shape, np.min_scalar_type(modes + 1))
        """Of each won cell's mode, as `best_move` gives them."""
        self.next_memory = np.zeros(shape, narrowest_int(len(edges)))
        self.steps = np.zeros(shape, np.int64)
        """A bound on the periods until the end, or until an accepting edge has been taken."""
        self._moves: dict[int, np.ndarray] = {}

    def solve(self) -> None:
        for group in _groups(self.edges):
            self._solve(group)
        for memory in range(len(self.edges)):
            self._head_for_the_goal_of(memory)

    def _head_for_the_goal_of(self, target: int) -> None:
        """Any move into a memory's won cells serves an edge to it. This takes one into cells with few steps to go.

        Unless the edge is accepting, those must be fewer than the cell's own.
        """
        won, steps, entering = self.codes[target] & CERTAINLY > 0, self.steps[target], []
        if not won.any():
            return
        present = np.zeros_like(won)
        for memory, edges in enumerate(self.edges):
            for edge in (edge for edge in edges if edge.target == target and (edge.accepting or memory != target)):
                cells = edge.codes[self.labels] & self.codes[memory] & CERTAINLY > 0
                cells &= (self.next_memory[memory] == target) & (self.ranks[memory] > 1) & won
                entering.append((memory, cells, np.inf if edge.accepting else self.steps[memory]))
                present |= cells
        wanted = np.flatnonzero(np.bincount(steps[present])) - 1
        wanted = wanted[wanted >= np.min(steps, where=won, initial=np.iinfo(steps.dtype).max)]
        for level in wanted[:: -max(-(-len(wanted) // _LEVELS), 1)]:
            ranks = self.grow(self.safe, self.codes[target] * (steps <= level), 1).ranks
            for memory, cells, own in entering:
                np.copyto(self.ranks[memory], ranks, where=cells & (ranks > 1) & (level < own))

    def _solve(self, group: list[int]) -> None:
        """The greatest set from which a goal can be forced: an edge out of the group, or an accepting one into the set.

        Each round starts from a set that holds it. When a round leaves the goals as they were, so would the next.
        """
        goals = {m: [e for e in self.edges[m] if e.accepting or e.target not in group] for m in group}
        inner = {m: [e for e in self.edges[m] if not e.accepting and e.target in group] for m in group}
        if any(edge.target in group for memory in group for edge in goals[memory]):
            self._keep_safe(group)
        before = np.zeros(0)
        while not np.array_equal(before, now := np.stack([self._via(goals[memory]) for memory in group])):
            before = now
            self._attract(dict(zip(group, now, strict=True)), goals, inner)
        # An accepting move was chosen to end in an earlier, larger set.
        for memory in group:
            for edge in (edge for edge in goals[memory] if edge.accepting):
                np.copyto(self.ranks[memory], self._best_moves(edge.target), where=self._via([edge]) & CERTAINLY > 0)

    def _keep_safe(self, group: list[int]) -> None:
        """Sets the codes to where some edge can be taken forever. It is quick, and often all that can be won."""
        for memory in group:
            self._set(memory, self.safe)
        for rounds in itertools.count():
            at_once = self.keep is not None and (rounds >= _SINGLE_ROUNDS or len(self.safe) >= _MANY_CELLS)
            shrunk = self._kept if at_once else lambda m: self._via(self.edges[m])
            changed = [self._set(memory, shrunk(memory)) for memory in group]
            if not any(changed) or at_once and len(group) == 1:  # A lone memory's exits cannot change.
                return

    def _kept(self, memory: int) -> np.ndarray:
        """The greatest codes within the memory's own that have an exit to another memory, or a loop into themselves."""
        assert self.keep is not None
        exits = self._via([edge for edge in self.edges[memory] if edge.target != memory])
        if not (loops := [edge.codes for edge in self.edges[memory] if edge.target == memory]):
            return exits
        return self.keep(self.codes[memory] & (exits | np.bitwise_or.reduce(loops)[self.labels]), exits)

    def _attract(
        self, seeds: dict[int, np.ndarray], goals: dict[int, list[Edge]], inner: dict[int, list[Edge]]
    ) -> None:
        """The least fixed point. A cell keeps the move with which it was first won, so every move gets nearer."""
        for memory in seeds:
            self._choose(memory, goals[memory], seeds[memory] & CERTAINLY > 0)
        for memory, seed in seeds.items():
            self._set(memory, seed)
        pending = list(seeds)
        unsolved = set(seeds)
        while pending:
            memory = pending.pop(0)
            if self._extend(memory, inner[memory], memory in unsolved):
                feeders = (m for m in seeds if m != memory and any(edge.target == memory for edge in inner[m]))
                pending += [m for m in feeders if m not in pending]
            unsolved.discard(memory)

    def _extend(self, memory: int, edges: list[Edge], first: bool) -> bool:
        """Wins the cells that can leave for other memories' won cells, then all that can get there. Says if any."""
        old, exits = self.codes[memory], [edge for edge in edges if edge.target != memory]
        codes = old | self._via(exits)
        self._choose(memory, exits, codes & ~old & CERTAINLY > 0)
        for loop in (edge for edge in edges if edge.target == memory and (first or np.any(codes != old))):
            found = self.grow(self.safe & loop.codes[self.labels] | codes, codes, None)
            new, slowest = found.codes & ~codes & CERTAINLY > 0, self._slowest(memory, codes)
            self.ranks[memory, new], self.next_memory[memory, new] = found.ranks[new], memory
            self.steps[memory, new], codes = slowest + found.steps[new].astype(np.int64), found.codes
        return self._set(memory, codes)

    def _choose(self, memory: int, edges: list[Edge], cells: np.ndarray) -> None:
        """Gives each of these cells the first of the edges that wins it."""
        for edge in reversed(edges):
            if not (here := cells & (self._via([edge]) & CERTAINLY > 0)).any():
                continue
            if edge.target == DONE:
                self.ranks[memory, here] = self.next_memory[memory, here] = self.steps[memory, here] = 0
            else:
                self.ranks[memory, here], self.next_memory[memory, here] = (
                    self._best_moves(edge.target)[here],
                    edge.target,
                )
                self.steps[memory, here] = 1 + (
                    0 if edge.accepting else self._slowest(edge.target, self.codes[edge.target])
                )

    def _slowest(self, memory: int, codes: np.ndarray) -> int:
        return int(np.max(self.steps[memory], where=codes & CERTAINLY > 0, initial=0))

    def _via(self, edges: Sequence[Edge]) -> np.ndarray:
        """The codes for taking one of the edges, with a move to cells that are won in the memory where it leads."""
        result = np.zeros_like(self.safe)
        for edge in edges:
            codes = edge.codes[self.labels]
            if edge.target != DONE:
                ranks = self._best_moves(edge.target)
                codes &= (ranks > 1) * np.uint8(CERTAINLY) | (ranks > 0) * np.uint8(POSSIBLY)
            result |= codes
        return result & self.safe

    def _best_moves(self, memory: int) -> np.ndarray:
        if memory not in self._moves:
            self._moves[memory] = self.grow(self.safe, self.codes[memory].copy(), 1).ranks
        return self._moves[memory]

    def _set(self, memory: int, codes: np.ndarray) -> bool:
        if changed := not np.array_equal(self.codes[memory], codes):
            self.codes[memory] = codes
            self._moves.pop(memory, None)
        return changed


def _groups(edges: Sequence[Sequence[Edge]]) -> list[list[int]]:
    """The memories that the first can lead to, in strongly connected groups. A group leads only to earlier ones."""
    leads = np.eye(len(edges), dtype=bool)
    for memory, own in enumerate(edges):
        leads[memory, [edge.target for edge in own if edge.target != DONE]] = True
    for through in range(len(edges)):
        leads |= leads[:, through, None] & leads[through]
    groups = {tuple(np.flatnonzero(both)[::-1].tolist()) for both in (leads & leads.T)[leads[0]]}
    return [list(group) for group in sorted(groups, key=lambda group: (leads[group[0]].sum(), group))]
