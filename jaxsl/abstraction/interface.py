"""What a finite abstraction of a plant offers. Every goal in `jaxsl.proofs.goals` is written over this alone.

The states are cut into parts, cells or tiles, and a move from a part may reach several others, as in SCOTS (Rungger and
Zamani, 2016). A set of states is held as a code per part, whose two bits approximate it from within and from without.
So one fixed point gives both the parts that are proved (CERTAINLY) and those that are impossible (not POSSIBLY).
"""

import abc
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsl.model.sets import Region
from jaxsl.numerics.arrays import Array

CERTAINLY, POSSIBLY = 1, 2
"""Every state that may be measured in the part is in the set; some state of the part may be in it."""


def code_of(certain: Array, possible: Array) -> Array:
    return certain * np.uint8(CERTAINLY) | possible * np.uint8(POSSIBLY)


def rank_type(modes: int) -> np.dtype:
    """A rank is a code with its mode: 0 for neither bit, 1 for POSSIBLY alone, and modes + 1 − a for mode a."""
    return np.min_scalar_type(modes + 1)


def code_of_rank(ranks: Array) -> Array:
    return code_of(ranks > 1, ranks > 0)


def mode_of(ranks: np.ndarray, modes: int) -> np.ndarray:
    """The mode that a rank names, or 0 if it names none."""
    return np.where(ranks > 1, modes + 1 - ranks, 0)


class Solution(NamedTuple):
    """A fixed point. `steps` and `ranks` hold for the parts that are won."""

    codes: np.ndarray
    steps: np.ndarray
    """A bound on the periods to the target. For `greatest`, those that a part lasts, or 0 without `steps`."""
    ranks: np.ndarray
    """Of the mode to apply."""
    sweeps: int
    allowed: np.ndarray | None = None
    """Per mode and part, whether the mode keeps the part in an invariant set. Not every back end lists them."""

    @staticmethod
    def possibly(parts: np.ndarray, sweeps: int = 0) -> "Solution":
        """One in which no part is won, and those that are not marked are impossible."""
        return Solution(parts * np.uint8(POSSIBLY), np.zeros(len(parts), np.int32), parts.astype(np.uint8), sweeps)

    @property
    def won(self) -> np.ndarray:
        return self.codes & CERTAINLY > 0


class Abstraction(abc.ABC):
    """`least` and `greatest` are defined here by iterating `pre`. A back end may compute them in a quicker way."""

    safe: np.ndarray
    """The codes of the safe set."""
    modes: int
    check: Callable[[], None]
    """Raises if the work must stop."""
    adversarial = False
    """Whether POSSIBLY must hold against an adversary. Otherwise the disturbance is taken to help the controller."""

    @abc.abstractmethod
    def inside(self, region: Region) -> np.ndarray:
        """The codes of a region."""

    @abc.abstractmethod
    def post(self, codes: np.ndarray) -> np.ndarray:
        """Per move: CERTAINLY if it is safe and all the parts that it may reach have that bit, POSSIBLY if one has."""

    @abc.abstractmethod
    def pre(self, codes: np.ndarray) -> np.ndarray:
        """The controllable predecessor of a set: per part, the rank of its best move into the set."""

    @abc.abstractmethod
    def confined(self, target: Region) -> "Abstraction":
        """The same parts, with a move CERTAINLY safe only if it stays in the target for as long as safety binds."""

    def least(self, within: np.ndarray, target: np.ndarray, steps: int | None = None) -> Solution:
        """μZ. within ∧ (target ∨ pre Z), or as much of it as reaches the target within `steps` periods."""
        codes, sweeps = within & target, 0
        periods, ranks = np.zeros(len(codes), np.int32), np.zeros(len(codes), rank_type(self.modes))
        while sweeps < (steps or math.inf):
            self.check()
            old, best, pending = codes, self.pre(codes), codes & CERTAINLY == 0
            codes, ranks = codes | within & code_of_rank(best), np.where(pending | (periods == 0), best, ranks)
            periods, sweeps = periods + pending, sweeps + 1
            if np.array_equal(codes, old):
                break
        return Solution(codes, periods, ranks, sweeps)

    def greatest(self, within: np.ndarray, exits: np.ndarray | None = None, steps: int | None = None) -> Solution:
        """νZ. within ∧ (exits ∨ pre Z), or its iterate for `steps` periods. With `exits`, only the codes count."""
        codes, sweeps = within, 0
        periods, ranks = np.where(codes & CERTAINLY > 0, 0, -1), np.zeros(len(codes), rank_type(self.modes))
        while sweeps < (steps or math.inf):
            self.check()
            old, best, sweeps = codes, self.pre(codes), sweeps + 1
            codes = codes & (code_of_rank(best) | np.uint8(0 if exits is None else exits))
            won = codes & CERTAINLY > 0
            periods[won], ranks[won] = sweeps if steps else 0, best[won]
            if np.array_equal(codes, old):
                break
        return Solution(codes, periods, ranks, sweeps)
