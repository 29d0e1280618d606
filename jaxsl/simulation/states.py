"""Random states and errors, and how far states are from the problem's sets."""

import numpy as np

from jaxsl.controller.lookup import Controller
from jaxsl.errors import InputError
from jaxsl.model.claim import Claim
from jaxsl.model.domain import Domain
from jaxsl.model.goal import Goal
from jaxsl.model.sets import Region


def extremes(bounds: np.ndarray, runs: int, generator: np.random.Generator) -> np.ndarray:
    return bounds * generator.choice([-1.0, 1.0], (runs, len(bounds)))


def random_starts(
    controller: Controller, claim: Claim, runs: int, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """True states, and errors with which they are measured in proved cells."""
    promised = controller.evader_patterns is None  # The paper's game is played although it promises nothing.
    grid, proved = controller.grid, np.flatnonzero(controller.served if promised else np.isfinite(controller.values))
    if not proved.size:
        raise InputError("The controller serves no state, so there is nothing to simulate. See the advice of synth.")
    errors = extremes(claim.domain.measurement, runs, generator)
    if claim.start_set is not None:
        region = claim.domain.within_safe(claim.start_set)
        tries = region.nearest(generator.uniform(region.bounds.low, region.bounds.high, (8, runs, grid.dimension)))
        served = np.isin(grid.locate(tries + errors), proved)
        if served.any():
            chosen = np.resize(np.flatnonzero(served), runs)
            return tries.reshape(-1, grid.dimension)[chosen], errors[chosen % runs]
    offsets = generator.uniform(-0.4999, 0.4999, (runs, grid.dimension)) * grid.spacing
    return grid.centers(generator.choice(proved, runs)) + offsets - errors, errors


def margin_in(domain: Domain, region: Region, states: np.ndarray) -> np.ndarray:
    return region.margin(domain.near(states, region))


def safety_margin(domain: Domain, states: np.ndarray) -> np.ndarray:
    """The distance of each state to the unsafe ones, negative among them."""
    margins = [domain.checked(domain.safe, "The safe set").margin(states)]
    return np.min(margins + [-margin_in(domain, obstacle, states) for obstacle in domain.avoid], axis=0)


def watched_margin(domain: Domain, paths: np.ndarray, goal: Goal) -> np.ndarray:
    """The least margin along paths of one period, of shape (..., samples, n), where the goal claims safety."""
    return safety_margin(domain, paths if goal.continuous else paths[..., -1:, :]).min(-1)
