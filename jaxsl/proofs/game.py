"""`capture`: a feedback strategy for the pursuer, guaranteed against every evader."""

import functools
from collections.abc import Sequence

import numpy as np

from jaxsl.arrays import narrowest_int, to_host
from jaxsl.grid import cells
from jaxsl.model.game import Game
from jaxsl.model.grid import Grid
from jaxsl.proofs import slices, tables
from jaxsl.proofs.feedback import promised_steps
from jaxsl.proofs.findings import Finding, assumptions, controller_of
from jaxsl.proofs.tables import Job
from jaxsl.recursions.feedback import Reached, mode_of
from jaxsl.recursions.games import Side, capture


def prove(game: Game, grid: Grid, jobs: Sequence[Job]) -> Finding:
    """`grid` is over the joint state. `jobs` are the pursuer's and the evader's, on their parts of it."""
    goal, stage, rigorous = game.goal, jobs[0].monitor.stage, all(job.dynamics.rigorous for job in jobs)
    players = [tables.of_boxes(job, continuous=goal.continuous) for job in jobs]
    with stage("recursion"):
        layouts, sides = tuple(own.layout for own in players), [Side(own.windows, own.safe) for own in players]
        captured = cells.captured(game, grid).reshape(jobs[0].grid.size, -1)
        backups = grid.size * sum(job.dynamics.modes for job in jobs)

        def solved(sees_move: bool) -> Reached:
            grow = functools.partial(capture, layouts, *sides, sees_move=sees_move)
            passes = jobs[1].dynamics.modes if sees_move else 1
            return slices.grown(grow, captured, goal.steps, backups * passes, jobs[0].monitor)

        blind = solved(False)
        found = solved(True) if goal.pursuer_sees_move else blind
        codes, left = to_host(found.codes).ravel(), to_host(found.steps).ravel()
    with stage("controller"):
        won = codes & cells.CERTAINLY > 0
        controller = controller_of(
            game,
            game.plants[0],
            grid,
            patterns=_strategy(blind, game.pursuer.system.modes),
            replies=_strategy(found, game.pursuer.system.modes) if goal.pursuer_sees_move else None,
            values=promised_steps(won, left),
            evader_mode_names=game.evader.system.mode_names,
            rigorous=rigorous,
            assumptions=tuple(_assumptions(game, rigorous)),
        )
    details = {"sweeps": int(found.sweeps), "most_steps": int(np.max(left, where=won, initial=0))}
    impossible = (codes & cells.POSSIBLY == 0) & rigorous
    return Finding(controller, impossible, details, tuple(own.coverage for own in players))


def _strategy(reached: Reached, modes: int) -> np.ndarray:
    won = to_host(reached.codes).ravel() & cells.CERTAINLY > 0
    chosen = mode_of(to_host(reached.ranks).reshape(-1, won.size), modes)
    return np.where(won, chosen.astype(narrowest_int(modes)), -1)


def _assumptions(game: Game, rigorous: bool) -> list[str]:
    goal, states = game.goal, game.domain.states
    pairs = ", ".join(f"{states[a]} - {states[b]}" for a, b in game.positions)
    sight = "sees the evader's mode before it picks its own" if goal.pursuer_sees_move else "sees only the states"
    own = (assumptions(plant, rigorous=rigorous, continuous=goal.continuous) for plant in game.plants)
    return [
        f"The evader may play anything that keeps it safe. The pursuer {sight}.",
        f"Capture means that ({pairs}) is at most {goal.radius:g} long at a sampling instant.",
        *dict.fromkeys(sentence for sentences in own for sentence in sentences),
    ]
