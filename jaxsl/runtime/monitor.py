"""Times the stages of a synthesis, reports its progress, and stops it at a deadline."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Iterator
from typing import TypeAlias

Progress: TypeAlias = Callable[[str, float | None], None]
"""Is told the stage at work, and how far it has come if that is known."""
Advance: TypeAlias = Callable[[float], None]
"""Is told the share of one stage that is done."""


class OutOfTime(Exception):
    """The deadline has passed, or the work was called off."""


@dataclasses.dataclass
class Monitor:
    progress: Progress | None = None
    seconds: dict[str, float] = dataclasses.field(default_factory=dict)
    label: str = ""
    started: float = dataclasses.field(default_factory=time.perf_counter)
    deadline: float = math.inf
    """In seconds from the start. Once it has passed, stages and their progress raise `OutOfTime`."""
    agree: Callable[[float], float] | None = None
    """If there are several processes: the largest of their values, so that all of them stop together."""
    stage_began: tuple[str, float] | None = None

    @property
    def elapsed(self) -> float:
        own = time.perf_counter() - self.started
        return own if self.agree is None else self.agree(own)

    def check(self) -> None:
        """Raise `OutOfTime` past the deadline. Processes that share a run must all call this equally often."""
        if self.deadline < math.inf and self.elapsed > self.deadline:
            raise OutOfTime

    def check_if_alone(self) -> None:
        """`check`, unless there are several processes: within a stage they do not advance in step."""
        if self.agree is None:
            self.check()

    def call_off(self) -> None:
        """Make the next check fail."""
        self.deadline = -math.inf

    @contextlib.contextmanager
    def timed(self, name: str) -> Iterator[None]:
        """A stage that runs whatever the time, since it only collects work that is done."""
        outer = self._begin(name)
        try:
            self._report(name, None)
            yield
        finally:
            self._begin(outer)

    @contextlib.contextmanager
    def stage(self, name: str) -> Iterator[Advance]:
        def advance(share: float) -> None:
            self._report(name, share)
            if share < 1:  # Work that is done is not thrown away.
                self.check_if_alone()

        with self.timed(name):
            self.check()
            yield advance

    def seconds_so_far(self) -> dict[str, float]:
        """The time of each stage, the running one included. Any thread may ask."""
        seconds, running = dict(self.seconds), self.stage_began
        if running is not None:
            seconds[running[0]] = seconds.get(running[0], 0.0) + time.perf_counter() - running[1]
        return seconds

    def _begin(self, name: str | None) -> str | None:
        """Book the time of the stage at work, and give its name. A stage within another stops the other's clock."""
        before = self.stage_began
        self.seconds, self.stage_began = self.seconds_so_far(), None if name is None else (name, time.perf_counter())
        return None if before is None else before[0]

    def _report(self, name: str, share: float | None) -> None:
        if self.progress is not None:
            self.progress(f"{self.label}{name}", share)
