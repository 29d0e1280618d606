"""A controller as CSV: one row per cell or tile in which it has a move."""

import dataclasses
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from jaxsl.controller.lookup import Controller
from jaxsl.model.tiling import Tiling
from jaxsl.runtime.text import text_cell

_ENTRIES = 1 << 20
_MOST_COUNTED = 1 << 22
"""The most cells times instants for which `stay` with steps is written out for each instant."""


def write(file: BinaryIO, controller: Controller) -> None:
    for number, (copy, memories) in enumerate(_copies(controller)):
        _write_rows(file, copy, memories, headed=not number)


def _copies(controller: Controller) -> Iterator[tuple[Controller, dict[str, np.ndarray]]]:
    """The tables to write in turn, each with its columns about the memory."""
    partition, size, steps = controller.partition, len(controller.values), controller.steps or 0

    def columns(memory: Any, following: Any) -> dict[str, np.ndarray]:
        return {"memory": np.broadcast_to(memory, size), "next_memory": np.broadcast_to(following, size)}

    if controller.next_memory is not None:
        memory = partition.tiles[2] if isinstance(partition, Tiling) else np.arange(size) // partition.size
        yield controller, columns(memory, controller.next_memory)
    elif controller._lasts is None:
        yield controller, {}
    elif (steps + 1) * size <= _MOST_COUNTED:
        yield from ((controller._in_memory(now), columns(now, min(now + 1, steps))) for now in range(steps + 1))
    else:
        yield controller._in_memory(0), columns(0, 1)
        yield dataclasses.replace(controller, values=controller._lasts, periods=None), columns(1, 1)


def _write_rows(file: BinaryIO, controller: Controller, memories: dict[str, np.ndarray], *, headed: bool) -> None:
    tables = {f"mode_{step + 1}": row for step, row in enumerate(controller.patterns)}
    for prefix, table in (("is_safe", controller.allowed), ("reply_to", controller.replies)):
        tables |= {} if table is None else {f"{prefix}_{mode}": row for mode, row in enumerate(table)}
    if controller.holds is not None:
        tables["hold"] = controller.holds
    partition, tables = controller.partition, tables | memories
    faces = [f"{name}_{end}" for name in controller.states for end in ("low", "high")]
    noisy = controller.risk is not None
    first_line = ",".join(map(text_cell, [*faces, "value", *tables, "mode_1_name", *["probability"] * noisy])) + "\r\n"
    names = np.array([*map(text_cell, controller.mode_names), ""], object)
    if headed:  # Excel takes a file without a byte-order mark for the local code page.
        file.write(first_line.encode("utf-8" if (first_line + "".join(names)).isascii() else "utf-8-sig"))
    served, rows = np.flatnonzero(controller._has_move), max(_ENTRIES // (len(faces) + len(tables)), 1)
    for first in range(0, len(served), rows):
        parts = served[first : first + rows]
        ends = np.stack(partition.corners(parts % partition.size), axis=-1).reshape(len(parts), -1)
        columns: list[Any] = list(map(_exact, ends.T))
        first_values = controller._first_values[parts % partition.size]
        values = np.where(parts < partition.size, first_values, controller.values[parts])
        columns.append([f"{value:.8g}".replace("inf", "Inf") for value in values.tolist()])
        columns += [list(map(str, row[parts].astype(int).tolist())) for row in tables.values()]
        columns.append(names[controller.patterns[0, parts]])
        if noisy:  # It is about a whole run, which begins with the first memory.
            lower = _exact(controller._probabilities[0, parts % partition.size])
            columns.append(np.where((parts < partition.size) & headed, lower, ""))
        file.write("".join(",".join(row) + "\r\n" for row in zip(*columns, strict=True)).encode())


def _exact(numbers: np.ndarray) -> np.ndarray:
    """The numbers as text that reads back exactly. Each is spelled once, since most parts share their faces."""
    distinct, places = np.unique(numbers, return_inverse=True)
    return np.array(list(map(repr, distinct.tolist())), object)[places]
