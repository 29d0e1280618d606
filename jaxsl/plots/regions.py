"""The proved, impossible and undecided cells, with the problem's sets and some closed-loop runs."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsl.controller.lookup import Controller
from jaxsl.model.problem import Problem
from jaxsl.plots import figures
from jaxsl.plots.figures import FAILED, IMPOSSIBLE, OBSTACLE, PROVED, RUN, START, TARGET, UNDECIDED, label
from jaxsl.simulation.record import SAMPLES, Simulation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PIXELS = 1024


def draw(
    problem: Problem,
    controller: Controller,
    runs: Simulation | None,
    impossible: np.ndarray,
    witness: np.ndarray | None,
) -> "Figure":
    """Above two dimensions, three slices through one cell."""
    size = problem.dimension
    with figures.new_figure(7.5 if size < 3 else 11) as figure:
        if size < 3:
            panels = {(0, 1)[:size]: figure.add_subplot()}
        else:
            mosaic = figure.subplot_mosaic("AB;AC", width_ratios=[1.7, 1])
            planes = {3: [(0, 2), (1, 2)], 4: [(2, 3), (0, 2)]}.get(size, [(2, 3), (size - 2, size - 1)])
            panels = dict(zip([(0, 1), *planes], mosaic.values(), strict=True))
        handles: dict[str, Any] = {}
        for shown, axes in panels.items():
            handles |= draw_plane(axes, shown, problem, controller, runs, impossible, witness)
        figure.suptitle(f"{label(controller.name)}: {controller.kind} is {controller.verdict}")
        figure.legend(handles.values(), handles, loc="outside lower center", ncols=4, frameon=False)
    return figure


def draw_plane(
    axes: Any,
    shown: tuple[int, ...],
    problem: Problem,
    controller: Controller,
    runs: Simulation | None,
    impossible: np.ndarray | None = None,
    witness: np.ndarray | None = None,
) -> dict[str, Any]:
    """One slice, with the runs projected on it. Gives the legend's entries for what it drew."""
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    grid, cell = controller.grid, _telling_cell(problem, controller, witness)
    cut = tuple(slice(None, None, -(-n // _PIXELS)) if a in shown else cell[a] for a, n in enumerate(grid.cells))
    status = controller.served.reshape(grid.cells)[cut] + 2 * (0 if impossible is None else impossible[cut])
    duration = problem.period * (max(runs.modes.shape[1], 1) if runs else 1)
    extent = [*(end for axis in shown for end in grid.edges[axis][[0, -1]]), 0.0, duration][:4]
    names = ("not proved" if impossible is None else "undecided", "proved" if controller.rigorous else "estimated")
    colours = dict(zip((*names, "impossible"), (UNDECIDED, PROVED, IMPOSSIBLE), strict=True))
    image = {"vmin": 0, "vmax": 2, "extent": extent, "origin": "lower", "aspect": "auto", "interpolation": "nearest"}
    axes.imshow(np.atleast_2d(status.T), ListedColormap(list(colours.values())), **image)
    handles = {
        name: Patch(color=colour) for code, (name, colour) in enumerate(colours.items()) if np.any(status == code)
    }
    through = grid.centers(np.ravel_multi_index(cell, grid.cells))
    for name, regions, style in _sets(problem):
        for region in regions:
            if region is not None and figures.draw_set(axes, problem, region, shown, through, **style):
                handles[name] = Patch(**style)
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
        (handles["failed runs" if violated else "runs"],) = axes.plot(*points.T, **style)
    if witness is not None:
        spot = [*problem.near(witness, problem.safe)[list(shown)], 0.0][:2]
        (handles["witness"],) = axes.plot(*spot, "X", color=FAILED, markersize=11, clip_on=False)
    through = np.where(np.abs(through) < grid.rounding, 0.0, through)
    if hidden := [f"{label(problem.states[a])} = {through[a]:.4g}" for a in range(grid.dimension) if a not in shown]:
        axes.set_title(f"at {', '.join(hidden)}" + ("; runs are projected" if runs else ""), fontsize="small")
    titles = [*(label(problem.states[axis]) for axis in shown), "time"]
    axes.set(xlabel=titles[0], ylabel=titles[1], xlim=_padded(*extent[:2]), ylim=_padded(*extent[2:]))
    return handles


def _telling_cell(problem: Problem, controller: Controller, witness: np.ndarray | None) -> tuple[int, ...]:
    """The witness's cell; or the one at the centre of the start set; or where the slices hold most proved cells."""
    grid = controller.grid
    if witness is not None or problem.start_set is not None or not controller.served.any():
        center = problem.within_safe(problem.start_set or problem.safe).center if witness is None else witness
        return tuple(map(int, np.unravel_index(max(int(grid.locate(center)), 0), grid.cells)))
    planes = controller.served.reshape(*grid.cells[:2], -1) if grid.dimension > 2 else np.ones((1, 1, 1), bool)
    layer = int(planes.sum((0, 1)).argmax())
    plane = planes[..., layer]
    return (int(plane.sum(1).argmax()), int(plane.sum(0).argmax()), *map(int, np.unravel_index(layer, grid.cells[2:])))[
        : grid.dimension
    ]


def _padded(low: float, high: float) -> tuple[float, float]:
    return low - 0.02 * (high - low), high + 0.02 * (high - low)


def _sets(problem: Problem) -> list[tuple[str, list[Any], dict[str, Any]]]:
    outline = {"fill": False, "linewidth": 1.8}
    return [
        ("safe set", [problem.safe], outline | {"edgecolor": "black", "linewidth": 1.0}),
        ("target", [problem.target], outline | {"edgecolor": TARGET}),
        ("start set", [problem.start], outline | {"edgecolor": START, "linestyle": "--"}),
        ("obstacles", list(problem.avoid), {"color": OBSTACLE}),
    ]
