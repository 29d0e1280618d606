"""A simulation: its runs over the proved region, and each state and input against time."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsl.app.plots import artists, figures, layers, painting, tracks
from jaxsl.app.plots.figures import FAILED, RUN, TARGET, label
from jaxsl.app.plots.scene import Scene
from jaxsl.app.simulation.record import SAMPLES, Simulation
from jaxsl.controller.lookup import Controller
from jaxsl.model.problem import Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS = 4
"""Of inputs. More than that share one image."""
_MOST_NAMED = 8


def draw(problem: Problem, runs: Simulation, scene: Scene) -> "Figure":
    """The scene's first panel is on the left."""
    controller = runs.controller
    inputs = 0 if controller.inputs is None else len(controller.input_names)
    heights = [1.0] * problem.dimension + ([0.7] * max(inputs, 1) if inputs <= _MOST_ROWS else [0.3 * min(inputs, 12)])
    with figures.new_figure(12, max(5.6, 0.75 * sum(heights) + 1.5)) as figure:
        halves = figure.add_gridspec(1, 2)
        left, right = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
        plane = left.add_subplot(box_aspect=0.85 if len(heights) > 5 else None)
        painting.paint_into([plane], scene._replace(title=""))
        rows = right.subplots(len(heights), sharex=True, height_ratios=heights)
        for axis, axes in enumerate(rows[: problem.dimension]):
            _draw_state(axes, problem, runs, axis)
        _draw_modes(rows[problem.dimension :], controller, runs.modes[0][runs.modes[0] >= 0])
        rows[0].set_title("the first run is dark, and the inputs are its own", fontsize=9.5)
        rows[-1].set_xlabel("time", fontsize=9.5)
        for axes in rows:
            axes.tick_params(labelsize=8.5)
        right.align_ylabels(rows)
        figure.suptitle(scene.title, fontsize=11.5)
    return figure


def _draw_state(axes: Any, problem: Problem, runs: Simulation, axis: int) -> None:
    safe = problem.safe.bounds
    axes.set_ylabel(label(problem.states[axis]), fontsize=9.5)
    axes.spines[["top", "bottom"] if problem.wraps[axis] else ["top"]].set_visible(False)
    for end in (safe.low[axis], safe.high[axis]):
        axes.axhline(end, **artists.SEAM if problem.wraps[axis] else {"color": "black", "linewidth": 1.1})
    if problem.target is not None and np.isfinite(problem.target.bounds.widths[axis]):
        target = problem.target.bounds
        for shift in {-1, 0, 1} if problem.wraps[axis] else {0}:
            low, high = np.clip(
                [target.low[axis], target.high[axis]] + shift * safe.widths[axis], safe.low[axis], safe.high[axis]
            )
            axes.axhspan(low, high, color=TARGET, alpha=0.15, linewidth=0)
    for number, (path, failed) in enumerate(tracks.some_paths(runs)):
        times = np.arange(len(path)) * problem.period / SAMPLES
        points = np.column_stack([times, problem.near(path, problem.safe)[:, axis]])
        style = {"color": FAILED if failed else RUN, "linewidth": 0.9, "alpha": 0.25 if number and not failed else 1}
        axes.plot(*tracks.with_gaps(problem, path, points, (axis,)).T, **style)


def _draw_modes(rows: Any, controller: Controller, modes: np.ndarray) -> None:
    held = np.append(modes, modes[-1:])
    times, style = np.arange(len(held)) * controller.period, {"where": "post", "color": RUN, "linewidth": 1}
    names = list(map(label, controller.input_names))
    if controller.inputs is None:
        used, places = np.unique(held, return_inverse=True)
        rows[0].step(times, places, **style)
        named = np.arange(len(used))[:: len(used) // (_MOST_NAMED + 1) + 1]
        rows[0].set_yticks(named, layers.mode_labels(controller, used[named].tolist()))
        rows[0].margins(y=0.2)
    elif len(names) <= _MOST_ROWS:
        for axes, name, column in zip(rows, names, controller.inputs.T, strict=True):
            axes.step(times, column[held], **style)
            axes.set_ylabel(name, fontsize=9.5)
            axes.update_datalim([(0, column.min()), (0, column.max())])
            if len(levels := np.unique(column)) <= 3:
                axes.set_yticks(levels)
            axes.margins(y=0.15)
    elif len(modes):
        extent = (0, times[-1], len(names) - 0.5, -0.5)
        limits = {"vmin": controller.inputs.min(), "vmax": controller.inputs.max()}
        image = rows[0].imshow(
            controller.inputs[modes].T, "Blues", aspect="auto", extent=extent, interpolation="nearest", **limits
        )
        rows[0].set_yticks(range(len(names)), names)
        rows[0].figure.colorbar(image, cax=rows[0].inset_axes((1.01, 0, 0.02, 1))).ax.tick_params(labelsize=8.5)
