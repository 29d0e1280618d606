"""Closed-loop runs as lines in a slice."""

import contextlib

import numpy as np

from jaxsl.app.plots.scene import Track
from jaxsl.app.plots.slices import Slice
from jaxsl.app.simulation.entry import simulate
from jaxsl.app.simulation.monitors import Safety
from jaxsl.app.simulation.record import SAMPLES, Simulation
from jaxsl.errors import InputError
from jaxsl.model.domain import Domain
from jaxsl.model.problem import Problem
from jaxsl.model.sets import Ball

MOST_PERIODS = 1000
"""Of the runs that are made only to be drawn."""
_RUNS = 4
_STRIDES = 512
"""A path is tested against the walls at least this often per width of the safe set."""
_MOST_TESTS = 1 << 17


def some_runs(problem: Problem, view: Slice) -> Simulation | None:
    """A few runs that start in the slice, or none if they cannot be made: the figure is worth having without them."""
    controller, goal = view.controller, problem.goal
    if view.memory or not len(starts := _spread_starts(problem, view, _RUNS)):
        return None
    promised = controller.value(starts)
    beyond = int(min(np.max(promised, where=np.isfinite(promised), initial=0), MOST_PERIODS)) + 12
    if goal.formula:  # Long rounds would hide each other.
        starts, beyond = starts[: 1 if beyond > 50 else None], max(beyond, 40)
    lengths = {"stay": min(goal.steps or 24, 60), "recur": goal.steps, "settle": beyond, "formula": beyond}
    with contextlib.suppress(InputError):
        return simulate(controller, problem, starts=starts, periods=min(lengths.get(goal.kind) or 10**9, MOST_PERIODS))
    return None


def _spread_starts(problem: Problem, view: Slice, count: int) -> np.ndarray:
    """Served states of the slice that lie far apart, and in the start set if the slice has some there."""
    controller, widths = view.controller, problem.safe.bounds.widths
    pool = view.states([min(pixels, 48) for pixels in view.counts]).reshape(-1, problem.dimension)
    if problem.start_set is not None:
        box, shares = problem.within_safe(problem.start_set).bounds, (pool - problem.safe.bounds.low) / widths
        within = np.where(np.isin(np.arange(len(widths)), view.plane), box.low + shares * box.widths, pool)
        within = within[problem.margin(problem.start_set)(within) >= 0]
        pool = within if np.isfinite(controller.value(within)).any() else pool
    parts = controller.partition.locate(pool)
    served, arrived = controller.served[parts] & (parts >= 0), controller.table.arrived
    moving = served if arrived is None else served & ~arrived[parts]
    pool = pool[moving if moving.any() else served]
    if not len(pool):
        return pool
    # The extremes of a small sample lie a little inside the set, so that their dots hide no border.
    pool = np.unique(pool[np.random.default_rng(0).integers(len(pool), size=40)], axis=0)
    picks = [int(controller.value(pool).argmax())]
    while len(picks) < min(count, len(pool)):
        picks.append(int(np.linalg.norm((pool[:, None] - pool[picks]) / widths, axis=-1).min(1).argmax()))
    return pool[picks]


def some_paths(runs: Simulation) -> list[tuple[np.ndarray, bool]]:
    """The first few paths and any kept ones that failed, each up to its end, with whether it failed."""
    lengths = (runs.modes >= 0).sum(1) * SAMPLES + 1
    kept = zip(runs.paths, lengths, runs.violated, strict=False)
    return [(path[:length], bool(failed)) for number, (path, length, failed) in enumerate(kept) if number < 8 or failed]


def placeholders(view: Slice) -> tuple[tuple[Track, ...], str]:
    """The roles and the note that `in_slice` usually gives, for a draft that is painted before the runs exist."""
    empty = tuple(Track(role, np.zeros((0, 2))) for role in ("runs", "start", "end"))
    return empty, "runs are projected" * bool(view.hidden)


