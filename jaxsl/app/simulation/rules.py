"""Watches the applied modes for a breach of the switching rules."""

import functools

import numpy as np

from jaxsl.model.switching import Switching
from jaxsl.model.system import System


class Referee:
    """`broken` says, per run, whether a mode has come too soon or against a rule."""

    def __init__(self, switching: Switching, system: System, runs: int) -> None:
        self.dwell, self.reads_step = switching.dwell, switching.reads_step
        self.allowed = functools.lru_cache(16)(functools.partial(switching.allowed, system))
        self.last, self.broken = np.full(runs, -1), np.zeros(runs, bool)
        self.since_switch = np.full(runs, np.inf)  # The first mode is no switch.

    def see(self, modes: np.ndarray, steps: np.ndarray) -> None:
        """One period's modes, with −1 for runs that have ended, and each run's place in its pattern."""
        moving, steps = modes >= 0, steps * self.reads_step
        for step in np.unique(steps[moving]).tolist():
            first, following = self.allowed(step)
            allowed = np.where(self.last < 0, first[modes], following[self.last, modes])
            self.broken |= moving & (steps == step) & ~allowed
        switches = moving & (self.last >= 0) & (modes != self.last)
        self.broken |= switches & (self.since_switch < self.dwell)
        self.since_switch, self.last = np.where(switches, 1, self.since_switch + 1), modes
