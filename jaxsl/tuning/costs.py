"""About how many bytes each kind of proof needs at its peak, in each process, on a grid of so many cells."""

from collections.abc import Sequence

from jaxsl.grid import windows
from jaxsl.grid.placement import Placement
from jaxsl.model.game import Game
from jaxsl.model.plant import Plant
from jaxsl.tuning.plans import least_memory
from jaxsl.tuning.survey import Survey


def of_horizon(survey: Survey, steps: int, placement: Placement, cells: float) -> float:
    modes, local, devices = survey.dynamics.modes, len(placement.local), len(placement.devices)
    tables, kept = 24 * modes + 24, 16 * modes + 10 * steps + 32
    gathered = 0 if devices == 1 else 12 * modes + 8 * steps * local
    return least_memory(survey) + cells * (max(tables, kept) * local / devices + gathered)


def of_feedback(survey: Survey, placement: Placement, cells: float) -> float:
    tables = 14 * survey.dynamics.modes * len(placement.local) / len(placement.devices)
    pooled = min(cells * _pooled(survey.plant), 12 * windows.MOST_POOLED)
    return least_memory(survey) + cells * (tables + 32) + pooled * len(placement.local)


def of_game(game: Game, surveys: Sequence[Survey], cells: float) -> float:
    pursuer, evader = (plant.system.modes for plant in game.plants)
    moves = 2 * max(pursuer, evader) + 6 * evader * game.goal.pursuer_sees_move
    return max(map(least_memory, surveys)) + cells * (40 + sum(map(_pooled, game.plants)) + moves)


def of_paper_game(game: Game, cells: float) -> float:
    modes = game.pursuer.system.modes
    return cells * (36 + 4 * (game.goal.steps or 1) + 4 * modes * (modes > 8))


def _pooled(plant: Plant) -> float:
    """Per cell, what pooling holds."""
    return 12 * 2 ** len(plant.periodic) * min(4**plant.dimension / windows.LANES + 1, windows.MOST_WORDS)
