"""Where a problem came from."""

import hashlib
from typing import NamedTuple


class Source(NamedTuple):
    """The problem file that a problem came from, and the KEY=VALUE overrides applied to it."""

    text: str
    overrides: tuple[str, ...] = ()

    @property
    def digest(self) -> str:
        return hashlib.sha256(ascii((self.text, *self.overrides)).encode()).hexdigest()
