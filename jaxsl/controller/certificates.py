"""What shows that a table policy meets its claim. Proofs, reports and the checker read it; the chip does not."""

import dataclasses
from typing import Literal, NamedTuple

import numpy as np

from jaxsl.controller.description import Description
from jaxsl.controller.policy import Stored, stored
from jaxsl.controller.tables import Table, within
from jaxsl.model import probabilities
from jaxsl.model.grid import Grid

_UNPROVED_MOVES = """
 * Noise can carry a run to any state, so there are modes at states that are not proved too, with a higher risk.
 * Below, "nothing is guaranteed" and "unproved" mean only the states from which no chance of success is proved.
 * Check a start against the probabilities in the CSV export."""


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Certificate(Stored):
    """By itself, an invariant set or a ranking function: each move ends in served parts, or at lower values."""

    values: np.ndarray = stored("f", "N")
    quantity: Literal["periods", "cost", "distance"] | None
    """What the values are: a bound on the periods to go or on their cost, or the distance from the reference at which
    the pattern ends. None if the goal may have had a cost, and the file holds no statement to say so."""

    def covered(self, claim: Description) -> np.ndarray | None:
        """Per part of the first root, whether a move there carries the guarantee. None if all do."""
        return None

    def probabilities(self, claim: Description, served: np.ndarray) -> np.ndarray:
        """Under noise, per part of the first root: a lower and an upper bound on the probability of success."""
        assert claim.risk is not None
        lower = np.where(served & claim.rigorous, probabilities.promised(claim.risk), 0.0)
        return np.stack([lower, np.ones_like(lower)])

    def caveat(self, claim: Description) -> str:
        """For the first comment of the C."""
        if claim.risk is None:
            return ""
        return f" From a proved state, noise makes it fail with probability at most {claim.risk:g}."

    def check(self, claim: Description, table: Table) -> None:
        """Raise ValueError if what was read from a file is unfit to use. The shapes are already checked."""


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class GameRanks(Certificate):
    blind_values: np.ndarray = stored("f", "N")
    """The most periods until capture if the pursuer does not see the evader's mode."""


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class BuchiRanks(Certificate):
    """The values are the most periods until an accepting edge of the formula's Büchi automaton."""

    automaton: np.ndarray = stored("i", "E5")
    """Its edges, a row each: from, to, whether it accepts, and the regions that must and must not hold, as bits."""
    automaton_states: np.ndarray = stored("i", "R")
    """Per root."""


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class TimedCosts(Certificate):
    periods: np.ndarray = stored("i", "N")
    """A second rank beside the cost: the most periods until arrival."""

    def check(self, claim: Description, table: Table) -> None:
        table.check_periods(claim, self.periods)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Risks(Certificate):
    """For a map with noise. The policy then has moves beyond the cells that it serves."""

    risks: np.ndarray = stored("f", "2C")
    """Per cell: its runs fail with at most the first probability, and every controller's with at least the second."""

    def covered(self, claim: Description) -> np.ndarray:
        return self.risks[0].astype(np.float64) <= claim.risk

    def probabilities(self, claim: Description, served: np.ndarray) -> np.ndarray:
        return np.stack([probabilities.complement_down(self.risks[0]), probabilities.complement_up(self.risks[1])])

    def caveat(self, claim: Description) -> str:
        return super().caveat(claim) + _UNPROVED_MOVES

    def check(self, claim: Description, table: Table) -> None:
        if claim.risk is None or not np.all((self.risks >= 0) & (self.risks <= 1)):
            raise ValueError("its risks are no probabilities, or the goal's is missing")


class Tube(NamedTuple):
    """At sampling instant j the state z satisfies ‖weights·(z − centers[j])‖₂ ≤ radii[j], up to whole turns."""

    modes: np.ndarray
    centers: np.ndarray
    radii: np.ndarray
    weights: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class TileTubes(Certificate):
    """Per tile, the balls that hold its states at each sampling instant of its pattern."""

    weights: np.ndarray = stored("f", "nn")
    tube_centers: np.ndarray = stored("f", "KNn")
    tube_radii: np.ndarray = stored("f", "KN")

    def tube(self, table: Table, part: int) -> Tube:
        centers, radii = self.tube_centers[:, part].copy(), self.tube_radii[:, part].astype(np.float64)
        return Tube(table.patterns[:, part].copy(), centers, radii, self.weights)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class GridTubes(Certificate):
    """Each period takes a ball to the centre of the successor cell, and its radius r to gain·r + slack."""

    weights: np.ndarray = stored("f", "nn")
    successors: np.ndarray = stored("i", "mN")
    gain: np.ndarray = stored("f", "mN")
    slack: np.ndarray = stored("f", "mN")
    radius: float = stored(default=0.0)
    """The first radius."""
    margin: float = stored(default=0.0)
    """What noise adds to each radius."""

    def tube(self, table: Table, part: int) -> Tube:
        assert isinstance(table.partition, Grid)
        modes, cells, radii = table.patterns[:, part].copy(), [part], [self.radius]
        for mode in modes:
            entry = (mode, cells[-1])
            radii.append(float(self.gain[entry]) * radii[-1] + float(self.slack[entry]))
            cells.append(max(int(self.successors[entry]), ~int(self.successors[entry])))
        return Tube(modes, table.partition.centers(cells), np.array(radii) + self.margin, self.weights)

    def check(self, claim: Description, table: Table) -> None:
        grid = table.partition
        if not isinstance(grid, Grid) or not within(self.successors, -grid.size, grid.size):
            raise ValueError("a successor lies outside the grid")
