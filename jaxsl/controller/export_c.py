"""A controller as one C99 file. Users' text appears only inside escaped string literals, never in comments or names."""

import re
import textwrap
from collections.abc import Iterable
from string import Template

import numpy as np

from jaxsl.controller import c_template
from jaxsl.controller.lookup import Controller
from jaxsl.errors import InputError
from jaxsl.model.grid import Grid
from jaxsl.model.partition import WRAP_REACH
from jaxsl.model.tiling import LEAF, Tiling
from jaxsl.numerics.arrays import narrowest_int

Tables = dict[str, np.ndarray]
_BEYOND = """
 * Noise can carry a run to any state, so there are modes at states that are not proved too, with a higher risk.
 * Below, "nothing is guaranteed" and "unproved" mean only the states from which no chance of success is proved.
 * Check a start against the probabilities in the CSV export."""


def source(controller: Controller, prefix: str) -> str:
    if not isinstance(prefix, str) or not re.fullmatch("[A-Za-z][A-Za-z0-9_]{0,30}", prefix):
        raise InputError(f"The prefix {prefix!r} is no C name. Use up to 31 ASCII letters, digits and _.")
    partition, machine = controller.partition, controller._machine
    by_row, *runs = _rows(controller)
    search, tables = _grid(partition, machine.parts, *runs) if isinstance(partition, Grid) else _tiles(partition, *runs)
    tables |= {name: table.ravel() for name, table in by_row.items()}
    tables |= {
        "low": partition.box.low,
        "high": partition.box.high,
        "wrap_reach": WRAP_REACH["float64"] * partition.scale * np.array(partition.periodic),
        "seal_factors": machine.factors.view(np.uint32),
    }
    if by_row["rows"].size >= 2**31:
        raise InputError("This table is too large for C with 32-bit indices. Use fewer cells or steps.")
    names = {"p": prefix, "P": prefix.upper(), "width": by_row["rows"].shape[1]}
    functions = [
        Template(text).substitute(names, evader_modes=len(controller.evader_mode_names))
        for text in _functions(controller)
    ]
    public = _public(controller, prefix)
    declarations = [function.partition("\n{")[0] + ";" for function in functions]
    declarations += ["", *(f"extern {head};" for head in public)]
    private = {
        f"static const {_type(table, prefix)} {prefix}_{name}[{len(table)}]": _numbers(table, prefix)
        for name, table in tables.items()
    }

    def of_row(name: str, default: int) -> str:
        return f"(uint32_t){prefix}_{name}[row]" if name in by_row else str(default)

    by_root = {"table": "memory->root", "next_root": of_row("next_roots", 0), "arrived": of_row("arrived", 0)}
    if machine.counts:
        last = f"memory->root == {machine.roots - 1} && {prefix}_rows[row * {names['width']}] >= 0"
        by_root = {"table": "0", "next_root": "memory->root + 1", "arrived": last}
    return c_template.FILE.substitute(
        names | by_root,
        kind=controller.kind,
        verdict=controller.verdict,
        caveat=_caveat(controller),
        size=sum(table.nbytes for table in tables.values()),
        states=partition.dimension,
        modes=len(controller.mode_names),
        steps=machine.steps,
        period=repr(float(controller.period)),
        wraps=int(any(partition.periodic)),
        rows=len(by_row["rows"]),
        roots=machine.roots,
        kept_modes=machine.kept_modes,
        keep=Template(c_template.KEEP).substitute(names) if machine.kept_modes else "",
        length=of_row("holds", machine.steps),
        too_brief="" if machine.lasts is None else f" || {of_row('lasts', 0)} + memory->root < {machine.roots - 1}",
        single_move=int(machine.single_move),
        declarations="\n".join(declarations),
        definitions="\n".join(functions),
        search=Template(search).substitute(names),
        tables="\n".join(f"{head} = {{\n{body}\n}};" for head, body in (public | private).items()),
    )


def _caveat(controller: Controller) -> str:
    if not controller.rigorous:
        return " It rests on estimates, so NOTHING IS GUARANTEED."
    if controller.risk is None:
        return ""
    beyond = "" if controller.risks is None else _BEYOND
    return f" From a proved state, noise makes it fail with probability at most {controller.risk:g}.{beyond}"


def _functions(controller: Controller) -> list[str]:
    plans, sees = not controller.needs_step, controller.replies is not None
    offered = {
        c_template.INIT: True,
        c_template.STEP: True,
        c_template.STEP_SEEING: sees,
        c_template.PLAN: plans,
        c_template.IS_SAFE: plans and controller.allowed is not None and not sees,
        c_template.REPLY: plans and sees,
    }
    return [text for text, present in offered.items() if present]


