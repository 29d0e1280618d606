"""The errors and warnings that users are meant to see."""

import re
import unicodedata
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message names the cause and the fix; the command line exits with status 2."""


class UnsupportedError(InputError):
    """The dynamics use an operation that the interval interpreter cannot enclose."""


class PrecisionWarning(UserWarning):
    """The dynamics hold constants narrower than float64."""


class AmbiguityWarning(UserWarning):
    """A file was read in one way, and may have been meant in another."""


def warn_of_doubts(doubts: Iterable[str]) -> None:
    for doubt in doubts:
        warnings.warn(doubt, AmbiguityWarning, stacklevel=3)


def warn_of_narrow_constants(dtype: object) -> None:
    warnings.warn(
        f"The dynamics use {dtype} constants, so the proof is for their rounded values (0.1 is 0.10000000149 in "
        "float32). Write constants as Python floats or NumPy arrays, or make them under jax.enable_x64(True). "
        "If a NumPy array has been used in float32 JAX code before, pass a copy: JAX remembers the rounded one.",
        PrecisionWarning,
        stacklevel=1,
    )


def suggestion(word: str, known: Iterable[str], *, symbols: bool = False) -> str:
    """A sentence that offers the one known name of which `word` is a slip of the fingers, or else lists them.

    Looking alike is not enough: x3 is not x2, nor sign sin, and a user who takes such a hint proves another model.
    Among the `symbols` of a model, even the case or a final s tells two quantities apart: omega, Omega and omegas.
    """
    names, word = list(known), str(word)
    close = [name for name in names if _is_slip(word, name) or not symbols and _is_same_word(word, name)]
    if len(close) == 1:
        return f"Did you mean {close[0]!r}?"
    return f"Use one of: {', '.join(names[:40])}{', ...' * (len(names) > 40)}." if names else "None is defined."


def _is_same_word(typed: str, name: str) -> bool:
    short, long = sorted((typed.casefold(), name.casefold()), key=len)
    return len(short) >= 3 and long == short or len(short) >= 4 and long == f"{short}s"


def _is_slip(typed: str, name: str) -> bool:
    """Whether they differ by one slip within a word. Digits, subscripts and short words must agree."""
    if unicodedata.normalize("NFKC", typed) == unicodedata.normalize("NFKC", name):  # Full-width letters, or x₁.
        return True
    parts = [re.findall(r"[A-Z]?[^\W\dA-Z_]+|.", text) for text in (typed, name)]
    differing = [(a, b) for a, b in zip(*parts, strict=False) if a != b]
    if len(parts[0]) != len(parts[1]) or len(differing) != 1:
        return False
    ((a, b),) = differing
    if min(len(a), len(b)) < 4 or a[0] != b[0] or len(a) > len(b) + 1:
        return False
    at = next((i for i, (x, y) in enumerate(zip(a, b, strict=False)) if x != y), min(len(a), len(b)))
    swapped = a == b[:at] + b[at : at + 2][::-1] + b[at + 2 :]
    doubled = a == b[:at] + b[at - 1 :]
    # A last letter is often a subscript, as in thetad.
    dropped = a == b[:at] + b[at + 1 :] and typed[-1] == name[-1]
    inside_long_word = len(b) >= 6 and a[at + 1 :] in (b[at + 1 :], b[at:]) and at < len(a) - 2
    return swapped or doubled or dropped or inside_long_word
