"""Estimates how long a check would take, from the tasks that are done. No verdict depends on it."""

import collections
import math
import time
from collections.abc import Callable
from statistics import fmean

_FEWEST = 4


class Pace:
    """The tasks must be done in a random order, so that those done are a fair sample of the rest."""

    def __init__(self, workers: int) -> None:
        self.began, self.workers, self.total, self.done = time.monotonic(), workers, 0, 0
        self._seconds = collections.defaultdict[int, list[float]](list)

    def add(self, process: int, seconds: float) -> None:
        self._seconds[process].append(seconds)
        self.done += 1

    def forecast(self) -> str:
        text = f"Time ran out with {100 * self.done // max(self.total, 1)}% of the work done."
        # A process's first tasks also fill its caches, and can take a hundred times as long as its later ones.
        early = [seconds for times in self._seconds.values() for seconds in times[: (len(times) + 1) // 2]]
        late = [seconds for times in self._seconds.values() for seconds in times[(len(times) + 1) // 2 :]]
        if len(late) < _FEWEST or not any(late):
            return f"{text} That is too little to tell how long all of it would take."
        left, spent = self.total - self.done, time.monotonic() - self.began
        workers, speedup = max(min(self.workers, left), 1), max(fmean(early) / fmean(late), 1)
        rest, doubt = fmean(late) * left / workers, 1.5 + 4 / math.sqrt(len(late))  # A rule of thumb.
        least, most = _in_words(spent + rest / doubt / speedup, math.floor), _in_words(spent + rest * doubt, math.ceil)
        likely = _in_words(spent + rest)
        processes = "one process" if workers == 1 else f"{workers} processes"
        if speedup > 2:
            return f"{text} It was still gaining speed. With {processes}, all of it should take less than {most}."
        return f"{text} All of it would take about {likely} with {processes}, probably between {least} and {most}."


def _in_words(seconds: float, rounded: Callable[[float], int] = round) -> str:
    size, unit = (1, "s") if seconds < 120 else (60, "min") if seconds < 7200 else (3600, "h")
    return f"{max(rounded(seconds / size), 1):,} {unit}"
