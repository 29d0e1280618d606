"""A sweep's CSV, which several processes append to.

They agree through locks in a folder beside it: one for the table, and one per run. A process that dies loses its
locks, so a killed run is simply taken up again.
"""

import contextlib
import csv
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxsl.errors import InputError
from jaxsl.files.locks import discard, lock
from jaxsl.files.spreadsheet import text_cell

_LONGEST_CELL = 30_000  # Spreadsheets hold 32,767 characters in a cell, and the csv module has a limit too.


class Ledger:
    def __init__(self, path: Path, columns: Sequence[str]) -> None:
        self.path, self.columns = path, list(columns)
        self.rows: dict[str, dict[str, str]] = {}
        self._read, self._locks = 0, path.with_name(".claims")
        self._locks.mkdir(parents=True, exist_ok=True)
        with lock(self._locks / "table", wait=True):
            self.path.open("ab").close()
            self._catch_up()

    @contextlib.contextmanager
    def claim(self, run: str, *, wait: bool) -> Iterator[bool]:
        """Whether this process should do the run: no other is at it, and it has no row."""
        with lock(self._locks / run, wait=wait) as held:
            with lock(self._locks / "table", wait=True):
                self._catch_up()
            yield held and run not in self.rows
        if run in self.rows:  # From now on its row keeps the others away.
            discard(self._locks / run)

    def append(self, row: Mapping[str, Any]) -> None:
        with lock(self._locks / "table", wait=True):
            self._catch_up()
            self._write([row.get(column) for column in self.columns])
            self._catch_up()

    def _write(self, values: Sequence[Any]) -> None:
        try:
            with self.path.open("ab") as file:
                file.write((",".join(map(_cell, values)) + "\n").encode())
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


def _cell(value: Any) -> str:
    if value is None:
        return ""
    return repr(value) if type(value) in (int, float) else text_cell(str(value)[:_LONGEST_CELL])
