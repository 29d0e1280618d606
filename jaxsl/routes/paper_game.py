"""The paper's method for games. It plays one pattern of the evader, so it proves nothing about capture."""

import numpy as np

from jaxsl.flow import growth, stepping
from jaxsl.grid import balls
from jaxsl.grid.chunks import CHUNK_CELLS, over_cells
from jaxsl.intervals import geometry
from jaxsl.intervals.norm import Norm
from jaxsl.model.grid import Grid
from jaxsl.paper.delta import delta_squared, paper_constants
from jaxsl.paper.paper_games import Track, play, policies
from jaxsl.routes import base
from jaxsl.routes.base import Outcome
from jaxsl.routes.game import GameRoute
from jaxsl.tuning.survey import Survey

_LIMIT = (
    "The paper's Theorem 2 covers one pattern of the evader only, so it does not prove the claim of capture "
    "whatever the evader does."
)


class PaperGameRoute(GameRoute):
    def memory(self, cells: float) -> float:
        return cells * (
            36
            + 4 * (self.game.goal.steps or 1)
            + 4 * self.game.pursuer.system.modes * (self.game.pursuer.system.modes > 8)
        )

    def run(self, grid: Grid) -> Outcome:
        game, stage, steps = self.game, self.settings.monitor.stage, self.game.goal.steps or 1
        first, second = (list(axes) for axes in zip(*game.positions, strict=True))
        own_axes = [first, [axis - game.plants[0].dimension for axis in second]]
        with stage("tables"):
            pursuer, evader = map(self._track, self.surveys, game.grids(grid), own_axes)
            rows, columns = pursuer.successors.shape[1], evader.successors.shape[1]
            distance = over_cells(
                grid,
                lambda lo, hi: np.sqrt(sum((lo[a] + hi[a] - lo[b] - hi[b]) ** 2 for a, b in game.positions)) / 2,
                np.float32,
            )
        with stage("recursion"):
            value, policy = policies(pursuer.successors, evader.successors, distance.reshape(rows, columns), steps)
            finite = np.isfinite(value := np.asarray(value))
        with stage("controller") as advance:
            replies, flights = (np.empty((steps, rows, columns), table.dtype) for table in policy)
            passing, batch = 0, min(max(CHUNK_CELLS // columns, 1), rows)
            for row in range(0, rows, batch):
                chosen = np.minimum(np.arange(row, row + batch, dtype=np.int32), rows - 1)
                *patterns, holds = map(np.asarray, play(pursuer, evader, policy, chosen, game.goal.radius))
                for table, pattern in zip((replies, flights), patterns, strict=True):
                    table[:, chosen] = np.where(finite[chosen], pattern, -1)
                passing += int(np.count_nonzero((holds & finite[chosen])[: rows - row]))
                advance(row / rows)
            controller = base.controller_of(
                game,
                game.plants[0],
                grid,
                patterns=np.full((1, grid.size), -1, np.int8),
                paper_patterns=replies.reshape(steps, -1),
                evader_patterns=flights.reshape(steps, -1),
                values=value.ravel(),
                evader_mode_names=game.evader.system.mode_names,
                rigorous=False,
                assumptions=(_LIMIT,),
            )
        advice = [f"{passing:,} cells pass the check of Theorem 2. For a guarantee, use the default method."]
        details = {"theorem_cells": passing}
        return Outcome(controller, np.zeros(grid.size, bool), self.settings.substeps or 1, advice, details, final=True)

    def _track(self, own: Survey, grid: Grid, position: list[int]) -> Track:
        plant, norm = own.plant, Norm.euclidean(grid.dimension)
        steps = stepping.choose(own, grid, self.settings.substeps or 1, continuous=False)
        grown = growth.of_balls(own, grid, steps, norm, 1, continuous=False)
        successors = balls.build(grown, norm, self.settings.placement, lambda _: None, continuous=False).next
        constants, centers = paper_constants(own.dynamics, plant.safe), grid.centers(np.arange(grid.size))
        gain, error = delta_squared(constants.osl, constants.euler, plant.period, steps.substeps)
        in_safe = geometry.clearance(geometry.arena_of(plant, norm), list(centers.T), list(centers.T))
        radius = np.float64(norm.of_box(grid.half_widths))
        return Track(successors, gain, error[:, None], radius, in_safe, centers[:, position])