def in_slice(problem: Problem, view: Slice, runs: Simulation) -> tuple[tuple[Track, ...], str]:
    """The runs as they are seen in the slice, and a few words on how. With one state shown, time runs upwards."""
    tracks, cut, safety = [], False, Safety(problem)
    for path, failed in some_paths(runs):
        times = np.arange(len(path)) * problem.period / SAMPLES
        if problem.discrete:
            path, times = path[::SAMPLES], times[::SAMPLES]
        near = _near_the_slice(problem, view, path, safety)
        points = np.column_stack([problem.near(path, problem.safe)[:, view.plane], times])[:, :2]
        points[~near], cut = np.nan, cut or not near.all()
        line = with_gaps(problem, path, points, view.plane)
        tracks += [Track("failed runs" if failed else "runs", line)] * (len(path) > 1)
        tracks += [Track("start", points[:1])] * bool(near[0])
        tracks += [Track("end", points[-1:])] * bool(len(path) > 1 and near[-1])
    notes = ["are projected"] * bool(view.hidden) + ["have gaps where they go round a wall outside the slice"] * cut
    notes += [f"stop after {MOST_PERIODS:,} periods"] * (runs.modes.shape[1] == MOST_PERIODS)
    return tuple(tracks), "runs " + ", and ".join(notes) if notes else ""


def with_gaps(domain: Domain, path: np.ndarray, points: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """The points of a path, with a gap wherever it crosses the seam of one of those axes."""
    strides = np.abs(np.diff(domain.near(path, domain.safe), axis=0)) * np.array(domain.wraps)
    jumps = (strides > domain.safe.bounds.widths / 2)[:, axes].any(-1)
    return np.insert(points, np.flatnonzero(jumps) + 1, np.nan, axis=0)


def _near_the_slice(problem: Problem, view: Slice, path: np.ndarray, safety: Safety) -> np.ndarray:
    """Per point, whether to draw it.

    A run's projection on the slice may cross a wall that the run itself passes by. Then the whole detour is left out:
    the stretch around that place that is at least half as far from the slice.
    """
    walls = [problem.checked(problem.safe, "The safe set"), *problem.avoid]
    curved = any(wall.where or isinstance(wall, Ball) for wall in walls)
    widths, box = problem.safe.bounds.widths, problem.safe.bounds
    bounded = [(one.bounds.low > box.low) | (one.bounds.high < box.high) for one in problem.avoid]
    relevant = [axis for axis in view.hidden if curved or any(ends[axis] for ends in bounded)]
    if not relevant:
        return np.ones(len(path), bool)
    for axis in np.flatnonzero(problem.wraps):
        path = np.where(np.arange(len(widths)) == axis, np.unwrap(path, period=widths[axis], axis=0), path)
    longest = np.nan_to_num(np.max(np.abs(np.diff(path, axis=0)) / widths, initial=0), posinf=1)
    cuts = int(np.clip(np.ceil(_STRIDES * longest), 1, max(_MOST_TESTS // len(path), 1)))
    shares = np.arange(cuts)[:, None] / cuts
    dense = path[:, None] + shares * np.diff(path, axis=0, append=path[-1:])[:, None]
    projected = dense.copy()
    projected[..., view.hidden] = view.through[view.hidden]
    false = (safety(projected) < 0) & (safety(dense) >= 0)
    gaps = np.abs(problem.near(dense, problem.safe) - view.through) / widths
    distances = np.where(problem.wraps, np.minimum(gaps, 1 - gaps), gaps)[..., relevant].max(-1)
    near = np.ones(len(path), bool)
    for first, last in np.flatnonzero(np.diff(false.any(1), prepend=False, append=False)).reshape(-1, 2):
        close = np.flatnonzero(distances[:, 0] <= distances[first:last][false[first:last]].min() / 2)
        before, after = close[close <= first], close[close > last]
        near[before[-1] + 1 if before.size else 0 : after[0] if after.size else None] = False
    return near
