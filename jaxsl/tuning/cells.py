"""Shares the cells of a grid out among its axes."""

import math

import numpy as np

from jaxsl.intervals.norm import Norm
from jaxsl.model.plant import Plant
from jaxsl.tuning.survey import Survey


def for_balls(plant: Plant, norm: Norm) -> np.ndarray:
    """Proportions for cells as near to cubes in the norm as boxes can be."""
    return plant.safe.bounds.widths * np.linalg.norm(norm.weights, axis=0)


def for_boxes(survey: Survey) -> np.ndarray:
    """More cells along the axes that are crossed slowly, so that a step leaves its cell on each."""
    steps_across = survey.plant.safe.bounds.widths / (survey.plant.period * survey.speeds)
    return np.sqrt(np.clip(np.where(np.isfinite(steps_across), steps_across, 1.0), 4, 256))


def shaped(proportions: np.ndarray, size: float) -> tuple[int, ...]:
    """About `size` cells. Counts are 2^j or 3·2^j, so that similar problems get the same grid and share code."""
    logarithms = np.log2(proportions)
    free = np.ones(len(proportions), bool)
    while True:  # An axis that would get less than one cell gets one, at the others' expense.
        wanted = np.where(free, logarithms + (math.log2(max(size, 1)) - logarithms[free].sum()) / free.sum(), 0)
        if wanted.min() >= -1e-9:
            break
        free &= wanted > 0
    halves = np.round(2 * wanted).astype(int).tolist()
    return tuple(2 ** (half // 2) * (3 if half % 2 else 2) // 2 for half in halves)
