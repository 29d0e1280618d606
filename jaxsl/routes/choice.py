"""Which solver, and which route, serves which claim. Most are imported only once chosen, to keep the start quick."""

from collections.abc import Callable

from jaxsl.errors import InputError
from jaxsl.model.claim import Claim
from jaxsl.model.game import Game
from jaxsl.model.problem import Problem
from jaxsl.routes import feedback
from jaxsl.routes.base import Outcome, Route, Settings, Solver
from jaxsl.routes.pairings import against_tiles, require_supported
from jaxsl.routes.refinement import Refinement
from jaxsl.routes.rival import Rival
from jaxsl.routes.succession import Succession

_GRID_STATES = 5
"""Up to this many states, a grid is tried before tiles."""


def solver_for(problem: Claim, settings: Settings) -> Solver:
    """A mode is held only if the method or the problem asks for what `plan` never served."""
    require_supported(problem, settings)
    rival = Rival(problem, settings)

    def grids() -> Solver:
        return rival.against(Refinement(route_for(problem, settings), problem, settings))

    def tiles(*, yielding: bool = False) -> Solver:
        from jaxsl.routes.tiles import Tiles

        assert isinstance(problem, Problem)
        return Tiles(problem, settings, held=held, yielding=yielding, rival=rival)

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
    if settings.method == "paper":
        return _paper_route(problem, settings)
    if isinstance(problem, Game):
        from jaxsl.routes import game

        return game.route(problem, settings)
    assert isinstance(problem, Problem)
    if problem.system.noise is not None:
        from jaxsl.routes import noise

        return noise.route(problem, settings)
    if problem.goal.has_horizon:
        from jaxsl.routes import horizon

        return horizon.route(problem, settings)
    if problem.goal.kind == "formula":
        from jaxsl.routes import formula

        return formula.route(problem, settings)
    return feedback.route(problem, settings)


def _paper_route(problem: Claim, settings: Settings) -> Route:
    from jaxsl.routes import paper

    if isinstance(problem, Game):
        return paper.for_game(problem, settings)
    assert isinstance(problem, Problem)
    if not problem.goal.has_horizon:
        raise InputError(f"The paper has no method for the goal {problem.goal.kind!r}. Use the default method.")
    return (paper.for_patterns if problem.system.noise is None else paper.for_noise)(problem, settings)
