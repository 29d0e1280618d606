"""Shares the cells of a grid out among its axes."""

import math

import numpy as np

from jaxsl.design.survey import Survey
from jaxsl.model.plant import Plant
from jaxsl.model.problem import Problem
from jaxsl.model.sets import Region, spread
from jaxsl.numerics.norm import Norm
from jaxsl.reach import shapes


def for_balls(plant: Plant, norm: Norm) -> np.ndarray:
    """Proportions for cells as near to cubes in the norm as boxes can be."""
    return plant.safe.bounds.widths * np.linalg.norm(norm.weights, axis=0)


def needed_axes(survey: Survey, aimed_at: np.ndarray) -> np.ndarray:
    """The axes that a goal aims at, and those that drive them."""
    needed = aimed_at
    for _ in needed:
        needed = needed | (survey.slopes[needed] > 0).any(0)
    return needed


def shares_of(plant: Plant, region: Region) -> np.ndarray:
    """Per axis, the share of the safe range that a set spans. A condition counts as half, where it reads."""
    shares = plant.within_safe(region).bounds.widths / plant.safe.bounds.widths
    conditions = shapes.conditions_of(plant, region)
    read = np.isin(np.arange(plant.dimension), [axis for condition in conditions for axis in condition.code.axes])
    return np.where(read, np.minimum(shares, 0.5), shares)


def aimed_shares(problem: Problem) -> np.ndarray:
    """Per axis, the least share of the safe range that the target or a region of the formula spans."""
    aims = [problem.regions[name] for name in problem.formula.regions] or [problem.target or problem.safe.bounds]
    shares = np.min([shares_of(problem, aim) for aim in aims], axis=0)
    return shares.clip(1e-3, 1) if problem.regions else shares


def for_boxes(survey: Survey, shares: np.ndarray | None = None) -> np.ndarray:
    """Proportions for feedback, towards a target that spans these `shares` of the axes.

    Each period loses a cell, which matters next to the length of a step and the width of the target. So an axis along
    which the state must travel gets cells in proportion to the steps that cross it. The others get fewer.
    """
    plant = survey.plant
    shares = np.ones(plant.dimension) if shares is None else shares
    steps_across = plant.safe.bounds.widths / (plant.period * survey.speeds)
    steps_across = np.where(steps_across < 1e9, steps_across, 1.0)  # A state that stands still loses nothing.
    # As far as the parameters blur a step, finer cells along it are wasted.
    steps_across *= np.maximum(1 - survey.parameter_spread.min(1).max(0) / np.maximum(survey.speeds, 1e-300), 0.5)
    travelled = np.clip(np.maximum(steps_across, 1 / shares), 4, 1e5) / 2
    counts = np.where(needed_axes(survey, shares < 1), travelled, np.sqrt(np.clip(steps_across, 4, 256)))
    # Across a cell of a harmless phase, a step of another state should change by half a cell.
    widths, phases = plant.safe.bounds.widths, harmless_phases(survey, shares)
    felt = 2 * plant.period * (survey.slopes * (counts / widths)[:, None])[~phases].max(0, initial=0) * widths
    return np.where(phases, np.clip(felt, counts[~phases].min(initial=4) / 8, counts), counts)


def harmless_phases(survey: Survey, shares: np.ndarray) -> np.ndarray:
    """The periodic states that turn at a fixed rate, such as a motor's angle, and that may be taken to stand still.

    That is so if at every phase the modes can push each state that it drives both ways. Its cells may then be wider
    than a step.
    """
    plant = survey.plant
    steady = np.ptp(survey.rates, axis=(0, 1)) <= 1e-9 * survey.speeds
    phases = np.array(plant.wraps) & (shares >= 1) & steady & (survey.speeds > 0)
    if not phases.any():
        return phases
    points = spread(plant.within_safe(getattr(plant, "target", None) or plant.safe), 64)
    rates = survey.dynamics.value.at(points) - points * plant.discrete
    steered = ((rates.min(0) < 0) & (rates.max(0) > 0)).all(0)
    return phases & ~(survey.slopes[~steered] > 0).any(0)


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
