"""Times the stages of a synthesis, reports its progress, and stops it at a deadline."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator
from typing import TypeAlias

Progress: TypeAlias = Callable[[str, float | None], None]
"""Is told the stage at work, and how far it has come if that is known."""
Advance: TypeAlias = Callable[[float], None]
"""Is told the share of one stage that is done."""


class OutOfTime(Exception):
    """The deadline has passed. Whoever set it catches this."""


@dataclasses.dataclass
class Monitor:
    progress: Progress | None = None
    seconds: dict[str, float] = dataclasses.field(default_factory=dict)
    label: str = ""
    started: float = dataclasses.field(default_factory=time.perf_counter)
    deadline: float | None = None
    """In seconds from the start. While it is set, stages and their progress raise `OutOfTime` once it has passed."""
    agree: Callable[[float], float] | None = None
    """If there are several processes: the largest of their values, so that all of them stop together."""

    @property
    def elapsed(self) -> float:
        own = time.perf_counter() - self.started
        return own if self.agree is None else self.agree(own)

    def check(self) -> None:
        """Every process must call this equally often."""
        if self.deadline is not None and self.elapsed > self.deadline:
            raise OutOfTime

    def check_if_alone(self) -> None:
        """For within a stage, where processes do not advance in step."""
        if self.agree is None:
            self.check()

    @contextlib.contextmanager
    def stage(self, name: str) -> Iterator[Advance]:
        def advance(share: float | None) -> None:
            if self.progress is not None:
                self.progress(f"{self.label}{name}", share)
            if share is None:
                self.check()
            elif share < 1:  # Work that is done is not thrown away.
                self.check_if_alone()

        started = time.perf_counter()
        try:
            advance(None)
            yield advance
        finally:
            self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - started
