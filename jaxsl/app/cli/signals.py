"""Ctrl-C and SIGTERM. A thread waits for them: a KeyboardInterrupt would wait for XLA's loops to end, get lost in JAX's
garbage-collection hook, or crash an extension module as it loads.
"""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator

from jaxsl.runtime.atomic import abandon_drafts
from jaxsl.runtime.invocation import INTERRUPTED

_DEFERRING = threading.Event()
_RECEIVED: list[int] = []


def listen() -> None:
    """Call this before any other thread starts."""
    if hasattr(signal, "sigwait"):
        signals = {number for number in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(number) != signal.SIG_IGN}
        signal.pthread_sigmask(signal.SIG_BLOCK, signals)
        threading.Thread(target=_wait_for, args=(signals,), daemon=True).start()


@contextlib.contextmanager
def deferred() -> Iterator[None]:
    """Within this, a first signal only interrupts `synthesize`, and ends the process once the block is done."""
    _DEFERRING.set()
    try:
        yield
    finally:
        _DEFERRING.clear()
    if _RECEIVED:
        sys.exit(128 + _RECEIVED[0])


def _wait_for(signals: set[signal.Signals]) -> None:
    _RECEIVED.append(signal.sigwait(signals))
    if _DEFERRING.is_set():
        INTERRUPTED.set()
        signal.sigwait(signals)
    abandon_drafts()
    if sys.stderr.isatty():
        os.write(2, b"\x1b[?25h\n")  # The progress bar hides the cursor.
    os._exit(128 + _RECEIVED[0])
