"""Writes files so that an error, a full disk or Ctrl-C leaves the earlier ones as they were."""

import contextlib
import os
import signal
import threading
import uuid
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import BinaryIO, TypeAlias

from jaxsl.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]
Writer: TypeAlias = Callable[[BinaryIO], object]


_DRAFTS: set[Path] = set()
_CHANGING = threading.Lock()
"""Held while drafts are made or moved in."""


def require_writable(path: PathLike) -> None:
    """Refuse a place where no file can be made, before the work that would fill it. Nothing is created."""
    path = Path(path)
    try:
        folder = next(parent for parent in path.absolute().parents if parent.exists() or parent.is_symlink())
        blocked = path.exists() and not path.is_file()
    except (OSError, ValueError, StopIteration) as error:
        raise InputError(f"Cannot write {path}: {error}. Choose another place.") from None
    if blocked:
        raise InputError(f"Cannot write {path}: it exists and is not a regular file. Choose another name.")
    if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write {path}: {folder} is not a folder that you can write to. Choose another place.")


def write_files(writers: Mapping[Path, Writer]) -> None:
    """Write every file beside its place, and only then move them all in."""
    drafts: dict[Path, Path] = {}
    try:
        for path, write in writers.items():
            require_writable(path)
            path = path.resolve()
            path.parent.mkdir(parents=True, exist_ok=True)
            drafts[path] = path.with_name(f".{uuid.uuid4().hex}.part")
            with _CHANGING:
                _DRAFTS.add(drafts[path])
                file = drafts[path].open("xb")
            with file:
                write(file)
                file.flush()
                os.fsync(file.fileno())
        with _CHANGING, _uninterrupted():
            for path, draft in drafts.items():
                draft.replace(path)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
            _DRAFTS.discard(draft)


def abandon_drafts() -> None:
    """For a process about to end at once: remove what is half written, and let no more writing begin."""
    _CHANGING.acquire()
    for draft in list(_DRAFTS):
        draft.unlink(missing_ok=True)


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back until the block ends."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGINT) is None:
        yield
        return
    held: list[int] = []
    previous = signal.signal(signal.SIGINT, lambda number, _: held.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
        if held:
            signal.raise_signal(signal.SIGINT)
