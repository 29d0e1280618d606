"""Whether the evader's moves are legal. A promise may rest on a move being illegal, so no obstacle may be hopped."""

import numpy as np

from jaxsl.app.simulation.states import Safety
from jaxsl.model.goal import Goal
from jaxsl.model.grid import Grid
from jaxsl.model.plant import Plant

_PIECES, _MOST_PIECES = 16, 256


class Referee:
    """Looks along the chords between a path's samples too, at least twice in each cell of the evader's `grid`."""

    def __init__(self, evader: Plant, goal: Goal, grid: Grid) -> None:
        self.safety, self.goal, self.spacing = Safety(evader), goal, grid.spacing
        self.curved = any(region.where for region in (evader.safe, *evader.avoid))
        self.convex = not (self.curved or evader.avoid)

    def admits(self, states: np.ndarray) -> np.ndarray:
        return self.safety(states) >= 0

    def allows(self, starts: np.ndarray, paths: np.ndarray) -> np.ndarray:
        """Per path, of shape (..., samples, n). `starts` must broadcast to (..., n)."""
        if self.convex or not self.goal.continuous:
            return self.safety.watched(paths, self.goal) >= 0
        first = np.broadcast_to(starts[..., None, :], paths[..., :1, :].shape)
        chords, margins = np.diff(paths, axis=-2, prepend=first), self.safety(paths)
        # A margin is a distance, so a short chord keeps clear. But that of a condition has units of its own.
        close = self.curved | (margins >= 0) & (margins < np.linalg.norm(chords, axis=-1))
        ends, chords, least = paths[close], chords[close], margins[close]
        cells = np.max(np.abs(chords) / self.spacing, where=np.isfinite(chords), initial=0)
        pieces = int(np.clip(np.ceil(2 * cells), 1 if self.curved else _PIECES, _MOST_PIECES))
        for piece in range(1, pieces if len(ends) else 0):
            least = np.minimum(least, self.safety(ends - chords * (piece / pieces)))
        margins[close] = least
        return margins.min(-1) >= 0
