"""Games: a play, maps of the steps to capture and of the pursuer's mode, and an animation."""

import contextlib
from pathlib import Path
from typing import Any

import numpy as np

from jaxsl.app.plots import figures, layers, painting, regions, shapes, slices, tracks
from jaxsl.app.plots.figures import label
from jaxsl.app.plots.regions import Subject
from jaxsl.app.plots.scene import Numbers, Panel, Scene, Shape, Track
from jaxsl.app.plots.slices import Slice, Wish
from jaxsl.app.simulation.entry import simulate
from jaxsl.app.simulation.record import SAMPLES, Simulation
from jaxsl.errors import InputError
from jaxsl.model import words
from jaxsl.model.game import ROLES, Game
from jaxsl.model.sets import spread
from jaxsl.runtime.atomic import PathLike, write_files

_FRAMES = 120


def scene(subject: Subject, wish: Wish, show: Any = None) -> Scene:
    """The maps are through the play's start: by default over the pursuer's position, with the evader held there."""
    game, controller, impossible, witness, runs, simulates = subject
    assert isinstance(game, Game)
    makers, start = layers.makers(game, controller, impossible), witness if runs is None else runs.states[0, 0]
    (view,) = slices.chosen(game, controller, wish, _slowest_start(subject) if start is None else start)
    usual = layers.usual(view)
    usual = usual[1:] if len(usual) > 1 and (view.served.all() or controller.evader_patterns is not None) else usual
    names = ["play", *usual] if show is None else layers.requested(show, ["play", *makers])
    if "play" in names and simulates:
        runs = runs or one_play(subject, view.through)
    sets, panels = shapes.of_game(game, view), []
    marks = (*_starts(game, view, runs), *regions.witness_in(view, witness))
    for name in names:
        if name == "play":
            panels += [_play(game, runs)] if runs is not None or show is not None else []
            continue
        heading, layer = makers[name](view)
        curve = len(view.plane) == 1 and isinstance(layer, Numbers)
        more = {} if curve else {"shapes": sets, "tracks": marks}
        panels.append(view.panel(heading, layer, keyed=all(panel.layer is None for panel in panels), **more))
    return Scene(regions.title(subject), f"the maps are {view.place}" * bool(view.place and names != ["play"]), panels)


