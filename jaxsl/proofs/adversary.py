"""The cells from which no controller meets the goal against a hostile disturbance or parameter.

The adversary has a few plays: values within the bounds, which it holds for a period. It picks one once the mode is
applied, as a signal that may vary freely can. It leaves the sensor exact, which is within the sensor's bounds too.
Patterns and switching rules only tie the controller's hands, so a controller that is free of both is granted.
"""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import numpy as np

from jaxsl.abstraction.grid import adversarial, cells, slices, tables
from jaxsl.abstraction.grid.cells import POSSIBLY
from jaxsl.abstraction.grid.fixed_points import Reached
from jaxsl.abstraction.grid.tables import Job
from jaxsl.model.grid import Grid
from jaxsl.model.problem import Problem
from jaxsl.numerics.arrays import Array
from jaxsl.proofs import formula
from jaxsl.proofs.buchi import BuchiGame, Edge
from jaxsl.proofs.findings import Finding, assumptions, nothing
from jaxsl.proofs.verdict import Parts, parts_of, witness
from jaxsl.reach.dynamics import Dynamics, dynamics_of
from jaxsl.reach.geometry import Axes
from jaxsl.reach.unknowns import Unknowns

HOSTILE = {"refutation": "hostile"}
"""Among the details of a finding whose impossible parts need an adversary."""


class Plays(NamedTuple):
    """A problem in which nothing is left to chance: each mode of `dynamics` is one of its own under one play."""

    problem: Problem
    dynamics: Dynamics
    per_mode: int
    """The number of plays."""

    @staticmethod
    def of(problem: Problem, shares: np.ndarray) -> "Plays":
        """See `Unknowns.adversarial`. Any `shares` are sound."""
        assert problem.system.noise is None
        calm = dataclasses.replace(problem, disturbance=0.0, measurement=0.0)
        return Plays(calm, dynamics_of(problem, unknowns=Unknowns.adversarial(problem, shares)), len(shares))


class Defeat(NamedTuple):
    """What an adversary has shown, on a grid of its own."""

    problem: Problem
    grid: Grid
    lost: np.ndarray

    @staticmethod
    def of(problem: Problem, plays: Plays, job: Job) -> "Defeat":
        return Defeat(problem, job.grid, impossible(plays, job))

    @property
    def has_witness(self) -> bool:
        return witness(self.problem, parts_of(self.grid), self.lost) is not None

    def added_to(self, own: Finding) -> Finding:
        """The finding keeps its controller if its own parts are fine enough to hold a witness."""
        problem, parts = self.problem, parts_of(own.controller.partition)
        found = own._replace(impossible=own.impossible | covered(parts, self.grid, self.lost))
        if witness(problem, parts, found.impossible) is None:
            found = Finding(nothing(problem, self.grid).controller, self.lost, {})
        sentences = tuple(assumptions(problem, rigorous=True, continuous=problem.goal.continuous))
        controller = dataclasses.replace(found.controller, assumptions=sentences)
        return found._replace(controller=controller, details=found.details | HOSTILE)


def impossible(plays: Plays, job: Job) -> np.ndarray:
    """Per cell of the job's grid."""
    problem, goal, placement = plays.problem, plays.problem.goal, job.placement
    assert job.plant is problem and job.dynamics is plays.dynamics
    built = tables.of_boxes(job, continuous=goal.continuous)

    def among(used: np.ndarray, kept: np.ndarray, within: np.ndarray, first: np.ndarray, most: int | None) -> Array:
        job.monitor.check()
        *sets, start = (placement.split(own, False) for own in (kept, within, first))
        grow = functools.partial(adversarial.iterated, built.layout, built.windows, used, *sets)
        found = slices.grown(
            grow, adversarial.Iterated(start, np.int32(0)), most, built.windows.entries.size, job.monitor
        )
        return placement.collect(found.cells, job.grid.size)

    safe, back = built.safe & POSSIBLY > 0, functools.partial(among, np.ones(plays.per_mode, bool))
    if goal.kind == "formula":
        game = formula.product(problem, job.grid)
        if not game.automaton.commits:
            return ~_meeting(back, safe, game.edges, game.labels)
        # For F G p the automaton must guess an instant, which an adversary could wait for. It cannot if it holds one
        # play for ever. Nor is a guess needed for the rest of the formula not to fail.
        lenient = [[edge._replace(accepting=True) for edge in own] for own in game.edges]
        steady = (functools.partial(among, used) for used in np.eye(plays.per_mode, dtype=bool))
        found = (_meeting(own, safe, game.edges, game.labels) for own in steady)
        return ~functools.reduce(np.logical_and, found, _meeting(back, safe, lenient, game.labels))
    if problem.target is None:
        return ~adversarial.ending(back, safe, safe, goal.steps)
    target = cells.inside(problem, job.grid, problem.target) & POSSIBLY > 0
    if goal.has_horizon:
        return ~adversarial.ending(back, safe, target, goal.steps)
    if goal.kind == "settle":
        return ~adversarial.settling(back, safe, target)
    assert goal.kind == "eventually"
    return ~adversarial.arriving(back, safe, target, goal.steps)


def _meeting(back: adversarial.Back, safe: np.ndarray, edges: list[list[Edge]], labels: np.ndarray) -> np.ndarray:
    """The cells from which the automaton may be made to accept."""

    def grow(within: np.ndarray, target: np.ndarray, limit: int | None) -> Reached:
        assert limit in (None, 1)  # Ranks are read after one sweep only.
        allowed, first = within & POSSIBLY > 0, within & target & POSSIBLY > 0
        ranks = adversarial.ending(back, np.ones_like(safe), first, 1)
        found = first | allowed & ranks if limit else adversarial.arriving(back, allowed, first)
        return Reached(found * np.uint8(POSSIBLY), np.zeros(len(safe), np.int32), ranks.astype(np.uint8), np.int32(1))

    mission = BuchiGame(edges, labels, safe * np.uint8(POSSIBLY), 1, grow)
    mission.solve()
    return mission.codes[0] & POSSIBLY > 0


def covered(parts: Parts, grid: Grid, lost: np.ndarray) -> np.ndarray:
    """The parts in which a run can begin, and which lie wholly in the `lost` cells of a grid on the same box."""
    table = np.pad(~lost.reshape(grid.cells), [(1, 0)] * grid.dimension).astype(np.int32)
    for axis in range(grid.dimension):
        table = table.cumsum(axis, np.int32)  # How many cells are not lost, of those below a corner.

    def test(lo: Axes, hi: Axes) -> Array:
        sides = []
        for edges, low, high in zip(grid.edges, lo, hi, strict=True):
            first = np.clip(np.searchsorted(edges, low, "right") - 1, 0, len(edges) - 2)
            sides.append((first, np.clip(np.searchsorted(edges, high, "left"), first + 1, len(edges) - 1)))
        corners = itertools.product((0, 1), repeat=grid.dimension)
        return (
            sum((-1) ** sum(c) * table[tuple(side[end] for side, end in zip(sides, c, strict=True))] for c in corners)
            == 0
        )

    return parts.where(test) & parts.first
