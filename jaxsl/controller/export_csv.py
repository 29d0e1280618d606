"""A controller as CSV: one row per cell that it serves."""

from typing import Any, BinaryIO

import numpy as np

from jaxsl.controller.lookup import Controller
from jaxsl.files.spreadsheet import text_cell

_ROWS = 1 << 16


def write(file: BinaryIO, controller: Controller) -> None:
    grid = controller.grid
    tables = {f"mode_{step + 1}": row for step, row in enumerate(controller.patterns)}
    for prefix, table in (("is_safe", controller.allowed), ("reply_to", controller.replies)):
        tables |= {} if table is None else {f"{prefix}_{mode}": row for mode, row in enumerate(table)}
    header = [f"{name}_{end}" for name in controller.states for end in ("low", "high")] + [
        "value",
        *tables,
        "mode_1_name",
    ]
    first_line = ",".join(map(text_cell, header)) + "\r\n"
    names = np.array([*map(text_cell, controller.mode_names), ""], object)
    # Excel takes a file without a byte-order mark for the local code page.
    file.write(first_line.encode("utf-8" if (first_line + "".join(names)).isascii() else "utf-8-sig"))
    edges = [np.array(list(map(repr, axis.tolist())), object) for axis in grid.edges]
    served = np.flatnonzero(controller.served)
    for first in range(0, len(served), _ROWS):
        cells = served[first : first + _ROWS]
        indices = np.unravel_index(cells, grid.cells)
        columns: list[Any] = [axis[index + side] for axis, index in zip(edges, indices, strict=True) for side in (0, 1)]
        columns.append([f"{value:.8g}".replace("inf", "Inf") for value in controller.values[cells].tolist()])
        columns += [list(map(str, row[cells].astype(int).tolist())) for row in tables.values()]
        columns.append(names[controller.patterns[0, cells]])
        file.write("".join(",".join(row) + "\r\n" for row in zip(*columns, strict=True)).encode())
