"""A controller as one C99 file. Users' text appears only inside escaped string literals, never in comments or names."""

import re
import string
import textwrap
from collections.abc import Iterable

import numpy as np

from jaxsl.arrays import narrowest_int
from jaxsl.controller.lookup import Controller
from jaxsl.errors import InputError
from jaxsl.model.partition import WRAP_REACH

_TEMPLATE = string.Template("""\
/* A switching controller, exported by jaxsl. C99, with no libraries and no allocation.
 * Goal: $kind. Verdict: $verdict.$caveat
 * Its tables take $size bytes.
 *
 * Compile this file. For the declarations alone, define ${P}_DECLARATIONS_ONLY and include it. */
#ifndef ${P}_DECLARED
#define ${P}_DECLARED

#define ${P}_STATES $states
#define ${P}_MODES $modes
#define ${P}_STEPS $steps
#define ${P}_PERIOD $period

/* Fills `modes` with those to apply in turn, one per period, and returns 1.
 * Where nothing is guaranteed (an unproved cell, outside the grid, NaN) it fills them with -1 and returns 0. */
int ${p}_plan(const double state[${P}_STATES], int modes[${P}_STEPS]);
$declarations
#endif
#ifndef ${P}_DECLARATIONS_ONLY
#include <stdint.h>

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "Compile this file without fast math: the lookup must see NaN."
#endif
typedef char ${p}_needs_64_bit_doubles[sizeof(double) == 8 ? 1 : -1];

$tables

/* The row of ${p}_rows for a state, or -1 if the state is not on the grid. */
static int32_t ${p}_row(const double *state)
{
    const double *edges = ${p}_edges;
    uint32_t cell = 0, low, high, middle;
    for (int axis = 0; axis < ${P}_STATES; edges += ${p}_cells[axis++] + 1) {
        const double bottom = edges[0], top = edges[${p}_cells[axis]], reach = ${p}_wrap_reach[axis];
        double x = state[axis];
        if (!(x >= bottom && x <= top)) {
            if (!(reach > 0 && x >= -reach && x <= reach)) return -1;
            const double turns = (x - bottom) / (top - bottom), whole = (double)(int64_t)turns;
            x -= (top - bottom) * (whole > turns ? whole - 1 : whole);
        }
        for (low = 0, high = ${p}_cells[axis]; high - low > 1;) {
            middle = low + (high - low) / 2;
            if (edges[middle] <= x) low = middle; else high = middle;
        }
        cell = cell * ${p}_cells[axis] + low;
    }
$lookup
}

int ${p}_plan(const double state[${P}_STATES], int modes[${P}_STEPS])
{
    const int32_t row = ${p}_row(state);
    for (int32_t step = 0; step < ${P}_STEPS; step++) modes[step] = row < 0 ? -1 : ${p}_rows[row * $width + step];
    return modes[0] >= 0;
}
$definitions#endif
""")
_RUNS = string.Template("""\
    for (low = 0, high = $runs; high - low > 1;) {
        middle = low + (high - low) / 2;
        if (${p}_run_starts[middle] <= cell) low = middle; else high = middle;
    }
    return (int32_t)${p}_row_numbers[low];""")
_EXTRA = string.Template("""
int ${p}_$name(const double state[${P}_STATES], int $argument)
{
    const int32_t row = ${p}_row(state);
    if (row < 0 || $argument < 0 || $argument >= $count) return $otherwise;
    return ${p}_rows[row * $width + ${P}_STEPS + $argument];
}
""")
_EXTRAS = {
    "allowed": ("is_safe", "mode", 0, "Whether the mode keeps the guarantee."),
    "replies": ("reply", "evader_mode", -1, "The mode with which to answer the evader's, or -1."),
}


def source(controller: Controller, prefix: str) -> str:
    """Cells that agree share a row, and where it saves room, consecutive ones share an entry."""
    if not re.fullmatch("[A-Za-z][A-Za-z0-9_]{0,30}", prefix):
        raise InputError(f"The prefix {prefix!r} is no C name. Use up to 31 ASCII letters, digits and _.")
    grid, names = controller.grid, {"p": prefix, "P": prefix.upper()}
    extras = {key: getattr(controller, key) for key in _EXTRAS if getattr(controller, key) is not None}
    columns = np.concatenate([controller.patterns, *extras.values()]).astype(narrowest_int(len(controller.mode_names)))
    starts = np.flatnonzero(np.append(True, (columns[:, 1:] != columns[:, :-1]).any(0)))
    rows, numbers = np.unique(columns[:, starts].T, axis=0, return_inverse=True)
    numbers = numbers.ravel().astype(np.min_scalar_type(len(rows)))
    tables = {
        "cells": np.array(grid.cells, np.uint32),
        "wrap_reach": WRAP_REACH["float64"] * grid.scale * np.array(grid.periodic),
        "edges": np.concatenate(grid.edges),
        "rows": rows.ravel(),
    }
    if rows.size >= 2**31:
        raise InputError("This table is too large for C with 32-bit indices. Use fewer cells or steps.")
    if len(starts) * (4 + numbers.itemsize) < grid.size * numbers.itemsize:
        tables |= {"run_starts": starts.astype(np.uint32), "row_numbers": numbers}
        lookup = _RUNS.substitute(names, runs=len(starts))
    else:
        tables["row_numbers"] = np.repeat(numbers, np.diff(starts, append=grid.size))
        lookup = f"    return (int32_t){prefix}_row_numbers[cell];"
    declarations, definitions = [], []
    for key, table in extras.items():
        name, argument, otherwise, meaning = _EXTRAS[key]
        details = {"name": name, "argument": argument, "count": len(table), "otherwise": otherwise}
        definitions.append(_EXTRA.substitute(names | details, width=len(columns)))
        declarations.append(f"\n/* {meaning} */\n{definitions[-1].splitlines()[1]};")
    public = _public(controller, prefix)
    declarations += ["", *(f"extern {head};" for head in public)]
    private = {
        f"static const {_type(table)} {prefix}_{name}[{len(table)}]": _numbers(table) for name, table in tables.items()
    }
    return _TEMPLATE.substitute(
        names,
        kind=controller.kind,
        verdict=controller.verdict,
        caveat="" if controller.rigorous else " It rests on estimates, so NOTHING IS GUARANTEED.",
        size=sum(table.nbytes for table in tables.values()),
        states=grid.dimension,
        modes=len(controller.mode_names),
        steps=len(controller.patterns),
        period=repr(controller.period),
        width=len(columns),
        declarations="\n".join(declarations),
        definitions="".join(definitions),
        lookup=lookup,
        tables="\n".join(f"{head} = {{\n{body}\n}};" for head, body in (public | private).items()),
    )


def _public(controller: Controller, prefix: str) -> dict[str, str]:
    """The names, in UTF-8, and each mode's input values: declarations and their contents."""
    lists = {"name": [controller.name], "state_names": controller.states, "mode_names": controller.mode_names}
    lists |= {"input_names": controller.input_names, "evader_mode_names": controller.evader_mode_names}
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


def _type(table: np.ndarray) -> str:
    return "double" if table.dtype.kind == "f" else f"{table.dtype.name}_t"


def _numbers(table: np.ndarray) -> str:
    """Floats are written in hexadecimal, which every compiler reads exactly."""
    words = list(map(float.hex if table.dtype.kind == "f" else str, table.tolist()))
    per_line = 4 if table.dtype.kind == "f" else 16
    return textwrap.indent(
        ",\n".join(", ".join(words[i : i + per_line]) for i in range(0, len(words), per_line)), "    "
    )
