"""A sweep's CSV, which several processes append to.

They agree through POSIX locks on single bytes of a file beside it: byte 0 for the table, and one per run. The system
drops a process's locks when it dies, so a killed run is simply taken up again.
"""

import contextlib
import csv
import fcntl
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxsl.errors import InputError
from jaxsl.files.spreadsheet import text_cell


class Ledger:
    def __init__(self, path: Path, columns: Sequence[str], locks: int) -> None:
        self.path, self.columns, self._locks = path, list(columns), locks
        self.rows: dict[str, dict[str, str]] = {}
        self._read = 0
        with self._lock(0), self.path.open("ab"):
            self._catch_up()

    @staticmethod
    @contextlib.contextmanager
    def opened(path: Path, columns: Sequence[str]) -> Iterator["Ledger"]:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.with_name(".locks").open("ab") as locks:
            yield Ledger(path, columns, locks.fileno())

    @contextlib.contextmanager
    def claim(self, run: str, *, wait: bool) -> Iterator[bool]:
        """Whether this process should do the run: no other is at it, and it has no row."""
        with self._lock(1 + int(run[1:], 16), wait=wait) as held:
            with self._lock(0):
                self._catch_up()
            yield held and run not in self.rows

    def append(self, row: Mapping[str, Any]) -> None:
        with self._lock(0):
            self._catch_up()
            self._write([row.get(column) for column in self.columns])
            self._catch_up()

    @contextlib.contextmanager
    def _lock(self, byte: int, *, wait: bool = True) -> Iterator[bool]:
        try:
            fcntl.lockf(self._locks, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB), 1, byte)
        except (BlockingIOError, PermissionError):
            yield False
            return
        try:
            yield True
        finally:
            fcntl.lockf(self._locks, fcntl.LOCK_UN, 1, byte)

    def _write(self, values: Sequence[Any]) -> None:
        cells = ("" if v is None else repr(v) if type(v) in (int, float) else text_cell(str(v)) for v in values)
        try:
            with self.path.open("ab") as file:
                file.write((",".join(cells) + "\n").encode())
                file.flush()
                os.fsync(file.fileno())
        except BaseException:
            os.truncate(self.path, self._read)
            raise

    def _catch_up(self) -> None:
        """Read the rows added since the last look, and drop a last line that a killed process left unfinished."""
        with self.path.open("rb") as file:
            file.seek(self._read)
            data = file.read()
        whole = data[: data.rfind(b"\n") + 1]
        lines = whole.decode("utf-8-sig", "replace").split("\n")[:-1]
        if not self._read:
            header = ",".join(map(text_cell, self.columns))
            if not (lines.pop(0).rstrip("\r") == header if lines else header.encode().startswith(data)):
                raise InputError(f"{self.path} has other columns than this sweep. Choose another --out.")
        for values in csv.reader(lines):
            if len(values) == len(self.columns):
                self.rows[values[0]] = dict(zip(self.columns, values, strict=True))
        self._read += len(whole)
        if len(whole) < len(data):
            os.truncate(self.path, self._read)
        if not self._read:
            self._write(self.columns)
            self._catch_up()
