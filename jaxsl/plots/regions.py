"""The proved, impossible and undecided states, with the problem's sets and some closed-loop runs."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsl.controller.lookup import Controller
from jaxsl.model.problem import Problem
from jaxsl.model.tiling import Tiling
from jaxsl.plots import figures
from jaxsl.plots.figures import FAILED, IMPOSSIBLE, OBSTACLE, PROVED, RUN, START, TARGET, UNDECIDED, label
from jaxsl.simulation.record import SAMPLES, Simulation
from jaxsl.simulation.states import random_parts

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw(
    problem: Problem,
    controller: Controller,
    runs: Simulation | None,
    impossible: np.ndarray,
    witness: np.ndarray | None,
) -> "Figure":
    """Above two dimensions, three slices through one state."""
    planes, through = _planes(problem.dimension), telling_state(problem, controller, witness)
    with figures.new_figure(7.5 if len(planes) == 1 else 11) as figure:
        if len(planes) == 1:
            panels = [figure.add_subplot()]
        else:
            panels = list(figure.subplot_mosaic("AB;AC", width_ratios=[1.7, 1]).values())
        handles: dict[str, Any] = {}
        for shown, axes in zip(planes, panels, strict=True):
            handles |= draw_plane(axes, shown, through, problem, controller, runs, impossible, witness)
        figure.suptitle(f"{label(controller.name)}: {controller.kind} is {controller.verdict}")
        figure.legend(handles.values(), handles, loc="outside lower center", ncols=4, frameon=False)
    return figure


def draw_plane(
    axes: Any,
    shown: tuple[int, ...],
    through: np.ndarray,
    problem: Problem,
    controller: Controller,
    runs: Simulation | None,
    impossible: np.ndarray | None = None,
    witness: np.ndarray | None = None,
) -> dict[str, Any]:
    """One slice, with the runs projected on it. Gives the legend's entries for what it drew."""
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    partition = controller.partition
    parts = partition.locate(figures.slice_states(partition.box, shown, through, figures.pixels(partition, shown)))
    status = (controller.served[parts] + 2 * (0 if impossible is None else impossible[parts])) * (parts >= 0)
    extent = figures.extent(partition, shown, problem.period * (max(runs.modes.shape[1], 1) if runs else 1))
    names = ("not proved" if impossible is None else "undecided", "proved" if controller.rigorous else "estimated")
    colours = dict(zip((*names, "impossible"), (UNDECIDED, PROVED, IMPOSSIBLE), strict=True))
    image = {"vmin": 0, "vmax": 2, "extent": extent, "origin": "lower", "aspect": "auto", "interpolation": "nearest"}
    axes.imshow(status.astype(np.int8), ListedColormap(list(colours.values())), **image)
    handles = {
        name: Patch(color=colour) for code, (name, colour) in enumerate(colours.items()) if np.any(status == code)
    }
    if isinstance(partition, Tiling):
        _draw_tiles(axes, partition, np.unique(parts), shown, extent[3])
    for name, regions, style in _sets(problem):
        if figures.draw_sets(axes, problem, [region for region in regions if region], shown, through, **style):
            handles[name] = Patch(**style)
    if problem.regions:
        _name_regions(axes, problem, shown, through)
    cut_short = runs is not None and impossible is not None and runs.modes.shape[1] == figures.MOST_PERIODS
    runs_name = f"runs, for {figures.MOST_PERIODS:,} periods" if cut_short else "runs"
    for path, violated in [] if runs is None else figures.some_paths(runs):
        points = figures.wrapped_path(problem, path)[:, shown]
        if len(shown) == 1:
            points = np.column_stack(
                [problem.near(path, problem.safe), np.arange(len(path)) * problem.period / SAMPLES]
            )
        style = {
            "color": FAILED if violated else RUN,
            "linewidth": 0.8,
            "marker": "o",
            "markevery": [0],
            "markersize": 4,
        }
        (handles["failed runs" if violated else runs_name],) = axes.plot(*points.T, **style)
    if witness is not None:
        spot = [*problem.near(witness, problem.safe)[list(shown)], 0.0][:2]
        (handles["witness"],) = axes.plot(*spot, "X", color=FAILED, markersize=11, clip_on=False)
    through = np.where(np.abs(through) < 1e-12 * partition.scale, 0.0, through)
    if hidden := [f"{label(name)} = {through[a]:.4g}" for a, name in enumerate(problem.states) if a not in shown]:
        lines = [", ".join(hidden[first : first + 4]) for first in range(0, len(hidden), 4)]
        axes.set_title("at " + ",\n".join(lines) + ("; runs are projected" if runs else ""), fontsize="small")
    titles = [*(label(problem.states[axis]) for axis in shown), "time"]
    axes.set(xlabel=titles[0], ylabel=titles[1], xlim=_padded(*extent[:2]), ylim=_padded(*extent[2:]))
    return handles


