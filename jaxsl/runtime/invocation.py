"""Whether jaxsl runs as a command or as a library. That decides how messages spell an option, and when time begins."""

import contextlib
import contextvars
import dataclasses
import threading
import time
from collections.abc import Iterator

INTERRUPTED = threading.Event()
"""The command line sets this on Ctrl-C. In a library, Python raises KeyboardInterrupt instead."""


@dataclasses.dataclass(frozen=True)
class _Command:
    started: float = dataclasses.field(default_factory=time.perf_counter)


_COMMAND: contextvars.ContextVar[_Command | None] = contextvars.ContextVar("command", default=None)


@contextlib.contextmanager
def as_command() -> Iterator[None]:
    token = _COMMAND.set(_Command())
    try:
        yield
    finally:
        _COMMAND.reset(token)


def started() -> float:
    """The `time.perf_counter` from which a time limit counts: the start of the command, or else now."""
    command = _COMMAND.get()
    return time.perf_counter() if command is None else command.started


def option(name: str, value: str | tuple[int, ...] | None = None) -> str:
    """An option of `synthesize` as this user would type it: `--cells 8,16` or `cells=[8, 16]`."""
    if _COMMAND.get() is None:
        return name if value is None else f'{name}="{value}"' if isinstance(value, str) else f"{name}={list(value)}"
    flag = "--" + name.replace("_", "-")
    return flag if value is None else f"{flag} {value if isinstance(value, str) else ','.join(map(str, value))}"
