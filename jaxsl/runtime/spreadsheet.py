"""CSV cells that a spreadsheet reads as they are meant."""

import re

from jaxsl.runtime.text import one_line

_HARMLESS = re.compile(r'[0-9]+( x [0-9]+)+|0\.[0-9]+\.[0-9]+|\{(".*)?\}')
"""A grid's shape, a version that is no date, and an object in JSON."""


def text_cell(text: str) -> str:
    """Text on one line. Unless it is plainly a word, an apostrophe keeps it from becoming a formula, number or date."""
    text = one_line(text)
    if text and not (text[0].isalpha() or text[0] == "_" or _HARMLESS.fullmatch(text)):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if re.search('[",; ]', text) else text
