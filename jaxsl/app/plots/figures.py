"""What all figures share: their colours, their text and its fonts, and how they are saved."""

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
    """Matplotlib warns of each missing character at each drawing. This silences that."""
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


def supply_fonts(*artists: Any) -> str:
    """Give the texts of these figures or axes the fallback fonts that they need. Returns the characters with none."""
    from matplotlib.font_manager import findfont
    from matplotlib.text import Text

    texts = [text for artist in artists for text in artist.findobj(Text) if not text.get_text().isascii()]
    missing: set[str] = set()
    for text in texts:
        characters = set(text.get_text())
        drawn = _drawn_by(findfont(text.get_fontproperties()), characters)
        missing |= {char for char in characters - drawn if not char.isspace()}
    families, fonts = [], _installed_fonts()
    while missing and (font := next(fonts, None)):
        if found := _drawn_by(font.fname, missing):
            families.append(font.name)
            missing -= found
    for text in texts:
        text.set_fontfamily([*text.get_fontfamily(), *families])
    return "".join(sorted(missing))


def warn_of_missing_glyphs(characters: str) -> None:
    if characters:
        warnings.warn(
            f"No installed font has {characters[:8]!r}, so the plot shows boxes instead. Install a font that does, "
            "such as one of the Noto family. On Debian and Ubuntu, fonts-noto-cjk has Chinese, Japanese and Korean, "
            "and fonts-noto-core most other scripts.",
            stacklevel=1,
        )


def _installed_fonts() -> Iterator[Any]:
    """Upright fonts, the plainest first."""
    from matplotlib.font_manager import findSystemFonts, fontManager

    def upright(fonts: list[Any]) -> list[Any]:
        # Matplotlib's Last Resort has every character, each as a box.
        usable = (font for font in fonts if font.style == "normal" and not font.name.startswith("Last Resort"))
        return sorted(usable, key=lambda font: (font.weight not in (400, "normal"), "Sans" not in font.name, font.name))

    known = list(fontManager.ttflist)
    yield from upright(known)
    # Matplotlib lists the fonts once, and keeps that list on disk. It misses those that were installed since.
    for path in set(findSystemFonts()) - {font.fname for font in known}:
        with contextlib.suppress(OSError, RuntimeError, ValueError):
            fontManager.addfont(path)
    yield from upright(fontManager.ttflist[len(known) :])


def _drawn_by(path: str, characters: set[str]) -> set[str]:
    from matplotlib.ft2font import FT2Font

    try:
        font = FT2Font(path)
    except (OSError, RuntimeError):
        return set()
    return {char for char in characters if font.get_char_index(ord(char))}