def _slowest_start(subject: Subject) -> np.ndarray:
    """A won state with the longest play, in the start set if there is one."""
    game, controller = subject.claim, subject.controller
    assert isinstance(game, Game)
    if game.start is not None:
        region = game.domain.within_safe(game.start)
        starts = region.center + 0.95 * (spread(region, 1024) - region.center)
        starts = starts[game.domain.margin(region)(starts) >= 0]
    else:
        slowest = np.max(controller.values, where=np.isfinite(controller.values), initial=0)
        slow = np.flatnonzero(controller.values == slowest)
        starts = np.mean(controller.partition.corners(slow[:: len(slow) // 4096 + 1]), axis=0)
    if not np.isfinite(values := controller.value(starts)).any():
        return game.domain.within_safe(game.start or game.domain.safe).center
    return starts[np.lexsort((game.distance(starts), np.where(np.isfinite(values), values, -1)))[-1]]


def one_play(subject: Subject, start: np.ndarray | None = None) -> Simulation | None:
    start, controller = _slowest_start(subject) if start is None else start, subject.controller
    with contextlib.suppress(InputError):
        if np.isfinite(controller.value(start)):
            periods = tracks.MOST_PERIODS if controller.evader_patterns is None else 40
            return simulate(controller, subject.claim, starts=start, periods=periods)
    return None


def _starts(game: Game, view: Slice, runs: Simulation | None) -> list[Track]:
    """On a map over one player's position, where both start. A player is left out if the play is in another slice."""
    planes = [tuple(axes) for axes in zip(*game.positions[:2], strict=True)]
    if view.plane not in planes:
        return []
    played = runs is not None and np.allclose(runs.states[0, 0][view.hidden], view.through[view.hidden])
    state = runs.states[0, 0] if runs is not None and played else view.through
    return [
        Track(f"{role}'s start", np.array([[*state[list(axes)], 0.5][:2]]))
        for role, axes in zip(ROLES, planes, strict=True)
        if played or axes != view.plane
    ]


def _paths(game: Game, runs: Simulation) -> list[np.ndarray]:
    """Each player's path, in its first two positions. With one position, time runs upwards."""
    path = tracks.some_paths(runs)[0][0]
    times = np.arange(len(path)) * game.period / SAMPLES
    return [np.column_stack([path[:, axes], times])[:, :2] for axes in zip(*game.positions[:2], strict=True)]


def _play(game: Game, runs: Simulation | None) -> Panel:
    planes, box = np.array(game.positions[:2]).T, game.domain.safe.bounds
    paths = [] if runs is None else _paths(game, runs)
    periods = (len(paths[0]) - 1) // SAMPLES if paths else 0
    height, start = game.period * max(periods, 1), box.center if runs is None else runs.states[0, 0]
    sets = []
    offsets = (0, game.plants[0].dimension)
    for role, plant, axes, offset, state in zip(ROLES, game.plants, planes, offsets, game.split(start), strict=True):
        plane = tuple((axes - offset).tolist())
        sets.append(shapes.section(f"{role}'s set", plant, [plant.safe], plane, state, height))
        # An obstacle that bounds other states too is one that a player may pass by, so it is no wall of this view.
        hidden = [axis for axis in range(plant.dimension) if axis not in plane]
        walls = [one for one in plant.avoid if not hidden or np.isinf(one.bounds.widths[hidden]).all()]
        sets.append(shapes.section("obstacles", plant, walls, plane, state, height))
    lines = []
    for role, path in zip(ROLES, paths, strict=False):
        lines += [Track(role, path), Track(f"{role}'s start", path[:1]), Track("end", path[-1:])]
    if paths and len(game.positions) > 1:
        sets.append(Shape("capture radius", [paths[0][-1] + _ring(game)], []))
    left, right, bottom, top, *_ = *np.column_stack([box.low[planes].min(0), box.high[planes].max(0)]).flat, 0, height
    across, up, *_ = *(label(game.plants[0].states[axis]) for axis in planes[0]), "time"
    heading = f"a play of {words.counted(periods, 'step')}" if paths else "no play is promised from here"
    drawn = tuple(shape for shape in sets if shape.polygons or shape.masks)
    return Panel(heading, (across, up), (left, right, bottom, top), (False, False), None, drawn, tuple(lines))


def _ring(game: Game) -> np.ndarray:
    angles = np.linspace(0, 2 * np.pi, 96, endpoint=False)
    return (game.goal.radius or 0) * np.column_stack([np.cos(angles), np.sin(angles)])


def animate(game: Game, runs: Simulation, path: PathLike) -> None:
    """The first play, as a GIF."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image

    paths, frames = _paths(game, runs), []
    figure = painting.paint(Scene(label(runs.controller.name), "", [_play(game, runs)]), size=(3.6, 3.6))
    figures.supply_fonts(figure)
    canvas, axes = FigureCanvasAgg(figure), figure.axes[0]
    moving: dict[Any, Any] = {artist.get_gid(): artist for artist in axes.get_children()}
    for count in np.unique(np.linspace(1, len(paths[0]), min(len(paths[0]) // 8 + 2, _FRAMES)).astype(int)):
        for role, points in zip(ROLES, paths, strict=True):
            moving[role].set_data(*points[:count].T)
        moving["end"].set_data(*np.array([points[count - 1] for points in paths]).T)
        if "capture radius" in moving:
            moving["capture radius"].set_verts([paths[0][count - 1] + _ring(game)])
        axes.title.set_text(f"step {(count - 1) // SAMPLES}")
        figures.quietly(canvas.draw)
        frames.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    options = {"save_all": True, "append_images": frames[1:], "duration": [80] * (len(frames) - 1) + [1200], "loop": 0}
    write_files({Path(path): lambda file: frames[0].save(file, "GIF", **options)})
