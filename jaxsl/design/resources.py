"""Estimates of what an attempt needs: the bytes at its peak, in each process, and its work.

Work is in backups of one cell and mode, which take about 5 ns. It is counted and never timed, so that choices repeat.
The factors are fits to runs on two cores.
"""

import math
from collections.abc import Sequence

from jaxsl.abstraction.grid import windows
from jaxsl.design.survey import Survey
from jaxsl.model.game import Game
from jaxsl.model.plant import Plant
from jaxsl.numerics.placement import Placement
from jaxsl.reach.flow import BATCH_NUMBERS, Algorithm
from jaxsl.reach.zonotopes.linearised import Linearisation


def bytes_for_horizon(survey: Survey, steps: int, placement: Placement, exact: bool, cells: float) -> float:
    """The bytes for `reach` and `recur` on that many cells."""
    modes, local, devices = survey.dynamics.modes, len(placement.local), len(placement.devices)
    tables, kept = 24 * modes + 24, 16 * modes + 10 * steps + 32
    gathered = 0 if devices == 1 else 12 * modes + 8 * steps * local
    return _constants(survey, exact) + cells * (max(tables, kept) * local / devices + gathered)


def bytes_for_feedback(survey: Survey, placement: Placement, cells: float) -> float:
    """The bytes for a feedback goal on that many cells."""
    tables = 14 * survey.dynamics.modes * len(placement.local) / len(placement.devices)
    pooled = min(cells * _pooled(survey.plant), 12 * windows.MOST_POOLED)
    return _constants(survey) + cells * (tables + 32) + pooled * len(placement.local)


def bytes_for_value_iteration(survey: Survey, cells: float) -> float:
    """The bytes that a cost needs beyond `bytes_for_feedback`."""
    return cells * (48 * survey.dynamics.modes + windows.LANES * _pooled(survey.plant))


def bytes_for_game(game: Game, surveys: Sequence[Survey], placement: Placement, cells: float) -> float:
    """The bytes for `capture` on that many pairs of cells."""
    pursuer, evader = (plant.system.modes for plant in game.plants)
    replies = evader * game.goal.pursuer_sees_move
    split = 16 + sum(map(_pooled, game.plants)) + 2 * max(pursuer, evader) + 3 * replies
    gathered = 32 + 4 * replies
    return max(map(_constants, surveys)) + cells * (split * len(placement.local) / len(placement.devices) + gathered)


def bytes_for_paper_game(game: Game, cells: float) -> float:
    """The same by the paper's method."""
    modes = game.pursuer.system.modes
    return cells * (36 + 4 * (game.goal.steps or 1) + 4 * modes * (modes > 8))


def work(survey: Survey, algorithm: Algorithm, cells: int, sweeps: int) -> float:
    """The work of a grid's tables, and of that many sweeps over them."""
    return cells * survey.dynamics.modes * (algorithm.work(survey.dynamics, cells) + sweeps)


def work_for_round(nodes: int, dimension: int) -> float:
    """The work of a round of a search on tiles, apart from its pieces. See `work`."""
    return 1e6 + 100.0 * nodes * dimension


def work_for_piece(nodes: int) -> float:
    """The work of searching a tree of tiles for one batch of boxes."""
    return 2e5 + 20.0 * nodes


def work_for_visits(nodes: int) -> float:
    """The work of taking boxes to that many nodes of a tree, and of the fixed points over what they meet."""
    return 4e3 + 30.0 * nodes


def bytes_for_overlaps(pairs: int) -> float:
    """The bytes for that many pairs of a box and a node."""
    return 60.0 * pairs


def work_for_period(survey: Survey, algorithm: Linearisation, boxes: int) -> float:
    """The work of following boxes for one period."""
    size = survey.plant.dimension
    parts, steps = (1, 1) if survey.plant.discrete else (algorithm.sub_intervals, algorithm.time_steps)
    if survey.dynamics.affine:
        return parts * (2e4 + 20.0 * boxes * size**2)
    return 64 * math.ceil(boxes / 64) * (parts * 20.0 * size + steps * (survey.dynamics.cost + 4 * size**3))


def work_for_probe(survey: Survey, numbers: int, evaluations: int) -> float:
    """The work of moving points with that many coordinates in all, in floating point."""
    return 1e5 + numbers * (10 + evaluations * survey.dynamics.cost / survey.plant.dimension / 20)


def _constants(survey: Survey, exact: bool = True) -> float:
    """One batch of modes' constants, and a fit to what compiling the kernels takes with many states.

    Even the coarsest lattice has three blocks along each axis that is read.
    """
    size = survey.plant.dimension
    if exact and survey.dynamics.affine:
        return 100.0 * BATCH_NUMBERS + 1.1e5 * 2**size
    return 250.0 * max(BATCH_NUMBERS, 3 ** len(survey.dynamics.value.axes) * size**2) + 1.1e5 * 2**size


def _pooled(plant: Plant) -> float:
    """The bytes per cell for the results of all shapes of box that a sweep looks up."""
    return 12 * 2 ** len(plant.periodic) * min(4**plant.dimension / windows.LANES + 1, windows.MOST_WORDS)
