"""Text, progress and errors on the terminal."""

import contextlib
import errno
import io
import json
import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from typing import Any

from jaxsl.errors import InputError
from jaxsl.runtime import memory
from jaxsl.runtime.text import visible

_LOG_SECONDS = 5.0
_STAGES = {
    "constants": "bounding the dynamics",
    "tables": "following each cell",
    "recursion": "working back from the goal",
    "controller": "collecting the controller",
    "verdict": "judging the claim",
    "adversary": "trying to refute it",
    "adversary:": "trying to refute it:",
}


class _Outlet(io.FileIO):
    """A standard stream that drops its text once nobody reads it."""

    broken = False

    def write(self, data: Any) -> int:
        try:
            return len(data) if self.broken else super().write(data)
        except OSError as error:
            self.broken = True
            # On Windows a closed pipe is an invalid argument.
            if self.fileno() == 2 or isinstance(error, ConnectionError) or error.errno == errno.EINVAL:
                return len(data)
            raise InputError(f"Cannot write the standard output: {error.strerror}. Send it elsewhere.") from None


def outlet(descriptor: int, like: Any) -> io.TextIOWrapper:
    """A text stream whose reader may leave, as `head` does, without changing the exit status."""
    raw = _Outlet(descriptor, "w", closefd=False)
    return io.TextIOWrapper(io.BufferedWriter(raw), like.encoding, "backslashreplace", line_buffering=True)


def guard_streams() -> None:
    """Make the standard output and error safe to write to, even if they are closed or their reader leaves."""
    for descriptor, name in ((1, "stdout"), (2, "stderr")):
        if (stream := getattr(sys, name)) is None:  # Closed from the start. No file of ours must get its number.
            os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
            setattr(sys, name, open(descriptor, "w", closefd=False))  # noqa: SIM115
        elif not stream.isatty():
            setattr(sys, name, outlet(descriptor, stream))


def say(text: object, *, error: bool = False) -> None:
    """Print text, which may hold a user's names, so that it can neither fail to encode nor steer the terminal."""
    stream = sys.stderr if error else sys.stdout
    plain = visible(str(text))
    print(plain.encode(stream.encoding or "utf-8", "backslashreplace").decode(stream.encoding or "utf-8"), file=stream)


def tell(kind: str, text: object) -> None:
    """An error or a warning. A terminal gets it in lines that fit, and a log in one, so that it can be searched."""
    lines = f"{kind}: {text}".split("\n")
    if sys.stderr.isatty():
        from jaxsl.model import words  # It loads NumPy, whose threads must not start before signals are blocked.

        # An indented line quotes the user's text, and the next may point into it.
        lines = [line if line.startswith(" ") else words.wrapped(line) for line in lines]
    say("\n".join(lines), error=True)


def _in_words(stage: str) -> str:
    """A stage of `synthesize`, which is named like a key of the summary's `seconds`, as a phrase."""
    return " ".join(_STAGES.get(word, word) for word in stage.split(" "))


def as_json(data: Any) -> str:
    return json.dumps(data, indent=2, allow_nan=False)


@contextlib.contextmanager
def progress_bar() -> Iterator[Callable[[str, float | None], None]]:
    """A bar on standard error. Where that is no terminal, a line every few seconds."""
    if not sys.stderr.isatty():
        due = time.monotonic() + _LOG_SECONDS

        def log(stage: str, share: float | None) -> None:
            nonlocal due
            if time.monotonic() >= due:
                say(_in_words(stage) + ("" if share is None else f" {share:.0%}"), error=True)
                due = time.monotonic() + _LOG_SECONDS

        yield log
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = (TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("starting", total=None)

        def show(stage: str, share: float | None) -> None:
            bar.tasks[0].total = None if share is None else 1.0
            bar.update(task, description=_in_words(stage), completed=min(share or 0.0, 0.999))

        yield show


@contextlib.contextmanager
def errors_reported() -> Iterator[None]:
    """End the process with a message and exit status 2 on any error. Status 1 is kept for verdicts."""
    try:
        with memory.explained():
            yield
    except Exception as error:
        if isinstance(error, (InputError, OSError)):
            tell("error", _cause(error))
        else:
            hint = "A package that jaxsl needs is missing or broken." if isinstance(error, ImportError) else ""
            say(traceback.format_exc().rstrip(), error=True)
            tell("error", f"{hint or 'jaxsl failed unexpectedly.'} The lines above show where.")
        sys.exit(2)


def try_plot(draw: Callable[[], object]) -> bool:
    """Whether `draw` succeeded. A plot only illustrates a result, so its failure is a warning."""
    try:
        with memory.explained(), progress_bar() as progress:
            progress("plot", None)
            draw()
    except Exception as error:
        tell("warning", f"the result is saved, but its plot failed (--no-plot skips it): {_cause(error)}")
        return False
    return True


def _cause(error: Exception) -> str:
    if isinstance(error, OSError):
        return f"{error.strerror or error}{f' ({error.filename})' if error.filename else ''}."
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
