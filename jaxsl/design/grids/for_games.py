"""Attempts at `capture`, and their advice: where the evader has no legal play, and where the won set stops growing."""

import functools
from typing import NamedTuple

import numpy as np

from jaxsl.abstraction.grid import cells, windows
from jaxsl.abstraction.grid.fixed_points import pre
from jaxsl.abstraction.interface import CERTAINLY, POSSIBLY
from jaxsl.design import algorithms, pace, resources
from jaxsl.design.grids import advice, proportions
from jaxsl.design.grids.for_feedback import box_job
from jaxsl.design.settings import Outcome, Route, Settings
from jaxsl.model.game import ROLES, Game
from jaxsl.model.grid import Grid
from jaxsl.model.words import counted, percent
from jaxsl.numerics.arrays import to_host
from jaxsl.proofs import verdict
from jaxsl.proofs.findings import Finding
from jaxsl.proofs.game import Board, prove
from jaxsl.runtime.monitor import OutOfTime

_TRAPS = (
    "The evader's set has places where it may have no legal move, such as the edge of an obstacle, and by default to "
    'get there is to escape. If such an evader has lost, set stuck_evader = "loses" under [goal]'
)
_NOT_OUTLASTED = (
    "are not won, although the evader has no legal play there. A proof counts the periods until it has really left its "
    "set: the pursuer must stay safe for that long, and goal.steps, if given, must allow for it."
)
_OR_ELSE = "If it has not, give it a plain box to play in, and a mode that turns it back from each wall."
_UNLESS_SOONER = "A finer grid can prove the claim as it stands only if the evader is caught before it gets there."


def route(game: Game, settings: Settings) -> Route:
    surveys = list(map(settings.survey, game.plants))
    job_for = functools.partial(box_job, settings=settings.on_one_device(), continuous=game.goal.continuous)

    def run(grid: Grid) -> Outcome:
        jobs = list(map(job_for, surveys, game.grids(grid)))
        board = Board(game, grid, jobs, settings.placement)
        finding, starts = prove(board), starts_of(board)
        runs = [
            advice.GridRun(survey, job.grid, job.algorithm, coverage)
            for survey, job, coverage in zip(surveys, jobs, finding.coverages, strict=True)
        ]
        roles, steps = list(zip(ROLES, runs, strict=True)), finding.details["most_steps"]
        notes = [f"For the {role}: {sentence}" for role, own in roles for sentence in advice.missing_constants(own)]
        details = {}
        if game.goal.stuck_evader == "loses":
            certain, doubtful = without_play(board, starts)
            details = {"no_play_cells": certain, "doubtful_play_cells": doubtful}
            notes += for_forfeits(board, starts, certain, doubtful)
        hints, blame = [], Blame()
        if is_open(board, finding.controller.served, finding.impossible, starts):
            blame = _blame(board, finding, starts)
            hints = [*for_growth(board, finding), *blame.advice]
            if not blame.alone:
                for role, own in roles:  # Only the pursuer must be sure of leaving its cell.
                    hints += [f"For the {role}: {hint}" for hint in advice.for_boxes(own, np.array(role == ROLES[0]))]
                hints += [*advice.for_step_limit(game.goal, steps), *advice.finer_boxes(runs)]
        if game.start is None and steps:  # Any won cell makes that claim `proved`, so this is said in any case.
            notes, hints = notes + hints, []
        return Outcome(
            finding,
            max(algorithms.substeps_of(job, settings.substeps) for job in jobs),
            hints,
            tuple(notes),
            final=blame.final,
            work=grid.size * sum(job.dynamics.modes for job in jobs) * finding.details["sweeps"] / 4,  # Rows are quick.
            stalled=advice.short_steps(runs[0], np.array(True)).size > 0,
            details=details,
        )

    memory = functools.partial(resources.bytes_for_game, game, surveys, settings.placement)
    shape = np.concatenate(list(map(proportions.for_boxes, surveys)))
    return Route(run, memory, shape, windows.MOST_POOLED >> len(game.domain.periodic))


class Blame(NamedTuple):
    """What the rule for a stuck evader has to do with a claim that is left open."""

    advice: tuple[str, ...] = ()
    alone: bool = False
    """Under the other rule, this grid is fine enough."""
    final: bool = False
    """Under the default rule, none is."""


def starts_of(board: Board) -> np.ndarray:
    """Per joint cell, whether the claim is about it. With no start set, all are."""
    if board.game.start is None:
        return np.ones(board.grid.size, bool)
    return verdict.needed(board.game, verdict.parts_of(board.grid))


