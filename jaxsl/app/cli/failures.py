"""What the command line does when something goes wrong. Exit status 1 is a verdict, so no failure may end with it."""

import contextlib
import sys
import traceback
from collections.abc import Callable, Iterator

from jaxsl.app.cli.terminal import progress_bar, say, tell
from jaxsl.errors import InputError
from jaxsl.runtime import memory


@contextlib.contextmanager
def reported() -> Iterator[None]:
    """End the process with a message and exit status 2 on any error. Commands give their own status to `sys.exit`."""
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
