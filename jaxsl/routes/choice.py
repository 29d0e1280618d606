"""Which solver, and which route, serves which claim."""

from collections.abc import Callable

from jaxsl.errors import InputError
from jaxsl.model.claim import Claim
from jaxsl.model.game import Game
from jaxsl.model.problem import Problem
from jaxsl.routes import feedback, formula, game, horizon, noise, paper
from jaxsl.routes.base import Outcome, Route, Settings, Solver
from jaxsl.routes.pairings import against_tiles, require_supported
from jaxsl.routes.refinement import Refinement
from jaxsl.routes.succession import Succession
from jaxsl.routes.tiles import Tiles

_GRID_STATES = 5
"""Up to this many states, a grid is tried before tiles."""


def solver_for(problem: Claim, settings: Settings) -> Solver:
    """A mode is held only if the method or the problem asks for what `plan` never served."""
    require_supported(problem, settings)

    def grids() -> Solver:
        return Refinement(route_for(problem, settings), problem, settings)

    def tiles(*, yielding: bool = False) -> Solver:
        assert isinstance(problem, Problem)
        return Tiles(problem, settings, held=held, yielding=yielding)

    insists = settings.method == "tiles" or getattr(problem, "switching", None) is not None
    held = insists or problem.goal.kind == "settle"
    if (obstacle := _against_tiles(problem, settings)) is not None and insists:
        raise InputError(f"{'Tiles' if settings.method == 'tiles' else 'Switching rules'} {obstacle}")
    if insists:
        return tiles()
    if obstacle is not None or settings.cells is not None:
        return grids()
    assert isinstance(problem, Problem)
    size, shared = problem.dimension, settings.monitor.agree is not None
    if size <= _GRID_STATES and (shared or feedback.is_hopeless(problem, settings.survey(problem))):
        return grids()
    if shared:  # Each process runs tiles by its own clock, so they could not agree on what to do next.
        return tiles()
    if size > _GRID_STATES or held and (size > 3 or not settings.survey(problem).dynamics.affine):
        return Succession(
            problem, tiles(yielding=size <= 4), lambda outcome: _if_open(problem, outcome, settings, grids)
        )
    return Succession(problem, grids(), lambda outcome: _if_open(problem, outcome, settings, tiles))


def _against_tiles(problem: Claim, settings: Settings) -> str | None:
    if isinstance(problem, Game):
        return "are not supported in games. Use the default method."
    assert isinstance(problem, Problem)
    if problem.system.noise is not None:
        return "are not supported under noise. Use the default method, or model the noise as a bounded disturbance."
    if settings.method == "paper":
        return "are no part of the paper's method. Use the default one."
    if settings.allow_estimates and not settings.survey(problem).dynamics.rigorous:
        return "need dynamics that can be enclosed, and these can only be estimated. Rewrite them."
    return against_tiles(problem)


def _if_open(problem: Claim, outcome: Outcome, settings: Settings, solver: Callable[[], Solver]) -> Solver | None:
    """The other kind of solver, if there is time, if much is left to gain, and if it fits."""
    controller = outcome.finding.controller
    proved, lost = (controller.partition.share(parts) for parts in (controller.served, outcome.finding.impossible))
    if (
        settings.monitor.elapsed + 3 > settings.time_limit
        or not problem.served_sets
        and 1 - proved - lost < max(proved, 0.1)
    ):
        return None
    try:
        return solver()
    except InputError:
        return None


def route_for(problem: Claim, settings: Settings) -> Route:
    as_paper = settings.method == "paper"
    if isinstance(problem, Game):
        return (paper.for_game if as_paper else game.route)(problem, settings)
    assert isinstance(problem, Problem)
    if problem.system.noise is not None:
        return (paper.for_noise if as_paper else noise.route)(problem, settings)
    if problem.goal.has_horizon:
        return (paper.for_patterns if as_paper else horizon.route)(problem, settings)
    if as_paper:
        raise InputError(f"The paper has no method for the goal {problem.goal.kind!r}. Use the default method.")
    return (formula if problem.goal.kind == "formula" else feedback).route(problem, settings)
