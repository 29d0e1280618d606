"""Finds installed fonts for the characters that a figure's own font lacks."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any


def supply(*artists: Any) -> str:
    """Give the texts of these figures or axes the fallback fonts that they need. Returns the characters with none."""
    from matplotlib.font_manager import findfont
    from matplotlib.text import Text

    texts = [text for artist in artists for text in artist.findobj(Text) if not text.get_text().isascii()]
    missing: set[str] = set()
    for text in texts:
        own = set(text.get_text())
        missing |= {char for char in own - _drawn_by(findfont(text.get_fontproperties()), own) if not char.isspace()}
    families, fonts = [], _installed()
    while missing and (font := next(fonts, None)):
        if found := _drawn_by(font.fname, missing):
            families.append(font.name)
            missing -= found
    for text in texts:
        text.set_fontfamily([*text.get_fontfamily(), *families])
    return "".join(sorted(missing))


def warn_of_missing(characters: str) -> None:
    if characters:
        warnings.warn(
            f"No installed font has {characters[:8]!r}, so the plot shows boxes instead. Install a font that does, "
            "such as one of the Noto family. On Debian and Ubuntu, fonts-noto-cjk has Chinese, Japanese and Korean, "
            "and fonts-noto-core most other scripts.",
            stacklevel=1,
        )


def _installed() -> Iterator[Any]:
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
