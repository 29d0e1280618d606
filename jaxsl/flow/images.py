"""The seam between the dynamics and the tables: where a set of states can be after one period of one mode.

Any way to enclose the flow gives one `Move` per mode. Tables are made from moves, and know nothing else about it.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np

from jaxsl.arrays import Array
from jaxsl.intervals.geometry import Axes
from jaxsl.model.plant import Plant
from jaxsl.tracing.dynamics import Dynamics


class Motion(NamedTuple):
    """What is to be enclosed."""

    plant: Plant
    dynamics: Dynamics
    continuous: bool
    """Whether safety must hold between the sampling instants too."""
    rounding: np.ndarray
    """Per axis, how far rounding can move a point of the safe set that is computed in a few operations."""


class BallImage(NamedTuple):
    """What becomes of the states within a radius μ of a point, in a norm. NaN promises nothing."""

    center: Axes
    gain: Array
    error: Array
    """They end within gain·μ + error of `center`, if μ is at most `valid`."""
    valid: Array
    cap: Array
    """If μ is at most `cap` as well, those that are safe stay safe for the period."""
    escape: Array
    """If μ is below this, each of them is unsafe at some instant."""


class BoxImage(NamedTuple):
    """What becomes of the states in a box around a point."""

    center: Axes
    radii: Axes
    bounded: Array
    """Whether they all end within `radii` of `center`. Without it, only `doomed` means anything."""
    safe: Array | None
    """Whether those that are safe stay safe at all times. None under sampled safety, where only the end counts."""
    doomed: Array
    """Whether each of them is unsafe at some instant."""
    trend: Array
    """Which states cannot fall, or cannot rise, on the way: see `jaxsl.flow.trend`."""


Image = TypeVar("Image", BallImage, BoxImage)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Move(Generic[Image]):
    """One period of one mode. Kernels take it as an argument, and compile again only for a new `code` or `form`."""

    code: Callable[[Any, Any, Axes], Image] = dataclasses.field(metadata={"static": True})
    form: Any = dataclasses.field(metadata={"static": True})
    numbers: Any

    def image(self, centers: Axes) -> Image:
        """The images of the sets around some points, given as one array per axis. The arrays need only broadcast."""
        return self.code(self.form, self.numbers, centers)


class Coverage(NamedTuple):
    """Typical figures of a flow, for advice only."""

    share: float
    """The share of the safe set on which it has constants."""
    osl: float = np.nan
    """For balls, the largest λ that it uses there."""


@dataclasses.dataclass(frozen=True)
class Flow(Generic[Image]):
    moves: Sequence[Move[Image]]
    coverage: Coverage
