"""Refuses what a problem can state but no solver serves, so that nothing in it is ever ignored."""

from collections.abc import Iterator

from jaxsl.errors import InputError
from jaxsl.model.claim import Claim
from jaxsl.model.game import Game
from jaxsl.model.plant import Plant
from jaxsl.model.problem import Problem
from jaxsl.routes.base import Settings


def require_supported(claim: Claim, settings: Settings) -> None:
    for refusal in _refusals(claim, settings):
        raise InputError(refusal)


def _refusals(claim: Claim, settings: Settings) -> Iterator[str]:
    assert isinstance(claim, (Problem, Game))
    goal = claim.goal
    plants: tuple[Plant, ...] = claim.plants if isinstance(claim, Game) else (claim,)
    if goal.kind == "formula":
        yield "The goal 'formula' is not supported. Use 'eventually', 'stay' or 'recur'."
    if any(plant.discrete for plant in plants):
        yield 'time = "discrete" is not supported. Give the rates in continuous time.'
    if goal.kind == "stay" and goal.steps is not None:
        yield "The goal 'stay' is not supported with steps. Remove them, to claim safety forever."
    if goal.cost is not None:
        yield "goal.cost is not supported. Remove it."
    sets = [claim.start, *(region for plant in plants for region in (plant.safe, *plant.avoid))]
    if isinstance(claim, Problem) and goal.has_horizon:
        sets.append(claim.target)
    if any(region.where for region in sets if region):
        yield "`where` conditions are for the target of 'eventually' or 'settle' only. Remove them."
