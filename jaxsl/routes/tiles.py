"""The solver on tiles: a search proposes cuts and moves, and `tiles/` proves them."""

import dataclasses
import time
from collections.abc import Callable, Iterator

import numpy as np

from jaxsl.logic.schedule import Schedule
from jaxsl.model.problem import Problem
from jaxsl.monitor import OutOfTime
from jaxsl.proofs import tiles as findings
from jaxsl.proofs.findings import Finding, require_sound_device
from jaxsl.proofs.steady import against_one_play
from jaxsl.proofs.tiled_formula import FormulaProof
from jaxsl.routes.base import OVERHEAD, Outcome, Settings
from jaxsl.routes.rival import Rival
from jaxsl.routes.succession import rank
from jaxsl.search import advice, cuts, pacing, progress, steady
from jaxsl.search.beam import BeamSearch
from jaxsl.search.feedback import FeedbackSearch
from jaxsl.search.missions import MissionSearch
from jaxsl.search.options import Scout
from jaxsl.search.patterns import PatternSearch
from jaxsl.search.probe import Probe
from jaxsl.tiles.feedback import FeedbackProof
from jaxsl.tiles.journeys import Follower
from jaxsl.tiles.patterns import PatternProof
from jaxsl.tiles.refutation import Refutation
from jaxsl.tiles.tree import Tree

_BEFORE_THE_RIVAL = 1 / 8
"""The share of the time limit for which tiles are left alone."""
_SHIELDED_PAIRS = 1 << 17
"""Tiles times modes, for which `stay` lists all the safe modes."""