def _rows(controller: Controller) -> tuple[Tables, np.ndarray, np.ndarray]:
    """Parts that agree share a row. Gives the tables by row, where each run of such parts starts, and each run's row.

    `rows` holds the pattern, and after it the replies or the safe modes.
    """
    machine, served = controller._machine, controller._has_move
    extra = controller.allowed if controller.replies is None else controller.replies
    modes = controller.patterns if extra is None else np.concatenate([controller.patterns, extra])
    by_part = {"rows": modes.astype(narrowest_int(len(controller.mode_names)))}
    for name, unserved in (("holds", 1), ("next_roots", 0), ("lasts", 0), ("arrived", 0)):
        if (table := getattr(machine, name)) is not None:
            table = np.where(served, table, np.int8(unserved))
            by_part[name] = table.astype(np.min_scalar_type(int(table.max())))[None]
    changes = np.any([(table[:, 1:] != table[:, :-1]).any(0) for table in by_part.values()], axis=0)
    starts = np.flatnonzero(np.append(True, changes))
    as_bytes = np.hstack([np.ascontiguousarray(table[:, starts].T).view(np.uint8) for table in by_part.values()])
    _, firsts, numbers = np.unique(as_bytes.view(f"V{as_bytes.shape[1]}"), return_index=True, return_inverse=True)
    by_row = {name: table[:, starts[firsts]].T for name, table in by_part.items()}
    return by_row, starts, numbers.ravel().astype(np.min_scalar_type(len(firsts)))


def _grid(grid: Grid, parts: int, starts: np.ndarray, numbers: np.ndarray) -> tuple[str, Tables]:
    """The search and its tables. Where it saves room, a run of cells has one entry."""
    tables = {"cells": np.array(grid.cells, np.uint32), "edges": np.concatenate(grid.edges)}
    if len(starts) * (4 + numbers.itemsize) < parts * numbers.itemsize:
        tables |= {"run_starts": starts.astype(np.uint32), "row_numbers": numbers}
        return c_template.GRID + c_template.ROW_OF_RUN, tables
    tables["row_numbers"] = np.repeat(numbers, np.diff(starts, append=parts))
    return c_template.GRID + c_template.ROW_OF_CELL, tables


def _tiles(tiling: Tiling, starts: np.ndarray, numbers: np.ndarray) -> tuple[str, Tables]:
    """The search and its tables. In place of a child, a leaf has its tile's row."""
    leaf, children = tiling.axis == LEAF, tiling.child.astype(np.min_scalar_type(len(tiling.child)))
    children[leaf] = np.repeat(numbers, np.diff(starts, append=tiling.size))[children[leaf]]
    thresholds = np.where(leaf, 0.0, tiling.thresholds)
    return c_template.TILES, {"axes": tiling.axis.astype(np.int8), "thresholds": thresholds, "children": children}


def _public(controller: Controller, prefix: str) -> dict[str, str]:
    """The names, in UTF-8, and each mode's input values: declarations and their contents."""
    lists = {"name": [controller.name], "state_names": controller.states, "mode_names": controller.mode_names}
    lists |= {"input_names": controller.input_names, "evader_mode_names": controller.evader_mode_names}
    lists |= {"formula": [controller.formula] if controller.formula else [], "duties": controller.duties}
    public = {
        f"const char *const {prefix}_{key}[{len(texts)}]": _literals(texts) for key, texts in lists.items() if texts
    }
    if controller.inputs is not None and controller.inputs.size:
        rows = (f"    {{{', '.join(map(repr, row))}}}," for row in controller.inputs.tolist())
        public[f"const double {prefix}_inputs[{len(controller.inputs)}][{len(controller.input_names)}]"] = "\n".join(
            rows
        )
    return public


def _literals(texts: Iterable[str]) -> str:
    def escaped(byte: int) -> str:
        return chr(byte) if 32 <= byte < 127 and chr(byte) not in '"\\?*/' else f"\\{byte:03o}"

    return "\n".join(f'    "{"".join(map(escaped, text.encode("utf-8", "replace")))}",' for text in texts)


def _type(table: np.ndarray, prefix: str) -> str:
    """A processor whose bytes have 16 bits has no `int8_t`, but every one has `int_least8_t`."""
    return f"{prefix}_real" if table.dtype.kind == "f" else f"{table.dtype.name}_t".replace("int8", "int_least8")


def _numbers(table: np.ndarray, prefix: str) -> str:
    """Floats are written in hexadecimal, which every compiler reads exactly."""
    words = [f"{prefix.upper()}_REAL({x.hex()})" if table.dtype.kind == "f" else str(x) for x in table.tolist()]
    per_line = 3 if table.dtype.kind == "f" else 16
    return textwrap.indent(
        ",\n".join(", ".join(words[i : i + per_line]) for i in range(0, len(words), per_line)), "    "
    )
