"""The process behind the `jaxsl` command."""

import atexit
import contextlib
import os
import sys

from jaxsl.app.cli import signals, terminal
from jaxsl.numerics import worker
from jaxsl.runtime.atomic import abandon_drafts


def _leave(status: list[int]) -> None:
    """Spare Python taking JAX apart, object by object. Every file is closed by now."""
    if status:
        with contextlib.suppress(Exception):
            sys.stdout.flush()
            sys.stderr.flush()
        os._exit(*status)


def main() -> None:
    signals.listen()
    terminal.guard_streams()
    status: list[int] = []
    atexit.register(_leave, status)  # Registered first, so it runs after all others.
    try:
        with terminal.errors_reported():
            from jaxsl.app.cli.main import main as run

            run()
    except SystemExit as stop:
        status += [stop.code] if isinstance(stop.code, int) else []
        if worker.any_running():  # Python would wait for it, past the time limit.
            abandon_drafts()
            _leave(status)
        raise


if __name__ == "__main__":
    main()
