"""Which solver, and which route, serves which claim."""

from jaxsl.errors import InputError
from jaxsl.model.claim import Claim
from jaxsl.model.game import Game
from jaxsl.model.problem import Problem
from jaxsl.routes import feedback, game, horizon, noise, paper
from jaxsl.routes.base import Route, Settings, Solver
from jaxsl.routes.refinement import Refinement


def solver_for(problem: Claim, settings: Settings) -> Solver:
    return Refinement(route_for(problem, settings), problem, settings)


def route_for(problem: Claim, settings: Settings) -> Route:
    as_paper = settings.method == "paper"
    if isinstance(problem, Game):
        return (paper.for_game if as_paper else game.route)(problem, settings)
    assert isinstance(problem, Problem)
    if problem.goal.kind == "settle" or problem.switching is not None:
        raise InputError("The goal 'settle' and [switching] cannot be proved on a grid. Remove them.")
    if problem.system.noise is not None:
        return (paper.for_noise if as_paper else noise.route)(problem, settings)
    if problem.goal.has_horizon:
        return (paper.for_patterns if as_paper else horizon.route)(problem, settings)
    if as_paper:
        raise InputError(f"The paper has no method for the goal {problem.goal.kind!r}. Use the default method.")
    return feedback.route(problem, settings)
