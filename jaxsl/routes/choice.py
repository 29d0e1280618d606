"""Which route serves which claim."""

from jaxsl.errors import InputError
from jaxsl.model.claim import Claim
from jaxsl.model.game import Game
from jaxsl.model.problem import Problem
from jaxsl.routes.base import Route, Settings
from jaxsl.routes.feedback import FeedbackRoute
from jaxsl.routes.game import GameRoute
from jaxsl.routes.horizon import HorizonRoute
from jaxsl.routes.noise import NoiseRoute
from jaxsl.routes.paper import PaperRoute
from jaxsl.routes.paper_game import PaperGameRoute
from jaxsl.routes.paper_noise import PaperNoiseRoute


def route_for(problem: Claim, settings: Settings) -> Route:
    if isinstance(problem, Game):
        return (PaperGameRoute if settings.method == "paper" else GameRoute)(problem, settings)
    assert isinstance(problem, Problem)
    if problem.goal.kind == "settle" or problem.switching is not None:
        raise InputError("The goal 'settle' and [switching] cannot be proved on a grid. Remove them.")
    if problem.system.noise is not None:
        return (PaperNoiseRoute if settings.method == "paper" else NoiseRoute)(problem, settings)
    if problem.goal.has_horizon:
        return (PaperRoute if settings.method == "paper" else HorizonRoute)(problem, settings)
    if settings.method == "paper":
        raise InputError(f"The paper has no method for the goal {problem.goal.kind!r}. Use the default method.")
    return FeedbackRoute(problem, settings)
