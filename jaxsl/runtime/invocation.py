"""Whether jaxsl runs as a command or as a library. That decides how messages spell an option, and when time begins."""

import contextlib
import contextvars
import threading
import time
from collections.abc import Iterator

INTERRUPTED = threading.Event()
"""The command line sets this on Ctrl-C. In a library, Python raises KeyboardInterrupt instead."""
_COMMAND_START: contextvars.ContextVar[float | None] = contextvars.ContextVar("command_start", default=None)


@contextlib.contextmanager
def as_command() -> Iterator[None]:
    token = _COMMAND_START.set(time.perf_counter())
    try:
        yield
    finally:
        _COMMAND_START.reset(token)


def started() -> float:
    """The `time.perf_counter` from which a time limit counts: the start of the command, or else now."""
    return _COMMAND_START.get() or time.perf_counter()


def option(name: str, value: str | tuple[int, ...] | None = None) -> str:
    """An option of `synthesize` as this user would type it: `--cells 8,16` or `cells=[8, 16]`."""
    if _COMMAND_START.get() is None:
        return name if value is None else f'{name}="{value}"' if isinstance(value, str) else f"{name}={list(value)}"
    flag = "--" + name.replace("_", "-")
    return flag if value is None else f"{flag} {value if isinstance(value, str) else ','.join(map(str, value))}"
