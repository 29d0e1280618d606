"""The cells from which a goal may still be met against an adversary who sees each mode, and then picks a play.

The tables have a row for each mode and play. A mode is hopeful if under every play its box meets a hopeful cell, so
the controller is granted the best state of each box. If a true controller met the goal from a state, against every
disturbance, its modes would therefore win this game from that state's cell. Sets are Boolean arrays over the cells.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.abstraction.grid.cells import POSSIBLY
from jaxsl.abstraction.grid.pooling import pool, read
from jaxsl.abstraction.grid.windows import Layout, Windows
from jaxsl.numerics.arrays import Array
from jaxsl.numerics.loops import swept

Back: TypeAlias = Callable[[np.ndarray, np.ndarray, np.ndarray, int | None], np.ndarray]
"""`back(kept, within, cells, most)` is `iterated`, for at most so many sweeps, with its sets on the host."""


class Iterated(NamedTuple):
    cells: Array
    sweeps: Array


def before(layout: Layout, windows: Windows, used: Array, hopeful: Array) -> jax.Array:
    """The cells that have a hopeful mode. Rows go mode by mode. `used` marks the plays that the adversary may pick."""
    codes = read(pool(layout, windows, hopeful * jnp.uint8(POSSIBLY)), windows.entries)
    met = (codes & POSSIBLY > 0).reshape(-1, len(used), codes.shape[-1])
    return (met | ~used[None, :, None]).all(1).any(0)


@functools.partial(jax.jit, static_argnums=0)
def iterated(
    layout: Layout, windows: Windows, used: Array, kept: Array, within: Array, first: Iterated, limit: Array
) -> Iterated:
    """Z becomes kept ∨ (within ∧ before Z), until that changes nothing or up to sweep `limit`."""

    def sweep(old: Iterated) -> tuple[Iterated, Array]:
        cells = kept | within & before(layout, windows, used, old.cells)
        return Iterated(cells, old.sweeps + 1), (cells != old.cells).any()

    return swept(sweep, first, lambda so_far: so_far.sweeps < limit)


def ending(back: Back, safe: np.ndarray, target: np.ndarray, steps: int | None) -> np.ndarray:
    """The cells that may be in the target after exactly that many safe periods. With the target `safe`, they last."""
    return back(np.zeros_like(safe), safe, safe & target, steps)


def arriving(back: Back, safe: np.ndarray, target: np.ndarray, steps: int | None = None) -> np.ndarray:
    """The cells that may come to the target within that many periods, or at all."""
    return back(safe & target, safe, safe & target, steps)


def settling(back: Back, safe: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The cells that may leave the target only finitely often: μY. νZ. (target ∧ before Z) ∨ before Y.

    To reach what can stay is not enough. The adversary may be able to throw a state out, but only so many times.
    """
    won, home = np.zeros_like(safe), safe & target
    while not np.array_equal(won, wider := arriving(back, safe, back(won, home, won | home, None))):
        won = wider
    return won
