"""What all figures share: their look, their sets and paths, and how they are saved."""

import contextlib
import unicodedata
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from jaxsl.errors import InputError
from jaxsl.files.atomic import PathLike, write_files
from jaxsl.model.domain import Domain
from jaxsl.model.sets import Ball, Region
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


def draw_set(
    axes: Any, domain: Domain, region: Region, shown: tuple[int, ...], through: np.ndarray, **style: Any
) -> bool:
    """The part of a set in the plane of the `shown` states that passes `through` a point, if it has one."""
    from matplotlib.patches import Circle, Rectangle

    hidden = np.setdiff1d(np.arange(domain.dimension), shown)
    through, box = domain.near(through, region), domain.within_safe(region).bounds
    if np.any((through < box.low)[hidden] | (through > box.high)[hidden]):
        return False
    if len(shown) == 1:
        axes.axvspan(box.low[0], box.high[0], **style)
        return True
    turns = [np.array([-1, 0, 1] if domain.wraps[axis] else [0]) * domain.safe.bounds.widths[axis] for axis in shown]
    for shift in np.stack(np.meshgrid(*turns), axis=-1).reshape(-1, 2):
        if isinstance(region, Ball):
            square = region.radius**2 - np.sum((through - region.center)[hidden] ** 2)
            axes.add_patch(Circle(tuple(region.center[list(shown)] + shift), np.sqrt(max(square, 0)), **style))
        else:
            axes.add_patch(Rectangle(tuple(box.low[list(shown)] + shift), *box.widths[list(shown)], **style))
    return True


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
