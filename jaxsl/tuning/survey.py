"""A first look at the dynamics on samples of the safe set, to refuse bad fields and guide choices. It is no proof."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from jaxsl.errors import InputError
from jaxsl.flow import sets
from jaxsl.intervals import arithmetic as ia
from jaxsl.intervals import geometry, matrices
from jaxsl.lipschitz.search import maximise
from jaxsl.model.plant import Plant
from jaxsl.model.sets import spread
from jaxsl.tracing.dynamics import Dynamics, Quantity

_SAMPLES = 256
_NUMBERS = 1 << 19  # With many modes and states, there are fewer samples, so that the Jacobians take no more than this.


@dataclasses.dataclass(frozen=True, eq=False)
class Survey:
    plant: Plant
    dynamics: Dynamics
    rates: np.ndarray
    """f, of shape (modes, samples, n). For a map, the step that it takes over the period; and `jacobians` are its."""
    jacobians: np.ndarray
    """J, of shape (modes, samples, n, n), and like f, zero where it is not finite or is absurdly large."""

    @property
    def pushes(self) -> np.ndarray:
        """The disturbance, as a rate."""
        return self.plant.disturbance / (self.plant.period if self.plant.discrete else 1)

    @functools.cached_property
    def speeds(self) -> np.ndarray:
        """The fastest that each state moves."""
        return np.abs(self.rates).max((0, 1)) + self.pushes

    @functools.cached_property
    def accelerations(self) -> np.ndarray:
        """The largest |J·f| per state, which sets the Euler error."""
        return np.abs(self.jacobians @ self.rates[..., None]).max((0, 1, 3))

    def euler_rate(self, substep: float) -> np.ndarray:
        """About how fast, per state, Euler steps of this length gather error."""
        return self.accelerations * substep / 2

    @functools.cached_property
    def slopes(self) -> np.ndarray:
        """The largest |J|, entry by entry."""
        return np.abs(self.jacobians).max((0, 1))

    @functools.cached_property
    def stiffness(self) -> float:
        """τ times the spectral radius of |J|: a Lipschitz constant per period that is the same in all units."""
        return self.plant.period * float(np.abs(np.linalg.eigvals(self.slopes)).max())

    @functools.cached_property
    def turning(self) -> float:
        """The largest angle through which paths turn in a period, or before they die away if that is sooner."""
        roots = self.plant.period * np.linalg.eigvals(self.jacobians[:, :16])
        return float(np.max(np.abs(roots.imag) / np.maximum(-roots.real / 8, 1)))

    @functools.cached_property
    def wrapping(self) -> float:
        """The logarithm of how much faster, per period, a box around paths grows than they part."""
        own = self.plant.period * self.jacobians[:, :16]
        boxed = matrices.metzler(ia.point(own))
        return float(np.max(np.linalg.eigvals(boxed).real.max(-1) - np.linalg.eigvals(own).real.max(-1)))


def survey(plant: Plant, dynamics: Dynamics) -> Survey:
    require_defined(plant, dynamics.value, "next value" if plant.discrete else "rate", search=dynamics.rigorous)
    points = spread(plant.safe, int(np.clip(_NUMBERS // (dynamics.modes * plant.dimension**2), 16, _SAMPLES)))
    clear = outside_obstacles(plant, points)
    points = points[clear] if clear.any() else points
    samples = rates, jacobians = dynamics.value.at(points), dynamics.jacobian.at(points)
    if plant.discrete:
        steps, turns = rates - points, plant.safe.bounds.widths
        steps = np.where(plant.wraps, steps - turns * np.round(steps / turns), steps)
        samples = steps / plant.period, (jacobians - np.eye(plant.dimension)) / plant.period
    return Survey(plant, dynamics, *(np.where(np.abs(values) < 1e100, values, 0.0) for values in samples))


def outside_obstacles(plant: Plant, points: np.ndarray) -> np.ndarray:
    axes = list(points.T)
    return np.broadcast_to(geometry.obstacle_gap(sets.arena_of(plant), axes, axes) > 0, len(points))


def require_defined(plant: Plant, quantity: Quantity, what: str, *, search: bool = True) -> None:
    """Refuse a function that is NaN or unbounded at a safe state. What this misses can only cost proved cells."""

    def check(points: np.ndarray, ceiling: float = np.inf) -> float:
        values = np.abs(quantity.at(points))
        bad = ~(values < ceiling)
        bad[:, ~outside_obstacles(plant, points)] = False
        for mode, sample, axis, *_ in np.argwhere(bad)[:1]:
            place = ", ".join(f"{name} = {x:.6g}" for name, x in zip(plant.states, points[sample], strict=True))
            raise InputError(
                f"The {what} of {plant.states[axis]!r} is undefined or unbounded near {place}, in mode "
                f"{plant.system.mode_names[mode]!r}. Shrink the safe set to where it is defined, or change the model."
            )
        return float(np.max(values, where=np.isfinite(values), initial=0.0))

    def unbounded(boxes: Sequence[ia.Interval]) -> np.ndarray:
        values = quantity.enclose(boxes)
        finite = np.isfinite(values.lo) & np.isfinite(values.hi)
        return np.where(np.moveaxis(finite, 1, 0).reshape(finite.shape[1], -1).all(1), 0.0, np.nan)

    usual = check(spread(plant.safe, _SAMPLES))
    box = plant.safe.bounds
    if search and np.isnan(unbounded(list(map(ia.Interval, box.low[:, None], box.high[:, None])))).any():
        found = maximise(unbounded, plant.safe, quantity.axes, max_boxes=200_000 // len(quantity.per_mode), batch=64)
        if not np.isfinite(found.bound):
            # That is a pole, or the edge of an undefined patch, or only an enclosure that is too loose.
            offsets = np.concatenate([sign * 0.1**j * np.diag(box.widths) for j in range(3, 17) for sign in (-1, 1)])
            check(plant.safe.nearest(found.loosest + offsets), 1e6 * usual + ia.TINY)
