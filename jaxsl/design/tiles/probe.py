"""Where a tile goes, in plain floating point: cheap guesses by which to choose the moves worth proving."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.design import resources
from jaxsl.design.survey import Survey
from jaxsl.numerics.arithmetic import Interval
from jaxsl.numerics.arrays import Array
from jaxsl.numerics.cores import Batches
from jaxsl.numerics.loops import Trips
from jaxsl.numerics.tracing.program import Program
from jaxsl.reach.flow import ZonotopeFlow
from jaxsl.reach.zonotopes.families import Families
from jaxsl.reach.zonotopes.linear import LinearFlow


@dataclasses.dataclass(frozen=True)
class Sketch:
    """Boxes as they are carried along, of shape (n, n + 1, boxes): the centre, then the middle of a face per axis."""

    points: np.ndarray

    @staticmethod
    def of(boxes: Interval) -> "Sketch":
        center, radii, size = (boxes.lo + boxes.hi) / 2, (boxes.hi - boxes.lo) / 2, len(boxes.lo)
        return Sketch(center[:, None] + np.eye(size, size + 1, 1)[:, :, None] * radii[:, None])

    @property
    def center(self) -> np.ndarray:
        return self.points[:, 0]

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        """Entry [i, j] is the extent, along state i, of the box's propagated half-axis j."""
        return np.abs(self.points[:, 1:] - self.points[:, :1])

    def box(self, blur: Array = 0.0) -> Interval:
        radii = self.sizes.sum(1) + blur
        return Interval(self.center - radii, self.center + radii)

    def take(self, chosen: np.ndarray) -> "Sketch":
        return Sketch(self.points.compress(chosen, -1) if chosen.dtype == bool else self.points.take(chosen, -1))


class Probe:
    def __init__(
        self,
        survey: Survey,
        families: Families,
        flow: ZonotopeFlow,
        devices: tuple[jax.Device, ...],
        count_work: Callable[[float], None] = lambda _: None,
    ) -> None:
        """`count_work` is told the work of each call."""
        self.count_work = count_work
        self.survey, self.plant, self.batches = survey, survey.plant, Batches(devices, 1024)
        self.codes = tuple(codes.value for codes in families.codes)
        self.tables = tuple(((own.value.lo + own.value.hi) / 2, own.member) for own in families.numbers)
        if isinstance(flow, LinearFlow):
            step = np.concatenate([flow.step.matrix, flow.step.offset[:, None]], axis=1)[..., :-1]
            self.maps = np.tile(np.eye(len(step) + 1), (survey.dynamics.modes, 1, 1))
            self.maps[:, :-1] = np.moveaxis(step, -1, 0)
            self.maps = np.linalg.matrix_power(self.maps, flow.sub_intervals)
            self.power = functools.cache(functools.partial(np.linalg.matrix_power, self.maps))

    def move(self, points: np.ndarray, modes: np.ndarray, periods: int) -> np.ndarray:
        """Points of shape (n, ..., count) after some periods, each under its mode."""
        if not len(modes):
            return points
        if self.survey.dynamics.affine:
            self.count_work(resources.work_for_probe(self.survey, points.size, 0))
            return _mapped(self.power(periods)[:, :-1], points, modes)
        steps = math.ceil(np.clip(periods * self.survey.stiffness / 1.2, max(periods / 8, 1), 256 * periods))
        step = None if self.plant.discrete else periods * self.plant.period / steps
        self.count_work(resources.work_for_probe(self.survey, points.size, 4 * steps if step else periods))
        run = functools.partial(_kernel, self.codes, self.tables, step, Trips.of(steps if step else periods))
        flat = points.reshape(len(points), -1)
        return self.batches.map(run, flat, np.resize(modes.astype(np.int32), flat.shape[1])).reshape(points.shape)

    def under_every_mode(self, points: np.ndarray) -> np.ndarray:
        """Roughly where points of shape (n, count) are a period later, of shape (modes, n, count)."""
        self.count_work(resources.work_for_probe(self.survey, points.size * self.survey.dynamics.modes, 0))
        if self.survey.dynamics.affine:
            return self.maps[:, :-1, :-1] @ points + self.maps[:, :-1, -1:]
        values = np.swapaxes(self.survey.dynamics.value.at(points.T), 1, 2)
        return values if self.plant.discrete else points + values * self._lasting(1)

    def blur(self, periods: int) -> np.ndarray:
        """Of shape (n, 1): the least that the disturbance and the parameters add in that time, less a hair, so that a
        box which stands on a face does not seem to cross it.
        """
        rate = (self.survey.disturbance_rates + self.survey.parameter_spread.min((0, 1)))[:, None]
        pushed = rate * (self.plant.period if self.plant.discrete else 0.6 * self._lasting(periods))
        return pushed - 1e-10 * self.plant.safe.bounds.widths[:, None]

    def _lasting(self, periods: int) -> np.ndarray:
        """For how long a rate acts on each state, before that state's own damping takes over."""
        return np.minimum(periods * self.plant.period, 1 / (np.diag(self.survey.slopes)[:, None] + 1e-300))


def _mapped(maps: np.ndarray, points: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """One large product per mode is far quicker than a small one per point."""
    order = np.argsort(modes.astype(np.int16), kind="stable")
    counts = np.bincount(modes)
    if len(modes) < 16 * np.count_nonzero(counts):
        rows = points.reshape(len(points), -1, len(modes)).T
        return (rows @ np.swapaxes(maps[modes, :, :-1], 1, 2) + maps[modes, None, :, -1]).T.reshape(points.shape)
    ordered = np.swapaxes(points.reshape(len(points), -1, len(modes)).take(order, -1), 0, 1)
    ends = np.cumsum(counts).tolist()
    for mode in np.flatnonzero(counts).tolist():
        own = ordered[..., ends[mode] - counts[mode] : ends[mode]]
        own[:] = maps[mode, :, :-1] @ own + maps[mode, :, -1:]
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    return np.swapaxes(ordered, 0, 1).take(places, -1).reshape(points.shape)


@functools.partial(jax.jit, static_argnums=0)
def _kernel(codes: tuple[Program, ...], tables: tuple, step: Array, steps: Trips, points: Array, modes: Array) -> Array:
    """The classical Runge-Kutta scheme, with its stages as a loop so that the field is compiled once.

    With no `step`, the field is a map.
    """
    numbers = [(list(table[:, modes]), member[modes]) for table, member in tables]

    def field(x: Array) -> Array:
        rates = jnp.zeros_like(x)
        for code, (own, member) in zip(codes, numbers, strict=True):
            values = jnp.stack([jnp.broadcast_to(value, member.shape) for value in code(list(x), own)])
            rates = jnp.where(member[None], values, rates)
        return rates

    def advance(_: Array, x: Array) -> Array:
        def stage(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            rate = field(x + step * jnp.array([0, 0.5, 0.5, 1])[index] * carry[0])
            return rate, carry[1] + step * jnp.array([1 / 6, 1 / 3, 1 / 3, 1 / 6])[index] * rate

        return jax.lax.fori_loop(0, 4, stage, (jnp.zeros_like(x), x))[1]

    return jax.lax.fori_loop(0, steps.count, (lambda _, x: field(x)) if step is None else advance, points)
