"""Locks between processes. The system drops a lock when its holder dies, however it dies."""

import contextlib
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def lock(path: Path, *, wait: bool) -> Iterator[bool]:
    """Whether this process holds the lock for the length of the block. Only without `wait` can it be False."""
    import filelock

    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(filelock.FileLock(path, timeout=-1 if wait else 0))
            held = True
        except filelock.Timeout:
            held = False
        yield held


def discard(path: Path) -> None:
    """Remove a file that nothing needs any more, unless it is gone, another user's or, on Windows, open."""
    with contextlib.suppress(OSError):
        path.unlink()
