"""The feedback goals, each written once as a fixed point of the controllable predecessor `pre` of any abstraction.

    stay         νZ. safe ∧ pre Z
    eventually   μZ. safe ∧ (target ∨ pre Z)
    settle       μY. νZ. safe ∧ ((target ∧ pre Z) ∨ pre Y)
    formula      νZ. μY. safe ∧ ((accepting ∧ pre Z) ∨ pre Y), on the product with the formula's Büchi automaton

These are the safety, reachability, co-Büchi and Büchi games of Maler, Pnueli and Sifakis (1995) and Tabuada (2009).
Each result holds both the parts that are proved and those that are impossible: see `jaxsl.abstraction.interface`.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsl.abstraction.interface import CERTAINLY, Abstraction, Solution, code_of_rank, rank_type
from jaxsl.model.automata.automaton import DONE
from jaxsl.model.problem import Problem
from jaxsl.model.sets import Region
from jaxsl.numerics.arrays import narrowest_int

_SINGLE_ROUNDS = 3
"""So many single sweeps often reach a greatest fixed point, which then needs no kernel of its own."""
_MANY_PARTS = 1 << 21
"""From here on those sweeps take longer than compiling that kernel."""
_LEVELS = 8
"""The most sweeps per state of an automaton that are spent on the choice of the moves that enter it."""


def solve(problem: Problem, abstraction: Abstraction) -> Solution:
    """For a problem whose goal is `stay`, `eventually` or `settle`."""
    match problem.goal.kind, problem.target:
        case "stay", None:
            return stay(abstraction, problem.goal.steps)
        case "eventually", target if target is not None:
            return eventually(abstraction, target, problem.goal.steps)
        case "settle", target if target is not None:
            return settle(abstraction, target)
    raise AssertionError(f"The goal {problem.goal.kind!r} has a solver of its own.")


def stay(abstraction: Abstraction, steps: int | None = None) -> Solution:
    """The largest controlled invariant subset of the safe set; or with `steps`, the parts that last so many periods.

    The mode with which a part lasts longest serves for any shorter time too.
    """
    return abstraction.greatest(abstraction.safe, steps=steps)


def eventually(abstraction: Abstraction, target: Region, steps: int | None = None) -> Solution:
    """Reach-avoid: the parts from which the target can be reached safely, within `steps` periods if they are given."""
    return abstraction.least(abstraction.safe, abstraction.inside(target), steps)


def settle(abstraction: Abstraction, target: Region) -> Solution:
    """Reach-and-stay. Its first iterate reaches the largest controlled invariant subset of the target.

    A controller stops there, since it promises a number of periods. With a helpful disturbance that is also exact: a
    run that settles ends in that subset. But an adversary may be able to throw the state out of the target a finite
    number of times, so against one the iteration goes on.
    """
    confined = abstraction.confined(target)
    in_target = confined.safe & abstraction.inside(target)
    invariant = confined.greatest(in_target)._replace(allowed=None)
    del confined  # Its tables are freed before the others are built.
    found, won = abstraction.least(abstraction.safe, invariant.codes), np.zeros_like(in_target)
    while abstraction.adversarial and not np.array_equal(won, found.codes):
        won = found.codes
        found = abstraction.least(abstraction.safe, abstraction.greatest(won | in_target, exits=won).codes)
    ranks = np.where(invariant.won, invariant.ranks, found.ranks)
    return found._replace(ranks=ranks, sweeps=invariant.sweeps + found.sweeps)


def formula(abstraction: Abstraction, edges: Sequence[Sequence["Edge"]], labels: np.ndarray) -> "BuchiGame":
    """The solved game for an automaton with these `edges` out of each state, which reads a label per part."""
    game = BuchiGame(abstraction, edges, labels)
    for component in _components(edges):
        game.solve(component)
    for state in range(len(edges)):
        game.improve_moves_into(state)
    return game


class Edge(NamedTuple):
    target: int
    """A state of the automaton, or DONE."""
    accepting: bool
    codes: np.ndarray
    """Per label: CERTAINLY if the controller may take it, POSSIBLY if a true run might."""


class BuchiGame:
    """The controller must come to DONE, or take accepting edges again and again. Arrays are (states, parts).

    The automaton's next state depends on its state and the part's label alone, so all its states share one abstraction.
    """

    def __init__(self, abstraction: Abstraction, edges: Sequence[Sequence[Edge]], labels: np.ndarray) -> None:
        self.abstraction, self.edges, self.labels, self.safe = abstraction, edges, labels, abstraction.safe
        shape, self.sweeps = (len(edges), len(labels)), 0
        self.codes = np.zeros(shape, np.uint8)
        self.ranks = np.zeros(shape, rank_type(abstraction.modes))
        self.next_state = np.zeros(shape, narrowest_int(len(edges)))
        self.steps = np.zeros(shape, np.int64)
        """A bound on the periods until the end, or until an accepting edge has been taken."""
        self._predecessors: dict[int, np.ndarray] = {}

    def improve_moves_into(self, target: int) -> None:
        """Any move into a state's won parts serves an edge to it. This takes one into parts with few steps to go.

        Unless the edge is accepting, those must be fewer than the part's own.
        """
        won, steps, entering = self.codes[target] & CERTAINLY > 0, self.steps[target], []
        if not won.any():
            return
        present = np.zeros_like(won)
        for state, edges in enumerate(self.edges):
            for edge in (edge for edge in edges if edge.target == target and (edge.accepting or state != target)):
                parts = edge.codes[self.labels] & self.codes[state] & CERTAINLY > 0
                parts &= (self.next_state[state] == target) & (self.ranks[state] > 1) & won
                entering.append((state, parts, np.inf if edge.accepting else self.steps[state]))
                present |= parts
        wanted = np.flatnonzero(np.bincount(steps[present])) - 1
        wanted = wanted[wanted >= np.min(steps, where=won, initial=np.iinfo(steps.dtype).max)]
        for level in wanted[:: -max(-(-len(wanted) // _LEVELS), 1)]:
            ranks = self._pre(self.codes[target] * (steps <= level))
            for state, parts, own in entering:
                np.copyto(self.ranks[state], ranks, where=parts & (ranks > 1) & (level < own))

    def solve(self, component: list[int]) -> None:
        """The greatest fixed point on a strongly connected component, once those that it leads to are solved.

        A goal is an edge out of the component, or an accepting one into the set. Each round finds the parts that can
        force a goal. When a round leaves the goals as they were, so would the next.
        """
        goals = {q: [e for e in self.edges[q] if e.accepting or e.target not in component] for q in component}
        inner = {q: [e for e in self.edges[q] if not e.accepting and e.target in component] for q in component}
        if any(edge.target in component for state in component for edge in goals[state]):
            self._keep_safe(component)
        before = np.zeros(0)
        while not np.array_equal(before, now := np.stack([self._via(goals[state]) for state in component])):
            before = now
            self._attract(dict(zip(component, now, strict=True)), goals, inner)
        # An accepting move was chosen to end in an earlier, larger set.
        for state in component:
            for edge in (edge for edge in goals[state] if edge.accepting):
                np.copyto(self.ranks[state], self._pre_of(edge.target), where=self._via([edge]) & CERTAINLY > 0)

    def _keep_safe(self, component: list[int]) -> None:
        """Sets the codes to where some edge can be taken forever. It is quick, and often all that can be won."""
        for state in component:
            self._set(state, self.safe)
        for rounds in itertools.count():
            at_once = rounds >= _SINGLE_ROUNDS or len(self.safe) >= _MANY_PARTS
            shrunk = self._kept if at_once else lambda q: self._via(self.edges[q])
            changed = [self._set(state, shrunk(state)) for state in component]
            if not any(changed) or at_once and len(component) == 1:  # A lone state's exits cannot change.
                return

    def _kept(self, state: int) -> np.ndarray:
        """The greatest codes within the state's own that have an exit to another state, or a loop into themselves."""
        exits = self._via([edge for edge in self.edges[state] if edge.target != state])
        if not (loops := [edge.codes for edge in self.edges[state] if edge.target == state]):
            return exits
        found = self.abstraction.greatest(self.codes[state] & (exits | np.bitwise_or.reduce(loops)[self.labels]), exits)
        self.sweeps += found.sweeps
        return found.codes

    def _attract(
        self, seeds: dict[int, np.ndarray], goals: dict[int, list[Edge]], inner: dict[int, list[Edge]]
    ) -> None:
        """The least fixed point. A part keeps the move with which it was first won, so every move gets nearer."""
        for state in seeds:
            self._choose(state, goals[state], seeds[state] & CERTAINLY > 0)
        for state, seed in seeds.items():
            self._set(state, seed)
        pending = list(seeds)
        unsolved = set(seeds)
        while pending:
            state = pending.pop(0)
            if self._extend(state, inner[state], state in unsolved):
                feeders = (q for q in seeds if q != state and any(edge.target == state for edge in inner[q]))
                pending += [q for q in feeders if q not in pending]
            unsolved.discard(state)

    def _extend(self, state: int, edges: list[Edge], first: bool) -> bool:
        """Wins the parts that can leave for other states' won parts, then all that can get there. Says if any."""
        old, exits = self.codes[state], [edge for edge in edges if edge.target != state]
        codes = old | self._via(exits)
        self._choose(state, exits, codes & ~old & CERTAINLY > 0)
        for loop in (edge for edge in edges if edge.target == state and (first or np.any(codes != old))):
            found = self.abstraction.least(self.safe & loop.codes[self.labels] | codes, codes)
            self.sweeps += found.sweeps
            new, slowest = found.codes & ~codes & CERTAINLY > 0, self._slowest(state, codes)
            self.ranks[state, new], self.next_state[state, new] = found.ranks[new], state
            self.steps[state, new], codes = slowest + found.steps[new].astype(np.int64), found.codes
        return self._set(state, codes)

    def _choose(self, state: int, edges: list[Edge], parts: np.ndarray) -> None:
        """Gives each of these parts the first of the edges that wins it."""
        for edge in reversed(edges):
            if not (here := parts & (self._via([edge]) & CERTAINLY > 0)).any():
                continue
            if edge.target == DONE:
                self.ranks[state, here] = self.next_state[state, here] = self.steps[state, here] = 0
            else:
                self.ranks[state, here], self.next_state[state, here] = self._pre_of(edge.target)[here], edge.target
                further = 0 if edge.accepting else self._slowest(edge.target, self.codes[edge.target])
                self.steps[state, here] = 1 + further

    def _slowest(self, state: int, codes: np.ndarray) -> int:
        return int(np.max(self.steps[state], where=codes & CERTAINLY > 0, initial=0))

    def _via(self, edges: Sequence[Edge]) -> np.ndarray:
        """The codes for taking one of the edges, with a move to parts that are won in the state where it leads."""
        result = np.zeros_like(self.safe)
        for edge in edges:
            codes = edge.codes[self.labels]
            if edge.target != DONE:
                codes &= code_of_rank(self._pre_of(edge.target))
            result |= codes
        return result & self.safe

    def _pre(self, codes: np.ndarray) -> np.ndarray:
        self.sweeps += 1
        return self.abstraction.pre(codes)

    def _pre_of(self, state: int) -> np.ndarray:
        if state not in self._predecessors:
            self._predecessors[state] = self._pre(self.codes[state].copy())
        return self._predecessors[state]

    def _set(self, state: int, codes: np.ndarray) -> bool:
        if changed := not np.array_equal(self.codes[state], codes):
            self.codes[state] = codes
            self._predecessors.pop(state, None)
        return changed


def _components(edges: Sequence[Sequence[Edge]]) -> list[list[int]]:
    """The states that the first can lead to, in strongly connected components. Each leads only to earlier ones."""
    leads = np.eye(len(edges), dtype=bool)
    for state, own in enumerate(edges):
        leads[state, [edge.target for edge in own if edge.target != DONE]] = True
    for through in range(len(edges)):
        leads |= leads[:, through, None] & leads[through]
    components = {tuple(np.flatnonzero(both)[::-1].tolist()) for both in (leads & leads.T)[leads[0]]}
    return [list(own) for own in sorted(components, key=lambda own: (leads[own[0]].sum(), own))]
