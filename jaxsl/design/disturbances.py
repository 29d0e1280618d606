"""Picks the few values of the disturbance and the parameters that an adversary is likely to want."""

import itertools

import numpy as np

from jaxsl.model.plant import Plant
from jaxsl.model.sets import spread
from jaxsl.reach.dynamics import dynamics_of
from jaxsl.reach.unknowns import Unknowns, ranges_of

_CORNERS, _DIRECTIONS = 64, 32
_MOST_PLAYS, _MOST_ROWS = 16, 512
"""Rows are modes times plays. There are two plays at least."""
_FEW_VOTES = 0.02


def plays_for(plant: Plant) -> np.ndarray:
    """The adversary's values, a row each and scaled to [0, 1]: those that most often push the rate furthest."""
    generator, modes = np.random.default_rng(0), plant.system.modes
    shares = _candidates(plant, generator)
    points = spread(plant.safe, int(np.clip(256 // modes, 2, 32)))
    rates = dynamics_of(plant, unknowns=Unknowns.adversarial(plant, shares)).value.at(points)
    rates = np.nan_to_num(rates.reshape(modes, len(shares), len(points), -1)[:: -(-modes // 64)], posinf=0, neginf=0)
    rates = rates - rates[:, :1]
    rates = rates / np.maximum(np.abs(rates).max(1, keepdims=True), 1e-300)
    directions = generator.normal(size=(plant.dimension, _DIRECTIONS))
    pushes = (rates @ np.hstack([directions, -directions])).round(6)  # Of equals, the first gets the vote.
    votes = np.bincount(pushes.argmax(1).ravel(), minlength=len(shares))
    best = np.argsort(-votes, kind="stable")[: int(np.clip(_MOST_ROWS // modes, 2, _MOST_PLAYS))]
    return shares[best[votes[best] >= _FEW_VOTES * votes.max()]]


def _candidates(plant: Plant, generator: np.random.Generator) -> np.ndarray:
    """Corners. A rate need not be monotone in a parameter, so each parameter also takes values in between."""
    count = len(ranges_of(plant))
    if 2**count <= _CORNERS:
        corners = np.array(list(itertools.product((0.0, 1.0), repeat=count)))
    else:
        half = np.vstack([np.zeros(count), generator.integers(0, 2, (_CORNERS // 2 - 1, count))])
        corners = np.vstack([half, 1 - half])
    inner = [
        np.where(np.arange(count) == index, share, corners[:: -(-len(corners) // 4) | 1])
        for index in range(len(plant.system.uncertain_names))
        for share in np.arange(1, 8) / 8
    ]
    return np.vstack([corners, *inner])
