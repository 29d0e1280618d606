"""`capture`."""

import functools

import numpy as np

from jaxsl.abstraction.grid import windows
from jaxsl.design import algorithms, resources
from jaxsl.design.grids import advice, game_advice, proportions
from jaxsl.design.grids.for_feedback import box_job
from jaxsl.design.settings import Outcome, Route, Settings
from jaxsl.model.game import ROLES, Game
from jaxsl.model.grid import Grid
from jaxsl.proofs.board import Board
from jaxsl.proofs.game import prove


def route(game: Game, settings: Settings) -> Route:
    surveys = list(map(settings.survey, game.plants))
    job_for = functools.partial(box_job, settings=settings.on_one_device(), continuous=game.goal.continuous)

    def run(grid: Grid) -> Outcome:
        jobs = list(map(job_for, surveys, game.grids(grid)))
        board = Board(game, grid, jobs, settings.placement)
        finding, starts = prove(board), game_advice.starts_of(board)
        attempts = [
            advice.Attempt(survey, job.grid, job.algorithm, coverage)
            for survey, job, coverage in zip(surveys, jobs, finding.coverages, strict=True)
        ]
        roles, steps = list(zip(ROLES, attempts, strict=True)), finding.details["most_steps"]
        notes = [f"For the {role}: {sentence}" for role, own in roles for sentence in advice.missing_constants(own)]
        details = {}
        if game.goal.stuck_evader == "loses":
            certain, doubtful = game_advice.without_play(board, starts)
            details = {"no_play_cells": certain, "doubtful_play_cells": doubtful}
            notes += game_advice.for_forfeits(board, starts, certain, doubtful)
        hints, blame = [], game_advice.Blame()
        if game_advice.is_open(board, finding.controller.served, finding.impossible, starts):
            blame = game_advice.blame(board, finding, starts)
            hints = [*game_advice.for_growth(board, finding), *blame.advice]
            if not blame.alone:
                for role, own in roles:  # Only the pursuer must be sure of leaving its cell.
                    hints += [f"For the {role}: {hint}" for hint in advice.for_boxes(own, np.array(role == ROLES[0]))]
                hints += [*advice.for_step_limit(game.goal, steps), *advice.finer_boxes(attempts)]
        if game.start is None and steps:  # Any won cell makes that claim `proved`, so this is said in any case.
            notes, hints = notes + hints, []
        return Outcome(
            finding,
            max(algorithms.substeps_of(job, settings.substeps) for job in jobs),
            hints,
            tuple(notes),
            final=blame.final,
            work=grid.size * sum(job.dynamics.modes for job in jobs) * finding.details["sweeps"] / 4,  # Rows are quick.
            stalled=advice.short_steps(attempts[0], np.array(True)).size > 0,
            details=details,
        )

    memory = functools.partial(resources.of_game, game, surveys, settings.placement)
    shape = np.concatenate(list(map(proportions.for_boxes, surveys)))
    return Route(run, memory, shape, windows.MOST_POOLED >> len(game.domain.periodic))
