"""The cells from which a goal may still be met against an adversary who sees each mode, and then picks a play.

The tables have a row for each mode and play. A mode is hopeful if under every play its box meets a hopeful cell, so
the controller is granted the best state of each box. If a true controller met the goal from a state, against every
disturbance, its modes would therefore win this game from that state's cell. Sets are Boolean arrays over the cells.
"""

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.arrays import Array
from jaxsl.grid.cells import POSSIBLY
from jaxsl.grid.windows import Layout, Windows
from jaxsl.recursions.pooling import pool, read

Before: TypeAlias = Callable[[np.ndarray], np.ndarray]
"""From a set, the cells that have a hopeful mode towards it."""


@functools.partial(jax.jit, static_argnums=0)
def before(layout: Layout, windows: Windows, used: Array, hopeful: Array) -> jax.Array:
    """Rows go mode by mode. `used` marks the plays that the adversary may pick."""
    codes = read(pool(layout, windows, hopeful * jnp.uint8(POSSIBLY)), windows.entries)
    met = (codes & POSSIBLY > 0).reshape(-1, len(used), codes.shape[-1])
    return (met | ~used[None, :, None]).all(1).any(0)


def lasting(before: Before, within: np.ndarray, steps: int | None = None) -> np.ndarray:
    """The cells that may stay `within` for that many periods, or for ever."""
    return _iterated(lambda cells: within & before(cells), within, steps)


def arriving(before: Before, safe: np.ndarray, target: np.ndarray, steps: int | None = None) -> np.ndarray:
    """The cells that may come to the target within that many periods, or at all."""
    return _iterated(lambda cells: cells | safe & before(cells), safe & target, steps)


def ending(before: Before, safe: np.ndarray, target: np.ndarray, steps: int) -> np.ndarray:
    """The cells that may be in the target after exactly that many periods."""
    return _iterated(lambda cells: safe & before(cells), safe & target, steps)


def settling(before: Before, safe: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The cells that may leave the target only finitely often: μY. νZ. (target ∧ before Z) ∨ before Y.

    To reach what can stay is not enough. The adversary may be able to throw a state out, but only so many times.
    """

    def wider(won: np.ndarray) -> np.ndarray:
        kept = _iterated(lambda cells: won | cells & before(cells), won | safe & target, None)
        return arriving(before, safe, kept)

    return _iterated(wider, np.zeros_like(safe), None)


def _iterated(step: Callable[[np.ndarray], np.ndarray], cells: np.ndarray, most: int | None) -> np.ndarray:
    done = 0
    while done != most and not np.array_equal(cells, following := step(cells)):
        cells, done = following, done + 1
    return cells
