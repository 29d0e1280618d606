"""Run-time monitors of safety, legal moves, switching rules and formulas. They share nothing with the proofs."""

import functools

import numpy as np

from jaxsl.model.domain import Domain
from jaxsl.model.formula import Formula
from jaxsl.model.goal import Goal
from jaxsl.model.grid import Grid
from jaxsl.model.plant import Plant
from jaxsl.model.problem import Problem
from jaxsl.model.sets import Ball
from jaxsl.model.switching import Switching
from jaxsl.model.system import System

_BLOCK = 1 << 16
_PIECES, _MOST_PIECES = 16, 256
_FALSE, _OPEN, _TRUE = np.int8(0), np.int8(1), np.int8(2)


class Safety:
    """The distance of states, of shape (..., n), to the unsafe ones. It is negative among them."""

    def __init__(self, domain: Domain) -> None:
        self.safe, self.turns = domain.margin(domain.checked(domain.safe, "The safe set")), domain.safe.bounds.widths
        self.curved = [domain.margin(obstacle) for obstacle in domain.avoid if obstacle.where]
        plain = [obstacle for obstacle in domain.avoid if not obstacle.where]
        self.periodic = np.flatnonzero(domain.wraps)
        # So that all obstacles are measured at once, each is the states within a radius of a box. A ball's is a point.
        cores = [(s.center, s.center) if isinstance(s, Ball) else (s.low, s.high) for s in plain]
        self.low, self.high = np.reshape(cores, (-1, 2, domain.dimension)).transpose(1, 2, 0)
        self.radii = np.array([s.radius if isinstance(s, Ball) else 0.0 for s in plain])
        self.centers = np.where(np.isfinite(self.high - self.low), [self.low, self.high], 0.0).mean(0)

    def __call__(self, states: np.ndarray) -> np.ndarray:
        flat = states.reshape(-1, states.shape[-1])
        margins, rows = self.safe(flat), _BLOCK // max(self.low.size, 1)
        for first in range(0, len(flat) if self.radii.size else 0, rows):
            block = slice(first, first + rows)
            margins[block] = np.minimum(margins[block], self._to_obstacles(flat[block]))
        for depth in self.curved:
            margins = np.minimum(margins, -depth(flat))
        return margins.reshape(states.shape[:-1])

    def watched(self, paths: np.ndarray, goal: Goal) -> np.ndarray:
        """The least margin along paths of one period, of shape (..., samples, n), where the goal claims safety."""
        return self(watched(paths, goal)).min(-1)

    def _to_obstacles(self, states: np.ndarray) -> np.ndarray:
        near = np.repeat(states[..., None], len(self.radii), axis=-1)
        for axis in self.periodic:
            near[:, axis] -= self.turns[axis] * np.round((near[:, axis] - self.centers[axis]) / self.turns[axis])
        gaps = np.maximum(self.low - near, near - self.high)
        return (np.linalg.norm(np.maximum(gaps, 0), axis=1) + np.minimum(gaps.max(1), 0) - self.radii).min(-1)


def watched(paths: np.ndarray, goal: Goal) -> np.ndarray:
    """The samples of one period's paths, of shape (..., samples, n), that the claim is about: all, or the last."""
    return paths if goal.continuous else paths[..., -1:, :]


class EvaderMonitor:
    """Whether the evader's moves are legal. A promise may rest on a move being illegal, so no obstacle may be hopped:
    the chords between a path's samples are tested too, at least twice in each cell of the evader's `grid`.
    """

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


class SwitchingMonitor:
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


def formula_outcomes(
    problem: Problem, states: np.ndarray, modes: np.ndarray, done: np.ndarray
) -> tuple[np.ndarray, dict]:
    """Per run, whether it broke the formula, or was called `done` too early; and per region, each run's visits.

    The formula is read on the true states in three-valued logic, with no automaton.
    """
    formula = problem.formula
    lived = np.arange(states.shape[1] + 1) <= np.sum(modes >= 0, axis=1)[:, None]
    inside = {name: problem.margin(problem.regions[name])(states) >= 0 for name in formula.regions}

    def is_false(afterwards: np.int8) -> np.ndarray:
        """Whether the formula is false if every region has this truth value once a run is over."""
        known = {name: np.where(lived, np.pad(inside[name], [(0, 0), (0, 1)]) * _TRUE, afterwards) for name in inside}
        constants = {"true": np.full(lived.shape, _TRUE), "false": np.full(lived.shape, _FALSE)}
        return _truth(formula, known | constants)[:, 0] == _FALSE

    visits = {name: held[:, 0] + np.sum(held[:, 1:] > held[:, :-1], axis=1) for name, held in inside.items()}
    return is_false(_OPEN) | done & (is_false(_FALSE) | is_false(_TRUE)), visits


def _truth(formula: Formula, known: dict[str, np.ndarray]) -> np.ndarray:
    """The formula's truth value, of shape (runs, instants). The last instant stands for all that follow."""
    operator, parts = formula.operator, [_truth(part, known) for part in formula.parts]
    if not parts:
        return known[operator]
    if operator in ("!", "->"):
        return np.max([_TRUE - parts[0], *parts[1:]], axis=0)
    if operator in ("&", "|"):
        return np.min(parts, axis=0) if operator == "&" else np.max(parts, axis=0)
    if operator == "X":
        return np.column_stack([parts[0][:, 1:], parts[0][:, -1]])
    if operator in ("F", "G"):
        return (np.maximum if operator == "F" else np.minimum).accumulate(parts[0][:, ::-1], axis=1)[:, ::-1]
    result, later = np.empty_like(parts[0]), _TRUE if operator == "W" else _FALSE
    for instant in reversed(range(result.shape[1])):
        result[:, instant] = later = np.maximum(parts[1][:, instant], np.minimum(parts[0][:, instant], later))
    return result
