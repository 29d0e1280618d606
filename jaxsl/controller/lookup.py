"""The controller: what to do from each state, and what is guaranteed there."""

import dataclasses
import functools
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from jaxsl.controller import arguments
from jaxsl.controller import memory as memories
from jaxsl.controller.memory import Machine, Memory
from jaxsl.errors import InputError
from jaxsl.model import checks, probabilities, words
from jaxsl.model.grid import Grid
from jaxsl.model.partition import rounded_up
from jaxsl.model.source import Source
from jaxsl.model.tiling import Tiling
from jaxsl.numerics.arrays import Array, Scalars, constant, namespace
from jaxsl.runtime.atomic import PathLike, write_files
from jaxsl.runtime.memory import explained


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
    """Its N cells or tiles are the parts. The last axis of each table below runs over them.

    A grid's cells are parts once for each value of the memory, and those of the first come first.
    """
    source: Source | None
    verdict: str = "unknown"
    """On the whole claim. Whatever it is, the states that it serves are guaranteed if `rigorous`."""
    rigorous: bool = True
    assumptions: tuple[str, ...] = ()
    radius: float = 0.0
    """The tubes' first radius."""
    margin: float = 0.0
    """What noise adds to each radius."""
    risk: float | None = None
    """That of the goal, under noise."""
    risks: np.ndarray | None = None
    """Per cell of the grid, two rows: its runs fail with at most the first probability, and every controller's with at
    least the second. It then has moves beyond the cells that it serves. None means `risk` wherever it has a move."""
    inputs: np.ndarray | None = None
    """The input values of each mode."""
    patterns: np.ndarray
    values: np.ndarray
    holds: np.ndarray | None = None
    """For how many periods the part's one mode is applied before the next lookup. None means 1."""
    next_memory: np.ndarray | None = None
    """The memory in which to look up after the part's move. None means 0, where the first lookup is."""
    periods: np.ndarray | None = None
    """For a goal with steps that one table serves. For `stay`: how many more periods are safe, so that a part has its
    move only while no more are left. With a cost: the most periods until arrival."""
    steps: int | None = None
    """Those of the goal."""
    formula: str | None = None
    duties: tuple[str, ...] = ()
    """The states of the formula's automaton: per memory, what is still owed. `next_memory` has its transitions."""
    automaton: np.ndarray | None = None
    """Its edges, a row each: from, to, whether it accepts, and the regions that must and must not hold, as bits."""
    automaton_states: np.ndarray | None = None
    """Per memory."""
    statement: np.ndarray | None = None
    """The problem as the checker reads it: the bytes of its JSON."""
    paper_patterns: np.ndarray | None = None
    evader_mode_names: tuple[str, ...] = ()
    evader_patterns: np.ndarray | None = None
    replies: np.ndarray | None = None
    blind_values: np.ndarray | None = None
    """With `replies`, the periods promised by `patterns`."""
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
        """Per cell or tile of the partition, whether the guarantee covers it."""
        moves = self._in_memory(0)._has_move[: self.partition.size]
        return moves if self.risks is None else moves & (self.risks[0].astype(np.float64) <= self.risk)

    @property
    def _has_move(self) -> np.ndarray:
        return (self.patterns if self.replies is None else self.replies)[0] >= 0

    @property
    def _roots(self) -> int:
        """How many values the memory has between two moves."""
        return self.partition.roots if isinstance(self.partition, Tiling) else len(self.values) // self.partition.size

    @property
    def _lasts(self) -> np.ndarray | None:
        return self.periods if self.kind == "stay" else None

    def _in_memory(self, memory: int) -> "Controller":
        """For reading the tables at one memory. Where moves depend on the periods left, it has only that memory's."""
        if self._lasts is None or self.steps is None:
            return self
        moves = self._has_move & (self._lasts >= self.steps - memory)
        return dataclasses.replace(
            self,
            patterns=np.where(moves, self.patterns, -1),
            values=np.where(moves, np.float32(self.steps - memory), np.inf),
            next_memory=np.broadcast_to(np.int8(0), len(moves)),
            periods=None,
        )

    def __repr__(self) -> str:
        tiles = words.counted(self.partition.size, "tile")
        parts = f"cells {list(self.grid.cells)}" if isinstance(self.partition, Grid) else tiles
        return f"<Controller for {self.name!r}: {self.kind}, {self.verdict}, {parts}>"

    @property
    def needs_step(self) -> bool:
        """Whether it holds modes or remembers the past, so that only `step` can run it."""
        return any(table is not None for table in (self.holds, self.next_memory, self._lasts))

    def step(self, state: Any, memory: Any = None, *, evader_mode: Any = None) -> tuple[Array, Memory, Array]:
        """Call once per period. Gives the mode to apply, the memory for the next call, and whether the goal is met.

        The mode is −1 wherever nothing is guaranteed, and once the goal is met. `memory` is None at first.
        For `stay` it is the mode of the last call, for as long as that is safe. For a map with noise there is a mode
        wherever the run may still succeed, whatever the risk: `probability` says what is guaranteed at the start.
        """
        states = arguments.states(state, len(self.states))
        memory = memories.checked(memory, states.shape[:-1])
        table, row = self._strategy(evader_mode, states.shape[:-1])
        if row is not None and row.shape != states.shape[:-1]:
            raise InputError(f"evader_mode has shape {row.shape}. Give one mode, or one per state.")
        xp = namespace(states, *memory, row)
        eager, xp = xp is np, Scalars if xp is np and states.ndim == 1 else xp
        states, memory = xp.asarray(states), Memory(*map(xp.asarray, memory))
        with np.errstate(all="ignore"):
            valid, looks, part = self._machine.is_valid(xp, memory), memory.elapsed == 0, memory.part
            if eager and np.count_nonzero(~valid):
                raise InputError(f"This memory is damaged, or another controller's. {memories.NOT_OURS}")
            if not eager or np.count_nonzero(looks):
                part = xp.where(looks, self._locate(states, memory.root)[()], part)
            row = xp.minimum(memory.elapsed, len(table) - 1) if row is None else row
            mode = _picked(xp, table, row, part, -1).astype(np.int32)
            if self.allowed is not None:
                mode = xp.where(
                    _picked(xp, self.allowed, xp.minimum(memory.last, len(self.allowed)) - 1, part, False),
                    memory.last - 1,
                    mode,
                )
            return self._machine.advance(xp, memory, valid, part, mode)

    def initial_memory(self, shape: Any = ()) -> Memory:
        """The memory before the first `step`, for states of shape (*shape, n). It can be the carry of `lax.scan`."""
        return memories.initial(shape)

    def plan(self, states: Any, evader_mode: Any = None) -> Array:
        """The modes to apply in turn, of shape (..., k). They are −1 wherever nothing is guaranteed.

        A pursuer that sees the evader's move passes it. Without it, it gets the strategy that does not need to see.
        For a map with noise there are modes at states that are not proved too, as for `step`.
        """
        self._require_no_memory("plan")
        part = self._parts(states)
        table, row = self._strategy(evader_mode, part.shape)
        return (
            _columns(table, part, -1) if row is None else _picked(namespace(row, part), table, row, part, -1)[..., None]
        )

    def paper_plan(self, states: Any, *, evader: bool = False) -> Array:
        """For method="paper": the pattern of PROC_k, whether or not it passed the check. It guarantees nothing.

        In a game it is the pursuer's pattern, or with `evader` the evader's.
        """
        table = self.evader_patterns if evader else self.paper_patterns
        if table is None:
            raise InputError('This controller has no patterns of PROC_k. Synthesise it with method="paper".')
        return _columns(table, self._parts(states), -1)

    def value(self, states: Any) -> Array:
        """For `reach` and `recur`, the paper's optimal value v_k. Otherwise the periods promised: 0 means arrived.

        For `settle` that is until the state is in the target for ever, and for `formula` until it is done or has gone
        round once. It is infinite where there is none. It is for the beginning of a run, with the initial memory.
        """
        return _columns(self._first_values[None], self._parts(states), np.inf)[..., 0]

    def probability(self, states: Any, *, upper: bool = False) -> Array:
        """Under noise: a proved lower bound on the probability that a run from these states meets the goal.

        It is 0 where nothing is proved. For `recur` it is about one pattern. With `upper`, it gives instead a bound
        that no controller can pass, which is 1 where none is known.
        """
        if self.risk is None:
            raise InputError(
                "This controller holds no probabilities, since its problem has no noise and no goal.risk, or its file "
                "is of format 1. `value` is finite where the goal is guaranteed."
            )
        part, table = self._parts(states), self._probabilities[int(upper)]
        narrow = namespace(part).asarray(0.0).dtype  # JAX may compute in float32.
        table = rounded_up(table, narrow) if upper else -rounded_up(-table, narrow)
        return _columns(table[None], part, float(upper))[..., 0]

    def safe_modes(self, states: Any) -> Array:
        """For `stay`: which modes keep the guarantee, of shape (..., modes)."""
        return _columns(self._safe_table("safe_modes"), self._parts(states), False)

    def shield(self, states: Any, wanted: Any) -> Array:
        """For `stay`: the `wanted` mode where it is safe, else a safe one, else −1."""
        allowed, part = self._safe_table("shield"), self._parts(states)
        wanted = arguments.modes(wanted, "The wanted mode", len(allowed), part.shape)
        xp = namespace(part, wanted)
        fallback = _picked(xp, self.patterns, xp.zeros_like(wanted), part, -1).astype(np.int32)
        return xp.where(_picked(xp, allowed, wanted, part, False), wanted, fallback)

    def tube(self, state: Any) -> Tube:
        """For `reach` and `recur`: the certified tube of one start state under its pattern."""
        if self.weights is None:
            raise InputError(f"This controller for {self.kind!r} has no tubes. They are for 'reach' and 'recur'.")
        self._require_no_memory("tube")
        part = self._parts(state)
        if namespace(part) is not np:
            raise InputError("tube does not run under jit or vmap. Call it with one plain state.")
        if part.ndim or part < 0 or self.patterns[0, part] < 0:
            raise InputError(f"A tube needs one proved state, and {np.asarray(state).tolist()!s:.200} is not that.")
        modes = self.patterns[:, part].copy()
        if self.tube_centers is not None and self.tube_radii is not None:
            centers, radii = self.tube_centers[:, part].copy(), self.tube_radii[:, part].tolist()
        else:
            assert self.successors is not None and self.gain is not None and self.slack is not None
            cells, radii = [int(part)], [self.radius]
            for mode in modes:
                entry = (mode, cells[-1])
                radii.append(float(self.gain[entry]) * radii[-1] + float(self.slack[entry]))
                cells.append(max(int(self.successors[entry]), ~int(self.successors[entry])))
            centers = self.grid.centers(cells)
        return Tube(modes, centers, np.array(radii) + self.margin, self.weights)

    def save(self, path: PathLike) -> None:
        """Write the controller file. An earlier file at `path` is replaced only by a complete one."""
        write_files({Path(path): self._write})

    @explained()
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

    @functools.cached_property
    def _first_values(self) -> np.ndarray:
        """A move whose risk is above the goal's promises no value."""
        return self.values if self.risks is None else np.where(self.served, self.values[: self.partition.size], np.inf)

    @functools.cached_property
    def _probabilities(self) -> np.ndarray:
        """Per cell, the lower and the upper bound."""
        assert self.risk is not None
        if self.risks is not None:
            return np.stack([probabilities.complement_down(self.risks[0]), probabilities.complement_up(self.risks[1])])
        lower = np.where(self.served & self.rigorous, probabilities.promised(self.risk), 0.0)
        return np.stack([lower, np.ones_like(lower)])

    @functools.cached_property
    def _machine(self) -> Machine:
        tables = self.holds, self.next_memory, self._lasts
        holds, roots, lasts = (None if table is None else np.asarray(table, np.int32) for table in tables)
        ends = self.kind in ("eventually", "formula", "capture") or self.kind == "stay" and self.steps is not None
        counted = self.steps if self.kind == "stay" and self.next_memory is None else None
        return Machine(
            parts=len(self.values),
            roots=self._roots if counted is None else counted + 1,
            counts=counted is not None,
            kept_modes=0 if self.allowed is None else len(self.allowed),
            steps=len(self.patterns),
            holds=holds,
            next_roots=roots,
            lasts=lasts,
            arrived=(self.values == 0) & self._has_move if ends and counted is None else None,
            single_move=self.kind == "reach",
            factors=memories.seal_factors(
                [table for table in (self.patterns, holds, roots, lasts) if table is not None]
            ),
        )

    def _require_no_memory(self, lookup: str) -> None:
        if self.needs_step:
            raise InputError(
                f"`{lookup}` cannot serve this controller, which holds modes or remembers the past. "
                "Call `step` once per period: mode, memory, done = controller.step(state, memory)."
            )

    def _safe_table(self, lookup: str) -> np.ndarray:
        self._require_no_memory(lookup)
        if self.allowed is None:
            raise InputError(f"This controller for {self.kind!r} lists no safe modes. They are for the goal 'stay'.")
        return self.allowed

    def _strategy(self, evader_mode: Any, shape: tuple[int, ...]) -> tuple[np.ndarray, Array | None]:
        """The table of modes, and its row if the evader's mode decides that."""
        if evader_mode is None:
            return self.patterns, None
        if self.kind != "capture":
            raise InputError("evader_mode is for games, and this controller is not a pursuer's.")
        row = arguments.modes(evader_mode, "evader_mode", len(self.evader_mode_names), shape)
        return (self.patterns, None) if self.replies is None else (self.replies, row)

    def _parts(self, states: Any) -> Array:
        with np.errstate(all="ignore"):
            return self._locate(arguments.states(states, len(self.states)), 0)

    def _locate(self, states: Array, root: Array) -> Array:
        if isinstance(self.partition, Tiling):
            return self.partition.locate(states, root if self._lasts is None else 0)
        cell = self.grid.locate(states)
        if self._roots == 1:
            return cell
        xp = namespace(cell, root)
        return xp.where(cell < 0, cell, cell + xp.clip(root, 0, self._roots - 1).astype(np.int32) * self.grid.size)


def _columns(table: np.ndarray, part: Array, otherwise: Any) -> Array:
    """Each part's column of the table, along the last axis, or `otherwise` for the part −1."""
    xp = namespace(part)
    columns = xp.moveaxis(constant(xp, table)[:, xp.maximum(part, 0)], 0, -1)
    return xp.where((part >= 0)[..., None], columns, otherwise)


def _picked(xp: Any, table: np.ndarray, row: Array, part: Array, otherwise: Any) -> Array:
    """`table[row, part]`, or `otherwise` where either is negative. `row` has the shape of the result."""
    part = part if xp is Scalars else xp.broadcast_to(part, row.shape)
    entry = constant(xp, table)[xp.maximum(row, 0), xp.maximum(part, 0)]
    return xp.where((row >= 0) & (part >= 0), entry, table.dtype.type(otherwise))
