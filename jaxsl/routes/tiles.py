"""The solver on tiles: a search proposes cuts and moves, and `tiles/` proves them."""

import time
from collections.abc import Callable, Iterator

import numpy as np

from jaxsl.flow.families import Families
from jaxsl.logic.schedule import Schedule
from jaxsl.model.problem import Problem
from jaxsl.proofs import tiles as findings
from jaxsl.proofs.findings import Finding, require_sound_device
from jaxsl.routes.base import OVERHEAD, Outcome, Settings
from jaxsl.search import advice, cuts, pacing, progress
from jaxsl.search.beam import BeamSearch
from jaxsl.search.feedback import FeedbackSearch
from jaxsl.search.options import Scout
from jaxsl.search.patterns import PatternSearch
from jaxsl.search.probe import Probe
from jaxsl.tiles.faces import Faces
from jaxsl.tiles.feedback import FeedbackProof
from jaxsl.tiles.journeys import Follower
from jaxsl.tiles.patterns import PatternProof
from jaxsl.tiles.refutation import Refutation
from jaxsl.tiles.setting import Setting
from jaxsl.tiles.tree import Tree

_SHIELDED_PAIRS = 1 << 17
"""Tiles times modes, for which `stay` lists all the safe modes."""


class Tiles:
    """With `held`, a mode may be held for several periods, and the controller needs `step`."""

    def __init__(self, problem: Problem, settings: Settings, deadline: float, *, held: bool) -> None:
        self.problem, self.settings, self.deadline, self.held = problem, settings, deadline, held
        self.stopped_by: list[str] = []
        with settings.monitor.stage("constants"):
            self.survey, devices = settings.survey(problem), tuple(settings.placement.local)
            require_sound_device(self.survey.dynamics, settings.placement)
            families = Families.of(self.survey.dynamics)
            flow, self.legs = pacing.flow_for(self.survey, families, settings.substeps, devices)
            self.follower = Follower(Setting(problem), flow, Faces(problem, families))
            self.probe = Probe(self.survey, families, flow, devices)

    def __iter__(self) -> Iterator[Outcome]:
        if self.problem.goal.has_horizon:
            yield self._patterns()
        elif not self.problem.goal.steps:
            yield self._feedback(1)
        else:
            # A won tile's promise is final, and a large tile promises more periods than its states need. So where
            # periods count, the search begins again from ever smaller tiles.
            least = 256 if self.problem.served_sets else 2048
            while not self.stopped_by:
                yield self._feedback(least)
                least *= 4

    def _patterns(self) -> Outcome:
        tree, schedule = Tree(self.problem), Schedule(self.problem)
        proof, refutation = PatternProof(self.follower, schedule, tree), Refutation(self.follower, tree)
        beam = BeamSearch(self.follower.setting, schedule, self.probe)
        search = PatternSearch(proof, beam, refutation, self._late)
        return self._outcome(search, lambda: findings.of_patterns(proof, refutation), np.inf)

    def _feedback(self, least: int) -> Outcome:
        tree, schedule, goal = Tree(self.problem), Schedule(self.problem), self.problem.goal
        proof, refutation = FeedbackProof(self.follower, schedule, tree), Refutation(self.follower, tree)
        holds = pacing.holds_for(self.survey, schedule.dwell, goal.steps) if self.held else (1,)
        tiles = cuts.evenly(tree, cuts.at_faces(tree, tree.roots, self.follower.setting), least)
        search = FeedbackSearch(
            Scout(proof, self.probe, holds, np.random.default_rng(0)), refutation, tiles, self._late
        )

        def finding() -> Finding:
            largest = np.argsort(-tree.volumes(np.arange(len(tree))) * proof.won)
            shielded = np.isin(np.arange(len(tree)), largest[: _SHIELDED_PAIRS // self.problem.system.modes])
            return findings.of_feedback(proof, refutation, held=self.held, shielded=shielded)

        return self._outcome(search, finding, 8 * len(tiles) if goal.steps else np.inf)

    def _outcome(self, search: progress.Search, finding: Callable[[], Finding], most_tiles: float) -> Outcome:
        monitor, limit = self.settings.monitor, self.settings.memory_limit

        def stopped() -> bool:
            # The next round may double the tiles.
            if 2 * search.memory + OVERHEAD > limit.size:
                self.stopped_by = [
                    f"Cutting tiles stopped at the memory limit of {limit}. Raise it with --memory-limit."
                ]
            return self._late() or bool(self.stopped_by) or len(search.tree) > 2 * most_tiles

        def report(tiles: int, decided: float) -> None:
            monitor.label = f"{tiles:,} "
            advance(decided)

        monitor.label = ""
        with monitor.stage("tiles") as advance:
            progress.run(search, self.problem, stopped, report)
        monitor.label = ""
        with monitor.stage("controller"):
            found = finding()
        hints = advice.for_tiles(self.survey, self.follower, found)
        if self.problem.served_sets:
            return Outcome(found, self.legs, hints)
        return Outcome(found, self.legs, hints, tuple(self.stopped_by), final=True)

    def _late(self) -> bool:
        if late := time.perf_counter() > self.deadline:
            limit = self.settings.time_limit
            self.stopped_by = [f"Cutting tiles stopped at the time limit of {limit:g} s. Raise it with --time-limit."]
        return late
