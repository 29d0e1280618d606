"""Times the stages of a synthesis and reports its progress."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator
from typing import TypeAlias

Progress: TypeAlias = Callable[[str, float | None], None]
"""Is told the stage at work, and how far it has come if that is known."""
Advance: TypeAlias = Callable[[float], None]
"""Is told the share of one stage that is done."""


@dataclasses.dataclass
class Monitor:
    progress: Progress | None = None
    seconds: dict[str, float] = dataclasses.field(default_factory=dict)
    label: str = ""

    @contextlib.contextmanager
    def stage(self, name: str) -> Iterator[Advance]:
        def advance(share: float | None) -> None:
            if self.progress is not None:
                self.progress(f"{self.label}{name}", share)

        started = time.perf_counter()
        advance(None)
        yield advance
        self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - started
