"""`capture`."""

import functools

import numpy as np

from jaxsl.grid import windows
from jaxsl.model.game import ROLES, Game
from jaxsl.model.grid import Grid
from jaxsl.proofs.game import prove
from jaxsl.routes.base import Outcome, Route, Settings
from jaxsl.routes.feedback import box_job
from jaxsl.tuning import advice, cells, costs, plans


def route(game: Game, settings: Settings) -> Route:
    surveys = list(map(settings.survey, game.plants))
    job_for = functools.partial(box_job, settings=settings.on_one_device(), continuous=game.goal.continuous)

    def run(grid: Grid) -> Outcome:
        jobs = list(map(job_for, surveys, game.grids(grid)))
        finding, hints, notes = prove(game, grid, jobs), [], []
        attempts = [
            advice.Attempt(survey, job.grid, job.plan, coverage)
            for survey, job, coverage in zip(surveys, jobs, finding.coverages, strict=True)
        ]
        for role, attempt in zip(ROLES, attempts, strict=True):
            hints += [f"For the {role}: {sentence}" for sentence in advice.for_boxes(attempt, np.array(True))]
            notes += [f"For the {role}: {sentence}" for sentence in advice.missing_constants(attempt)]
        return Outcome(
            finding,
            max(plans.substeps_of(job.plan, settings.substeps) for job in jobs),
            [*hints, *advice.for_step_limit(game.goal, finding.details["most_steps"]), *advice.finer_boxes(attempts)],
            tuple(notes),
            work=grid.size * sum(job.dynamics.modes for job in jobs) * finding.details["sweeps"] / 4,  # Rows are quick.
            stalled=advice.short_steps(attempts[0], np.array(True)).size > 0,
        )

    memory = functools.partial(costs.of_game, game, surveys)
    proportions = np.concatenate(list(map(cells.for_boxes, surveys)))
    return Route(run, memory, proportions, windows.MOST_POOLED >> len(game.domain.periodic))
