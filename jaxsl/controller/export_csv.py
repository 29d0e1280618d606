"""A controller as CSV: one row per cell or tile in which it has a move."""

from typing import Any, BinaryIO

import numpy as np

from jaxsl.controller.lookup import Controller
from jaxsl.files.spreadsheet import text_cell
from jaxsl.model.tiling import Tiling

_ENTRIES = 1 << 20


def write(file: BinaryIO, controller: Controller) -> None:
    tables = {f"mode_{step + 1}": row for step, row in enumerate(controller.patterns)}
    for prefix, table in (("is_safe", controller.allowed), ("reply_to", controller.replies)):
        tables |= {} if table is None else {f"{prefix}_{mode}": row for mode, row in enumerate(table)}
    if controller.holds is not None:
        tables["hold"] = controller.holds
    partition = controller.partition
    if controller.next_memory is not None:
        memory = (
            partition.tiles[2] if isinstance(partition, Tiling) else np.arange(len(controller.values)) // partition.size
        )
        tables |= {"memory": memory, "next_memory": controller.next_memory}
    faces = [f"{name}_{end}" for name in controller.states for end in ("low", "high")]
    noisy = controller.risk is not None
    first_line = ",".join(map(text_cell, [*faces, "value", *tables, "mode_1_name", *["probability"] * noisy])) + "\r\n"
    names = np.array([*map(text_cell, controller.mode_names), ""], object)
    # Excel takes a file without a byte-order mark for the local code page.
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
            columns.append(np.where(parts < partition.size, lower, ""))
        file.write("".join(",".join(row) + "\r\n" for row in zip(*columns, strict=True)).encode())


def _exact(numbers: np.ndarray) -> np.ndarray:
    """The numbers as text that reads back exactly. Each is spelled once, since most parts share their faces."""
    distinct, places = np.unique(numbers, return_inverse=True)
    return np.array(list(map(repr, distinct.tolist())), object)[places]
