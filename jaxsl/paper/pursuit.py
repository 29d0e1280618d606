"""The paper's method for games, on one grid. It plays one pattern of the evader, so it proves nothing about capture."""

from collections.abc import Sequence

import numpy as np

from jaxsl.abstraction.grid import tables
from jaxsl.abstraction.grid.chunks import CHUNK_CELLS, over_cells
from jaxsl.abstraction.grid.tables import Job
from jaxsl.model.game import Game
from jaxsl.model.grid import Grid
from jaxsl.numerics.arrays import to_host
from jaxsl.numerics.norm import Norm
from jaxsl.paper.delta import delta_squared, paper_constants
from jaxsl.paper.games import Track, play, policies
from jaxsl.proofs.findings import Finding, estimate_only
from jaxsl.reach import geometry, shapes
from jaxsl.reach.euler.tubes import Euler

_LIMIT = (
    "The paper's Theorem 2 covers one pattern of the evader only, so it does not prove the claim of capture "
    "whatever the evader does."
)


def solve(game: Game, grid: Grid, jobs: Sequence[Job]) -> Finding:
    stage, steps = jobs[0].monitor.stage, game.goal.steps or 1
    first, second = (list(axes) for axes in zip(*game.positions, strict=True))
    pursuer, evader = map(_track, jobs, [first, [axis - game.plants[0].dimension for axis in second]])
    rows, columns = pursuer.successors.shape[1], evader.successors.shape[1]
    with stage("recursion"):
        distance = over_cells(
            grid,
            lambda lo, hi: np.sqrt(sum((lo[a] + hi[a] - lo[b] - hi[b]) ** 2 for a, b in game.positions)) / 2,
            np.float32,
        )
        value, policy = policies(pursuer.successors, evader.successors, distance.reshape(rows, columns), steps)
        finite = np.isfinite(value := to_host(value))
    with stage("controller") as advance:
        replies, flights = (np.empty((steps, rows, columns), table.dtype) for table in policy)
        passing, batch = 0, min(max(CHUNK_CELLS // columns, 1), rows)
        for row in range(0, rows, batch):
            chosen = np.minimum(np.arange(row, row + batch, dtype=np.int32), rows - 1)
            *patterns, holds = map(to_host, play(pursuer, evader, policy, chosen, game.goal.radius))
            for table, pattern in zip((replies, flights), patterns, strict=True):
                table[:, chosen] = np.where(finite[chosen], pattern, -1)
            passing += int(np.count_nonzero((holds & finite[chosen])[: rows - row]))
            advance(row / rows)
        return estimate_only(
            game,
            game.plants[0],
            grid,
            {"theorem_cells": passing},
            patterns=np.full((1, grid.size), -1, np.int8),
            paper_patterns=replies.reshape(steps, -1),
            evader_patterns=flights.reshape(steps, -1),
            values=value.ravel(),
            evader_mode_names=game.evader.system.mode_names,
            assumptions=(_LIMIT,),
        )


def _track(job: Job, position: list[int]) -> Track:
    assert isinstance(job.algorithm, Euler)
    plant, grid, norm = job.plant, job.grid, Norm.euclidean(job.grid.dimension)
    successors = tables.of_balls(job, norm, continuous=False)[0].next
    constants, centers = paper_constants(job.dynamics, plant.safe), grid.centers(np.arange(grid.size))
    gain, error = delta_squared(constants.osl, constants.euler, plant.period, job.algorithm.substeps)
    in_safe = geometry.clearance(shapes.arena_of(plant, norm), list(centers.T), list(centers.T))
    radius = np.float64(norm.of_box(grid.half_widths))
    return Track(successors, gain, error[:, None], radius, in_safe, centers[:, position])
