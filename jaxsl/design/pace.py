"""When to try a finer grid, and how much finer. With no start set, only its likely gain says when to stop."""

from typing import NamedTuple

import numpy as np

TOLERATED = 0.02
"""The share of what is not impossible that may be left undecided."""
_AIM = 0.005
"""The same, for a grid that is refined anyway."""
SECOND = 2e8
"""About a second's work."""
COMPILING = 1.5 * SECOND
"""What an attempt on a grid counts for compiling its kernels."""
CHEAP = SECOND / 4
"""Work that takes less time than compiling for it."""
_WORTH = 0.002
"""The share that a second's work must be expected to prove."""
_FALL = 0.02
"""The share by which a promised cost must fall for one more grid. About as much again is then left to gain."""
GROWTH, _LEAP = 4.0, 64.0
STEEPNESS = 1.1
"""Finer cells take more substeps too, so the time grows as this power of their number."""


class Round(NamedTuple):
    """What one grid gave. The shares are of all cells."""

    proved: float
    undecided: float
    work: float
    stalled: bool
    """The cells are too wide for a step to leave them, so this grid says little about a finer one."""
    cells: int

    @property
    def open_share(self) -> float:
        return self.undecided / max(self.proved + self.undecided, 1e-300)


def cost_factor(growth: float) -> float:
    return growth**STEEPNESS


def pays(last: Round, before: Round | None, dimension: int) -> bool:
    """Whether much is undecided, and the next grid should prove enough of it for its work."""
    if last.open_share <= TOLERATED:
        return False
    shrinking = 0.5
    if before is not None and not last.stalled:
        # What a leap has gained stands for several rounds, each of which gained less than the one before.
        rounds = max(((last.cells / before.cells) ** (1 / dimension) - 1) / (GROWTH ** (1 / dimension) - 1), 1)
        shrinking = min(
            (before.undecided / max(last.undecided, 1e-300) - 1) / rounds,
            1 - last.undecided / max(before.undecided, 1e-300),
        )
    gain = last.open_share * shrinking / 2  # The other half turns out impossible.
    return gain >= max(_WORTH * last.work * cost_factor(GROWTH) / SECOND, _AIM / 2)


def cost_may_fall(promised: np.ndarray, before: np.ndarray | None, work: float) -> bool:
    """Whether to refine for a lower cost: while grids are cheap, or the last one lowered the starts' costs."""
    if before is None or work <= CHEAP:
        return True
    both = np.isfinite(promised) & np.isfinite(before)
    return not both.any() or bool(promised[both].sum(dtype=float) + 1e-20 < (1 - _FALL) * before[both].sum(dtype=float))


def growth(last: Round, dimension: int) -> float:
    """By how much to multiply the cells. Each grid has a fixed cost, so cheap ones are leapt over."""
    wanted = (last.open_share / _AIM) ** dimension  # The undecided band is as wide as a few cells.
    factor = GROWTH
    while factor < min(wanted, _LEAP) and last.work * cost_factor(GROWTH * factor) <= 3 * SECOND:
        factor *= GROWTH
    return factor
