"""How much memory and how many cores this process may use, and the error when memory runs out."""

import contextlib
import errno
import functools
import math
import os
import re
import sys
import traceback
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from jaxsl.errors import InputError
from jaxsl.limits import in_units
from jaxsl.runtime.invocation import option

_SHARE = 0.85
_PROC = Path("/proc/self")
_CGROUP_FILES: dict[str, dict[str, tuple[str, ...]]] = {
    "memory": {"cgroup": ("memory.limit_in_bytes",), "cgroup2": ("memory.max", "memory.high")},
    "cpu": {"cgroup": ("cpu.cfs_quota_us",), "cgroup2": ("cpu.max",)},
}
# XLA, the loader and the threading module have no type of error for it, so only their words tell.
_EXHAUSTED = re.compile(
    "RESOURCE_EXHAUSTED|[Oo]ut of memory|Cannot allocate memory|bad_alloc|failed to map segment|can't start new thread"
)


class Limit(NamedTuple):
    size: float
    """In bytes."""
    source: str

    def __str__(self) -> str:
        return f"{in_units(self.size)} ({self.source})"


class OutOfMemoryError(InputError, MemoryError):
    """The task is too large for the memory at hand."""


def available(devices: Sequence[Any] = ()) -> Limit:
    """The tightest limit on this process, if its tables are split over these JAX devices."""
    return min([_physical(), *_cgroups(), *ulimits(), *_accelerators(devices)])


def resident() -> int:
    """The bytes that this process holds in memory now, or 0 where the system does not say."""
    pages = _text(_PROC / "statm").split()[1:2]
    return int(pages[0]) * os.sysconf("SC_PAGE_SIZE") if pages else 0


def default_limit(devices: Sequence[Any]) -> Limit:
    size, source = available(devices)
    return Limit(_SHARE * size, f"{_SHARE:.0%} of {source}")


@contextlib.contextmanager
def explained() -> Iterator[None]:
    """Turn running out of memory into an `OutOfMemoryError`, even if another error was raised in its place."""
    earlier = sys.exception()
    try:
        yield
    except OutOfMemoryError:
        raise
    except Exception as error:
        cause: BaseException | None = error
        while cause is not None and cause is not earlier:
            if _is_exhaustion(cause):
                traceback.clear_frames(error.__traceback__)  # Their arrays would live as long as the error does.
                detail = str(cause).strip().partition("\n")[0][:160].rstrip(".") or "an allocation failed"
                raise OutOfMemoryError(
                    f"jaxsl ran out of memory ({detail}). This process may use {available()}. Ask for fewer cells, "
                    f"runs or samples, lower {option('memory_limit')} so that refinement stops sooner, or allow more "
                    "memory."
                ) from None
            cause = cause.__context__
        raise


def _is_exhaustion(error: BaseException) -> bool:
    if isinstance(error, OSError):
        return error.errno == errno.ENOMEM
    # Other errors may quote a user's text, which may say anything.
    by_words = isinstance(error, (RuntimeError, ImportError)) or str(error).startswith("RESOURCE_EXHAUSTED")
    return isinstance(error, MemoryError) or by_words and _EXHAUSTED.search(str(error)) is not None


def _physical() -> Limit:
    if sys.platform == "win32":
        import ctypes

        status = (ctypes.c_uint64 * 8)(64)  # A MEMORYSTATUSEX: its own size comes first, and the total second.
        if ctypes.windll.kernel32.GlobalMemoryStatusEx(status):
            return Limit(status[1], "the machine's memory")
    else:
        with contextlib.suppress(AttributeError, ValueError, OSError):
            return Limit(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), "the machine's memory")
    return Limit(8 << 30, "a guess at the machine's memory")


def _cgroups() -> Iterator[Limit]:
    for path in _cgroup_files("memory"):
        if (size := _text(path).strip()).isdigit():
            yield Limit(int(size), f"the cgroup limit in {path}")


def _cgroup_files(resource: str) -> list[Path]:
    """Containers, Slurm and systemd put a process in nested control groups, and the limit of each one binds."""
    return _limit_files(resource, _text(_PROC / "cgroup"), _text(_PROC / "mountinfo"))


@functools.lru_cache(len(_CGROUP_FILES))
def _limit_files(resource: str, memberships: str, mount_table: str) -> list[Path]:
    """The cgroup files that may limit this resource. They are cached, as the search would slow a small synthesis."""
    groups, paths = {}, list[Path]()
    for controllers, group in re.findall(r"^\d+:([^:\n]*):(.*)$", memberships, re.MULTILINE):
        if not controllers or resource in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    for root, mount, kind in re.findall(r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) ", mount_table, re.MULTILINE):
        if kind in groups:
            # A container may see only the part of the tree below `root`.
            own, root = groups[kind], _unescaped(root)
            inner = own.relative_to(root) if own.is_relative_to(root) else PurePosixPath()
            folders = (Path(_unescaped(mount), folder) for folder in (inner, *inner.parents))
            paths += [folder / name for folder in folders for name in _CGROUP_FILES[resource][kind]]
    return [path for path in paths if os.path.exists(path)]


def ulimits() -> Iterator[Limit]:
    """`ulimit -v` and `-d` count address space, so what is reserved and not in use comes off them."""
    try:
        import resource
    except ImportError:  # Windows has no such limits.
        return
    used = {key: int(size) << 10 for key, size in re.findall(r"(Vm\w+):\s*(\d+) kB", _text(_PROC / "status"))}
    for kind, key, flag in ((resource.RLIMIT_AS, "VmSize", "-v"), (resource.RLIMIT_DATA, "VmData", "-d")):
        if (size := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            reserved = max(used.get(key, 0) - used.get("VmRSS", 0), 0)
            yield Limit(max(size - reserved, 0), f"what ulimit {flag} of {in_units(size)} leaves")


def _accelerators(devices: Sequence[Any]) -> Iterator[Limit]:
    for device in devices:
        if size := (device.memory_stats() or {}).get("bytes_limit"):
            count = f"{len(devices)} x " if len(devices) > 1 else ""
            yield Limit(size * len(devices), f"the {device.platform.upper()} memory of {count}{device.device_kind}")


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""


def _unescaped(field: str) -> str:
    """The table of mounts writes spaces and backslashes in octal."""
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), field)


def usable_cores() -> int:
    """How many of the machine's cores this process may run on, and its cgroups' quotas of CPU time can keep busy."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for path in _cgroup_files("cpu"):
        # Version 2 has the period after the quota, and version 1 in a file of its own. No quota is "max" or -1.
        if share := re.match(r"([1-9]\d*)\s+([1-9]\d*)", f"{_text(path)} {_text(path.with_name('cpu.cfs_period_us'))}"):
            cores = min(cores, math.ceil(int(share[1]) / int(share[2])))
    return cores