def telling_state(problem: Problem, controller: Controller, witness: np.ndarray | None = None) -> np.ndarray:
    """Where to slice: at the witness; or the centre of the start set; or where the slices show most that is proved."""
    partition = controller.partition
    if witness is not None or problem.start_set is not None or problem.dimension < 3:
        center = problem.within_safe(problem.start_set or problem.safe).center if witness is None else witness
        return problem.near(center, problem.safe)
    parts = random_parts(partition, controller.served, 64, np.random.default_rng(0))
    tries = np.vstack([partition.box.center, np.mean(partition.corners(parts), axis=0)])
    slices = [figures.slice_states(partition.box, shown, tries, [16, 16]) for shown in _planes(problem.dimension)]
    return tries[np.sum([controller.served[partition.locate(states)].mean((1, 2)) for states in slices], 0).argmax()]


def _planes(size: int) -> list[tuple[int, ...]]:
    if size < 3:
        return [(0, 1)[:size]]
    return [(0, 1), *{3: [(0, 2), (1, 2)], 4: [(2, 3), (0, 2)]}.get(size, [(2, 3), (size - 2, size - 1)])]


def _draw_tiles(axes: Any, tiling: Tiling, tiles: np.ndarray, shown: tuple[int, ...], height: float) -> None:
    """The borders of the tiles in the slice, but not of those so small that the lines would hide their colour."""
    from matplotlib.collections import PolyCollection

    low, high = (corner[:, shown] for corner in tiling.corners(tiles))
    large = np.all(high - low > tiling.box.widths[list(shown)] / 150, axis=1)
    if len(shown) == 1:
        low, high = np.insert(low, 1, 0, axis=1), np.insert(high, 1, height, axis=1)
    outlines = np.where([[0, 0], [1, 0], [1, 1], [0, 1]], high[large, None], low[large, None])
    axes.add_collection(PolyCollection(list(outlines), facecolor="none", edgecolor="white", linewidth=0.3))


def _name_regions(axes: Any, problem: Problem, shown: tuple[int, ...], through: np.ndarray) -> None:
    """Each region's name, at the middle of what the slice holds of it."""
    states = figures.slice_states(problem.safe.bounds, shown, through, [200] * len(shown))
    for name, region in problem.regions.items():
        if len(points := states[problem.margin(region)(states) >= 0][:, shown]):
            spot = points[np.abs((points - points.mean(0)) / problem.safe.bounds.widths[list(shown)]).sum(1).argmin()]
            where = {"transform": axes.get_xaxis_transform()} if len(shown) == 1 else {}
            axes.text(*[*spot, 0.95][:2], label(name), color=TARGET, ha="center", va="center", weight="bold", **where)


def _padded(low: float, high: float) -> tuple[float, float]:
    return low - 0.02 * (high - low), high + 0.02 * (high - low)


def _sets(problem: Problem) -> list[tuple[str, list[Any], dict[str, Any]]]:
    outline = {"facecolor": "none", "linewidth": 1.8}
    return [
        ("safe set", [problem.safe], outline | {"edgecolor": "black", "linewidth": 1.0}),
        ("target", [problem.target], outline | {"edgecolor": TARGET}),
        ("regions", list(problem.regions.values()), outline | {"edgecolor": TARGET}),
        ("start set", [problem.start], outline | {"edgecolor": START, "linestyle": "--"}),
        ("obstacles", list(problem.avoid), {"color": OBSTACLE}),
    ]
