"""`formula` on tiles: the game of `jaxsl.proofs.formula`, with a tile in place of each cell."""

from typing import NamedTuple

import numpy as np

from jaxsl.abstraction.grid.cells import CERTAINLY, POSSIBLY
from jaxsl.abstraction.tiles.flowpipe import Propagator
from jaxsl.abstraction.tiles.transitions import Transitions
from jaxsl.abstraction.tiles.tree import Tree, extended
from jaxsl.model.automata.automaton import Automaton
from jaxsl.model.automata.switching_automaton import SwitchingAutomaton
from jaxsl.model.tiling import Tiling
from jaxsl.proofs import formula
from jaxsl.proofs.buchi import BuchiGame
from jaxsl.proofs.findings import Finding, assumptions, controller_of, nothing


class _Solved(NamedTuple):
    """The last game that was played to its end. The tree may have been cut further since."""

    game: formula.Product
    mission: BuchiGame
    tiling: Tiling
    nodes: np.ndarray


class FormulaProof:
    """A tree of the finished tiling stands for one state of the automaton and one memory of the switching rules."""

    def __init__(self, propagator: Propagator, rules: SwitchingAutomaton, tree: Tree) -> None:
        self.setting, self.tree, self.transitions = propagator.setting, tree, Transitions(propagator, rules, tree)
        self.problem, self.dwell = propagator.setting.problem, rules.dwell
        self.automaton = Automaton(self.problem.formula)
        self.solved: _Solved | None = None

    def solve(self) -> None:
        setting, tree = self.setting, self.tree
        self.transitions.update()
        boxes = tree.boxes(np.arange(len(tree)))
        served = setting.blurred(boxes)

        def codes(certain: np.ndarray, excluded: np.ndarray) -> np.ndarray:
            return tree.leaves * (certain * np.uint8(CERTAINLY) | ~excluded * np.uint8(POSSIBLY))

        regions = (self.problem.regions[name] for name in self.automaton.regions)
        labels = [codes(setting.within(region, served), setting.misses(region, served)) for region in regions]
        game, safe = (
            formula.labelled(self.automaton, labels, len(tree)),
            codes(setting.safe(served), setting.unsafe(boxes)),
        )
        mission = BuchiGame(game.edges, game.labels, safe, self.problem.system.modes, self.transitions.grow)
        mission.solve()
        self.solved = _Solved(game, mission, *tree.tiling())

    @property
    def _codes(self) -> np.ndarray:
        """Of shape (states of the automaton, nodes)."""
        assert self.solved is not None
        return extended(self.solved.mission.codes, len(self.tree), POSSIBLY)

    @property
    def won(self) -> np.ndarray:
        return self._codes[0] & CERTAINLY > 0

    @property
    def impossible(self) -> np.ndarray:
        """With a dwell time the rules allow fewer runs than the problem does, so only unsafe tiles are impossible."""
        assert self.solved is not None
        codes = self._codes[0] if self.dwell == 1 else extended(self.solved.mission.safe, len(self.tree), POSSIBLY)
        return codes & POSSIBLY == 0

    @property
    def undecided(self) -> np.ndarray:
        return np.any(self._codes == POSSIBLY, axis=0)

    def finding(self) -> Finding:
        problem = self.problem
        if self.solved is None:
            return nothing(problem, problem.grid(1))
        game, mission, forest, nodes = self.solved
        tables, details = formula.tables_of(game, mission, nodes, problem.system.modes)
        copies, modes = len(tables["duties"]), tables["patterns"][0]
        rules = self.transitions.memory_after[np.tile(forest.tiles[2], copies), modes]
        goes_on = (modes >= 0) & (tables["values"] > 0)
        tables["next_memory"] = np.where(goes_on, tables["next_memory"].astype(np.int32) * forest.roots + rules, 0)
        tables["duties"] = tuple(duty for duty in tables["duties"] for _ in range(forest.roots))
        tables["automaton_states"] = tables["automaton_states"].repeat(forest.roots)
        sentences = tuple(assumptions(problem, rigorous=True, continuous=problem.goal.continuous))
        controller = controller_of(problem, problem, forest.repeated(copies), assumptions=sentences, **tables)
        impossible = extended(self.impossible[nodes] & (forest.tiles[2] == 0), copies * forest.size, False)
        return Finding(controller, impossible, {"tiles": forest.size} | details)
