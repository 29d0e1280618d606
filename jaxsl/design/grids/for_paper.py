"""The three parts of the paper's method."""

import functools

import numpy as np

from jaxsl.abstraction.grid import windows
from jaxsl.abstraction.grid.tables import Job
from jaxsl.design import algorithms, resources
from jaxsl.design.grids import for_noise, for_patterns, proportions
from jaxsl.design.settings import Outcome, Route, Settings
from jaxsl.design.survey import Survey
from jaxsl.errors import InputError
from jaxsl.model.game import Game
from jaxsl.model.grid import Grid
from jaxsl.model.problem import Problem
from jaxsl.model.words import counted
from jaxsl.numerics.arrays import Array
from jaxsl.numerics.norm import Norm
from jaxsl.paper import games, stochastic, theorem
from jaxsl.paper.theorem import delta_squared, paper_constants

_NOISY_SUBSTEPS = 2048


def patterns(problem: Problem, settings: Settings) -> Route:
    survey, norm = settings.survey(problem), for_patterns.euclidean_norm(problem)
    constants = functools.cache(lambda: paper_constants(survey.dynamics, problem.safe))

    def check(job: Job, successors: Array, modes: np.ndarray) -> np.ndarray:
        euler = norm.weights[0, 0] * constants().euler
        growth, error = delta_squared(constants().osl, euler, problem.period, algorithms.substeps_of(job, None))
        return theorem.passing(problem, job.grid, norm, job.placement, (growth, error[:, None]), successors, modes)

    plain = for_patterns.in_norm(problem, settings, survey, norm, check=check)

    def run(grid: Grid) -> Outcome:
        outcome = plain.run(grid)
        first = "The paper's method checks only the cheapest pattern, with a looser bound. The default proves more."
        return outcome._replace(advice=[first, *outcome.advice])

    return plain._replace(run=run)


def noise(problem: Problem, settings: Settings) -> Route:
    if problem.periodic or problem.disturbance.any() or problem.measurement.any():
        raise InputError(
            "The paper's bound for noise knows no periodic states, disturbance or measurement error. "
            "Use the default method."
        )
    settings = settings.on_one_device()
    survey, norm = settings.survey(problem), for_patterns.euclidean_norm(problem)
    sizes = settings.substeps or _NOISY_SUBSTEPS, settings.samples, settings.seed
    sampling = stochastic.Sampling(survey.dynamics, for_noise.diffusion_of(problem, settings), *sizes)
    plain = for_patterns.in_norm(problem, settings, survey, norm)

    def run(grid: Grid) -> Outcome:
        finding = stochastic.solve(problem, grid, norm, sampling, settings.placement, settings.monitor)
        hint = "The mean-square bound needs small cells and many substeps. The default method gives a proof instead."
        return Outcome(finding, sampling.substeps, [hint], final=True)

    def memory(size: float) -> float:
        return plain.memory(size) + size * 32 * (problem.dimension + 3) ** 2

    return plain._replace(run=run, memory=memory, first_cells=1024)


def pursuit_game(game: Game, settings: Settings) -> Route:
    surveys, substeps = list(map(settings.survey, game.plants)), settings.substeps or 1

    def job_for(survey: Survey, grid: Grid) -> Job:
        algorithm = algorithms.euler_balls(survey, grid, substeps, Norm.euclidean(grid.dimension), 1, continuous=False)
        return Job(survey.plant, survey.dynamics, grid, algorithm, settings.on_one_device().placement, settings.monitor)

    def run(grid: Grid) -> Outcome:
        finding = games.solve(game, grid, list(map(job_for, surveys, game.grids(grid))))
        passing = finding.details["theorem_cells"]
        hint = f"The check of Theorem 2 passes on {counted(passing, 'cell')}. For a guarantee, use the default method."
        return Outcome(finding, substeps, [hint], final=True)

    shape = np.concatenate(list(map(proportions.for_boxes, surveys)))
    memory = functools.partial(resources.bytes_for_paper_game, game)
    return Route(run, memory, shape, windows.MOST_POOLED >> len(game.domain.periodic))
