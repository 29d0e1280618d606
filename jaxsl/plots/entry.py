"""`plot`: the figure that suits a result or a simulation."""

import contextlib
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxsl.errors import InputError
from jaxsl.files.atomic import PathLike
from jaxsl.model.game import Game
from jaxsl.model.problem import Problem
from jaxsl.plots import chase, figures, histories, regions
from jaxsl.precision import float64
from jaxsl.result import Result
from jaxsl.simulation.entry import simulate
from jaxsl.simulation.record import Simulation

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@float64
def plot(subject: Result | Simulation, path: PathLike | None = None) -> "Figure":
    """Draw a result or a simulation, and save it if a path is given. For a game, a .gif path gets an animation."""
    if not isinstance(subject, (Result, Simulation)):
        raise InputError("plot draws what jaxsl.synthesize or jaxsl.simulate returns.")
    problem, controller = subject.problem, subject.controller
    runs = _some_runs(subject) if isinstance(subject, Result) else subject
    if isinstance(problem, Game):
        figure = chase.draw(problem, controller, runs)
        if path is not None and runs is not None and Path(path).suffix.lower() == ".gif":
            chase.animate(problem, runs, path)
            return figure
    else:
        assert isinstance(problem, Problem)
        if isinstance(subject, Result):
            figure = regions.draw(problem, controller, runs, subject.impossible_parts, subject.witness)
        else:
            figure = histories.draw(problem, subject)
    if path is not None:
        figures.save(figure, path)
    return figure


def _some_runs(result: Result) -> Simulation | None:
    """A few short runs, or none if they cannot be made: the figure is worth having without them."""
    controller, problem = result.controller, result.problem
    slowest = np.max(controller.values, where=np.isfinite(controller.values), initial=0)
    beyond = int(min(slowest, figures.MOST_PERIODS)) + 12
    lengths = {"stay": problem.goal.steps or 12, "recur": problem.goal.steps, "settle": beyond, "formula": beyond}
    periods = min(lengths.get(controller.kind) or figures.MOST_PERIODS, figures.MOST_PERIODS)
    with contextlib.suppress(InputError):
        if not isinstance(problem, Game):
            return simulate(controller, problem, runs=2 if controller.kind == "formula" else 6, periods=periods)
        if (slow := np.flatnonzero(controller.values == slowest)).size:
            centers = np.mean(controller.partition.corners(slow[:: len(slow) // 4096 + 1]), axis=0)
            start = centers[problem.distance(centers).argmax()]
            return simulate(controller, problem, starts=start, periods=periods if controller.served.any() else 40)
    return None
