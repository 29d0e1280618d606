"""The controller: what to do from each state, and what is guaranteed there."""

import dataclasses
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.arrays import Array, namespace
from jaxsl.errors import InputError
from jaxsl.files.atomic import PathLike, write_files
from jaxsl.model import checks
from jaxsl.model.claim import Source
from jaxsl.model.grid import Grid
from jaxsl.model.tiling import Tiling


class Tube(NamedTuple):
    """At sampling instant j the state z satisfies ‖weights·(z − centers[j])‖₂ ≤ radii[j], up to whole turns."""

    modes: np.ndarray
    centers: np.ndarray
    radii: np.ndarray
    weights: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Controller:
    """Made by `synthesize` or `load_controller`.

    Lookups take states of shape (..., n). They return NumPy arrays, or JAX arrays under jit and vmap.
    """

    name: str
    kind: str
    period: float
    states: tuple[str, ...]
    mode_names: tuple[str, ...]
    input_names: tuple[str, ...]
    partition: Grid | Tiling
    """Its N cells or tiles are the parts. The last axis of each table below runs over them."""
    source: Source | None
    verdict: str = "unknown"
    """On the whole claim. Whatever it is, the states that it serves are guaranteed if `rigorous`."""
    rigorous: bool = True
    assumptions: tuple[str, ...] = ()
    radius: float = 0.0
    """The tubes' first radius."""
    margin: float = 0.0
    """What noise adds to each radius."""
    inputs: np.ndarray | None = None
    """The input values of each mode."""
    patterns: np.ndarray
    values: np.ndarray
    holds: np.ndarray | None = None
    """For how many periods the part's one mode is applied before the next lookup. None means 1."""
    next_memory: np.ndarray | None = None
    """The root of the tiling in which to look up after the part's move. None means 0, where the first lookup is."""
    paper_patterns: np.ndarray | None = None
    evader_mode_names: tuple[str, ...] = ()
    evader_patterns: np.ndarray | None = None
    replies: np.ndarray | None = None
    allowed: np.ndarray | None = None
    successors: np.ndarray | None = None
    gain: np.ndarray | None = None
    slack: np.ndarray | None = None
    tube_centers: np.ndarray | None = None
    """On tiles, of shape (k + 1, N, n). On a grid the tubes follow from `successors`, `gain` and `slack`."""
    tube_radii: np.ndarray | None = None
    weights: np.ndarray | None = None

    @property
    def grid(self) -> Grid:
        if not isinstance(self.partition, Grid):
            raise AttributeError("This controller has tiles and no grid. See its `partition`.")
        return self.partition

    @property
    def served(self) -> np.ndarray:
        """Per part, whether the guarantee covers it."""
        return (self.patterns if self.replies is None else self.replies)[0] >= 0

    def __repr__(self) -> str:
        parts = f"cells {list(self.grid.cells)}" if isinstance(self.partition, Grid) else f"{self.partition.size} tiles"
        return f"<Controller for {self.name!r}: {self.kind}, {self.verdict}, {parts}>"

    def plan(self, states: Any, evader_mode: Any = None) -> Array:
        """The modes to apply in turn, of shape (..., k). They are −1 wherever nothing is guaranteed.

        A pursuer that sees the evader's move passes it. Without it, it gets the strategy that does not need to see.
        """
        if evader_mode is None or self.replies is None and self.kind == "capture":
            return self._look_up(self.patterns, states, -1)
        if self.replies is None:
            raise InputError("evader_mode is for games, and this controller is not a pursuer's.")
        return _picked(self._look_up(self.replies, states, -1), evader_mode, -1)[..., None]

    def paper_plan(self, states: Any, *, evader: bool = False) -> Array:
        """For method="paper": the pattern of PROC_k, whether or not it passed the check. It guarantees nothing.

        In a game it is the pursuer's pattern, or with `evader` the evader's.
        """
        table = self.evader_patterns if evader else self.paper_patterns
        if table is None:
            raise InputError('This controller has no patterns of PROC_k. Synthesise it with method="paper".')
        return self._look_up(table, states, -1)

    def value(self, states: Any) -> Array:
        """For `reach` and `recur`, the paper's optimal value v_k. Otherwise the periods promised: 0 means arrived.

        It is infinite where there is none.
        """
        return self._look_up(self.values[None], states, np.inf)[..., 0]

    def safe_modes(self, states: Any) -> Array:
        """For `stay`: which modes keep the guarantee, of shape (..., modes)."""
        if self.allowed is None:
            raise InputError(f"Safe modes exist for the goal 'stay' only, and this controller's is {self.kind!r}.")
        return self._look_up(self.allowed, states, False)

    def shield(self, states: Any, wanted: Any) -> Array:
        """For `stay`: the `wanted` mode where it is safe, else a safe one, else −1."""
        safe = _picked(self.safe_modes(states), wanted, False)
        return namespace(safe).where(safe, wanted, self.plan(states)[..., 0])

    def tube(self, state: Any) -> Tube:
        """For `reach` and `recur`: the certified tube of one start state under its pattern."""
        if self.successors is None or self.gain is None or self.slack is None or self.weights is None:
            raise InputError(f"Tubes exist for the goals 'reach' and 'recur', and this controller's is {self.kind!r}.")
        modes = self.plan(state)
        if modes.ndim != 1 or modes[0] < 0:
            raise InputError(f"A tube needs one proved state, and {np.asarray(state).tolist()} is not that.")
        cells, radii = [int(self.grid.locate(self._states(state)))], [self.radius]
        for mode in modes:
            entry = (mode, cells[-1])
            radii.append(float(self.gain[entry]) * radii[-1] + float(self.slack[entry]))
            cells.append(max(int(self.successors[entry]), ~int(self.successors[entry])))
        return Tube(modes, self.grid.centers(cells), np.array(radii) + self.margin, self.weights)

    def save(self, path: PathLike) -> None:
        """Write the controller file. An earlier file at `path` is replaced only by a complete one."""
        write_files({Path(path): self._write})

    def export(self, path: PathLike, to: str | None = None, *, prefix: str = "jaxsl") -> None:
        """Write the table as one C99 file, whose names begin with `prefix`, or as CSV. `to` defaults to the suffix."""
        from jaxsl.controller import export_c, export_csv

        to = to or Path(path).suffix[1:].lower()
        if checks.choice(to, "The export format", ("c", "csv")) == "c":
            source = export_c.source(self, prefix)
            write_files({Path(path): lambda file: file.write(source.encode("ascii"))})
        else:
            write_files({Path(path): lambda file: export_csv.write(file, self)})

    def _write(self, file: BinaryIO) -> None:
        from jaxsl.controller import controller_file

        controller_file.write(file, self)

    def _states(self, states: Any) -> Array:
        try:
            if any(isinstance(leaf, jax.core.Tracer) for leaf in _leaves(states)):
                states = jnp.asarray(states)
                states = states if states.dtype == np.float64 else states.astype(np.float32)
            else:
                states = np.asarray(states, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"States must be an array of numbers ({error}).") from None
        if states.shape[-1:] != (self.partition.dimension,):
            raise InputError(f"States must have shape (..., {self.partition.dimension}), not {states.shape}.")
        return states

    def _look_up(self, table: np.ndarray, states: Any, otherwise: Any) -> Array:
        with np.errstate(all="ignore"):
            cell = self.partition.locate(self._states(states))
        xp = namespace(cell)
        found = xp.broadcast_to((cell >= 0)[..., None], (*cell.shape, len(table)))
        return xp.where(found, xp.moveaxis(xp.asarray(table)[:, xp.maximum(cell, 0)], 0, -1), otherwise)


def _picked(rows: Array, index: Any, otherwise: Any) -> Array:
    """Entry `index` of each row, or `otherwise` where there is no such entry."""
    xp, count = namespace(rows, index), rows.shape[-1]
    rows, index = xp.broadcast_arrays(rows, xp.asarray(index)[..., None])
    index = index[..., :1]
    picked = xp.take_along_axis(xp.asarray(rows), xp.clip(index, 0, count - 1), axis=-1)
    return xp.where((index >= 0) & (index < count), picked, otherwise)[..., 0]


def _leaves(states: Any) -> list[Any]:
    return jax.tree.leaves(states) if isinstance(states, (list, tuple)) else [states]
