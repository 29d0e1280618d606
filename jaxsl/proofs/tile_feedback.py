"""The feedback goals on tiles: from the fixed points of `goals` to a controller, whatever moves a search proposed."""

from typing import NamedTuple

import numpy as np

from jaxsl.abstraction.interface import CERTAINLY, POSSIBLY, Solution, mode_of
from jaxsl.abstraction.tiles.abstractions import AllModes, ChosenMoves
from jaxsl.abstraction.tiles.tree import extended
from jaxsl.model.automata.automaton import Automaton
from jaxsl.model.problem import Problem
from jaxsl.model.tiling import Tiling
from jaxsl.numerics.arrays import narrowest_int
from jaxsl.proofs import formula, goals
from jaxsl.proofs.feedback import most_steps, promised_steps
from jaxsl.proofs.findings import Finding, assumptions, controller_of, nothing
from jaxsl.proofs.tile_refutation import Refutation

_AT_ONCE = 1 << 14


class FeedbackProof:
    """For `stay`, `eventually` and `settle`."""

    def __init__(self, moves: ChosenMoves) -> None:
        self.moves, self.problem, self.tree = moves, moves.setting.problem, moves.tree
        self._shielded: list[tuple[np.ndarray, np.ndarray]] = []
        """Some won tiles, and which modes are safe on each."""

    def _solved(self) -> Solution:
        self.moves.update()
        return goals.solve(self.problem, self.moves)

    def shield(self, tiles: np.ndarray) -> None:
        """For `stay`: notes the safe modes of the won ones of these tiles. Moves are final, so the modes stay safe."""
        won = self._solved().won
        tiles = np.sort(tiles[won[tiles]])
        parts = np.array_split(tiles, 1 + len(tiles) * self.moves.modes // _AT_ONCE)
        self._shielded = [(part, self.moves.safe_modes(part, won)) for part in parts if part.size]

    def finding(self, refutation: Refutation, *, held: bool) -> Finding:
        """With `held`, the controller is one for `step`. For `stay` without that, the tiles that are not shielded list
        only their own mode as safe.
        """
        solution, (tiling, nodes), images = self._solved(), self.tree.tiling(), self.moves.images
        holds, memory = np.ones(len(self.tree), np.int32), np.zeros(len(self.tree), np.int32)
        holds[images.moves.tiles], memory[images.moves.tiles] = images.moves.holds, images.memory
        won = solution.won[nodes]
        modes = np.where(won, mode_of(solution.ranks[nodes], self.moves.modes).astype(np.int32), -1)
        tables = {"patterns": modes[None], "values": promised_steps(won, solution.steps[nodes])}
        if held or np.any(holds > 1):
            tables["holds"] = holds[nodes]
        elif not self.problem.goal.arrives:
            tables["allowed"] = allowed = np.arange(self.moves.modes)[:, None] == modes
            place = np.full(len(self.tree), -1)
            place[nodes] = np.arange(tiling.size)
            for shielded, safe in self._shielded:  # A tile with a move is never cut.
                allowed[:, place[shielded]] |= safe
        details = (most_steps(solution) if self.problem.goal.arrives else {}) | refutation.details
        return finding_of(self.problem, tiling, refutation.impossible[nodes], memory[nodes], tables, details)


def for_steps(problem: Problem, endless: Finding) -> Finding:
    """From a finding for `stay` without the problem's steps. What is impossible for ever may not be for those."""
    controller, steps = endless.controller, problem.goal.steps
    assert controller.kind == problem.goal.kind and problem.goal.remains and steps and not controller.needs_step
    assert isinstance(controller.partition, Tiling)
    won = controller.served
    tables = {
        "patterns": controller.patterns,
        "values": np.where(won, np.float32(steps), np.inf),
        "periods": np.where(won, np.int32(steps), np.int32(-1)),
    }
    return finding_of(problem, controller.partition, np.zeros_like(won), np.zeros(len(won)), tables, {})


def finding_of(
    problem: Problem, tiling: Tiling, impossible: np.ndarray, memory: np.ndarray, tables: dict, details: dict
) -> Finding:
    tables["patterns"] = tables["patterns"].astype(narrowest_int(problem.system.modes))
    sentences = assumptions(problem, rigorous=True, continuous=problem.goal.continuous)
    next_memory = memory.astype(np.int32) if tiling.roots > 1 else None
    controller = controller_of(
        problem, problem, tiling, next_memory=next_memory, assumptions=tuple(sentences), **tables
    )
    return Finding(controller, impossible, {"tiles": tiling.size} | details)


class _Solved(NamedTuple):
    """The last game that was played to its end. The tree may have been cut further since."""

    product: formula.Product
    game: goals.BuchiGame
    tiling: Tiling
    nodes: np.ndarray


class FormulaProof:
    """For `formula`. The finished tiling has a tree for each automaton state and memory of the switching rules."""

    def __init__(self, moves: AllModes) -> None:
        self.moves, self.problem, self.tree = moves, moves.setting.problem, moves.tree
        self.automaton = Automaton(self.problem.formula)
        self.solved: _Solved | None = None

    def solve(self) -> None:
        self.moves.update()
        codes = [self.moves.inside(self.problem.regions[name], blurred=True) for name in self.automaton.regions]
        product = formula.labelled(self.automaton, codes, len(self.tree))
        self.solved = _Solved(product, goals.formula(self.moves, product.edges, product.labels), *self.tree.tiling())

    @property
    def _codes(self) -> np.ndarray:
        """Of shape (states of the automaton, nodes)."""
        assert self.solved is not None
        return extended(self.solved.game.codes, len(self.tree), POSSIBLY)

    @property
    def won(self) -> np.ndarray:
        return self._codes[0] & CERTAINLY > 0

    @property
    def impossible(self) -> np.ndarray:
        """With a dwell time the rules allow fewer runs than the problem does, so only unsafe tiles are impossible."""
        assert self.solved is not None
        safe = extended(self.solved.game.safe, len(self.tree), POSSIBLY)
        return (self._codes[0] if self.moves.rules.dwell == 1 else safe) & POSSIBLY == 0

    @property
    def undecided(self) -> np.ndarray:
        return np.any(self._codes == POSSIBLY, axis=0)

    def finding(self) -> Finding:
        problem = self.problem
        if self.solved is None:
            return nothing(problem, problem.grid(1))
        product, game, forest, nodes = self.solved
        tables, details = formula.tables_of(product, game, nodes)
        copies, modes = len(tables["duties"]), tables["patterns"][0]
        rules = self.moves.memory_after[np.tile(forest.tiles[2], copies), modes]
        goes_on = (modes >= 0) & (tables["values"] > 0)
        tables["next_memory"] = np.where(goes_on, tables["next_memory"].astype(np.int32) * forest.roots + rules, 0)
        tables["duties"] = tuple(state for state in tables["duties"] for _ in range(forest.roots))
        tables["automaton_states"] = tables["automaton_states"].repeat(forest.roots)
        sentences = tuple(assumptions(problem, rigorous=True, continuous=problem.goal.continuous))
        controller = controller_of(problem, problem, forest.repeated(copies), assumptions=sentences, **tables)
        impossible = extended(self.impossible[nodes] & (forest.tiles[2] == 0), copies * forest.size, False)
        return Finding(controller, impossible, {"tiles": forest.size} | details)
