"""Writes files so that an error, a full disk or Ctrl-C leaves the earlier ones as they were.

A file is first written as a draft, `.NAME.part`. Its writer holds the lock `.NAME.lock` while the draft exists,
so a draft whose lock is free was left by a process that was killed.
"""

import contextlib
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import BinaryIO, TypeAlias

from jaxsl.errors import InputError
from jaxsl.files.locks import discard, lock

PathLike: TypeAlias = str | os.PathLike[str]
Writer: TypeAlias = Callable[[BinaryIO], object]

_DRAFT_NAMES = "." + "[0-9a-f]" * 32
_IDLE_SECONDS = 3600
"""A draft with no lock, from a file system without locks or an older jaxsl, is dead once it is untouched this long."""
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


def write_files(writers: Mapping[Path, Writer], *, outdated: Sequence[Path] = ()) -> None:
    """Write every file beside its place. Only then remove the `outdated` files, and move the new ones in."""
    drafts: dict[Path, Path] = {}
    with contextlib.ExitStack() as stack:
        for path, write in writers.items():
            require_writable(path)
            path = path.resolve()
            path.parent.mkdir(parents=True, exist_ok=True)
            _clear_dead_drafts(path.parent)
            drafts[path] = stack.enter_context(_draft_in(path.parent))
            with _CHANGING:
                file = drafts[path].open("xb")
            with file:
                write(file)
                file.flush()
                os.fsync(file.fileno())
        with _CHANGING, _uninterrupted():
            for path in filter(Path.is_file, outdated):
                path.resolve().unlink(missing_ok=True)
            for path, draft in drafts.items():
                draft.replace(path)


def abandon_drafts() -> None:
    """For a process about to end at once: remove what is half written, and let no more writing begin."""
    _CHANGING.acquire()
    for draft in list(_DRAFTS):
        discard(draft)
        discard(draft.with_suffix(".lock"))


@contextlib.contextmanager
def _draft_in(folder: Path) -> Iterator[Path]:
    """A new name for a draft, locked where that is possible. Nothing of it outlasts the block."""
    draft = folder / f".{os.urandom(16).hex()}.part"
    guard, held = draft.with_suffix(".lock"), False
    with contextlib.ExitStack() as stack:
        stack.callback(_DRAFTS.discard, draft)
        stack.callback(discard, guard)
        with _CHANGING, contextlib.suppress(OSError, NotImplementedError):
            _DRAFTS.add(draft)
            held = stack.enter_context(lock(guard, wait=False))
        if not held:
            discard(guard)
        stack.callback(discard, draft)
        yield draft


def _clear_dead_drafts(folder: Path) -> None:
    found = [*folder.glob(f"{_DRAFT_NAMES}.part"), *folder.glob(f"{_DRAFT_NAMES}.lock")]
    for draft in {path.with_suffix(".part") for path in found} - _DRAFTS:
        guard = draft.with_suffix(".lock")
        with contextlib.suppress(OSError, NotImplementedError):
            # Only a draft that was there before we took its lock is known to be dead.
            begun = draft.exists()
            if guard.exists():
                with lock(guard, wait=False) as free:
                    if free and begun:
                        draft.unlink()
                if free:
                    discard(guard)
            elif time.time() - draft.stat().st_mtime > _IDLE_SECONDS:
                draft.unlink()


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
