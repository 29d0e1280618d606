"""`capture`: a feedback strategy for the pursuer, guaranteed against every evader."""

import numpy as np

from jaxsl.arrays import narrowest_int
from jaxsl.flow import atlas, growth, stepping
from jaxsl.grid import boxes, cells, windows
from jaxsl.model.game import ROLES, Game
from jaxsl.model.grid import Grid
from jaxsl.recursions.feedback import mode_of
from jaxsl.recursions.games import Side, capture
from jaxsl.routes import advice, base, feedback
from jaxsl.routes.base import Outcome, Settings
from jaxsl.tracing import dynamics
from jaxsl.tuning.survey import survey


class GameRoute:
    most_cells, first_cells = windows.MOST_POOLED, 65536

    def __init__(self, game: Game, settings: Settings) -> None:
        self.game, self.settings = game, settings.on_one_device()
        self.most_cells >>= len(game.domain.periodic)
        fields = (dynamics.of_plant(p, allow_estimates=settings.allow_estimates) for p in game.plants)
        self.surveys = list(map(survey, game.plants, fields))
        self.rigorous = all(own.dynamics.rigorous for own in self.surveys)
        for own in self.surveys:
            base.require_sound_device(own.dynamics, self.settings.placement)

    def proportions(self) -> np.ndarray:
        return np.concatenate([feedback.proportions(own) for own in self.surveys])

    def memory(self, cells: float) -> float:
        pooled = sum(feedback.pooled_bytes(plant) for plant in self.game.plants)
        pursuer, evader = (plant.system.modes for plant in self.game.plants)
        constants = max(map(atlas.least_memory, self.surveys))
        return constants + cells * (
            40 + pooled + 2 * max(pursuer, evader) + 6 * evader * self.game.goal.pursuer_sees_move
        )

    def run(self, grid: Grid) -> Outcome:
        game, goal, stage, placement = self.game, self.game.goal, self.settings.monitor.stage, self.settings.placement
        layouts, sides, hints, notes, substeps = [], [], [], [], []
        for role, own, own_grid in zip(ROLES, self.surveys, game.grids(grid), strict=True):
            with stage("constants"):
                steps = stepping.choose(own, own_grid, self.settings.substeps, continuous=goal.continuous)
                grown = growth.of_boxes(own, own_grid, steps, continuous=goal.continuous)
            with stage("tables") as advance:
                images = boxes.build(grown, placement, advance, continuous=goal.continuous)
                layout, table = windows.build(images, own_grid, placement)
            layouts.append(layout)
            sides.append(Side(table, cells.safe(own.plant, own_grid)))
            hints += [f"For the {role}: {sentence}" for sentence in advice.for_boxes(grown)]
            notes += [f"For the {role}: {sentence}" for sentence in advice.missing_constants(grown)]
            substeps.append(steps.substeps)
        with stage("recursion"):
            captured = cells.captured(game, grid).reshape(len(sides[0].safe), -1)
            arguments = (tuple(layouts), *sides, captured, np.int32(goal.steps or 2**31 - 1))
            found = blind = capture(*arguments, sees_move=False)
            if goal.pursuer_sees_move:
                found = capture(*arguments, sees_move=True)
            codes, left = np.asarray(found.codes).ravel(), np.asarray(found.steps).ravel()
        with stage("controller"):
            won, count = codes & cells.CERTAINLY > 0, game.pursuer.system.modes

            def strategy(reached_codes: np.ndarray, ranks: np.ndarray) -> np.ndarray:
                modes = mode_of(np.asarray(ranks).reshape(-1, grid.size), count).astype(narrowest_int(count))
                return np.where(np.asarray(reached_codes).ravel() & cells.CERTAINLY > 0, modes, -1)

            controller = base.controller_of(
                game,
                game.plants[0],
                grid,
                patterns=strategy(blind.codes, blind.ranks),
                replies=strategy(codes, found.ranks) if goal.pursuer_sees_move else None,
                values=feedback.promised_steps(won, left),
                evader_mode_names=game.evader.system.mode_names,
                rigorous=self.rigorous,
                assumptions=tuple(self.assumptions()),
            )
        most = int(np.max(left, where=won, initial=0))
        hints += [*advice.for_step_limit(goal, most), advice.finer_boxes(grid, *game.plants)]
        impossible = (codes & cells.POSSIBLY == 0) & self.rigorous
        details = {"sweeps": int(found.sweeps), "most_steps": most}
        return Outcome(controller, impossible, max(substeps), hints, details, tuple(notes), trivial=not most)

    def assumptions(self) -> list[str]:
        game, states = self.game, self.game.domain.states
        options = {"rigorous": self.rigorous, "continuous": game.goal.continuous}
        pairs = ", ".join(f"{states[a]} - {states[b]}" for a, b in game.positions)
        sight = (
            "sees the evader's mode before it picks its own" if game.goal.pursuer_sees_move else "sees only the states"
        )
        return [
            f"The evader may play anything that keeps it safe. The pursuer {sight}.",
            f"Capture means that ({pairs}) is at most {game.goal.radius:g} long at a sampling instant.",
            *dict.fromkeys(sentence for plant in game.plants for sentence in base.assumptions(plant, **options)),
        ]
