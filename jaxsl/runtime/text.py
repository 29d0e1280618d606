"""Users' text, made safe to show in a terminal, a plot or a spreadsheet."""

import re
import unicodedata

# Unicode's default ignorable code points outside the category Cf: fillers, variation selectors and reserved ranges.
_IGNORABLE = re.compile(
    r"[\u034f\u115f\u1160\u17b4\u17b5\u180b-\u180f\u2065\u3164\ufe00-\ufe0f\uffa0\ufff0-\ufff8\U000e0000-\U000e0fff]"
)
_HARMLESS = re.compile(r'[0-9]+( x [0-9]+)+|0\.[0-9]+\.[0-9]+|\{(".*)?\}')
"""A grid's shape, a version that is no date, and an object in JSON."""


def visible(text: str) -> str:
    """With a ? for each character that hides, reorders text or steers a terminal. Tabs and newlines stay."""
    return re.sub("[^\t\n -~]", lambda match: "?" if _is_hidden(match[0]) else match[0], text)


def one_line(text: str) -> str:
    """`visible`, but with a space for each control character, line break or lone surrogate."""
    return visible("".join(" " if unicodedata.category(char) in ("Cc", "Cs", "Zl", "Zp") else char for char in text))


def text_cell(text: str) -> str:
    """A CSV cell. Unless it is plainly a word, an apostrophe keeps it from becoming a formula, number or date."""
    text = one_line(text)
    if text and not (text[0].isalpha() or text[0] == "_" or _HARMLESS.fullmatch(text)):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if re.search('[",; ]', text) else text


def _is_hidden(char: str) -> bool:
    return unicodedata.category(char) in ("Cc", "Cf", "Zl", "Zp") or _IGNORABLE.match(char) is not None
