"""Holds a schedule to the limits on time and memory, and to Ctrl-C, even while it traces or compiles."""

from time import perf_counter
from typing import NamedTuple

from jaxsl.design.schedule import Standing, TooLong
from jaxsl.design.settings import OVERHEAD, Settings
from jaxsl.numerics.worker import Worker
from jaxsl.runtime import invocation, memory
from jaxsl.runtime.invocation import option
from jaxsl.runtime.monitor import OutOfTime

_POLL_SECONDS = 0.05
_GRACE_SECONDS = 0.3
"""For how long work that is called off is waited for. Most of it stops by then, and leaves no thread behind."""


class Stop(NamedTuple):
    """What ended a schedule before its time."""

    cause: str
    """The end of a sentence about the attempt that was not finished."""
    remedy: str = ""
    interrupt: KeyboardInterrupt | None = None

    def sentence(self, standing: Standing, *, remedy: bool) -> str:
        attempt = standing.upcoming or "the preparation of the proof"
        return f"{attempt[0].upper()}{attempt[1:]} {self.cause}.{f' {self.remedy}' * bool(remedy and self.remedy)}"


def supervise(worker: Worker[None], settings: Settings) -> Stop | None:
    """Wait for a schedule. Processes that share it stop only together, at a check, so it is not abandoned then."""
    monitor, limit, devices = settings.monitor, settings.memory_limit, settings.placement.devices
    shared, on_host = len(settings.placement.local) < len(devices), devices[0].platform == "cpu"
    seconds, more_time = monitor.deadline, f"Raise it with {option('time_limit')}."
    late = Stop(f"was stopped by the time limit of {seconds:g} s", more_time)
    # What the process held before is the caller's own, beyond JAX itself.
    ceiling, stop = limit.size + max(memory.resident() - OVERHEAD / 2, 0), None
    try:
        while stop is None and not worker.wait(_POLL_SECONDS):
            if invocation.INTERRUPTED.is_set():
                raise KeyboardInterrupt
            if not shared and perf_counter() - monitor.started > seconds:
                stop = late
            elif not shared and on_host and memory.resident() > ceiling:
                stop = Stop(f"was stopped by the memory limit of {limit}", f"Raise it with {option('memory_limit')}.")
    except KeyboardInterrupt as interrupt:
        stop = Stop("was interrupted", interrupt=interrupt)
    finally:
        monitor.call_off()
    try:
        if stop is None or worker.wait(_GRACE_SECONDS):
            worker.future.result()
            return stop if stop and stop.interrupt else None
    except OutOfTime:
        return stop or late
    except TooLong as long:
        return Stop(f"would take about {long.args[0]:,.0f} s, and so pass the time limit of {seconds:g} s", more_time)
    return stop
