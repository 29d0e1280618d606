"""A first look at the dynamics on samples of the safe set, to refuse bad fields and guide choices. It is no proof."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from jaxsl.errors import InputError
from jaxsl.model.plant import Plant
from jaxsl.model.problem import Problem
from jaxsl.model.sets import spread
from jaxsl.numerics import arithmetic as ia
from jaxsl.numerics import matrices
from jaxsl.numerics.arrays import Array
from jaxsl.reach import geometry, shapes
from jaxsl.reach.branch_and_bound import maximise
from jaxsl.reach.dynamics import Dynamics, Quantity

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
    parameter_spread: np.ndarray
    """Shaped like `rates`: how far the uncertain parameters move f from there."""
    half_jumps: np.ndarray
    """Per state, half the largest jump in its rate. For a map it is 0."""

    @property
    def disturbance_rates(self) -> np.ndarray:
        """The disturbance, as a rate."""
        return self.plant.disturbance / (self.plant.period if self.plant.discrete else 1)

    @functools.cached_property
    def perturbation(self) -> np.ndarray:
        """The most that the disturbance, the parameters and a jump add to each rate."""
        return self.disturbance_rates + self.parameter_spread.max((0, 1)) + self.half_jumps

    @functools.cached_property
    def speeds(self) -> np.ndarray:
        """The fastest that each state moves."""
        return (np.abs(self.rates) + self.parameter_spread).max((0, 1)) + self.disturbance_rates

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
        """The wrapping effect: the logarithm of the factor by which a box outgrows its set in one period."""
        own = self.plant.period * self.jacobians[:, :16]
        boxed = matrices.metzler(ia.point(own))
        return float(np.max(np.linalg.eigvals(boxed).real.max(-1) - np.linalg.eigvals(own).real.max(-1)))


def survey(plant: Plant, dynamics: Dynamics) -> Survey:
    what = "next value" if plant.discrete else "rate"
    require_defined(plant, dynamics.value, what, search=dynamics.rigorous and not dynamics.affine)
    _require_bounded_over_ranges(plant, dynamics)
    return sampled(plant, dynamics)


def sampled(plant: Plant, dynamics: Dynamics) -> Survey:
    """The same, with no refusals."""
    points = spread(plant.safe, int(np.clip(_NUMBERS // (dynamics.modes * plant.dimension**2), 16, _SAMPLES)))
    clear = outside_obstacles(plant, points)
    points = points[clear] if clear.any() else points
    rates, jacobians = dynamics.value.at(points), dynamics.jacobian.at(points)
    doubts = np.zeros_like(rates)
    if dynamics.uncertain.any():
        values, slopes = (part.enclose(list(map(ia.point, points.T))) for part in (dynamics.value, dynamics.jacobian))
        doubts = doubts + (values.hi - values.lo) / 2
        rates = np.where(np.isfinite(doubts), values.lo + doubts, rates)
        ends = np.where(np.arange(len(points))[:, None, None] % 2, *slopes)  # Samples take the two in turn.
        jacobians = np.where(np.isfinite(ends), ends, jacobians)
    samples = rates, jacobians, doubts, _half_jumps(plant, dynamics, points)
    if plant.discrete:
        steps, turns = rates - points, plant.safe.bounds.widths
        steps = np.where(plant.wraps, steps - turns * np.round(steps / turns), steps)
        samples = (
            steps / plant.period,
            (jacobians - np.eye(plant.dimension)) / plant.period,
            doubts / plant.period,
            samples[3],
        )
    return Survey(plant, dynamics, *(np.where(np.abs(values) < 1e100, values, 0.0) for values in samples))


def _require_bounded_over_ranges(plant: Plant, dynamics: Dynamics) -> None:
    """Refuse ranges on which a rate has no enclosure at any sample: that mode could then never be used."""
    if not dynamics.uncertain.any():
        return
    values = dynamics.value.enclose(list(map(ia.point, spread(plant.safe, 16).T)))
    for mode, axis in np.argwhere(~np.isfinite(ia.magnitude(values)).any(1))[:1]:
        raise InputError(
            f"The dynamics of {plant.states[axis]!r} cannot be bounded over the ranges of "
            f"{', '.join(plant.system.uncertain_names)}, in mode {plant.system.mode_names[mode]!r}. Narrow the "
            "ranges to where they are defined. If they are, write them so that each parameter occurs fewer times."
        )


def _half_jumps(plant: Plant, dynamics: Dynamics, points: np.ndarray) -> np.ndarray:
    """Half the largest jump in each rate. Jumps are located by bisecting the lines between samples."""
    if plant.discrete or not dynamics.jumps.any():
        return np.zeros(plant.dimension)

    def between(a: np.ndarray, b: np.ndarray) -> list[ia.Interval]:
        return list(map(ia.Interval, np.minimum(a, b).T, np.maximum(a, b).T))

    def has_jump(a: np.ndarray, b: np.ndarray) -> Array:
        return ~np.isfinite(ia.magnitude(dynamics.jacobian.enclose(between(a, b)))).all(-1)

    # Short lines as well as long ones, since a long one may meet several jumps. Both may cross a seam.
    offsets = (np.roll(points, 1, axis=0) - points) * np.resize([1.0, 0.25], len(points))[:, None]
    first, last = points, points + offsets * np.where(plant.wraps, 2, 1)
    for _ in range(10):
        middle = (first + last) / 2
        early = has_jump(first, middle).any((0, 2))[:, None]
        first, last = np.where(early, first, middle), np.where(early, middle, last)
    values = dynamics.value.enclose(between(first, last))
    radii = (values.hi - values.lo) / 2
    return np.where(has_jump(first, last) & np.isfinite(radii), radii, 0.0).max((0, 1))


def outside_obstacles(plant: Plant, points: np.ndarray) -> np.ndarray:
    axes = list(points.T)
    return np.broadcast_to(geometry.obstacle_gap(shapes.arena_of(plant), axes, axes) > 0, len(points))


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


def require_cost(problem: Problem, cost: Quantity) -> None:
    """Refuse a cost that is negative or undefined at a safe state. Whatever this misses, the promise is a bound."""
    found = maximise(lambda boxes: -cost.enclose(boxes).lo.min(0), problem.safe, cost.axes, max_boxes=4096, batch=128)
    points = np.vstack([spread(problem.safe, 1024), problem.safe.nearest(np.array([found.argmax, found.loosest]))])
    values = cost.at(points)
    bad = ~np.isfinite(values) | (cost.enclose(list(map(ia.point, points.T))).hi < 0)
    for mode, sample in np.argwhere(bad & outside_obstacles(problem, points))[:1]:
        place = ", ".join(f"{name} = {x:.6g}" for name, x in zip(problem.states, points[sample], strict=True))
        raise InputError(
            f"goal.cost is {values[mode, sample]:.3g} at {place}, in mode {problem.system.mode_names[mode]!r}. "
            "It must be a number ≥ 0 all over the safe set. Change the cost, or shrink the safe set."
        )
