"""Lets a hostile disturbance or parameter try to refute a claim that a solver has left open."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from jaxsl.errors import InputError
from jaxsl.grid import windows
from jaxsl.model.claim import Claim
from jaxsl.model.grid import Grid
from jaxsl.model.problem import Problem
from jaxsl.monitor import Monitor, OutOfTime
from jaxsl.proofs import hostile, verdict
from jaxsl.proofs.findings import Finding
from jaxsl.proofs.tables import Job
from jaxsl.routes.base import OVERHEAD, Outcome, Settings, Solver
from jaxsl.tracing.unknowns import ranges_of
from jaxsl.tuning import adversary, cells, costs, pace, plans
from jaxsl.tuning.survey import Survey, sampled

_SHARE_OF_TIME = 0.25
_FIRST_ROWS = 1 << 19
"""Cells times modes times plays, on the first grid."""
_GIVEN_ROWS = 1 << 23
"""A given grid with more is made coarser, until its tables are no larger than the solver's."""
_LEAST_GAIN, _LONG_STRIDE = 0.002, 8
"""Larger grids end once one adds less than this share, and a period can cross so many of its cells."""
_GRID_STATES = 6
_PROGRESS = 0.75
"""A grid that leaves no more than this of what the last one left is on its way to a proof."""
_FORMULA_BYTES = 400


class Rival:
    """It plays on finer and finer grids of its own, or on the one that was asked for. It does nothing until asked."""

    def __init__(self, claim: Claim, settings: Settings) -> None:
        self.claim, self.settings = claim, settings.on_one_device()
        plain = isinstance(claim, Problem) and claim.system.noise is None and settings.method != "paper"
        self.has_plays = plain and isinstance(claim, Problem) and len(ranges_of(claim)) > 0
        self.memory_limit = -settings.placement.largest(-settings.memory_limit.size) if self.has_plays else 0.0
        self.found: hostile.Defeat | None = None
        self.lost = -1.0
        """The impossible share of the last grid."""
        self.seconds_left, self.rounds, self.exhausted = _SHARE_OF_TIME * settings.time_limit, 0, False

    @property
    def problem(self) -> Problem:
        assert isinstance(self.claim, Problem)
        return self.claim

    @property
    def can_play(self) -> bool:
        return self.has_plays and self.settings.survey(self.problem).dynamics.rigorous

    @functools.cached_property
    def shares(self) -> np.ndarray:
        return adversary.plays_for(self.problem)

    def against(self, solver: Solver) -> Solver:
        return _Contested(self, solver) if self.has_plays else solver

    def play(self, rounds: float = math.inf) -> bool:
        """Tries that many more grids, within its share of the time. Says whether the claim is refuted."""
        while rounds > 0 and self.found is None and not self.exhausted:
            self._round()
            rounds -= 1
        return self.found is not None

    def judged(self, outcome: Outcome) -> Outcome:
        """The outcome with what has been found."""
        return outcome if self.found is None else outcome._replace(finding=self.found.added_to(outcome.finding))

    @functools.cached_property
    def _plays(self) -> tuple[hostile.Plays, Survey]:
        plays = hostile.Plays.of(self.problem, self.shares)
        return plays, sampled(plays.problem, plays.dynamics)

    def _round(self) -> None:
        settings, main = self.settings, self.settings.monitor
        started = main.elapsed
        deadline = min(started + self.seconds_left, settings.time_limit)
        monitor = Monitor(main.progress, label="adversary: ", started=main.started, deadline=deadline, agree=main.agree)
        try:
            monitor.check()
            if (grid := self._grid()) is None:
                self.exhausted = True
                return
            plays, survey = self._plays
            plan = plans.for_boxes(survey, grid, settings.substeps, continuous=self.problem.goal.continuous)
            job = Job(plays.problem, plays.dynamics, grid, plan, settings.placement, monitor)
            defeat = hostile.Defeat.of(self.problem, plays, job)
        except (OutOfTime, InputError):  # The second: a grid too fine for float64, or for an index.
            self.exhausted = True
            return
        self.found, before, self.lost = defeat if defeat.has_witness else None, self.lost, grid.share(defeat.lost)
        strides = self.problem.period * survey.speeds / grid.spacing
        settled = self.lost - before < _LEAST_GAIN and not np.any((strides > 1e-9) & (strides < _LONG_STRIDE))
        seconds = main.elapsed - started
        self.seconds_left, self.rounds = self.seconds_left - seconds, self.rounds + 1
        # Most of the first round is compiling.
        expected = seconds * (pace.cost_factor(pace.GROWTH) / 2 if self.rounds > 1 else 1)
        self.exhausted = settings.cells is not None or expected > self.seconds_left
        self.exhausted |= bool(settled) and grid.size * survey.dynamics.modes > _FIRST_ROWS

    def _grid(self) -> Grid | None:
        if self.settings.cells is None and self.problem.dimension > _GRID_STATES:
            return None
        problem, survey = self.problem, self._plays[1]
        if (given := self.settings.cells) is not None:  # There is no time limit, so the work is bounded instead.
            most = max(math.prod(given) / len(self.shares), _GIVEN_ROWS / survey.dynamics.modes)
            counts = given if math.prod(given) <= most else cells.shaped(np.array(given, float), most)
        else:
            first = np.clip(_FIRST_ROWS / survey.dynamics.modes, 1024, max(min(128.0**problem.dimension, 65536), 1024))
            aims = [problem.target] if problem.target else list(problem.regions.values())
            shares = np.min([np.ones(problem.dimension), *(cells.shares_of(problem, aim) for aim in aims)], axis=0)
            counts = cells.shaped(cells.for_boxes(survey, shares.clip(1e-3)), first * pace.GROWTH**self.rounds)
        size = math.prod(counts)
        need = costs.of_feedback(survey, self.settings.placement, size) + size * _FORMULA_BYTES * bool(problem.regions)
        fits = need + OVERHEAD <= self.memory_limit and size <= windows.MOST_POOLED >> len(problem.periodic)
        return problem.grid(counts) if fits else None


class _Contested:
    """Calls on the rival only once finer grids have stopped closing in on a proof, or there are no more."""

    def __init__(self, rival: Rival, solver: Solver) -> None:
        self.rival, self.solver = rival, solver
        self.stopped_by: list[str] = []

    def __iter__(self) -> Iterator[Outcome]:
        left = math.inf
        for outcome in self.solver:
            left, before = open_share(self.rival.problem, outcome.finding), left
            rounds = math.inf if outcome.final or self.rival.settings.cells else float(left > _PROGRESS * before)
            yield self.rival.judged(outcome) if left and self._refutes(rounds) else outcome
        self.stopped_by = self.solver.stopped_by
        if left and self._refutes(math.inf):
            yield self.rival.judged(outcome)

    def _refutes(self, rounds: float) -> bool:
        if not rounds or not self.rival.can_play:
            return False
        with self.rival.settings.monitor.stage("adversary"):
            return self.rival.play(rounds)


def open_share(problem: Problem, finding: Finding) -> float:
    """The share of the parts that the claim needs and that are not proved. It is 0 if the claim is decided."""
    controller, missing, witness = verdict.judge(problem, finding)
    if not missing or witness is not None:
        return 0.0
    needed = verdict.needed(problem, verdict.parts_of(controller.partition)).sum() if problem.served_sets else 1
    return missing / max(int(needed), 1)