class Tiles:
    """With `held`, a mode may be held for several periods, and the controller needs `step`.

    With `yielding`, another solver waits: if tiles have decided little half way to the time limit, they give up.
    The `rival` is called on if the claim is still open after a while, and again at the end.
    """

    def __init__(
        self, problem: Problem, settings: Settings, *, held: bool, yielding: bool = False, rival: Rival | None = None
    ) -> None:
        self.problem, self.settings, self.held, self.yielding = problem, settings, held, yielding
        self.stopped_by: list[str] = []
        self.deadline = np.inf
        self.beaten: Refutation | None = None
        """The adversary's, if it holds a witness."""
        if rival is None or settings.monitor.agree is not None:  # Processes part ways here, so they share no rival.
            own_clock = dataclasses.replace(settings.monitor, agree=None)
            rival = Rival(problem, dataclasses.replace(settings.on_one_device(), monitor=own_clock))
        self.rival = rival
        with settings.monitor.stage("constants"):
            self.survey, devices = settings.survey(problem), tuple(settings.placement.local)
            require_sound_device(self.survey.dynamics, settings.placement)
            self.pace = pacing.pace_for(self.survey, settings.substeps)
            self.follower = Follower.of(problem, self.survey.dynamics, self.pace, devices, self._check)
            self.probe = Probe(self.survey, self.follower.faces.families, self.follower.flow, devices)

    def __iter__(self) -> Iterator[Outcome]:
        if self.problem.goal.has_horizon:
            yield self._patterns()
        elif self.problem.goal.kind == "formula":
            proof = FormulaProof(self.follower, Schedule(self.problem), Tree(self.problem))
            self._run(MissionSearch(proof, self.survey), np.inf)
            yield self._outcome(proof.finding)
        elif not self.problem.goal.steps:
            yield self._feedback(1)
        else:
            # A won tile's promise is final, and a large tile promises more periods than its states need. So where
            # periods count, the search begins again from ever smaller tiles.
            least = 256 if self.problem.served_sets else 2048
            yield (best := self._feedback(least))
            while not self.stopped_by:
                outcome = self._feedback(least := 4 * least)
                if rank(self.problem, outcome) > rank(self.problem, best):
                    yield (best := outcome)

    def _patterns(self) -> Outcome:
        tree, schedule = Tree(self.problem), Schedule(self.problem)
        proof, refutation = PatternProof(self.follower, schedule, tree), Refutation(self.follower, tree)
        self._run(PatternSearch(proof, BeamSearch(self.follower, schedule, self.probe), refutation), np.inf, refutation)
        return self._outcome(lambda: findings.of_patterns(proof, self.beaten or refutation))

    def _feedback(self, least: int) -> Outcome:
        tree, schedule, goal = Tree(self.problem), Schedule(self.problem), self.problem.goal
        proof, refutation = FeedbackProof(self.follower, schedule, tree), Refutation(self.follower, tree)
        holds = pacing.holds_for(self.survey, schedule.dwell, goal.steps) if self.held else (1,)
        tiles = cuts.evenly(tree, cuts.at_faces(tree, tree.roots, self.follower.setting), least)
        search = FeedbackSearch(Scout(proof, self.probe, holds, np.random.default_rng(0)), refutation, tiles)
        self._run(search, 8 * len(tiles) if goal.steps else np.inf, refutation)
        largest = np.argsort(-tree.volumes(np.arange(len(tree))) * proof.won)
        shielded = np.isin(np.arange(len(tree)), largest[: _SHIELDED_PAIRS // self.problem.system.modes])
        return self._outcome(
            lambda: findings.of_feedback(proof, self.beaten or refutation, held=self.held, shielded=shielded)
        )

    def _run(self, search: progress.Search, most_tiles: float, refutation: Refutation | None = None) -> None:
        monitor, limit, seconds = self.settings.monitor, self.settings.memory_limit, self.settings.time_limit
        # With no start set there is no answer to wait for, so time is left for the files and the plot.
        latest = seconds if self.problem.served_sets else 0.8 * seconds
        self.deadline = seconds / 2 if self.yielding else latest
        due, self.beaten = self._elapsed + seconds * _BEFORE_THE_RIVAL, None  # It is of one tree only.
        try:
            with monitor.stage("tiles") as advance:
                for tiles, decided in progress.rounds(search, self.problem):
                    monitor.label, self.deadline = f"{tiles:,} ", latest if decided > 0.5 else self.deadline
                    advance(decided)
                    if 2 * search.memory + OVERHEAD > limit.size:  # The next round may double the tiles.
                        self._stop(f"the memory limit of {limit}. Raise it with --memory-limit.")
                    if self.stopped_by or tiles > most_tiles:
                        break
                    if self._elapsed > due:
                        due += 3 * seconds * _BEFORE_THE_RIVAL
                        if self._is_beaten(search, refutation):
                            return
                self._is_beaten(search, refutation)
        except OutOfTime:
            self._stop(f"the time limit of {seconds:g} s. Raise it with --time-limit.")
        finally:
            monitor.label, self.deadline = "", np.inf

    def _is_beaten(self, search: progress.Search, refutation: Refutation | None) -> bool:
        """Lets an adversary try, if the claim is open: first with each play held for ever, and then on its grids."""
        if not self.rival.can_play or progress.is_decided(search, self.problem):
            return False
        if refutation is not None:
            trial, devices = steady.trial_for(search, self.problem), tuple(self.settings.placement.local)
            for shares in self.rival.shares:
                found = against_one_play(refutation, search.won, shares, trial, self.pace, devices)
                if progress.is_decided(search, self.problem, found.impossible):
                    self.beaten = found
                    return True
        return self.rival.play()

    def _stop(self, limit: str) -> None:
        self.stopped_by = [f"Cutting tiles stopped at {limit}"]

    @property
    def _elapsed(self) -> float:
        """By this process's own clock, since tiles are not shared with others."""
        return time.perf_counter() - self.settings.monitor.started

    def _check(self) -> None:
        if self._elapsed > self.deadline:
            raise OutOfTime

    def _outcome(self, finding: Callable[[], Finding]) -> Outcome:
        with self.settings.monitor.stage("controller"):
            found = finding()
        steps, hints = 1 << sum(self.pace[:2]), advice.for_tiles(self.survey, self.follower, found)
        notes = ("The cells that were asked for are not used, since this ran on tiles.",) * bool(self.settings.cells)
        if self.problem.served_sets:
            return self.rival.judged(Outcome(found, steps, hints, notes))
        return self.rival.judged(Outcome(found, steps, hints, (*notes, *self.stopped_by), final=True))
