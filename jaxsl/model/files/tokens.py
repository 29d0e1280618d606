"""Cuts an expression into numbers, names and symbols, with one spelling for each."""

import re
import unicodedata
from typing import NamedTuple

_SPELLINGS = dict.fromkeys("−–—‐‑", "-") | dict.fromkeys("×·⋅∗∙", "*") | dict.fromkeys("÷∕⁄", "/")
_SPELLINGS |= {"**": "^", ".^": "^", ".*": "*", "./": "/", "&&": "&", "||": "|"}
_SPELLINGS |= {"≥": ">=", "≤": "<=", "≠": "!=", "~=": "!="}
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻"
_NAME = rf"[^\W\d{_SUPERSCRIPTS}](?:[^\W{_SUPERSCRIPTS}]|[\u0300-\u036f'′])*"
_TOKEN = re.compile(
    r"(?P<space>[\s\u200b\ufeff]+|;\s*\Z)"
    r"|(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+−–]?[0-9]+)?)"
    rf"|(?P<superscript>⁻?[{_SUPERSCRIPTS[:-1]}]+)"
    rf"|(?:np|numpy|jnp|jax\.numpy|[mM]ath)\.(?P<library>{_NAME})"
    rf"|(?P<name>{_NAME})"
    r"|(?P<symbol>\*\*|\.[*/^]|[<>=!~]=|&&|\|\||.)",
    re.DOTALL,
)


class Token(NamedTuple):
    kind: str
    """number, superscript, name, symbol or end; or library, for the name in `np.sin`, which is never the user's."""
    text: str
    start: int
    end: int

    @property
    def value(self) -> float:
        return float(self.text.translate(str.maketrans(_SUPERSCRIPTS + "−–", "0123456789---")))


def canonical(name: str) -> str:
    """One spelling for names that look the same: composed accents, and the Greek letter for µ and Ω."""
    return unicodedata.normalize("NFC", name.strip()).replace("\u00b5", "\u03bc")


def is_name(text: str) -> bool:
    return re.fullmatch(_NAME, text) is not None


def tokenize(text: str) -> list[Token]:
    found = ((match.lastgroup or "", match) for match in _TOKEN.finditer(text))
    tokens = [
        Token(kind, canonical(match[kind]) if kind == "name" else _SPELLINGS.get(match[0], match[kind]), *match.span())
        for kind, match in found
        if kind != "space"
    ]
    return [*tokens, Token("end", "", len(text), len(text))]


def is_decimal_comma(tokens: list[Token], position: int) -> bool:
    """Whether that token is a comma that touches digits on both sides, as in 0,5."""
    if tokens[position].text != "," or not position:
        return False
    before, comma, after = tokens[position - 1 : position + 2]
    touching = before.end == comma.start and comma.end == after.start
    return touching and before.kind == after.kind == "number" and before.text.isdigit() and "." not in after.text
