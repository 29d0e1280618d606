"""The seam between the dynamics and the tables: where a set of states can be after one period of one mode.

Any way to enclose the flow gives one `Move` per mode. Tables are made from moves, and know nothing else about it.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.model.plant import Plant
from jaxsl.numerics.arrays import Array
from jaxsl.reach.dynamics import Dynamics, Piece, Quantity
from jaxsl.reach.geometry import Axes, Shape

BATCH_NUMBERS = 1 << 19
_BATCH_MODES = 256


class Motion(NamedTuple):
    """What is to be enclosed."""

    plant: Plant
    dynamics: Dynamics
    continuous: bool
    """Whether safety must hold between the sampling instants too."""
    rounding: np.ndarray
    """Per axis, how far rounding can move a point of the safe set that is computed in a few operations."""
    confinement: Shape | None = None
    """For boxes under continuous safety: a further set, to leave which counts as unsafe."""

    def part(self, modes: range) -> "Motion":
        """The same for some of the modes."""
        if modes.start == 0 and modes.stop >= self.dynamics.modes:
            return self

        def cut(quantity: Quantity) -> Quantity:
            pieces: list[Piece] = []
            first = 0
            for code, numbers in quantity.pieces:
                own = numbers[:, max(modes.start - first, 0) : max(modes.stop - first, 0)]
                if own.shape[1]:
                    pieces.append(Piece(code, own))
                first += numbers.shape[1]
            return Quantity(tuple(pieces), quantity.shape)

        whole = self.dynamics
        value, jacobian, rounding = cut(whole.value), cut(whole.jacobian), cut(whole.rounding)
        return self._replace(dynamics=dataclasses.replace(whole, value=value, jacobian=jacobian, rounding=rounding))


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

    def affords(self, distance: Array) -> Array:
        """gain·μ + error ≤ distance for every μ up to this."""
        return (distance - self.error) / self.gain

    def escaped(self, danger: Array) -> "BallImage":
        """If the centre is now `danger` from every safe state, each μ whose ball is narrower than that is lost."""
        lost = jnp.minimum(self.valid, self.affords(danger))
        return self._replace(escape=jnp.where(lost > self.escape, lost, self.escape))


class BoxImage(NamedTuple):
    """What becomes of the states in a box around a point."""

    center: Axes
    radii: Axes
    bounded: Array
    """Whether they all end within `radii` of `center`. Without it, only `doomed` means anything."""
    safe: Array | None
    """Whether those that are safe stay in the safe set and, under continuous safety, clear of the obstacles.

    None leaves that to the cells in which they end, under sampled safety.
    """
    doomed: Array
    """Whether each of them is unsafe at some instant."""
    trend: Array
    """Which states cannot fall, or cannot rise, on the way: see `jaxsl.reach.trend`."""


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
    undefined: float = 0.0
    """The share on which, or next to which, the dynamics or their slopes have no bound."""


@dataclasses.dataclass
class Flow(Generic[Image]):
    """The moves of all modes. They are made a batch at a time, so that memory does not grow with the modes."""

    motion: Motion
    make: Callable[[Motion], tuple[list[Move[Image]], Coverage]]
    numbers_per_mode: float
    """About how many numbers `make` holds for each mode."""
    coverage: Coverage = Coverage(0.0)
    """Known once the batches have been gone through."""

    def batches(self) -> Iterator[list[Move[Image]]]:
        modes, size = self.motion.dynamics.modes, int(np.clip(BATCH_NUMBERS / self.numbers_per_mode, 1, _BATCH_MODES))
        covered, osl, undefined = 0.0, np.nan, 0.0
        for first in range(0, modes, size):
            moves, own = self.make(self.motion.part(range(first, first + size)))
            covered, osl = covered + own.share * len(moves), float(np.fmax(osl, own.osl))
            undefined += own.undefined * len(moves)
            self.coverage = Coverage(covered / modes, osl, undefined / modes)
            yield moves
