"""Keeps JAX's compiled code between runs, within a cap, and replaces what is damaged."""

import atexit
import contextlib
import functools
import glob
import itertools
import os
import re
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from jaxsl.runtime.locks import discard

_CAP_BYTES = 128 << 20
_BLOCK_BYTES = 4096
_UNREADABLE = "Error reading persistent compilation cache entry for '(.*?)': "
_UNWRITABLE = "Error writing persistent compilation cache entry for '.*?': (.*)"
_CHECKSUM_BYTE, _CHECKSUM_BIT = 4, 0b100  # The Content_Checksum_Flag in the header of a zstd frame.


def keep_compiled_code() -> None:
    import jax

    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    _require_checksums()
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        # Other programs may keep their code there too, so its size is the user's to limit.
        _repair_on_warning(Path(os.environ["JAX_COMPILATION_CACHE_DIR"]))
        return
    with contextlib.suppress(OSError, RuntimeError):  # Without a home to write to, everything is just compiled.
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxsl"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            _repair_on_warning(folder)
            # JAX's own eviction stops all writing once an entry lacks the record of its last use, as after a kill.
            cap = int(os.environ.get("JAX_COMPILATION_CACHE_MAX_SIZE", -1))
            jax.config.update("jax_compilation_cache_max_size", -1)
            atexit.register(_trim, folder, _CAP_BYTES if cap < 0 else cap)


def _require_checksums() -> None:
    """Have zstd write checksums, and refuse an entry without one. Other programs can still read what is written.

    JAX packs entries with zstd if it can import that, and asks for no checksum, so damaged machine code would be run.
    Otherwise it uses zlib, which always has one.
    """
    if zstd := sys.modules.get("compression.zstd"):
        decompress, options = zstd.decompress, {zstd.CompressionParameter.checksum_flag: 1}
        vars(zstd).update(
            compress=functools.partial(zstd.compress, options=options),
            decompress=lambda data: decompress(_with_checksum(data)),
        )
    elif zstandard := sys.modules.get("zstandard"):
        reader = zstandard.ZstdDecompressor
        checking = SimpleNamespace(decompress=lambda data: reader().decompress(_with_checksum(data)))
        vars(zstandard).update(
            ZstdCompressor=functools.partial(zstandard.ZstdCompressor, write_checksum=True),
            ZstdDecompressor=lambda: checking,
        )


def _with_checksum(frame: bytes) -> bytes:
    if len(frame) <= _CHECKSUM_BYTE or not frame[_CHECKSUM_BYTE] & _CHECKSUM_BIT:
        raise ValueError("The entry has no checksum.")
    return frame


def _repair_on_warning(folder: Path) -> None:
    """JAX warns of an entry that it cannot read, compiles the code again, and stores it only if the entry is gone.

    It also warns of each entry that it cannot write, and names no file. One warning that names the folder is shown.
    """
    show, failures = warnings.showwarning, itertools.count()

    def repair(message: Any, *place: Any, **more: Any) -> None:
        if unreadable := re.match(_UNREADABLE, str(message)):
            # The warning names the function, and not which of its entries it was.
            for entry in folder.glob(f"{glob.escape(unreadable[1])}-*-cache"):
                discard(entry)
        elif not (unwritable := re.match(_UNWRITABLE, str(message))):
            show(message, *place, **more)
        elif not next(failures):
            show(
                f"Cannot keep compiled code in {folder}, so it will be compiled again: {unwritable[1]}", *place, **more
            )

    warnings.filterwarnings("always", _UNREADABLE)
    warnings.showwarning = repair


def _trim(folder: Path, cap: int) -> None:
    """Keep the entries that were used last, as many as fit."""
    entries = []
    for entry in folder.glob("*-cache"):
        with contextlib.suppress(OSError):  # Another process may be trimming too.
            status = entry.stat()
            entries.append((max(status.st_atime, status.st_mtime), max(status.st_size, _BLOCK_BYTES), entry))
    for _, size, entry in sorted(entries, reverse=True):
        if size <= cap:
            cap -= size
        else:
            discard(entry)
