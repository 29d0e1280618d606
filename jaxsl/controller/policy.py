"""What a new kind of controller must implement.

A policy maps a measured state and its memory to a mode, and is all that runs on the chip. A certificate shows that the
closed loop meets the claim, and only proofs, reports and the checker read it. For a new kind, write a frozen dataclass
that extends `Policy` (as in tables.py) or `Certificate` (certificates.py), and list it in controller_file.py.
The verdict and the file read a partition of the states, so today they need a subclass of `Table`.
"""

import abc
import dataclasses
from typing import Any, NamedTuple, Self

import numpy as np

from jaxsl.controller.description import Description
from jaxsl.numerics.arrays import Array


def stored(kind: str = "", axes: str = "", default: Any = dataclasses.MISSING) -> Any:
    """A field that the file holds under its name. An array gives its NumPy `kind`, and a letter for each axis."""
    return dataclasses.field(default=default, metadata={"stored": (kind, axes)})


@dataclasses.dataclass(frozen=True, eq=False)
class Stored:
    """A part of a controller. Its `stored` fields are all that the file's reader and writer know of it."""

    def entries(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self) if field.metadata}

    @classmethod
    def fits(cls, entries: dict[str, Any]) -> bool:
        """Whether the entries hold every stored field that has no default."""
        return all(
            f.name in entries for f in dataclasses.fields(cls) if f.metadata and f.default is dataclasses.MISSING
        )

    @classmethod
    def restored(cls, entries: dict[str, Any], claim: Description, **derived: Any) -> Self:
        """Takes its own fields out of `entries`. Override it to add those that are not stored."""
        names = [field.name for field in dataclasses.fields(cls) if field.metadata and field.name in entries]
        return cls(**{name: entries.pop(name) for name in names}, **derived)


class CCode(NamedTuple):
    """A policy's share of the exported C. In it, `${p}` is the prefix of all names, and `${P}` that in capitals."""

    memory: str
    """The members of the struct `${p}_memory`."""
    tables: dict[str, np.ndarray]
    texts: dict[str, tuple[str, ...]]
    helpers: str
    functions: list[str]
    """The public ones, `${p}_init` and `${p}_step` at least. Each has its opening brace at the start of a line."""
    steps: int = 1
    wraps: bool = False
    """Whether it wraps a periodic state, for which excess precision must be refused."""


class Policy(Stored, abc.ABC):
    @abc.abstractmethod
    def initial_memory(self, shape: Any) -> Any:
        """A tuple of arrays, for states of shape (*shape, n)."""

    @abc.abstractmethod
    def step(self, states: Array, memory: Any, evader_mode: Array | None) -> tuple[Array, Any, Array]:
        """One period of `Controller.step`, in NumPy and under JAX. `memory` comes unchecked, and None at first."""

    @abc.abstractmethod
    def c_code(self, claim: Description) -> CCode:
        """C that gives the same answers as `step`."""

    @abc.abstractmethod
    def check(self, claim: Description) -> None:
        """Raise ValueError if what was read from a file is unfit for `step`. The shapes are already checked."""
