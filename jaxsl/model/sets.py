"""Closed sets of states."""

import dataclasses
from typing import Any, TypeAlias

import numpy as np

from jaxsl.errors import InputError
from jaxsl.model import checks


@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Box:
    """The states with low ≤ x ≤ high. An infinite bound leaves that side free."""

    low: np.ndarray
    high: np.ndarray

    def __init__(self, low: Any, high: Any) -> None:
        low = checks.vector(low, "A box's low corner", infinite=True)
        high = checks.vector(high, "A box's high corner", size=low.size, infinite=True)
        if not np.all(low <= high) or np.any(low == np.inf) or np.any(high == -np.inf):
            raise InputError(f"The box from {low.tolist()} to {high.tolist()} is empty. Put the low corner first.")
        vars(self).update(low=low, high=high)

    @property
    def dimension(self) -> int:
        return self.low.size

    @property
    def bounds(self) -> "Box":
        return self

    @property
    def center(self) -> np.ndarray:
        return (self.low + self.high) / 2

    @property
    def widths(self) -> np.ndarray:
        return self.high - self.low

    def margin(self, states: np.ndarray) -> np.ndarray:
        """The distance of each state to the boundary, negative outside. In plain floating point: no proof uses it."""
        inside = np.minimum(states - self.low, self.high - states)
        return np.where(inside.min(-1) >= 0, inside.min(-1), -np.linalg.norm(np.minimum(inside, 0), axis=-1))

    def nearest(self, states: np.ndarray) -> np.ndarray:
        return np.clip(states, self.low, self.high)


@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Ball:
    """The states within the Euclidean distance `radius` of `center`."""

    center: np.ndarray
    radius: float

    def __init__(self, center: Any, radius: float) -> None:
        vars(self).update(
            center=checks.vector(center, "A ball's center"), radius=checks.positive(radius, "A ball's radius")
        )
        if not 1 / checks.LARGEST < self.radius < checks.LARGEST or np.abs(self.center).max() > checks.LARGEST:
            raise InputError(
                "A ball's radius must be within 1e-100 to 1e100, and its center below 1e100. Change units."
            )

    @property
    def dimension(self) -> int:
        return self.center.size

    @property
    def bounds(self) -> Box:
        """A box that holds the ball."""
        return Box(np.nextafter(self.center - self.radius, -np.inf), np.nextafter(self.center + self.radius, np.inf))

    def margin(self, states: np.ndarray) -> np.ndarray:
        """The distance of each state to the boundary, negative outside. In plain floating point: no proof uses it."""
        return self.radius - np.linalg.norm(states - self.center, axis=-1)

    def nearest(self, states: np.ndarray) -> np.ndarray:
        """The nearest point of the ball, drawn in a little so that rounding leaves it inside."""
        offset = states - self.center
        length = np.maximum(np.linalg.norm(offset, axis=-1, keepdims=True), 1e-300)
        return self.center + offset * np.minimum(1, self.radius * (1 - 1e-9) / length)


Region: TypeAlias = Box | Ball


def spread(region: Region, count: int, seed: int = 0) -> np.ndarray:
    """`count` points of a bounded set: its centre, some corners and face points, and uniform ones."""
    generator = np.random.default_rng(seed)
    box = region.bounds
    shares = generator.uniform(size=(count, region.dimension))
    shares[: count // 4] = generator.integers(0, 3, (count // 4, region.dimension)) / 2
    shares[0] = 0.5
    return region.nearest(box.low * (1 - shares) + box.high * shares)
