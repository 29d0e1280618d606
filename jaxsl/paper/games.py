"""The paper's game (Definitions 4 and 5): v_j(x) = max over b of min over a of v_{j−1}(next_{a,b}(x)), and Theorem 2.

Values have the shape (pursuer's cells, evader's cells). A backup takes the minimum over the pursuer's table, and then
the maximum over the evader's.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.abstraction.grid.sweeps import backups, cheapest, larger, over_modes, smaller, value_after
from jaxsl.numerics.arrays import Array, gather, narrowest_int
from jaxsl.numerics.loops import stored
from jaxsl.paper.theorem import next_ball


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
