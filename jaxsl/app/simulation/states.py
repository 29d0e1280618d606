"""Random states and errors, and how far states are from the problem's sets."""

import numpy as np

from jaxsl.controller.lookup import Controller
from jaxsl.errors import InputError
from jaxsl.model.claim import Claim
from jaxsl.model.domain import Domain
from jaxsl.model.goal import Goal
from jaxsl.model.grid import Grid
from jaxsl.model.sets import Ball
from jaxsl.model.tiling import Tiling

_BLOCK = 1 << 16


def extremes(bounds: np.ndarray, runs: int, generator: np.random.Generator) -> np.ndarray:
    return bounds * generator.choice([-1.0, 1.0], (runs, len(bounds)))


def random_starts(
    controller: Controller, claim: Claim, runs: int, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """True states, and errors with which they are measured in proved cells or tiles."""
    promised = controller.evader_patterns is None  # The paper's game is played although it promises nothing.
    partition, proved = controller.partition, controller.served if promised else np.isfinite(controller.values)
    parts = random_parts(partition, proved, runs, generator)
    if not parts.size:
        raise InputError("The controller serves no state, so there is nothing to simulate. See the advice of synth.")
    errors = extremes(claim.domain.measurement, runs, generator)
    if claim.start_set is not None:
        region = claim.domain.within_safe(claim.start_set)
        rounds = max(8, _BLOCK // runs) if region.where else 8
        tries = region.nearest(generator.uniform(region.bounds.low, region.bounds.high, (rounds, *errors.shape)))
        found = partition.locate(tries + errors)
        inside = not region.where or claim.domain.margin(region)(tries) >= 0
        if (served := proved[found] & (found >= 0) & inside).any():
            chosen = np.resize(np.flatnonzero(served), runs)
            return tries.reshape(-1, partition.dimension)[chosen], errors[chosen % runs]
    low, high = partition.corners(parts)
    return low + generator.uniform(0.0001, 0.9999, errors.shape) * (high - low) - errors, errors


def random_parts(partition: Grid | Tiling, among: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    """Parts drawn by their volume from those marked, and in which a run can start. Empty if there is none."""
    shares = partition.shares * among if isinstance(partition, Tiling) else None
    parts = np.flatnonzero(among if shares is None else shares)
    if not parts.size:
        return parts
    return generator.choice(parts, count, p=None if shares is None else shares[parts] / shares.sum())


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
    """Of one period's paths, of shape (..., samples, n), the samples about which the goal makes its claim."""
    return paths if goal.continuous else paths[..., -1:, :]
