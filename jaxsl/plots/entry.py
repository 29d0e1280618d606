"""`plot`: the figure that suits a result or a simulation."""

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
            figure = regions.draw(problem, controller, runs, subject.impossible, subject.witness)
        else:
            figure = histories.draw(problem, subject)
    if path is not None:
        figures.save(figure, path)
    return figure


def _some_runs(result: Result) -> Simulation | None:
    controller = result.controller
    if isinstance(result.problem, Game) and (finite := np.isfinite(controller.values)).any():
        slow = np.flatnonzero(controller.values == controller.values[finite].max())
        centers = controller.grid.centers(slow[:: len(slow) // 4096 + 1])
        slowest = centers[result.problem.distance(centers).argmax()]
        return simulate(controller, result.problem, starts=slowest, periods=None if result.proved.any() else 40)
    periods = {"stay": 12, "recur": len(controller.patterns)}.get(controller.kind)
    return simulate(controller, result.problem, runs=6, periods=periods) if result.proved.any() else None
