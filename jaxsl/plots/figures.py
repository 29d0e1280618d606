"""What all figures share: their look, their sets and paths, and how they are saved."""

import contextlib
import itertools
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from jaxsl.errors import InputError
from jaxsl.files.atomic import PathLike, write_files
from jaxsl.model.domain import Domain
from jaxsl.model.grid import Grid
from jaxsl.model.sets import Ball, Box, Region
from jaxsl.model.tiling import Tiling
from jaxsl.simulation.record import SAMPLES, Simulation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
PROVED, IMPOSSIBLE, UNDECIDED, TARGET, START, OBSTACLE = (
    "#9fd3ec",
    "#e69f00",
    "#e8e8e8",
    "#009e73",
    "#cc79a7",
    "#555555",
)
RUN, FAILED = "#1b2a49", "#b00020"
MOST_PERIODS = 1000
"""Of the runs that are made only to be drawn over a result."""


@contextlib.contextmanager
def new_figure(width: float = 7.5, height: float = 5.6) -> Iterator["Figure"]:
    """A figure outside pyplot's global state. Text made in the block is never read as TeX."""
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context({"text.parse_math": False, "text.usetex": False, "axes.formatter.use_mathtext": False}):
        yield Figure((width, height), dpi=120, layout="constrained")


def label(text: object) -> str:
    """A user's text on one line that fits a figure."""
    plain = "".join(" " if unicodedata.category(char) in ("Cc", "Cs") else char for char in str(text))
    return plain if len(plain) <= 60 else plain[:59] + "…"


def render(figure: "Figure", file: BinaryIO, kind: str = "png") -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(file, format=kind)


def save(figure: "Figure", path: PathLike) -> None:
    kind = Path(path).suffix[1:].lower() or "png"
    if kind not in ("png", "pdf", "svg"):
        raise InputError(f"Cannot draw a .{kind} file. End the name in .png, .pdf or .svg.")
    write_files({Path(path): lambda file: render(figure, file, kind)})


def draw_sets(
    axes: Any, domain: Domain, regions: Sequence[Region], shown: tuple[int, ...], through: np.ndarray, **style: Any
) -> bool:
    """The parts of sets in the plane of the `shown` states that passes `through` a point. Says if there are any."""
    from matplotlib.collections import PolyCollection

    curved = [_draw_sampled(axes, domain, region, shown, through, style) for region in regions if region.where]
    plain = [region for region in regions if not region.where]
    outlines = [outline for region in plain for outline in _outlines(domain, region, list(shown), through)]
    if outlines:
        transform = axes.transData if len(shown) > 1 else axes.get_xaxis_transform()
        axes.add_collection(PolyCollection(outlines, transform=transform, **style))
    return bool(outlines) or any(curved)


def _draw_sampled(
    axes: Any, domain: Domain, region: Region, shown: tuple[int, ...], through: np.ndarray, style: dict[str, Any]
) -> bool:
    """A set with `where` conditions, found by sampling."""
    pixels, box = 400, domain.safe.bounds
    inside = domain.margin(region)(slice_states(box, shown, through, [pixels] * len(shown))) >= 0
    if inside.any():  # A rim of outside pixels closes the outline at the edge of the safe set.
        field, shares = np.pad(np.broadcast_to(inside, (pixels, pixels)), 1), (np.arange(pixels + 2) - 0.5) / pixels
        x, y = [*(box.low[axis] + shares * box.widths[axis] for axis in shown), shares][:2]
        transform = axes.transData if len(shown) > 1 else axes.get_xaxis_transform()
        axes.contourf(x, y, field, [0.5, 2], colors=style.get("color", "none"), transform=transform).set(**style)
    return bool(inside.any())


def _outlines(domain: Domain, region: Region, shown: list[int], through: np.ndarray) -> list[np.ndarray]:
    """The set's section as polygons, with its copies a turn away. With one state shown, a strip of height 1."""
    hidden = np.setdiff1d(np.arange(domain.dimension), shown)
    through, box, safe = domain.near(through, region), domain.within_safe(region).bounds, domain.safe.bounds
    if np.any((through < box.low)[hidden] | (through > box.high)[hidden]):
        return []
    if len(shown) == 1:
        return [np.column_stack([np.array([box.low, box.high])[[0, 1, 1, 0], shown[0]], [0, 0, 1, 1]])]
    if isinstance(region, Ball):
        if (square := region.radius**2 - np.sum((through - region.center)[hidden] ** 2)) < 0:
            return []
        angles = np.linspace(0, 2 * np.pi, 128, endpoint=False)
        outline = region.center[shown] + np.sqrt(square) * np.column_stack([np.cos(angles), np.sin(angles)])
    else:
        outline = box.low[shown] + box.widths[shown] * [[0, 0], [1, 0], [1, 1], [0, 1]]
    turns = [np.array([-1, 0, 1] if domain.wraps[axis] else [0]) * safe.widths[axis] for axis in shown]
    return [outline + shift for shift in itertools.product(*turns)]


def pixels(partition: Grid | Tiling, shown: Sequence[int]) -> list[int]:
    """For each shown state, how finely to sample a slice. A grid gets one pixel per cell, unless that is too many."""
    if isinstance(partition, Grid):
        return [min(partition.cells[axis], 1024) for axis in shown]
    return [768 if partition.dimension < 3 else 384] * len(shown)


def slice_states(box: Box, shown: Sequence[int], through: np.ndarray, counts: list[int]) -> np.ndarray:
    """The centres of an image's pixels in that plane, of shape (..., rows, columns, n), through points (..., n)."""
    shares = np.stack(np.meshgrid(*((np.arange(count) + 0.5) / count for count in counts)), axis=-1)
    states = through[..., None, None, :] + np.zeros((*[*counts, 1][1::-1], 1))
    states[..., shown] = box.low[list(shown)] + shares * box.widths[list(shown)]
    return states


def extent(partition: Grid | Tiling, shown: Sequence[int], height: float) -> list[float]:
    """Of that image. With one state shown it is `height` high."""
    return [*(float(end[axis]) for axis in shown for end in (partition.box.low, partition.box.high)), 0.0, height][:4]


def some_paths(runs: Simulation) -> list[tuple[np.ndarray, bool]]:
    """The first few paths and any kept ones that failed, each up to its end, with whether it failed."""
    lengths = (runs.modes >= 0).sum(1) * SAMPLES + 1
    kept = zip(runs.paths, lengths, runs.violated, strict=False)
    return [(path[:length], bool(failed)) for number, (path, length, failed) in enumerate(kept) if number < 8 or failed]


def wrapped_path(domain: Domain, path: np.ndarray) -> np.ndarray:
    """A path within the periodic states' ranges, with a gap wherever it crosses a seam."""
    path = domain.near(path, domain.safe)
    jumps = np.abs(np.diff(path, axis=0)) * np.array(domain.wraps) > domain.safe.bounds.widths / 2
    return np.insert(path, np.flatnonzero(jumps.any(-1)) + 1, np.nan, axis=0)
