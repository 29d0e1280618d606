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
from jaxsl.runtime.locks import discard, lock, lock_or_lease

PathLike: TypeAlias = str | os.PathLike[str]
Writer: TypeAlias = Callable[[BinaryIO], object]
Written: TypeAlias = Mapping[Path, tuple[int, ...]]
"""Files, each with what tells it from a later one of the same name."""

_TURN = ".jaxsl.lock"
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


def write_files(
    writers: Mapping[Path, Writer], *, outdated: Sequence[Path] = (), beside: Written | None = None
) -> Written:
    """Write every file beside its place. Only then remove the `outdated` files, and move the new ones in.

    `beside` is what an earlier call returned. If one of its files has been replaced since, nothing is changed.
    """
    drafts: dict[Path, Path] = {}
    with contextlib.ExitStack() as stack:
        for path, write in writers.items():
            require_writable(path)
            with naming(path):
                folder = path.resolve().parent
                folder.mkdir(parents=True, exist_ok=True)
                _clear_dead_drafts(folder)
                drafts[path] = stack.enter_context(_draft_in(folder))
                with _CHANGING:
                    file = drafts[path].open("xb")
                with file:
                    write(file)
                    file.flush()
                    os.fsync(file.fileno())
        with _turn_to_change([*writers, *outdated, *(beside or ())]):
            for path, identity in (beside or {}).items():
                if not path.exists() or _identity(path) != identity:
                    raise InputError(f"Another run has replaced {path} meanwhile. Give each run a folder of its own.")
            for path in filter(Path.is_file, outdated):
                path.resolve().unlink(missing_ok=True)
            for path, draft in drafts.items():
                with naming(path):
                    draft.replace(path.resolve())
            return {path: _identity(path) for path in drafts}


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """An `OSError` in the block names this file, if it names none or only a draft."""
    try:
        yield
    except OSError as error:
        if error.filename is None or Path(str(error.filename)) in _DRAFTS:
            error.strerror, error.filename = error.strerror or str(error), str(path)
        raise


def _identity(path: Path) -> tuple[int, ...]:
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns


@contextlib.contextmanager
def _turn_to_change(paths: Sequence[Path]) -> Iterator[None]:
    """Keeps Ctrl-C away and, if several files belong together, other processes that write to their folder."""
    guard = paths[0].with_name(_TURN) if len(paths) > 1 else None
    with contextlib.ExitStack() as stack:
        if guard:
            with contextlib.suppress(OSError):  # A lock that cannot be had must not lose a proof.
                stack.enter_context(lock_or_lease(guard, wait=True))
        with _CHANGING, _uninterrupted():
            try:
                yield
            finally:
                if guard:
                    discard(guard)  # While it is held: whoever waits for it then takes a new one.
                stack.close()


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
        with _CHANGING, contextlib.suppress(OSError):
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
        with contextlib.suppress(OSError):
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
