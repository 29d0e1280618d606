"""Switching rules and the dwell time as an automaton, which says what sequences of modes may be applied."""

import functools
from typing import NamedTuple

import numpy as np

from jaxsl import limits
from jaxsl.errors import InputError
from jaxsl.model.problem import Problem
from jaxsl.model.switching import Switching


class Turn(NamedTuple):
    """Where some sequences of modes stand before a period."""

    last: np.ndarray
    """The mode of the period before, or −1 for the very first period."""
    wait: np.ndarray
    """For how many more periods that mode must be held."""

    def take(self, sequences: np.ndarray) -> "Turn":
        return Turn(self.last[sequences], self.wait[sequences])


class SwitchingAutomaton:
    """The controller's memory, between two moves, is one of the numbered `memories`. Number 0 is the beginning.

    Turns that allow the same things share a memory. A mode that has been held for long enough is then forgotten, so
    the next move holds its first mode for the whole dwell time, as the very first move does.
    """

    def __init__(self, problem: Problem) -> None:
        self.system, self.switching = problem.system, problem.switching or Switching()
        self.dwell = self.switching.dwell
        self._table = functools.lru_cache(max((256 << 20) // self.system.modes**2, 1))(self._allowed_after)
        self.memories: list[tuple[int, int]] = []
        self._numbers: dict[tuple[bytes, int, int], int] = {}
        self.remember(Turn(np.array([-1]), np.array([0])))

    def _allowed_after(self, step: int) -> np.ndarray:
        """A row for each last mode, and after those one for the very first period."""
        if not self.switching.rules:
            return np.broadcast_to(True, (self.system.modes + 1, self.system.modes))
        first, following = self.switching.allowed(self.system, step)
        return np.vstack([following, first])

    def table(self, step: int) -> np.ndarray:
        return self._table(step if self.switching.reads_step else 0)

    def turn(self, memories: np.ndarray) -> Turn:
        return Turn(*np.array(self.memories)[memories].T)

    def allowed(self, turn: Turn, step: int) -> np.ndarray:
        """Which modes may come next, of shape (sequences, modes)."""
        held = np.arange(self.system.modes) == turn.last[:, None]
        return self.table(step)[turn.last] & (held | (turn.wait == 0)[:, None])

    def after(self, turn: Turn, modes: np.ndarray, step: int) -> Turn:
        """`step` is 0 at the beginning of a move."""
        goes_on = (modes == turn.last) & ((step > 0) | (turn.wait > 0))
        return Turn(modes, np.where(goes_on, np.maximum(turn.wait - 1, 0), self.dwell - 1))

    def of_patterns(self, memories: np.ndarray, patterns: np.ndarray) -> tuple[np.ndarray, Turn]:
        """Whether each pattern, a column of modes, may be applied from its memory, and the turn after it."""
        turn, legal = self.turn(memories), np.ones(len(memories), bool)
        for step, modes in enumerate(patterns):
            legal &= self.table(step)[turn.last, modes] & ((turn.wait == 0) | (modes == turn.last))
            turn = self.after(turn, modes, step)
        return legal, turn

    def of_holds(self, memories: np.ndarray, modes: np.ndarray, holds: np.ndarray) -> tuple[np.ndarray, Turn]:
        """The same for one mode held for some periods. Each hold lasts the dwell time, so none leaves a wait."""
        table = self.table(0)
        legal = table[self.turn(memories).last, modes] & (holds >= self.dwell) & ((holds == 1) | table[modes, modes])
        return legal, Turn(modes, np.zeros_like(modes))

    def closure(self) -> np.ndarray:
        """For moves of one period: the next memory, by the memory and the mode, or −1 where the mode is not allowed."""
        rows: list[np.ndarray] = []
        while len(rows) < len(self.memories):
            turn = self.turn(np.full(self.system.modes, len(rows)))
            modes = np.flatnonzero(self.allowed(turn.take(np.zeros(1, int)), 0)[0])
            rows.append(np.full(self.system.modes, -1, np.int32))
            rows[-1][modes] = self.remember(self.after(turn.take(modes), modes, 0))
            if len(self.memories) > limits.SWITCHING_MEMORIES:
                raise InputError(
                    f"Switching needs more than {limits.SWITCHING_MEMORIES:,} memories. Shorten the dwell time."
                )
        return np.array(rows)

    def remember(self, turn: Turn, *, new: bool = True) -> np.ndarray:
        """The memory of each turn. One that has no number yet gets the next, or −1 if not `new`."""
        span = self.system.modes + 1
        distinct, inverse = np.unique(turn.wait.astype(np.int64) * span + turn.last + 1, return_inverse=True)
        numbers = []
        for wait, last in zip((distinct // span).tolist(), (distinct % span - 1).tolist(), strict=True):
            key = (self.table(0)[last].tobytes(), last if wait else -1, wait)
            if new and key not in self._numbers:
                self._numbers[key] = len(self.memories)
                self.memories.append((last, wait))
            numbers.append(self._numbers.get(key, -1))
        return np.array(numbers, np.int32)[inverse]
