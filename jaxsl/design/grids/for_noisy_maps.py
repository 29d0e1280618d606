"""Attempts at `stay` and `eventually` for a map with noise: the grid's shape, and which noise to filter or cut off."""

import functools
import math

import numpy as np

from jaxsl import limits
from jaxsl.abstraction.grid.filters import TAPS_AT_ONCE, Split
from jaxsl.abstraction.grid.means import Lattice
from jaxsl.abstraction.grid.tables import Job
from jaxsl.design import pace
from jaxsl.design.grids import proportions
from jaxsl.design.settings import Outcome, Route, Settings
from jaxsl.design.survey import Survey
from jaxsl.errors import InputError
from jaxsl.model.goal import Goal
from jaxsl.model.grid import Grid
from jaxsl.model.problem import Problem
from jaxsl.numerics import arithmetic as ia
from jaxsl.numerics.arithmetic import Interval
from jaxsl.proofs import noisy_maps
from jaxsl.proofs.findings import Finding
from jaxsl.proofs.noisy_maps import Plan
from jaxsl.reach.dynamics import Dynamics
from jaxsl.reach.maps import MeanValue
from jaxsl.reach.noise import normal
from jaxsl.runtime.invocation import option

_CLOSE = 0.02
"""Bounds at the start that are this close are not worth a finer grid, once the claim is proved."""
_BOUNDED = (
    "Noise that depends on the state, or differs between very many modes, is only bounded, so the probabilities stay "
    "far apart on any grid. Allow more risk, or state the noise as a constant."
)
_STEADY = 1e-9
"""A column whose enclosure is narrower than this, relatively, does not depend on the state."""
_LARGEST = 1e100
"""Past this, an enclosure has overflowed, or its square would."""
_MOST_NOISES = 256
"""Each different noise is filtered in each sweep. Where the modes have more, it is bounded instead."""
_SMALL = 1.5
"""Noise that stays within so many cells loses less by being bounded than by being filtered."""
_BORDER = 3.0
"""How far the lattice reaches past the grid, in standard deviations."""
_MOST_WINDOWS, _CANDIDATES, _POOLED = 12, 64, 1 << 23
_WORTH = 0.05
"""The cells per box that one more window must save."""
_TABLE_ENTRIES, _STAY_TABLES = 1 << 25, 64


