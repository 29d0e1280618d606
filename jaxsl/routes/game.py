"""`capture`."""

import functools

import numpy as np

from jaxsl.grid import windows
from jaxsl.model.game import ROLES, Game
from jaxsl.model.grid import Grid
from jaxsl.proofs.game import prove
from jaxsl.routes.base import Outcome, Route, Settings
from jaxsl.routes.feedback import box_job
from jaxsl.tuning import advice, cells, costs


def route(game: Game, settings: Settings) -> Route:
    surveys = list(map(settings.survey, game.plants))
    job_for = functools.partial(box_job, settings=settings.on_one_device(), continuous=game.goal.continuous)

    def run(grid: Grid) -> Outcome:
        jobs = list(map(job_for, surveys, game.grids(grid)))
        finding, hints, notes = prove(game, grid, jobs), [], []
        for role, survey, job, coverage in zip(ROLES, surveys, jobs, finding.coverages, strict=True):
            attempt = advice.Attempt(survey, job.grid, job.plan.stepping, coverage)
            hints += [f"For the {role}: {sentence}" for sentence in advice.for_boxes(attempt)]
            notes += [f"For the {role}: {sentence}" for sentence in advice.missing_constants(attempt)]
        hints += advice.for_step_limit(game.goal, finding.details["most_steps"])
        hints.append(advice.finer_boxes(grid, *game.plants))
        return Outcome(finding, max(job.plan.stepping.substeps for job in jobs), hints, tuple(notes))

    memory = functools.partial(costs.of_game, game, surveys)
    proportions = np.concatenate(list(map(cells.for_boxes, surveys)))
    return Route(run, memory, proportions, windows.MOST_POOLED >> len(game.domain.periodic))
