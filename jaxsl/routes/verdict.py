"""From proved and impossible cells to a verdict on the claim."""

from fractions import Fraction

import numpy as np

from jaxsl.grid import cells
from jaxsl.intervals import geometry
from jaxsl.model.claim import Claim
from jaxsl.model.game import Game
from jaxsl.model.grid import Grid
from jaxsl.model.sets import Ball, Box, Region

_CANDIDATES = 1 << 16


def uncovered(claim: Claim, grid: Grid, proved: np.ndarray) -> int:
    """How many more cells the claim needs."""
    regions = claim.served_sets
    if not regions:
        return int(not proved.any())
    needed = np.logical_or.reduce([cells.serving(claim.domain, grid, region) for region in regions])
    missing = int(np.count_nonzero(needed & ~proved))
    return missing or int(not needed.any() or any(_spills(region, grid) for region in regions))


def _spills(region: Region, grid: Grid) -> bool:
    """Whether a ball reaches past the grid by the rounding error that the problem's checks let through."""
    return isinstance(region, Ball) and any(
        not wraps and min(Fraction(center) - Fraction(low), Fraction(high) - Fraction(center)) < region.radius
        for center, low, high, wraps in zip(region.center, grid.box.low, grid.box.high, grid.periodic, strict=True)
    )


def _in_play(claim: Claim, states: np.ndarray) -> np.ndarray:
    """A free side of a start set ends where the safe set does. And an evader within an obstacle has not escaped."""
    own, inside = claim.domain, np.ones(len(states), bool)
    if isinstance(claim, Game):
        (own, evader), (states, theirs) = claim.plants, claim.split(states)
        inside &= geometry.is_safe(geometry.arena_of(evader), list(theirs.T), list(theirs.T))
    arena = geometry.arena_of(own)
    return inside & (geometry.depth(arena.safe, arena.space, list(states.T), list(states.T)) >= 0)


def witness(claim: Claim, grid: Grid, impossible: np.ndarray) -> np.ndarray | None:
    """A state of the start set in an impossible cell. With no start set, every cell must be impossible."""
    start, domain = claim.start_set, claim.domain
    if start is None and not impossible.all() or not impossible.any():
        return None
    region = start or domain.safe
    found = np.flatnonzero(impossible & (cells.inside(domain, grid, region) & cells.POSSIBLY > 0))
    if not found.size:
        return None
    states = region.nearest(domain.near(grid.centers(found[:: -(-found.size // _CANDIDATES)]), region))
    located, arena, axes = grid.locate(states), geometry.arena_of(domain), list(states.T)
    if isinstance(region, Box):  # `nearest` only clips, so the states are in the box.
        inside = np.ones(len(states), bool)
    else:
        inside = geometry.depth(geometry.shape_of(region), arena.space, axes, axes) >= 0
    inside &= _in_play(claim, states)
    # A state that wrapping may have moved over a face must be in an impossible cell either way.
    for nudge in np.diag(grid.wrap_error)[np.array(grid.periodic)]:
        for neighbour in (grid.locate(states - nudge), grid.locate(states + nudge)):
            inside &= (neighbour >= 0) & impossible[neighbour]
    states = states[inside & (located >= 0) & impossible[located]]
    if not len(states):
        return None
    # The most telling witness is safe at first, and deep in the start set.
    safe = np.broadcast_to(geometry.is_safe(arena, list(states.T), list(states.T)), len(states))
    return states[np.lexsort((domain.within_safe(region).margin(states), safe))[-1]]