def route(problem: Problem, settings: Settings, diffusion: Dynamics) -> Route:
    survey, goal = settings.survey(problem), problem.goal
    enclosure = noisy_maps.enclosure_of(problem, diffusion)
    shape = _proportions(survey, enclosure, proportions.aimed_shares(problem))

    def run(grid: Grid) -> Outcome:
        job = Job(problem, survey.dynamics, grid, MeanValue(), settings.placement, settings.monitor)
        plan = _plan(goal, enclosure, grid)
        finding = noisy_maps.prove(problem, job, diffusion, plan)
        work, gap = _work(enclosure, grid, plan, finding.details["sweeps"]), 0.0
        if problem.start is not None:
            lower, upper = finding.details["start_probability"]
            gap = upper - lower
        steady = _steady_columns(enclosure).all()
        promising = bool(steady and gap > _CLOSE and work <= pace.CHEAP)
        return Outcome(finding, 1, _advice(problem, finding, enclosure, plan), promising=promising, work=work)

    def memory(size: float) -> float:
        given = settings.cells is not None and size == np.prod(settings.cells, dtype=float)
        try:
            grid = problem.grid(settings.cells if given else proportions.shaped(shape, size))
        except InputError:  # The refinement says what is wrong with such a grid.
            return 0.0
        plan = _plan(goal, enclosure, grid)
        need = _memory(goal, enclosure, grid, plan) * max(size / grid.size, 1)
        return need if _pooled_size(plan) < limits.CELLS else np.inf

    return Route(run, memory, shape, limits.CELLS // (min(goal.steps or 0, 64) + 1))


def _advice(problem: Problem, finding: Finding, enclosure: Interval, plan: noisy_maps.Plan) -> list[str]:
    advice = [] if _steady_columns(enclosure).all() else [_BOUNDED]
    if problem.goal.arrives and finding.details["sweeps"] > plan.most_tables:
        advice.append(f"The controller keeps tables for {plan.most_tables:,} periods only, and uses no more.")
    finer = option("cells", tuple(2 * count for count in finding.controller.grid.cells))
    advice.append(f"The bounds on the probability close in on finer cells: try {finer}.")
    if (lower := finding.details.get("start_probability", [0])[0]) > 0:
        exponent = 10.0 ** (np.floor(np.log10(1 - lower)) - 1)
        if (risk := (np.floor((1 - lower) / exponent) + 1) * exponent) < 1:
            advice.append(f"This grid would do for a risk of about {risk:.2g}.")
    return advice


def _steady_columns(diffusion: Interval) -> np.ndarray:
    """Per mode and column of g, whether it can be filtered."""
    sizes = ia.magnitude(diffusion)
    steady = ((diffusion.hi - diffusion.lo <= _STEADY * sizes + 1e-200) & (sizes < _LARGEST)).all(1)
    kinds = np.unique(np.where(steady[:, None], diffusion.hi, 0.0).reshape(len(steady), -1), axis=0)
    return steady & (len(kinds) <= _MOST_NOISES)


def _proportions(survey: Survey, diffusion: Interval, shares: np.ndarray) -> np.ndarray:
    """The bounds part by what a cell is next to the noise, or next to the target, which spans `shares` of the axes."""
    sizes = ia.magnitude(diffusion)
    own = np.linalg.norm(np.where(sizes < _LARGEST, sizes, 0.0), axis=-1).max(0)
    deviation = np.maximum(own, survey.plant.period * (survey.slopes - np.diag(np.diag(survey.slopes))) @ own)
    return np.clip(np.maximum(survey.plant.safe.bounds.widths / deviation, 2 / shares), 4, 128)


def _plan(goal: Goal, diffusion: Interval, grid: Grid) -> Plan:
    assert goal.risk is not None and goal.steps is not None
    sizes, steady = ia.magnitude(diffusion), _steady_columns(diffusion)
    draws = goal.steps * grid.dimension
    filter_cut = normal.cut(min(1e-3 * goal.risk, 1e-6) / draws)
    filtered = steady & (filter_cut * sizes > _SMALL * grid.spacing[:, None]).any(1)
    # Noise that must be bounded, however large it is, gets most of the risk.
    bound_cut = filter_cut if steady.all() else normal.cut(goal.risk * (0.5 if filtered.any() else 0.98) / draws)
    deviation = np.linalg.norm(np.where(filtered[:, None], sizes, 0.0), axis=-1).max(0) / grid.spacing
    border = np.where(grid.periodic, 0, np.minimum(np.ceil(_BORDER * deviation), grid.cells) + 2)
    lattice = Lattice(grid.cells, grid.periodic, tuple(border.astype(int).tolist()))
    tables = max(_TABLE_ENTRIES // grid.size, _STAY_TABLES) if goal.arrives else _STAY_TABLES
    split = Split(filtered, filter_cut, 8 * np.array(grid.cells), bound_cut)
    return Plan(split, lattice, functools.partial(windows, most=_most_windows(lattice)), tables)


def _most_windows(lattice: Lattice) -> int:
    return int(np.clip(_POOLED // lattice.size, 3, _MOST_WINDOWS))


def windows(widths: np.ndarray, uses: np.ndarray, most: int) -> np.ndarray:
    """A few windows, the smallest first, that hold the boxes of these widths with few cells to spare."""
    frequent = widths[np.argsort(-uses)[:_CANDIDATES]]
    # Besides the frequent boxes: the hulls of the smaller half of all boxes, of the smaller three quarters, and so on.
    order = np.argsort(widths.sum(1))
    shares = np.cumsum(uses[order], dtype=float) / uses.sum(dtype=float)
    ranks = np.searchsorted(shares, [0.125, 0.25, *1 - 0.5 ** np.arange(1, 12)]).clip(0, len(order) - 1)
    candidates = np.vstack([frequent, np.maximum.accumulate(widths[order])[ranks]])
    spare = candidates[:, None] - widths
    wastes = np.where((spare >= 0).all(-1), spare.sum(-1), np.inf)
    chosen, waste = [widths.max(0)], (widths.max(0) - widths).sum(1)
    while len(chosen) < most:
        totals = np.minimum(wastes, waste) @ uses
        if waste @ uses - totals.min() < _WORTH * uses.sum():
            break
        chosen.append(candidates[totals.argmin()])
        waste = np.minimum(waste, wastes[totals.argmin()])
    return np.array(sorted(chosen, key=np.sum))


def _pooled_size(own: Plan) -> int:
    return _most_windows(own.lattice) * own.lattice.size


def _memory(goal: Goal, diffusion: Interval, grid: Grid, own: Plan) -> float:
    """In bytes: the images, the bounds on the lattice as they are filtered and pooled, and the controller."""
    tables = min(goal.steps or 0, own.most_tables) + 1
    if goal.remains and (goal.steps or 0) > own.most_tables:
        tables = 1
    widest = _filtered_size(diffusion, grid, own)[0]
    return grid.size * (12 * len(diffusion.lo) + 16 * tables + 100) + 48 * widest + 32 * _pooled_size(own)


def _work(diffusion: Interval, grid: Grid, own: Plan, sweeps: int) -> float:
    """As `jaxsl.design.resources.work`."""
    size, taps = _filtered_size(diffusion, grid, own)
    kinds = len(np.unique(diffusion.hi.reshape(len(diffusion.hi), -1), axis=0))
    return grid.size * len(diffusion.lo) * (10 + sweeps) + sweeps * kinds * size * taps / 8


def _filtered_size(diffusion: Interval, grid: Grid, own: Plan) -> tuple[float, float]:
    """About the most cells that a filter runs on, and the taps of all filters."""
    sizes = np.where(own.split.filtered[:, None], ia.magnitude(diffusion), 0.0)
    oblique = ((sizes > 0).sum(1) > 1).any(0)
    bins = np.minimum(own.split.filter_cut * np.linalg.norm(sizes, axis=-1).max(0) / grid.spacing, own.split.most_bins)
    taps, shape = np.where(bins > 0, 2 * bins + TAPS_AT_ONCE, 0), np.array(own.lattice.shape, float)
    if oblique.any():
        return math.prod(
            shape + taps + oblique.sum() * taps.max() * (taps > 0)
        ), taps.sum() + oblique.sum() * taps.max()
    return math.prod(shape) * np.max(1 + taps / shape), taps.sum()
