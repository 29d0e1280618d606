"""Games: both players' paths, a map of the steps to capture, and an animation."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsl.controller.lookup import Controller
from jaxsl.files.atomic import PathLike, write_files
from jaxsl.model.game import ROLES, Game
from jaxsl.plots import figures
from jaxsl.plots.figures import OBSTACLE, UNDECIDED, label
from jaxsl.simulation.record import SAMPLES, Simulation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLOURS = ("#0072b2", "#d55e00")
_FRAMES = 120


def draw(game: Game, controller: Controller, runs: Simulation | None) -> "Figure":
    """The first play, and beside it the map for the evader at its start."""
    with figures.new_figure(11, 5) as figure:
        left, right = figure.subplots(1, 2)
        _draw_play(left, game, runs)
        start = game.domain.safe.center if runs is None else runs.states[0, 0]
        _draw_map(figure, right, game, controller, start)
        figure.suptitle(f"{label(controller.name)}: capture is {controller.verdict}")
    return figure


def animate(game: Game, runs: Simulation, path: PathLike) -> None:
    """The first play, as a GIF."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image

    frames, samples = [], len(figures.some_paths(runs)[0][0])
    with figures.new_figure(4.6, 4.4) as figure:
        canvas, show = FigureCanvasAgg(figure), _draw_play(figure.add_subplot(), game, runs)
        for count in np.unique(np.linspace(1, samples, min(samples // 8 + 2, _FRAMES)).astype(int)):
            show(count)
            canvas.draw()
            figure.set_layout_engine("none")
            frames.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    options = {"save_all": True, "append_images": frames[1:], "duration": [80] * (len(frames) - 1) + [1200], "loop": 0}
    write_files({Path(path): lambda file: frames[0].save(file, "GIF", **options)})


def _draw_play(axes: Any, game: Game, runs: Simulation | None) -> Any:
    """Draws the whole play, and returns a function that shows only its first so many samples."""
    from matplotlib.patches import Circle

    shown, planar = np.array(game.positions[:2]).T, len(game.positions) > 1
    path = np.full((1, game.domain.dimension), np.nan) if runs is None else figures.some_paths(runs)[0][0]
    times = np.arange(len(path)) * game.period / SAMPLES
    tracks = [path[:, own] if planar else np.column_stack([path[:, own], times]) for own in shown]
    for plant, own, offset, colour in zip(game.plants, shown, (0, game.plants[0].dimension), _COLOURS, strict=True):
        plane = tuple((own - offset).tolist())
        outline = {"facecolor": "none", "edgecolor": colour, "linestyle": ":"}
        figures.draw_sets(axes, plant, [plant.safe], plane, plant.safe.center, **outline)
        for obstacle in plant.avoid:
            figures.draw_sets(axes, plant, [obstacle], plane, plant.within_safe(obstacle).center, color=OBSTACLE)
    lines = [
        axes.plot(*track.T, color=colour, marker="o", markevery=[-1], label=role)[0]
        for track, colour, role in zip(tracks, _COLOURS, ROLES, strict=True)
    ]
    reach = Circle((0, 0), game.goal.radius or 0, color=_COLOURS[0], alpha=0.15, label="capture radius")
    if planar:
        axes.add_artist(reach)
        axes.set_aspect("equal")
    names = [label(game.plants[0].states[axis]) for axis in shown[0]]
    axes.set(xlabel=names[0], ylabel=[*names, "time"][1])
    axes.legend(
        handles=[*lines, reach][: 2 + planar], loc="upper center", bbox_to_anchor=(0.5, -0.13), ncols=3, frameon=False
    )

    def show(count: int) -> None:
        for line, track in zip(lines, tracks, strict=True):
            line.set_data(*track[:count].T)
        reach.set_center(tuple(tracks[0][count - 1]))
        axes.set_title(f"step {(count - 1) // SAMPLES}", fontsize="medium")

    show(len(path))
    return show


def _draw_map(figure: Any, axes: Any, game: Game, controller: Controller, start: np.ndarray) -> None:
    import matplotlib

    own, other = np.array(game.positions[:2]).T
    states = figures.slice_states(controller.partition.box, own, start, figures.pixels(controller.partition, own))
    extent = figures.extent(controller.partition, own, 1)
    colours = matplotlib.colormaps["viridis"].with_extremes(bad=UNDECIDED)
    values = np.ma.masked_invalid(controller.value(states))
    image = axes.imshow(values, colours, extent=extent, origin="lower", aspect="equal" if len(own) > 1 else "auto")
    axes.plot(*[*start[other], 0.5][:2], "o", color=_COLOURS[1], markeredgecolor="white", markersize=9, clip_on=False)
    guaranteed = controller.evader_patterns is None
    figure.colorbar(image, ax=axes, label="steps to capture, at most" if guaranteed else "the paper's value")
    names = [label(game.domain.states[axis]) for axis in own]
    axes.set(xlabel=names[0], ylabel=[*names, ""][1])
    axes.set_title("for the evader at the dot" + ("; grey is not won" if guaranteed else ""), fontsize="medium")
