"""The cells from which no controller meets the goal against an adversary, who sets the disturbance and the parameters.

The adversary has a few values within the bounds, and holds one for a period. It picks it once the mode is applied, as
a signal that may vary freely can. It leaves the sensor exact, which is within the sensor's bounds too.
Patterns and switching rules only tie the controller's hands, so a controller that is free of both is granted.
"""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import numpy as np

from jaxsl.abstraction.grid.abstractions import AdversarialGrid, GridAbstraction
from jaxsl.abstraction.grid.tables import Job
from jaxsl.abstraction.interface import POSSIBLY
from jaxsl.model.grid import Grid
from jaxsl.model.problem import Problem
from jaxsl.numerics.arrays import Array
from jaxsl.proofs import formula, goals
from jaxsl.proofs.findings import Finding, assumptions, nothing
from jaxsl.proofs.verdict import Parts, parts_of, witness
from jaxsl.reach.dynamics import Dynamics, dynamics_of, traced_from
from jaxsl.reach.geometry import Axes
from jaxsl.reach.unknowns import Unknowns

HOSTILE = {"refutation": "hostile"}
"""Among the details of a finding whose impossible parts need an adversary."""


class Adversary(NamedTuple):
    """A problem in which nothing is left to chance: each mode of `dynamics` is one of its own under one value."""

    problem: Problem
    dynamics: Dynamics
    values: int
    """The number of disturbance values."""

    @staticmethod
    def of(problem: Problem, shares: np.ndarray) -> "Adversary":
        """See `Unknowns.adversarial`. Any `shares` are sound."""
        assert problem.system.noise is None
        calm = dataclasses.replace(problem, disturbance=0.0, measurement=0.0)
        dynamics = dynamics_of(problem, unknowns=Unknowns.adversarial(problem, shares))
        return Adversary(calm, traced_from(calm, "dynamics", dynamics), len(shares))


class Defeat(NamedTuple):
    """What an adversary has shown, on a grid of its own."""

    problem: Problem
    grid: Grid
    lost: np.ndarray

    @staticmethod
    def of(problem: Problem, adversary: Adversary, job: Job) -> "Defeat":
        return Defeat(problem, job.grid, impossible(adversary, job))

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


def impossible(adversary: Adversary, job: Job) -> np.ndarray:
    """Per cell of the job's grid."""
    problem, goal = adversary.problem, adversary.problem.goal
    assert job.plant is problem and job.dynamics is adversary.dynamics
    game = AdversarialGrid(GridAbstraction(job, continuous=goal.continuous), np.ones(adversary.values, bool))
    if goal.formula:
        codes = _may_satisfy(game, formula.product(problem, job.grid))
    elif goal.has_horizon:  # In the target after exactly so many safe periods.
        assert problem.target is not None
        first = game.safe & game.inside(problem.target)
        codes = game.iterated(np.zeros_like(first), game.safe, first, goal.steps).codes
    else:
        codes = goals.solve(problem, game).codes
    return codes & POSSIBLY == 0


def _may_satisfy(game: AdversarialGrid, product: formula.Product) -> np.ndarray:
    """For F G p the automaton must guess an instant, which an adversary could wait for. It cannot if it holds one value
    for ever. Nor is a guess needed for the rest of the formula not to fail.
    """
    games = [(game, product.edges)]
    if product.automaton.commits:
        games = [(game, [[edge._replace(accepting=True) for edge in own] for own in product.edges])]
        games += [(AdversarialGrid(game.grid, used), product.edges) for used in np.eye(len(game.used), dtype=bool)]
    return functools.reduce(np.bitwise_and, (goals.formula(*own, product.labels).codes[0] for own in games))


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
