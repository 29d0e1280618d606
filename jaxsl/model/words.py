"""Counts, shares, states and lines of text, as a reader wants them."""

import re
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from jaxsl.runtime.text import visible

COLUMNS, INDENT = 80, 14


def counted(count: float, noun: str) -> str:
    """Such as "1 cell", "1,024 cells" or "0.25 cells". A count that is not whole gets two digits."""
    number = f"{int(count):,}" if count == int(count) or count >= 10 else f"{count:.2g}"
    return f"{number} {noun}{'' if number == '1' else 's'}"


def percent(share: float) -> str:
    """With two decimals. Only nothing is 0%, and only all is 100%."""
    if share < 1e-4:
        return "0%" if share <= 0 else f"{100 * share:.2g}%" if share >= 1e-6 else "<0.0001%"
    return "100%" if share >= 1 else f"{share:.2%}" if share <= 0.9999 else ">99.99%"


def assigned(names: Sequence[str], values: Iterable[float], digits: int = 6) -> str:
    """Such as "x = 1.5, y = 0"."""
    return ", ".join(f"{name} = {value + 0.0:.{digits}g}" for name, value in zip(names, values, strict=True))


def roundings(state: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The state with ever more decimals, one row each. The first is within a hundredth of each axis's width."""
    least = (2 - np.floor(np.log10(widths) + 0.3)).astype(int).tolist()
    pairs = list(zip(state.tolist(), least, strict=True))
    return np.array([[round(value, decimals + more) + 0.0 for value, decimals in pairs] for more in range(12)])


def wrapped(text: str, first: str = "", rest: str = "  ") -> str:
    """Lines that fit a terminal, with these indents. A number stays with its name, as in x = 1."""
    # Control characters would be counted and not shown. Two others stand in: one binds, one adds a column.
    plain = visible(re.sub("[\t\n]", " ", text)).replace(" = ", "\1=\1")
    plain = re.sub(r"(\[[^][ ,]+,) ([^][ ,]+\])", "\\1\1\\2", plain)  # A range stays on one line.
    marked = "".join(char + "\2" * (unicodedata.east_asian_width(char) in "WF") for char in plain)
    lines = textwrap.fill(marked, COLUMNS, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False)
    return lines.replace("\1", " ").replace("\2", "")


def table(rows: Iterable[tuple[str, str]], indent: int = INDENT) -> list[str]:
    """Each text beside its label. A label that repeats the one above is left out."""
    lines, above = [], None
    for label, text in rows:
        lines.append(wrapped(text, f"  {'' if label == above else label} ".ljust(indent), " " * (indent + 2)))
        above = label
    return lines
