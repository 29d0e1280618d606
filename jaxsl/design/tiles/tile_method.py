"""The method of tiles: a search proposes cuts and moves, and `proofs/tile_*.py` prove them."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxsl.abstraction.tiles.abstractions import AllModes, ChosenMoves
from jaxsl.abstraction.tiles.flowpipe import Propagator
from jaxsl.abstraction.tiles.tree import Tree
from jaxsl.design import algorithms, pace, refuting, resources, step_sizes
from jaxsl.design.disturbances import plays_for
from jaxsl.design.schedule import Attempt, Attempts, Judged
from jaxsl.design.settings import OVERHEAD, Outcome, Settings
from jaxsl.design.tiles import cuts, progress, tile_advice
from jaxsl.design.tiles.beam import BeamSearch
from jaxsl.design.tiles.feedback_search import FeedbackSearch
from jaxsl.design.tiles.formula_search import FormulaSearch
from jaxsl.design.tiles.options import Proposer
from jaxsl.design.tiles.pattern_search import PatternSearch
from jaxsl.design.tiles.probe import Probe
from jaxsl.design.tiles.winning_set import WinningSet
from jaxsl.model.automata.switching_automaton import SwitchingAutomaton
from jaxsl.model.problem import Problem
from jaxsl.proofs.findings import Finding
from jaxsl.proofs.tile_feedback import FeedbackProof, FormulaProof, for_steps
from jaxsl.proofs.tile_patterns import PatternProof
from jaxsl.proofs.tile_refutation import Refutation, against_one_value
from jaxsl.runtime.invocation import option
from jaxsl.runtime.monitor import Advance

_LEAST_TURN, _TURN = pace.SECOND / 4, 0.1
"""An attempt on tiles runs for this much work, or for this share of the work so far if that is more."""
_BEFORE_THE_ADVERSARY = 4 * pace.SECOND
_SHIELDED_PAIRS = 1 << 17
"""Tiles times modes, for which `stay` lists all the safe modes."""


class _Full(Exception):
    """A round would pass the memory limit."""


class _Search(NamedTuple):
    """A search, and how to read off what it has found."""

    search: progress.Search
    finding: Callable[[Refutation | None], Finding]
    """Is given the impossible tiles."""
    refutation: Refutation | None = None
    most_tiles: float = math.inf
    shield: Callable[[], None] | None = None
    """Certifies further safe modes on the won tiles."""


class Tiles:
    """With `held`, a mode may be held for several periods, and the controller needs `step`."""

    def __init__(self, problem: Problem, settings: Settings, *, held: bool) -> None:
        self.claim = problem
        if problem.goal.remains_for_steps:  # Tiles prove it for ever.
            problem, held = dataclasses.replace(problem, goal=dataclasses.replace(problem.goal, steps=None)), False
        self.problem, self.settings, self.held, self.monitor = problem, settings, held, settings.monitor
        self.monitor.label, self.work, self.nodes = "", 0.0, 0
        self.ended = self.full = False
        with self.monitor.stage("constants"):
            self.survey, self.devices = settings.survey(problem), tuple(settings.placement.local)
            self.algorithm = algorithms.for_tiles(self.survey, settings.substeps)
            self.propagator = Propagator.of(problem, self.survey.dynamics, self.algorithm, self.devices, self._count)
            self.probe = Probe(
                self.survey, self.propagator.faces.families, self.propagator.flow, self.devices, self._spend
            )

    def attempts(self) -> Attempts:
        compiling = 0.0 if self.survey.dynamics.affine else 2 * pace.COMPILING
        for search in self._searches():
            self.ended, outcomes, work = False, self._outcomes(search, compiling), compiling + _LEAST_TURN
            while not self.ended:
                name = f"the search on {(self.nodes + 1) // 2:,} tiles" if self.nodes else "the search on tiles"
                judged = yield Attempt(name, work, functools.partial(self._next_of, outcomes))
                if judged is None:
                    break
                work, compiling = max(judged.outcome.work - compiling, _TURN * self.work), 0.0
                if judged.word != "unknown" and self.problem.served_sets:
                    return None
            if self.full or not self.problem.served_sets:
                break
        limit = f"the memory limit of {self.settings.memory_limit}. Raise it with {option('memory_limit')}."
        return f"Cutting tiles stopped at {limit}" if self.full else None

    def _next_of(self, outcomes: Iterator[Outcome], _: Judged | None) -> Outcome | None:
        try:
            return next(outcomes)
        except _Full:
            self.full = True
            return None

    def _searches(self) -> Iterator[Callable[[], _Search]]:
        """A won tile's promise is final, and a large tile promises more periods than its states need. So where
        periods count, the search begins again from ever smaller tiles.
        """
        if self.problem.goal.has_horizon:
            yield self._for_patterns
        elif self.problem.goal.kind == "formula":
            yield self._for_formula
        elif not self.problem.goal.steps:
            yield functools.partial(self._for_feedback, 1)
        else:
            first = 256 if self.problem.served_sets else 2048
            yield from (functools.partial(self._for_feedback, first * 4**number) for number in itertools.count())

    def _for_patterns(self) -> _Search:
        tree, rules = Tree(self.problem, self._count_nodes), SwitchingAutomaton(self.problem)
        proof, refutation = PatternProof(self.propagator, rules, tree), Refutation(self.propagator, tree)
        search = PatternSearch(proof, BeamSearch(self.propagator, rules, self.probe), refutation)
        return _Search(search, lambda lost: proof.finding(lost or refutation), refutation)

    def _for_formula(self) -> _Search:
        tree, rules = Tree(self.problem, self._count_nodes), SwitchingAutomaton(self.problem)
        proof = FormulaProof(AllModes(self.propagator, rules, tree))
        return _Search(FormulaSearch(proof, self.survey), lambda _: proof.finding())

    def _for_feedback(self, least_tiles: int) -> _Search:
        tree, rules, goal = Tree(self.problem, self._count_nodes), SwitchingAutomaton(self.problem), self.problem.goal
        moves = ChosenMoves(self.propagator, rules, tree)
        proof, winning, refutation = FeedbackProof(moves), WinningSet(moves), Refutation(self.propagator, tree)
        holds = step_sizes.holds_for(self.survey, rules.dwell, goal.steps) if self.held else (1,)
        tiles = cuts.evenly(tree, cuts.at_faces(tree, tree.roots, self.propagator.setting), least_tiles)

        def shield() -> None:
            largest = np.argsort(-tree.volumes(np.arange(len(tree))) * winning.won)
            proof.shield(largest[: _SHIELDED_PAIRS // self.problem.system.modes])

        return _Search(
            FeedbackSearch(Proposer(winning, self.probe, holds, np.random.default_rng(0)), refutation, tiles),
            lambda lost: proof.finding(lost or refutation, held=self.held),
            refutation,
            8 * len(tiles) if goal.steps else math.inf,
            shield if self.claim.goal.kind == "stay" and not (self.held or self.claim.goal.steps) else None,
        )

    def _outcomes(self, begin: Callable[[], _Search], compiling: float) -> Iterator[Outcome]:
        """One for each attempt. The last sets `ended`."""
        began, own = self.work - compiling, begin()
        rounds = progress.rounds(own.search, self.problem)
        adversary_due, shield_due = self.work + _BEFORE_THE_ADVERSARY, self.work
        while not self.ended:
            with self.monitor.stage("tiles") as advance:
                self.ended = not self._take_turn(own, rounds, advance)
                beaten = self._beaten(own) if self.ended or self.work > adversary_due else None
                self.ended |= beaten is not None
                adversary_due = 3 * self.work if self.work > adversary_due else adversary_due
                if own.shield is not None and (self.ended or self.work > shield_due):
                    before = self.work
                    own.shield()
                    shield_due = self.work + 8 * (self.work - before)
            self.monitor.label = ""
            with self.monitor.timed("controller"):
                finding = own.finding(beaten)
                hints = tile_advice.for_tiles(self.survey, self.propagator, finding)
                finding = finding if self.claim is self.problem else for_steps(self.claim, finding)
            notes = ("The cells that were asked for are not used, since this ran on tiles.",) * bool(
                self.settings.cells
            )
            work, began = max(self.work - began, 1.0), self.work
            yield Outcome(finding, self.algorithm.substeps, hints, notes, work=work)

    def _take_turn(self, own: _Search, rounds: Iterator[tuple[int, float] | None], advance: Advance) -> bool:
        """Whether the search can go on."""
        until = self.work + max(_LEAST_TURN, _TURN * self.work)
        for ended_round in rounds:
            self.nodes = len(own.search.tree)
            if ended_round is not None:
                tiles, decided = ended_round
                # The next round may double the tiles.
                self.full = 2 * own.search.memory + OVERHEAD > self.settings.memory_limit.size
                if self.full or tiles > own.most_tiles:
                    return False
                self.work += resources.work_for_round(self.nodes, self.problem.dimension)
                self.monitor.label = f"{tiles:,} "
                advance(min(decided, 1.0))
            if self.work > until:
                return True
        return False

    def _beaten(self, own: _Search) -> Refutation | None:
        """The impossible tiles against an adversary who holds one disturbance for ever, if they refute the claim."""
        search, problem = own.search, self.problem
        if own.refutation is None or not refuting.applies(problem, self.settings):
            return None
        if progress.is_decided(search, problem):
            return None
        trial = progress.trial_for(search, problem)
        for shares in plays_for(problem):
            found = against_one_value(own.refutation, search.won, shares, trial, self.algorithm, self.devices)
            if progress.is_decided(search, problem, found.impossible):
                return found
        return None

    def _count(self, boxes: int = 0, periods: int = 0) -> None:
        """Called between two pieces of work, with the boxes that the next one follows."""
        self._spend(
            resources.work_for_piece(self.nodes)
            + periods * resources.work_for_period(self.survey, self.algorithm, boxes)
        )

    def _count_nodes(self, visited: int, found: int) -> None:
        if resources.bytes_for_overlaps(visited + found) + OVERHEAD > self.settings.memory_limit.size:
            raise _Full
        self._spend(resources.work_for_visits(visited))

    def _spend(self, work: float) -> None:
        self.work += work
        self.monitor.check()
