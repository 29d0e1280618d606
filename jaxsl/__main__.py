"""The process behind the `jaxsl` command."""

import atexit
import contextlib
import os
import signal
import sys
import threading

from jaxsl.cli import failures, terminal
from jaxsl.files.atomic import abandon_drafts


def _stop_on(signals: set[signal.Signals]) -> None:
    number = signal.sigwait(signals)
    abandon_drafts()
    if sys.stderr.isatty():
        os.write(2, b"\x1b[?25h\n")  # The progress bar hides the cursor.
    os._exit(128 + number)


def _leave(status: list[int]) -> None:
    """Spare Python taking JAX apart, object by object. Every file is closed by now."""
    if status:
        with contextlib.suppress(Exception):
            sys.stdout.flush()
            sys.stderr.flush()
        os._exit(*status)


def main() -> None:
    # A thread waits for Ctrl-C. A KeyboardInterrupt would wait for XLA's loops to end, get lost in JAX's
    # garbage-collection hook, or crash an extension module as it loads.
    if hasattr(signal, "sigwait"):
        signals = {number for number in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(number) != signal.SIG_IGN}
        signal.pthread_sigmask(signal.SIG_BLOCK, signals)
        threading.Thread(target=_stop_on, args=(signals,), daemon=True).start()
    terminal.guard_streams()
    status: list[int] = []
    atexit.register(_leave, status)  # Registered first, so it runs after all others.
    try:
        with failures.reported():
            from jaxsl.cli.main import main as run

            run()
    except SystemExit as stop:
        status += [stop.code] if isinstance(stop.code, int) else []
        raise


if __name__ == "__main__":
    main()
