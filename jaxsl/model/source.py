"""Where a problem came from."""

from typing import NamedTuple


class Source(NamedTuple):
    """The problem file that a problem came from, and the KEY=VALUE overrides applied to it."""

    text: str
    overrides: tuple[str, ...] = ()
