"""The paper's game (Definitions 4 and 5): v_j(x) = max over b of min over a of v_{j−1}(next_{a,b}(x)), and Theorem 2.

Values have the shape (pursuer's cells, evader's cells). A backup takes the minimum over the pursuer's table, and then
the maximum over the evader's. The method plays one pattern of the evader, so it proves nothing about capture.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.abstraction.grid import tables
from jaxsl.abstraction.grid.chunks import CHUNK_CELLS, over_cells
from jaxsl.abstraction.grid.sweeps import backups, cheapest, larger, over_modes, smaller, value_after
from jaxsl.abstraction.grid.tables import Job
from jaxsl.model.game import Game
from jaxsl.model.grid import Grid
from jaxsl.numerics.arrays import Array, gather, narrowest_int, to_host
from jaxsl.numerics.loops import stored
from jaxsl.numerics.norm import Norm
from jaxsl.paper.theorem import delta_squared, next_ball, paper_constants
from jaxsl.proofs.findings import Finding, estimate_only
from jaxsl.reach import geometry, shapes
from jaxsl.reach.euler.tubes import Euler

_LIMIT = (
    "The paper's Theorem 2 covers one pattern of the evader only, so it does not prove the claim of capture "
    "whatever the evader does."
)


class Track(NamedTuple):
    """One player's tables. Distances are Euclidean."""

    successors: Array
    growth: Array
    error: Array
    radius: Array
    in_safe: Array
    """How deep each centre is in the safe set."""
    positions: Array
    """Each centre's position states."""


def _column_after(values: Array, successor: Array) -> jax.Array:
    """The value after each of the evader's moves, and −∞ after an inadmissible one."""
    columns = gather(values, np.s_[:, jnp.maximum(successor, 0)])
    return jnp.where(successor[None] < 0, -jnp.inf, columns)


def _backup(pursuer: Array, evader: Array, previous: Array) -> tuple[jax.Array, jax.Array]:
    """The next values, and the pursuer's best value for each place that the evader may move to."""
    best = stored(
        lambda: over_modes(lambda a: value_after(previous, pursuer[a]), smaller, len(pursuer)), previous[0, 0] >= 0
    )
    if len(evader) <= 8:
        worst = over_modes(lambda b: _column_after(best, evader[b]), larger, len(evader))
    else:
        worst = jax.lax.scan(
            lambda so_far, row: (larger(so_far, _column_after(best, row)), None), jnp.full_like(best, -jnp.inf), evader
        )[0]
    return jnp.where(worst < 0, jnp.inf, worst), best


@functools.partial(jax.jit, static_argnames="steps")
def values(pursuer: Array, evader: Array, distance: Array, steps: int) -> jax.Array:
    """v_k from the players' successor tables. It is infinite where a player has no admissible mode."""
    return backups(lambda previous: _backup(pursuer, evader, previous)[0], distance, steps, keep=False)[0]


@functools.partial(jax.jit, static_argnames="steps")
def policies(pursuer: Array, evader: Array, distance: Array, steps: int) -> tuple[Array, tuple[Array, Array]]:
    """v_k and, per backup, the pursuer's mode given where the evader moves to, and the evader's mode."""

    def backup(previous: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        value, best = _backup(pursuer, evader, previous)
        reply = cheapest(lambda a: value_after(previous, pursuer[a]), len(pursuer), narrowest_int(len(pursuer)))[1]
        return value, (
            reply,
            cheapest(lambda b: -_column_after(best, evader[b]), len(evader), narrowest_int(len(evader)))[1],
        )

    return jax.lax.scan(backup, distance, length=steps)


@jax.jit
def play(pursuer: Track, evader: Track, policy: tuple[Array, Array], cell: Array, capture: Array) -> tuple[Array, ...]:
    """Both patterns from some cells of the pursuer and all of the evader's, and whether they pass Theorem 2.

    Capture needs the distance of the last centres, plus both radii, to be within the capture radius.
    """
    shape = (len(cell), evader.successors.shape[1])
    cells = jnp.broadcast_to(cell[:, None], shape), jnp.broadcast_to(jnp.arange(shape[1], dtype=jnp.int32), shape)

    def step(carry: tuple, level: tuple[Array, Array]) -> tuple[tuple, tuple[Array, Array]]:
        (here, chaser_radius), (there, runner_radius), safe = carry
        flight = level[1][here, there]
        runner = next_ball(*evader[:4], flight, there, runner_radius)
        reply = level[0][here, runner[0]]
        chaser = next_ball(*pursuer[:4], reply, here, chaser_radius)
        safe &= (chaser[1] <= gather(pursuer.in_safe, chaser[0])) & (runner[1] <= gather(evader.in_safe, runner[0]))
        return (chaser, runner, safe), (reply, flight)

    first = (
        (cells[0], jnp.full(shape, pursuer.radius)),
        (cells[1], jnp.full(shape, evader.radius)),
        jnp.ones(shape, bool),
    )
    (chaser, runner, safe), (replies, flights) = jax.lax.scan(step, first, policy, reverse=True)
    apart = jnp.linalg.norm(pursuer.positions[chaser[0]] - evader.positions[runner[0]], axis=-1)
    return replies[::-1], flights[::-1], safe & (apart + chaser[1] + runner[1] <= capture)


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
