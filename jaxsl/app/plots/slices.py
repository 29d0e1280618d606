"""The plane of states that a panel shows: the user's choice, checked, with defaults for the rest."""

import dataclasses
import functools
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxsl.app.plots.figures import label
from jaxsl.app.plots.scene import Panel
from jaxsl.app.simulation.entry import random_parts
from jaxsl.controller.lookup import Controller
from jaxsl.errors import InputError, suggestion
from jaxsl.model import words
from jaxsl.model.claim import Claim
from jaxsl.model.game import Game
from jaxsl.model.grid import Grid
from jaxsl.model.sets import Box

_MOST_PIXELS = 512


class Wish(NamedTuple):
    """The axes, the values of other states and the memory that the user has asked for."""

    plane: tuple[int, ...] | None
    fixed: dict[int, float]
    memory: int = 0


@dataclasses.dataclass(frozen=True, eq=False)
class Slice:
    """The states that differ from `through` along the axes of `plane` only: one axis, or two."""

    controller: Controller
    plane: tuple[int, ...]
    through: np.ndarray
    memory: int = 0
    height: float = 1.0
    """Of the panel, if one state is shown."""

    @property
    def hidden(self) -> list[int]:
        return [axis for axis in range(len(self.through)) if axis not in self.plane]

    @property
    def extent(self) -> tuple[float, float, float, float]:
        box = self.controller.partition.box
        ends = [float(end[axis]) for axis in self.plane for end in (box.low, box.high)]
        left, right, bottom, top, *_ = *ends, 0, self.height
        return left, right, bottom, top

    def states(self, counts: list[int]) -> np.ndarray:
        return pixel_states(self.controller.partition.box, self.plane, self.through, counts)

    @functools.cached_property
    def counts(self) -> list[int]:
        """A grid gets one pixel per cell, unless that is too many."""
        partition = self.controller.partition
        if isinstance(partition, Grid):
            return [min(partition.cells[axis], _MOST_PIXELS) for axis in self.plane]
        return [_MOST_PIXELS if partition.dimension < 3 else _MOST_PIXELS // 2] * len(self.plane)

    @functools.cached_property
    def parts(self) -> np.ndarray:
        """Per pixel, its column in the controller's tables."""
        return self.controller.table.locate(self.states(self.counts), self.memory)

    @functools.cached_property
    def promises(self) -> tuple[np.ndarray, np.ndarray]:
        """Per pixel, whether there is a move at the slice's memory, and its value."""
        table = self.controller.table
        moves, values = table.memory.at(self.memory, table.has_move, self.controller.values)
        return moves[self.parts], values[self.parts]

    @functools.cached_property
    def served(self) -> np.ndarray:
        return serves(self.controller, self.parts, self.memory)

    @property
    def place(self) -> str:
        """Such as "at z = 1", or nothing if every state is shown."""
        parts, duties = [self.values(self.hidden)] * bool(self.hidden), self.controller.duties
        if self.memory or len(duties) > 1:
            parts.append(f"memory = {self.memory}" + (f" (to do: {label(duties[self.memory], 100)})" if duties else ""))
        return "at " + ", ".join(parts) if parts else ""

    def values(self, axes: list[int]) -> str:
        partition, names = self.controller.partition, self.controller.states
        through = np.where(np.abs(self.through) < 1e-12 * partition.scale, 0.0, self.through)
        digits = 4 + np.log10(np.maximum(partition.scale / partition.box.widths, 1)).astype(int)
        return ", ".join(words.assigned([label(names[axis])], [through[axis]], digits[axis]) for axis in axes)

    def panel(self, title: str, layer: Any, **more: Any) -> Panel:
        across, up, *_ = *(label(self.controller.states[axis]) for axis in self.plane), ""
        first, second, *_ = *(self.controller.partition.periodic[axis] for axis in self.plane), False
        return Panel(title, (across, up), self.extent, (first, second), layer, **more)


def serves(controller: Controller, parts: np.ndarray, memory: int) -> np.ndarray:
    """Whether the guarantee covers these parts at that memory. Under noise, some with a move are not covered."""
    table, beginning = controller.table, controller.risks is not None and not memory
    return (controller.served if beginning else table.memory.at(memory, table.has_move, controller.values)[0])[parts]


def pixel_states(box: Box, plane: tuple[int, ...], through: np.ndarray, counts: list[int]) -> np.ndarray:
    """The centres of an image's pixels in that plane, of shape (..., rows, columns, n), through points (..., n)."""
    states = through[..., None, None, :] + np.zeros((*[*counts, 1][1::-1], 1))
    for axis, count, shape in zip(plane, counts, [(-1,), (-1, 1)], strict=False):
        states[..., axis] = (box.low[axis] + (np.arange(count) + 0.5) / count * box.widths[axis]).reshape(shape)
    return states


def wished(claim: Claim, plane: Any, at: Any) -> Wish:
    """`plane` names one or two states. `at` gives values to others by name, and may give the controller's memory."""
    domain, plane = claim.domain, [plane] if isinstance(plane, str) else plane
    names, box = list(domain.states), domain.safe.bounds

    def axis_of(name: Any, what: str) -> int:
        if not isinstance(name, str) or name not in names:
            raise InputError(f"The plot's `{what}` names {name!r}, which is no state. {suggestion(name, names)}")
        return names.index(name)

    if plane is not None:
        axes = tuple(axis_of(name, "plane") for name in plane) if isinstance(plane, (list, tuple)) else ()
        if len(axes) not in (1, 2) or len(set(axes)) < len(axes):
            raise InputError(f"The plot's `plane` must name one state, or two different ones, of {', '.join(names)}.")
        plane = axes
    if not isinstance(at := {} if at is None else at, Mapping):
        raise InputError(f"The plot's `at` must give states their values by name, such as {{{names[-1]!r}: 0}}.")
    fixed, memory = {}, 0
    for name, given in at.items():
        if not isinstance(given, numbers.Real) or not np.isfinite(value := float(given)):
            raise InputError(f"The plot's `at` must give {name!r} a finite number, not {given!r}.")
        if name == "memory" and name not in names:
            if (memory := int(value)) != value or memory < 0:
                raise InputError(f"The controller's memory is a whole number from 0, not {value:g}.")
            continue
        axis = axis_of(name, "at")
        if axis in (plane or ()):
            raise InputError(f"{name!r} is an axis of the plot, so `at` cannot fix it too. Leave it out of one.")
        if not domain.wraps[axis] and not box.low[axis] <= value <= box.high[axis]:
            raise InputError(
                f"The plot's `at` has {name} = {value:.10g}, outside the safe range "
                f"[{box.low[axis]:.10g}, {box.high[axis]:.10g}]. Choose a value within it."
            )
        fixed[axis] = value
    if len(fixed) == len(names):
        raise InputError("The plot's `at` fixes every state. Leave out one or two, to be its axes.")
    return Wish(plane, fixed, memory)


def chosen(claim: Claim, controller: Controller, wish: Wish, state: np.ndarray | None = None) -> list[Slice]:
    """The main slice, and by default up to two more. They pass through `state`, or where they show the most."""
    if wish.memory > (last := controller.table.memory.count - 1):
        raise InputError(f"This controller has no memory {wish.memory}. Its last is {last}.")
    first = [axis for axis, _ in claim.positions] if isinstance(claim, Game) else []
    free = [axis for axis in dict.fromkeys([*first, *range(claim.domain.dimension)]) if axis not in wish.fixed]
    planes = [wish.plane or tuple(free[: min(len(first) or 2, 2)])]
    if wish.plane is None and not wish.fixed and not first and len(free) > 2:
        planes += {3: [(0, 2), (1, 2)], 4: [(2, 3), (0, 2)]}.get(len(free), [(2, 3), tuple(free[-2:])])
    tries = _candidates(claim, controller) if state is None else np.array([state])
    tries[:, list(wish.fixed)] = list(wish.fixed.values())
    tries = controller.partition.box.nearest(claim.domain.near(tries, claim.domain.safe))  # A run may start outside.
    scores = np.zeros(len(tries))
    for number, plane in enumerate(planes if len(tries) > 1 else ()):
        parts = controller.table.locate(
            pixel_states(controller.partition.box, plane, tries, [16] * len(plane)), wish.memory
        )
        share = serves(controller, parts, wish.memory).mean((1, 2))
        scores += share * (1 - share) if number else share  # The others are there to show where the proved states end.
    if (target := getattr(claim, "target", None)) is not None and len(tries) > 1:
        over = np.where(np.isin(range(tries.shape[1]), planes[0]), claim.domain.within_safe(target).center, tries)
        scores *= 1 + 2 * (claim.domain.margin(target)(over) >= 0)  # A slice that meets the target shows where runs go.
    scores[0] *= 1.25  # The first is the natural one.
    return [Slice(controller, plane, tries[scores.argmax()], wish.memory) for plane in planes]


def _candidates(claim: Claim, controller: Controller) -> np.ndarray:
    """States for slices to pass through: the start set's centre, or else the target's and some proved states."""
    domain, partition = claim.domain, controller.partition
    center = domain.within_safe(claim.start_set or getattr(claim, "target", None) or domain.safe).center
    if claim.start_set is not None or domain.dimension < 3:
        return np.array([center])
    parts = random_parts(partition, controller.served, 64, np.random.default_rng(0))
    return np.vstack([center, np.mean(partition.corners(parts), axis=0)])
