"""Draws the uncertain parameters of simulated runs."""

import numpy as np

from jaxsl.model.system import System


class Parameters:
    """Runs take four kinds of signal in turn: one corner of the ranges for ever, a new corner each period, a new
    corner for each part of a period, and any value for each part.
    """

    def __init__(self, system: System, generator: np.random.Generator) -> None:
        self.ranges = np.zeros((0, 2)) if system.uncertain is None else system.uncertain
        self.generator = generator

    def draw(self, runs: int, parts: int) -> np.ndarray:
        """The values for one period, of shape (runs, parts, parameters)."""
        count, (turn, kind) = len(self.ranges), np.divmod(np.arange(runs), 4)
        shares = self.generator.uniform(size=(runs, parts, count))
        lasting = turn[:, None, None] >> np.arange(count) & 1  # The corners, in order.
        shares = np.choose(kind[:, None, None], [lasting, shares[:, :1].round(), shares.round(), shares])
        low, high = self.ranges.T
        return np.clip(low * (1 - shares) + high * shares, low, high)
