"""Users' text, without the characters that hide, reorder what follows, or steer a terminal."""

import re
import unicodedata

# Unicode's default ignorable code points outside the category Cf: fillers, variation selectors and reserved ranges.
_IGNORABLE = re.compile(
    r"[\u034f\u115f\u1160\u17b4\u17b5\u180b-\u180f\u2065\u3164\ufe00-\ufe0f\uffa0\ufff0-\ufff8\U000e0000-\U000e0fff]"
)


def visible(text: str) -> str:
    """With a ? for each such character. Tabs and newlines stay."""
    return re.sub("[^\t\n -~]", lambda match: "?" if _is_hidden(match[0]) else match[0], text)


def one_line(text: str) -> str:
    """`visible`, but with a space for each control character, line break or lone surrogate."""
    return visible("".join(" " if unicodedata.category(char) in ("Cc", "Cs", "Zl", "Zp") else char for char in text))


def _is_hidden(char: str) -> bool:
    return unicodedata.category(char) in ("Cc", "Cf", "Zl", "Zp") or _IGNORABLE.match(char) is not None
