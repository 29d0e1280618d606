"""Guesses how wide Euler tubes will be, and lays a lattice of blocks that leaves them room."""

import numpy as np

from jaxsl.abstraction.grid.tables import Plan
from jaxsl.design.grids import patching
from jaxsl.design.grids.step_sizes import choose, exact_legs
from jaxsl.design.survey import Survey
from jaxsl.model.grid import Grid
from jaxsl.numerics import matrices
from jaxsl.numerics.arithmetic import TINY, Interval
from jaxsl.numerics.matrices import phi
from jaxsl.numerics.norm import Norm
from jaxsl.reach.affine.affine_images import ExactPlan
from jaxsl.reach.euler.growth import Leg, box_growth
from jaxsl.reach.euler.local_bounds import EulerPlan, Lattice
from jaxsl.reach.euler.stepping import Stepping
from jaxsl.reach.maps import MapPlan

_CANDIDATES = 4
_BANDED_CELLS = 1 << 19
"""With fewer, `grid.bands` saves less time than it takes to compile."""


def radius_after(radius: float, gain: np.ndarray | float, steps: int) -> np.ndarray:
    """The radius after some periods, each of which multiplies it by `gain` and adds `radius`."""
    exponent = np.log(np.maximum(gain, TINY))
    return radius * (steps + 1) * phi(1, np.minimum(exponent * (steps + 1), 600)) / phi(1, exponent)


def for_balls(
    survey: Survey, grid: Grid, substeps: int | None, norm: Norm, steps: int, *, continuous: bool, local: bool = True
) -> Plan:
    if survey.plant.discrete:
        return _mapped_balls(survey, grid, norm, steps)
    if survey.dynamics.affine:
        legs, banded = exact_legs(survey, grid, continuous=continuous), continuous and grid.size >= _BANDED_CELLS
        return ExactPlan(legs, _ample_radius(survey, grid, norm, steps) if banded else None)
    plan = euler_balls(survey, grid, substeps, norm, steps, continuous=continuous, local=local)
    return plan._replace(crosses_jumps=survey.plant.system.noise is None)


def _ample_radius(survey: Survey, grid: Grid, norm: Norm, steps: int) -> float:
    """Three times the widest tube of an affine flow. To prove failure takes wider ones than to prove success."""
    plant, scaled = survey.plant, norm.weights @ survey.jacobians[:, 0] @ norm.inverse.lo
    gain = np.exp(np.clip(plant.period * np.linalg.eigvalsh(scaled + scaled.swapaxes(-1, -2)).max() / 2, 0, 50))
    start = norm.of_box(grid.half_widths + plant.measurement) + gain * plant.period * norm.of_box(plant.disturbance)
    return 3 * float(radius_after(start, gain, steps))


def _mapped_balls(survey: Survey, grid: Grid, norm: Norm, steps: int) -> MapPlan:
    """As `euler_balls`, for a map."""
    plant, read = survey.plant, len(survey.dynamics.jacobian.axes)
    start = norm.of_box(grid.half_widths + plant.measurement) + norm.of_box(plant.period * survey.strays)
    sampled = norm.weights @ (np.eye(plant.dimension) + plant.period * survey.jacobians) @ norm.inverse.lo
    gain = np.linalg.norm(sampled, 2, axis=(-2, -1)).max()
    widest = min(1.25 * radius_after(start, gain, steps), max(norm.of_box(grid.box.widths) / 4, 2 * start))
    blocks = np.clip(grid.size / 4, 1024, max(2**17 / survey.dynamics.modes, 1024)) ** (1 / max(read, 1))

    def merit(gains: np.ndarray, radius: float) -> np.ndarray:
        # Room past `widest` counts a little, since a tube that has crossed a jump is wider than others.
        return np.log(min(radius, widest) * radius**0.05) - np.log(radius_after(start, gains, steps))

    radii = (4 * widest, 2 * widest, *np.geomspace(widest, min(widest, 1.5 * start), _CANDIDATES))
    return MapPlan(int(blocks), radii, merit, hull_radius=min(widest, 2.5 * start))


def euler_balls(
    survey: Survey, grid: Grid, substeps: int | None, norm: Norm, steps: int, *, continuous: bool, local: bool = True
) -> EulerPlan:
    """For tubes that start at a cell's size and last `steps` periods.

    Wide surroundings allow wide tubes, and narrow ones give better constants. Each block takes, of a few widths, the
    one with the most room for the radius that its constants would lead to.
    """
    plant, stepping = survey.plant, choose(survey, grid, substeps, continuous=continuous)
    start = norm.of_box(grid.half_widths + plant.measurement)
    sampled = norm.weights @ survey.jacobians @ norm.inverse.lo
    gain = np.exp(min(plant.period * np.linalg.eigvalsh(sampled + np.swapaxes(sampled, -1, -2)).max() / 2, 50))
    drift = plant.period * norm.of_half_widths(survey.strays + survey.euler_rate(stepping.substep))
    widest = min(1.25 * radius_after(start + drift, gain, steps), max(norm.of_box(grid.box.widths) / 4, 2 * start))
    lattice, needed = _lattice(survey, grid, stepping, max(widest / 2, 2 * start) * norm.extents, continuous)
    radii = np.geomspace(widest, min(widest, 3 * start), _CANDIDATES)
    reaches = dict.fromkeys(tuple(_reach(survey, stepping, lattice, radius * norm.extents)) for radius in radii)

    def merit(leg: Leg) -> np.ndarray:
        expected = radius_after(start + stepping.legs * leg.drift, leg.gain**stepping.legs, steps)
        return np.log(np.minimum(leg.room, widest) / expected)

    return EulerPlan(stepping, lattice, needed, list(map(np.array, reaches)), merit, local)