def is_open(board: Board, won: np.ndarray, impossible: np.ndarray, starts: np.ndarray) -> bool:
    """Whether a start is not won, or with no start set, whether much is undecided."""
    if board.game.start is not None:
        return bool(np.any(starts & ~won))
    return bool(np.count_nonzero(~won & ~impossible) > pace.TOLERATED * np.count_nonzero(~impossible))


def without_play(board: Board, among: np.ndarray) -> tuple[int, int]:
    """In how many of these joint cells the evader certainly cannot stay in its set, and in how many more it may not."""
    counts, lasting = np.count_nonzero(among.reshape(board.shape), axis=0), board.lasting
    return int(counts[lasting & POSSIBLY == 0].sum()), int(counts[lasting == POSSIBLY].sum())


def for_forfeits(board: Board, starts: np.ndarray, certain: int, doubtful: int) -> list[str]:
    """Under "loses". The counts are those of `without_play`, among the starts."""
    if certain:
        where = f"has no legal play from {_of_starts(board, starts, certain)}"
        where += f", and may have none from another {percent(doubtful / np.count_nonzero(starts))}" * bool(doubtful)
    elif doubtful:
        where = f"may have no legal play from {_of_starts(board, starts, doubtful)}"
    else:
        return []
    return [
        f"The evader {where}. Where it is outside its set, or cannot stay in it whatever it does, it loses by "
        "stuck_evader, and need not be captured. If that is not meant, check its sets and modes, or the start set."
    ]


def for_growth(board: Board, finding: Finding) -> list[str]:
    """Where the won set has stopped growing, unless it was the limit on steps that stopped it."""
    served, steps = finding.controller.served, finding.details["most_steps"]
    if steps == board.game.goal.steps:
        return []
    won, undecided = (percent(board.grid.share(parts)) for parts in (served, ~served & ~finding.impossible))
    when = f"after {counted(steps, 'period')}" if steps else "at once"
    return [f"The won set stopped growing {when}, at {won} of the states, and {undecided} are undecided."]


def _blame(board: Board, finding: Finding, starts: np.ndarray) -> Blame:
    """By default, solves the game again under the other rule, if the evader has a cell in which the two differ."""
    game, served = board.game, finding.controller.served
    try:
        if np.all(board.lasting & CERTAINLY):
            return Blame()
    except OutOfTime:
        return Blame()
    advice, certain = [], without_play(board, starts & ~served & ~finding.impossible)[0]
    if game.goal.stuck_evader == "loses":
        return Blame((f"{_of_starts(board, starts, certain)} {_NOT_OUTLASTED}",) if certain else ())
    if certain:
        advice.append(f"The evader has no legal play from {_of_starts(board, starts, certain)}. That is no capture.")
    try:
        with board.monitor.stage("recursion"):
            codes = board.solved("loses", sees_move=game.goal.pursuer_sees_move).codes
    except OutOfTime:  # The proof in hand is worth more than this advice.
        return Blame((*advice, f"{_TRAPS}."))
    won = codes & CERTAINLY > 0
    gain = f"wins {percent(board.grid.share(won))} of the states"
    if not is_open(board, won, codes & POSSIBLY == 0, starts):
        advice.append(f"{_TRAPS}: this same grid then {gain if game.start is None else 'proves the claim'}. {_OR_ELSE}")
        final = _starts_in_a_trap(board, served)
        return Blame((*advice, *[_UNLESS_SOONER] * (game.start is not None and not final)), alone=True, final=final)
    if np.any(won & ~served) or not np.all(board.players[1].safe & CERTAINLY):
        advice.append(f"{_TRAPS}. That alone is not enough: this grid then {gain}.")
    return Blame(tuple(advice))


def _starts_in_a_trap(board: Board, served: np.ndarray) -> bool:
    """From other starts, a finer grid may yet show that the evader is caught before it gets to one."""
    game, evader = board.game, board.players[1]
    if game.start is None:
        return False
    within = cells.inside(game.domain, board.grid, game.start) & CERTAINLY > 0
    # A cell may fail the test of a condition only because that is too cautious. The tests of boxes and balls are sharp.
    sharp = not any(region.where for region in (game.evader.safe, *game.evader.avoid))
    unsafe = evader.safe & (CERTAINLY if sharp else POSSIBLY) == 0
    traps = unsafe | (to_host(pre(evader.layout, evader.windows, evader.safe)) == 0)
    return bool(np.any((within & ~served).reshape(board.shape) & traps))


def _of_starts(board: Board, starts: np.ndarray, count: int) -> str:
    return f"{percent(count / np.count_nonzero(starts))} of the {'start cells' if board.game.start else 'cells'}"
