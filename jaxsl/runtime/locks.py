"""Locks between processes. None outlasts its holder for long, however and wherever that dies."""

import contextlib
import errno
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP)
_LEASE_SECONDS = 20.0


@contextlib.contextmanager
def lock(path: Path, *, wait: bool) -> Iterator[bool]:
    """Whether this process holds the system's lock for the length of the block. Only without `wait` can it be False.

    A file system without locks raises an `OSError`.
    """
    import filelock

    # Its fallback is a marker file, which no other machine would ever take for that of a dead process.
    with _taken(filelock.FileLock(path, fallback_to_soft=False), wait) as held:
        yield held


@contextlib.contextmanager
def lock_or_lease(path: Path, *, wait: bool) -> Iterator[bool]:
    """`lock`, or where there is none, a marker file that expires once its holder has stopped renewing it."""
    import filelock

    with contextlib.ExitStack() as stack:
        try:
            held = stack.enter_context(lock(path, wait=wait))
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            lease = filelock.SoftFileLease(f"{path}.lease", lease_duration=_LEASE_SECONDS)
            held = stack.enter_context(_taken(lease, wait))
        yield held


@contextlib.contextmanager
def _taken(guard: Any, wait: bool) -> Iterator[bool]:
    import filelock

    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(guard.acquire(timeout=-1 if wait else 0))
            held = True
        except filelock.Timeout:
            held = False
        yield held


def discard(path: Path) -> None:
    """Remove a file that nothing needs any more, unless it is gone, another user's or, on Windows, open."""
    with contextlib.suppress(OSError):
        path.unlink()