def for_boxes(survey: Survey, grid: Grid, substeps: int | None, *, continuous: bool) -> Plan:
    """For boxes that start as a cell and last one period."""
    if survey.plant.discrete:
        return MapPlan()
    if survey.dynamics.affine:
        return ExactPlan(exact_legs(survey, grid, continuous=continuous))
    if survey.dynamics.uncertain.any() or survey.dynamics.jumps.any():
        return patching.plan_for(survey, grid, substeps, continuous=continuous)
    plant, stepping = survey.plant, choose(survey, grid, substeps, continuous=continuous)
    sampled = matrices.metzler(Interval(survey.jacobians.min((0, 1)), survey.jacobians.max((0, 1))))
    rate, start = plant.disturbance + survey.euler_rate(stepping.substep), grid.half_widths + plant.measurement
    gain, drift = box_growth(np.maximum(sampled, 0), rate, plant.period, grid.box.widths)
    radii = np.fmin(1.25 * (gain @ start + drift), np.maximum(grid.box.widths / 4, 2 * start))
    lattice, needed = _lattice(survey, grid, stepping, radii, continuous)
    return EulerPlan(stepping, lattice, needed, [_reach(survey, stepping, lattice, radii)])


def substeps_of(plan: Plan, given: int | None) -> int:
    """For the report. An exact flow needs none, and has its legs in their place. A map takes one step."""
    if isinstance(plan, MapPlan):
        return 1
    return plan.stepping.substeps if isinstance(plan, EulerPlan) else given or plan.legs


def _lattice(
    survey: Survey, grid: Grid, stepping: Stepping, radii: np.ndarray, continuous: bool
) -> tuple[Lattice, Interval]:
    """Blocks that hold tubes of the half-widths `radii` wherever they matter, and the box that is needed of them."""
    dynamics, box = survey.dynamics, grid.box
    reads, periodic = np.isin(np.arange(grid.dimension), dynamics.value.axes), np.array(grid.periodic)
    # Affine dynamics need local constants only to tell where a face of the safe set cannot be crossed.
    budget = (
        continuous * min(grid.size / 64, 16000) if dynamics.affine else max(grid.size / 16, 4096, 10.0 ** reads.sum())
    )
    most = min(2**19, 2**22 / grid.dimension**2, 2**28 / dynamics.cost) / dynamics.modes
    fewest = 1024 if dynamics.modes <= 256 else np.clip(16.0 ** reads.sum(), 256, 1024)
    per_axis = max(max(min(budget, most), fewest) ** (1 / max(reads.sum(), 1)), 3)
    counts = np.minimum(per_axis, 8.0 * np.array(grid.cells) + 64).astype(np.int32)
    window = _window(survey, stepping, radii, np.minimum(box.widths / counts, radii))
    # Under continuous safety a tube is of interest until it has wholly left the safe set; otherwise for a period.
    travel = 1.25 * stepping.period * survey.speeds
    leaving = 2 * grid.spacing + window * np.clip(counts / 8 - 1, 0, 3)  # More, where there are blocks to spare.
    excursion = np.where(periodic | (not continuous), travel, np.minimum(travel, leaving))
    core = box.widths + 2 * np.minimum(excursion + grid.spacing / 4, np.where(periodic, 64, 4) * box.widths)
    # The core gets most blocks, and those on either side of it hold the window.
    rims = np.arange(1, (counts.max() + 1) // 2)[:, None]
    spacing = np.where(counts > 2 * rims, np.maximum(window / rims, core / (counts - 2 * rims)), np.inf).min(0)
    spacing, counts = spacing * (1 + 2.0**-20), np.where(reads, counts, 1).astype(np.int32)
    outermost = np.maximum(core / 2, np.minimum((counts - 2) * spacing / 2, core / 2 + spacing))
    outermost += _window(survey, stepping, radii, outermost - box.widths / 2)
    lattice = Lattice(box.center - counts * spacing / 2, spacing, counts)
    return lattice, Interval(box.center - outermost, box.center + outermost)


def _reach(survey: Survey, stepping: Stepping, lattice: Lattice, radii: np.ndarray) -> np.ndarray:
    """The neighbours per side that a tube of these half-widths needs."""
    window = _window(survey, stepping, radii, lattice.spacing)
    return np.where(lattice.counts > 1, np.ceil(window / lattice.spacing), 0).astype(int)


def _window(survey: Survey, stepping: Stepping, radii: np.ndarray, beyond: np.ndarray) -> np.ndarray:
    """The half-widths of a box that holds a tube for one leg, that far `beyond` the sampled states."""
    window = radii
    for _ in range(8):
        travel = 1.25 * stepping.leg * (survey.speeds + survey.slopes @ (window + beyond))
        window = np.minimum(radii + travel, 4 * survey.plant.safe.bounds.widths)
    return window
