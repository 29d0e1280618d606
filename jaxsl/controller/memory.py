"""What `Controller.step` remembers from one period to the next. c_template.py states the same rules in C."""

import dataclasses
import hashlib
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsl.controller import arguments
from jaxsl.errors import InputError
from jaxsl.numerics.arrays import Array

NOT_OURS = (
    "Pass None or initial_memory(shape) at first, and after that the memory that this controller's step last returned."
)
_ZERO, _ONE = np.int32(0), np.int32(1)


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


@dataclasses.dataclass(frozen=True, eq=False)
class Machine:
    """How the memory moves on. The arrays have one entry per part, or are None if all would be the default."""

    parts: int
    roots: int
    counts: bool
    """Whether the roots share one table and only count the periods. The promise is kept at the last."""
    kept_modes: int
    """The number of modes if the last one is remembered, else 0."""
    steps: int
    """The length of a move, unless `holds` gives it."""
    holds: np.ndarray | None
    next_roots: np.ndarray | None
    lasts: np.ndarray | None
    """Where it counts: the most periods that may be left for the part's mode to be given."""
    arrived: np.ndarray | None
    """Where a lookup finds the promise kept."""
    single_move: bool
    """Whether the promise is kept when the first move ends."""
    factors: np.ndarray

    def is_valid(self, xp: Any, memory: Memory) -> Array:
        part, elapsed, root, finished, last, seal = memory
        length = _entry(xp, self.holds, xp.minimum(xp.maximum(part, 0), self.parts - 1), self.steps)
        in_range = (part >= 0) & (part < self.parts) & (root >= 0) & (root < self.roots)
        in_range &= (last >= 0) & (last <= self.kept_modes)
        in_move = (elapsed == 0) | (elapsed > 0) & (elapsed < length)
        return in_range & in_move & ((finished == 0) | (finished == 1)) & (seal == self._seal(*memory[:5]))

    def advance(self, xp: Any, memory: Memory, valid: Array, part: Array, mode: Array) -> tuple[Array, Memory, Array]:
        """The results of `step`, from the part that is in charge (or −1) and the mode that its table gives."""
        entry, active = xp.maximum(part, 0), valid & (memory.finished == 0) & (part >= 0)
        if self.lasts is not None:
            active &= _entry(xp, self.lasts, entry, _ZERO) >= self.roots - 1 - memory.root
        if self.counts:
            arrived, next_root = (memory.root == self.roots - 1) & (mode >= 0), memory.root + _ONE
        else:
            arrived, next_root = _entry(xp, self.arrived, entry, np.False_), _entry(xp, self.next_roots, entry, _ZERO)
        arrives = active & (memory.elapsed == 0) & arrived
        moves = active & ~arrives & (mode >= 0)
        ends = moves & (memory.elapsed + 1 >= _entry(xp, self.holds, entry, self.steps))
        fields = [
            xp.where(ends, _ZERO, xp.where(moves, part, memory.part)),
            xp.where(ends, _ZERO, xp.where(moves, memory.elapsed + 1, memory.elapsed)),
            xp.where(ends, next_root, memory.root),
            xp.where(arrives | ends & np.bool_(self.single_move), _ONE, memory.finished),
            xp.where(moves & np.bool_(self.kept_modes), mode + _ONE, memory.last),
        ]
        after = Memory._make([*fields, xp.where(valid, self._seal(*fields), memory.seal)])
        return xp.where(moves, mode, -_ONE), after, arrives | valid & (memory.finished == 1)

    def _seal(self, part: Array, elapsed: Array, root: Array, finished: Array, last: Array) -> Array:
        factors = self.factors
        return part * factors[0] + elapsed * factors[1] + root * factors[2] + finished * factors[3] + last * factors[4]


def _entry(xp: Any, table: np.ndarray | None, part: Array, default: Any) -> Array:
    return default if table is None else xp.asarray(table)[part]
