"""`capture`: a feedback strategy for the pursuer, guaranteed against every evader."""

import numpy as np

from jaxsl.abstraction.grid.cells import CERTAINLY, POSSIBLY
from jaxsl.abstraction.grid.fixed_points import mode_of
from jaxsl.model.game import Game
from jaxsl.numerics.arrays import narrowest_int
from jaxsl.proofs.board import Board, Solution
from jaxsl.proofs.feedback import promised_steps
from jaxsl.proofs.findings import Finding, assumptions, controller_of

_FORFEIT = "An evader that leaves its set, or cannot stay in it, has lost without being captured."


def prove(board: Board) -> Finding:
    game, goal, stage, rigorous = board.game, board.game.goal, board.monitor.stage, board.rigorous
    with stage("recursion"):
        blind = board.solved(goal.stuck_evader, sees_move=False)
        found = board.solved(goal.stuck_evader, sees_move=True) if goal.pursuer_sees_move else blind
    with stage("controller"):
        won = found.codes & CERTAINLY > 0
        controller = controller_of(
            game,
            game.plants[0],
            board.grid,
            patterns=_strategy(blind, game.pursuer.system.modes),
            replies=_strategy(found, game.pursuer.system.modes) if goal.pursuer_sees_move else None,
            values=promised_steps(won, found.steps),
            blind_values=promised_steps(blind.codes & CERTAINLY > 0, blind.steps) if goal.pursuer_sees_move else None,
            evader_mode_names=game.evader.system.mode_names,
            rigorous=rigorous,
            assumptions=tuple(_assumptions(game, rigorous)),
        )
    details = {"sweeps": found.sweeps, "most_steps": int(np.max(found.steps, where=won, initial=0))}
    impossible = (found.codes & POSSIBLY == 0) & rigorous
    return Finding(controller, impossible, details, tuple(own.coverage for own in board.players))


def _strategy(solution: Solution, modes: int) -> np.ndarray:
    return np.where(solution.codes & CERTAINLY > 0, mode_of(solution.ranks, modes).astype(narrowest_int(modes)), -1)


def _assumptions(game: Game, rigorous: bool) -> list[str]:
    goal, states = game.goal, game.domain.states
    pairs = ", ".join(f"{states[a]} - {states[b]}" for a, b in game.positions)
    sight = "sees the evader's mode before it picks its own" if goal.pursuer_sees_move else "sees only the states"
    own = (assumptions(plant, rigorous=rigorous, continuous=goal.continuous) for plant in game.plants)
    return [
        f"The evader may play anything that keeps it safe. The pursuer {sight}.",
        f"Capture means that ({pairs}) is at most {goal.radius:g} long at a sampling instant.",
        *[_FORFEIT] * (goal.stuck_evader == "loses"),
        *dict.fromkeys(sentence for sentences in own for sentence in sentences),
    ]
