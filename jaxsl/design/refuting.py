"""The method that tries to refute an open claim with a hostile disturbance or parameter, on grids of its own."""

import functools
import itertools
import math

import numpy as np

from jaxsl.abstraction.grid import windows
from jaxsl.abstraction.grid.tables import Job
from jaxsl.design import algorithms, disturbances, pace, resources
from jaxsl.design.grids import proportions
from jaxsl.design.schedule import Attempt, Attempts, Judged
from jaxsl.design.settings import OVERHEAD, Outcome, Settings
from jaxsl.design.survey import sampled
from jaxsl.errors import InputError
from jaxsl.model.grid import Grid
from jaxsl.model.problem import Problem
from jaxsl.proofs import adversary
from jaxsl.proofs.findings import nothing
from jaxsl.reach.unknowns import ranges_of

_FIRST_ROWS = 1 << 19
"""Cells times modes times disturbance values, on the first grid."""
_GIVEN_ROWS = 1 << 23
"""A given grid with more is made coarser, until its tables are no larger than the proof's."""
_LEAST_GAIN, _LONG_STRIDE = 0.002, 8
"""Refinement stops once the lost share grows by less than this, and each moving state can cross so many cells."""
_GRID_STATES = 6
_FORMULA_BYTES = 400
_USUAL_SWEEPS = 50


def applies(problem: Problem, settings: Settings) -> bool:
    """Whether there is anything for an adversary to choose."""
    plain = problem.system.noise is None and settings.method != "paper"
    return plain and len(ranges_of(problem)) > 0 and settings.survey(problem).dynamics.rigorous


def attempts(problem: Problem, settings: Settings) -> Attempts:
    """On finer and finer grids, or once on the one that was asked for."""
    if settings.cells is None and problem.dimension > _GRID_STATES:
        return None
    settings.monitor.label = ""
    with settings.monitor.stage("adversary"):
        game = _Game(problem, settings.on_one_device())
    for number in itertools.count():
        if (grid := game.grid(number)) is None:
            break
        algorithm, before = (
            algorithms.for_boxes(game.survey, grid, settings.substeps, continuous=game.continuous),
            game.lost,
        )
        work = pace.COMPILING + resources.work(game.survey, algorithm, grid.size, _USUAL_SWEEPS)
        job = Job(
            game.adversary.problem, game.adversary.dynamics, grid, algorithm, game.settings.placement, settings.monitor
        )
        yield Attempt(
            f"the adversary's run on cells = {list(grid.cells)}", work, functools.partial(game.run, job, work)
        )
        strides = problem.period * game.survey.speeds / grid.spacing
        settled = game.lost - before < _LEAST_GAIN and not np.any((strides > 1e-9) & (strides < _LONG_STRIDE))
        if settings.cells is not None or settled and grid.size * game.survey.dynamics.modes > _FIRST_ROWS:
            break
    return None


class _Game:
    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings, self.continuous = problem, settings, problem.goal.continuous
        self.adversary = adversary.Adversary.of(problem, disturbances.plays_for(problem))
        self.survey = sampled(self.adversary.problem, self.adversary.dynamics)
        self.lost = -1.0
        """The impossible share of the last grid."""

    def run(self, job: Job, work: float, best: Judged | None) -> Outcome | None:
        """The best outcome so far with what the adversary has shown, if that refutes the claim."""
        job.monitor.label = "adversary: "
        with job.monitor.stage("adversary"):
            defeat = adversary.Defeat.of(self.problem, self.adversary, job)
        self.lost = job.grid.share(defeat.lost)
        if not defeat.has_witness:
            return None
        outcome = best.outcome if best else Outcome(nothing(self.problem, job.grid), 1, [])
        return outcome._replace(finding=defeat.added_to(outcome.finding), work=work)

    def grid(self, number: int) -> Grid | None:
        problem, survey, settings = self.problem, self.survey, self.settings
        if (given := settings.cells) is not None:  # There is no time limit, so the work is bounded instead.
            most = max(math.prod(given) / self.adversary.values, _GIVEN_ROWS / survey.dynamics.modes)
            counts = given if math.prod(given) <= most else proportions.shaped(np.array(given, float), most)
        else:
            first = np.clip(_FIRST_ROWS / survey.dynamics.modes, 1024, max(min(128.0**problem.dimension, 65536), 1024))
            counts = proportions.shaped(
                proportions.for_boxes(survey, proportions.aimed_shares(problem).clip(1e-3)), first * pace.GROWTH**number
            )
        size = math.prod(counts)
        need = resources.bytes_for_feedback(survey, settings.placement, size) + size * _FORMULA_BYTES * bool(
            problem.regions
        )
        if need + OVERHEAD > settings.memory_limit.size or size > windows.MOST_POOLED >> len(problem.periodic):
            return None
        try:
            return problem.grid(counts)
        except InputError:  # It is too fine for float64.
            return None
