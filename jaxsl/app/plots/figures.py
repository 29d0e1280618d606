"""What all figures share: their colours, their text, and how they are saved."""

import contextlib
import functools
import io
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from jaxsl.errors import InputError
from jaxsl.runtime.atomic import PathLike, write_files
from jaxsl.runtime.text import one_line

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
PROVED, IMPOSSIBLE, UNDECIDED = "#9fd3ec", "#e69f00", "#e4e4e4"
TARGET, START, OBSTACLE = "#007a58", "#b8458a", "#484848"
RUN, FAILED, PURSUER, EVADER = "#1b2a49", "#b00020", "#0072b2", "#d55e00"


def plain_text() -> contextlib.AbstractContextManager:
    """Text made in the block is never read as TeX."""
    import matplotlib

    return matplotlib.rc_context({"text.parse_math": False, "text.usetex": False, "axes.formatter.use_mathtext": False})


@contextlib.contextmanager
def new_figure(width: float = 7.5, height: float = 5.6, layout: Any = "constrained") -> Iterator["Figure"]:
    """A figure outside pyplot's global state, for a block of `plain_text`."""
    with plain_text():
        yield _figure_type()((width, height), dpi=110, layout=layout)


@functools.cache
def _figure_type() -> type["Figure"]:
    from matplotlib.figure import Figure

    class ShownFigure(Figure):
        def _repr_png_(self) -> bytes:
            """A notebook shows a plain figure only once pyplot has been imported."""
            return png(self)

        def __reduce_ex__(self, protocol: Any) -> Any:
            return Figure.__new__, (Figure,), self.__getstate__()

    return ShownFigure


def label(text: object, most: int = 40) -> str:
    """A user's text on one line that fits a figure."""
    plain = one_line(str(text))
    return plain if len(plain) <= most else plain[: most - 1] + "…"


def quietly(draw: Callable[[], object]) -> None:
    """Matplotlib warns of each missing character at each drawing. `fonts` does so once, with advice."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        draw()


def render(figure: "Figure", file: BinaryIO, kind: str = "png") -> None:
    quietly(lambda: figure.savefig(file, format=kind))


def png(figure: "Figure") -> bytes:
    render(figure, file := io.BytesIO())
    return file.getvalue()


def kind_of(path: PathLike) -> str:
    kind = Path(path).suffix[1:].lower() or "png"
    if kind not in ("png", "pdf", "svg"):
        raise InputError(f"Cannot draw a .{kind} file. End the name in .png, .pdf or .svg.")
    return kind


def save(figure: "Figure", path: PathLike) -> None:
    kind = kind_of(path)
    write_files({Path(path): lambda file: render(figure, file, kind)})
