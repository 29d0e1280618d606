"""What a table policy remembers: the move under way, and nothing else, an automaton's state or a count of periods."""

import dataclasses
import functools
import hashlib
import zlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsl.controller import arguments
from jaxsl.controller.policy import Stored, stored
from jaxsl.errors import InputError
from jaxsl.model.grid import Grid
from jaxsl.model.tiling import Tiling
from jaxsl.numerics.arrays import Array

NOT_OURS = (
    "Pass None or initial_memory(shape) at first, and after that the memory that this controller's step last returned."
)
ZERO, ONE = np.int32(0), np.int32(1)
_MOST_COUNTED = 1 << 22
"""The most parts times instants for which the CSV of `stay` with steps has rows for each instant."""


class Memory(NamedTuple):
    """int32 arrays, with one entry per state. All zeros is the initial memory.

    A move is what one lookup gives: a pattern of modes, or one mode that is held.
    """

    part: Array
    """The cell or tile whose move is under way."""
    elapsed: Array
    """The periods of that move so far. At 0, the next call looks the state up."""
    root: Array
    """Which of the controller's tables that lookup is in: a tree of tiles, or a copy of the grid.

    Where one table serves `stay` with steps, it counts the periods instead.
    """
    finished: Array
    """1 once the promise has been kept."""
    last: Array
    """For `stay`: one more than the mode last applied, or 0."""
    seal: Array
    """A checksum of the others."""


def initial(shape: Any) -> Memory:
    try:
        return Memory(*(np.zeros(shape, np.int32)[()] for _ in Memory._fields))
    except (TypeError, ValueError):
        raise InputError(f"A memory's shape is that of the states without their last axis, not {shape!r}.") from None


def checked(memory: Any, shape: tuple[int, ...]) -> Memory:
    """The user's memory, if it has the form of one for states with this leading shape."""
    if memory is None:
        return initial(shape)
    if not shape and isinstance(memory, Memory) and all(isinstance(field, np.int32) for field in memory):
        return memory
    is_record = isinstance(memory, (tuple, list)) and len(memory) == len(Memory._fields)
    fields = [arguments.as_array(field, "Each part of the memory") for field in memory] if is_record else []
    if not fields or any(field.dtype.kind not in "iu" for field in fields):
        raise InputError(f"This is not a controller's memory. {NOT_OURS}")
    for field in (field for field in fields if field.shape != shape):
        raise InputError(f"The memory is for states of leading shape {field.shape}, not {shape}. {NOT_OURS}")
    return Memory(*(field.astype(np.int32)[()] for field in fields))


def seal_factors(tables: Sequence[np.ndarray]) -> np.ndarray:
    """Five odd numbers that depend on the tables. The seal is the sum of each field times its factor, modulo 2³².

    So the seal of zeros is zero, a change to any one field changes it, and another controller's is different.
    """
    checksums = [zlib.crc32(np.ascontiguousarray(table).data) for table in tables]
    return np.frombuffer(hashlib.sha256(repr(checksums).encode()).digest()[:20], "<i4") | 1


class Page(NamedTuple):
    """Rows of the CSV: the parts that have one, every part's value, and its `memory` and `next_memory`, if any."""

    moves: np.ndarray
    values: np.ndarray
    roots: tuple[Any, ...] = ()


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Memoryless(Stored):
    """The root is always 0."""

    count: int = 1
    """How many values the root takes."""

    @functools.cached_property
    def tables(self) -> dict[str, np.ndarray]:
        """What `after_lookup` reads, as int32 and by the names that C gives it."""
        return {}

    def after_lookup(self, xp: Any, root: Array, part: Array, mode: Array, arrived: Array) -> tuple[Any, Array, Array]:
        """Whether the part's move may be made, whether the goal is met, and the root after that move."""
        return np.True_, arrived, ZERO

    def c_rules(self) -> dict[str, str]:
        """`after_lookup` in C, as the pieces of `c_template.LOOKUP` that differ from the defaults."""
        return {}

    def at(self, root: int, moves: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which parts have a move at that root, and their values, given those of the stored table."""
        return moves, values

    def pages(self, moves: np.ndarray, values: np.ndarray, partition: Grid | Tiling) -> Iterator[Page]:
        """The rows of the CSV, given the moves and values of the stored table."""
        yield Page(moves, values)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Automaton(Memoryless):
    """The root is the state of a finite automaton. Each state has its own parts, and each part names the next state."""

    next_memory: np.ndarray = stored("i", "N")
    duties: tuple[str, ...] = stored(default=())
    """For a formula: per state, what remains to be satisfied, as text."""

    @functools.cached_property
    def tables(self) -> dict[str, np.ndarray]:
        return {"next_roots": np.asarray(self.next_memory, np.int32)}

    def after_lookup(self, xp: Any, root: Array, part: Array, mode: Array, arrived: Array) -> tuple[Any, Array, Array]:
        return np.True_, arrived, xp.asarray(self.tables["next_roots"])[part]

    def c_rules(self) -> dict[str, str]:
        return {"next_root": "(uint32_t)${p}_next_roots[row]"}

    def pages(self, moves: np.ndarray, values: np.ndarray, partition: Grid | Tiling) -> Iterator[Page]:
        roots = partition.tiles[2] if isinstance(partition, Tiling) else np.arange(len(moves)) // partition.size
        yield Page(moves, values, (roots, self.next_memory))


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Counter(Memoryless):
    """For `stay` with steps: one table serves every period, and the root counts the periods from 0 to the steps."""

    periods: np.ndarray | None = stored("i", "N", None)
    """How many more periods are safe from each part. It has its move only while no more are left. None means enough."""

    @functools.cached_property
    def tables(self) -> dict[str, np.ndarray]:
        return {} if self.periods is None else {"lasts": np.asarray(self.periods, np.int32)}

    def after_lookup(self, xp: Any, root: Array, part: Array, mode: Array, arrived: Array) -> tuple[Any, Array, Array]:
        left = self.count - 1 - root
        lasts = xp.asarray(self.tables["lasts"])[part] >= left if self.tables else np.True_
        return lasts, (left == 0) & (mode >= 0), root + ONE

    def c_rules(self) -> dict[str, str]:
        arrived = f"memory->root == {self.count - 1} && ${{p}}_rows[row * $width] >= 0"
        too_brief = f" || (uint32_t)${{p}}_lasts[row] + memory->root < {self.count - 1}" if self.tables else ""
        return {"table": "0", "next_root": "memory->root + 1", "arrived": arrived, "too_brief": too_brief}

    def at(self, root: int, moves: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.periods is None:
            return moves, values
        moves = moves & (self.periods >= (left := self.count - 1 - root))
        return moves, np.where(moves, np.float32(left), np.inf)

    def pages(self, moves: np.ndarray, values: np.ndarray, partition: Grid | Tiling) -> Iterator[Page]:
        if self.periods is None:
            yield Page(moves, values)
        elif self.count * len(moves) <= _MOST_COUNTED:
            for now in range(self.count):
                yield Page(*self.at(now, moves, values), (now, min(now + 1, self.count - 1)))
        else:
            yield from (Page(*self.at(0, moves, values), (0, 1)), Page(moves, self.periods, (1, 1)))
