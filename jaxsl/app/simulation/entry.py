"""`simulate`: a controller in closed loop, checked against its own promises."""

import dataclasses
from typing import Any

import numpy as np

from jaxsl import limits
from jaxsl.app.simulation import chase, loop, reasons
from jaxsl.app.simulation.chase import Evader
from jaxsl.app.simulation.record import Simulation
from jaxsl.app.simulation.states import extremes, random_starts
from jaxsl.controller.lookup import Controller
from jaxsl.errors import InputError
from jaxsl.model import checks
from jaxsl.model.claim import Claim
from jaxsl.model.files.problem_file import parse_problem
from jaxsl.model.game import Game
from jaxsl.model.problem import Problem
from jaxsl.numerics.precision import float64


@float64
def simulate(
    controller: Controller,
    problem: Claim | None = None,
    *,
    starts: Any = None,
    runs: int = 100,
    periods: int | None = None,
    evader: str | Evader | None = None,
    seed: int = 0,
) -> Simulation:
    """Run the closed loop from `starts`, or from `runs` random proved states, in the start set if there is one.

    Disturbances and measurement errors jump at random between their extremes. A run ends after `periods`, or when it
    has done what was promised. `problem` is needed only if the controller does not hold a problem file.

    A game's `evader` is "optimal" (the default), "greedy", "random", or a function of the joint states (runs, n) and
    the legal modes (runs, modes) that returns a mode per run.
    """
    problem = problem_of(controller, problem)
    generator = np.random.default_rng(checks.seed(seed))
    periods = None if periods is None else checks.count(periods, "periods", 10 * limits.STEPS)
    if starts is None:
        starts, errors = random_starts(controller, problem, checks.count(runs, "runs", 10**7), generator)
    else:
        starts = checks.states(starts, problem.domain.dimension)
        errors = extremes(problem.domain.measurement, len(starts), generator)
    if isinstance(problem, Game):
        record = chase.run(controller, problem, starts, periods, evader or "optimal", generator)
    elif evader is not None:
        raise InputError("An evader is for games, and this controller is not a pursuer's.")
    else:
        record = loop.run(controller, problem, starts, errors, periods, generator)
    return dataclasses.replace(record, reasons=reasons.of_runs(record, errors))


def problem_of(controller: Controller, problem: Claim | None) -> Problem | Game:
    """The problem given, or else the one in the controller, checked against it."""
    if not isinstance(controller, Controller):
        raise InputError("simulate needs a controller: result.controller, or jaxsl.load_controller(path).")
    if problem is None:
        if controller.source is None:
            raise InputError(
                "This controller was made from Python functions, so it holds no problem file. "
                "Simulate it from Python, with its problem: jaxsl.simulate(controller, problem)."
            )
        problem = parse_problem(controller.source, controller.name)
    if isinstance(problem, (Problem, Game)):
        plants = problem.plants if isinstance(problem, Game) else [problem]
        counts = [len(names) for names in (controller.mode_names, controller.evader_mode_names) if names]
        ours = (problem.domain.dimension, [plant.system.modes for plant in plants], problem.goal.kind)
        if ours == (len(controller.states), counts, controller.kind):
            return problem
    raise InputError("The problem has other states, modes or another goal than the controller. Pass its own.")
