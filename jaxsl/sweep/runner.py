"""Does the runs of a sweep that have no row yet, and draws the results."""

import hashlib
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxsl.errors import InputError
from jaxsl.files.atomic import require_writable
from jaxsl.monitor import Progress
from jaxsl.plots import figures
from jaxsl.sweep.ledger import Ledger
from jaxsl.sweep.plan import Run
from jaxsl.synthesis import synthesize

_FIGURES = ("verdict", "total_cells", "proved_cells", "impossible_cells", "undecided_cells", "substeps")
_MARKS = {
    "proved": ("o", "#0072b2"),
    "estimated": ("s", "#009e73"),
    "unknown": ("^", "#777777"),
    "refuted": ("X", "#d55e00"),
}


def run_sweep(runs: Sequence[Run], folder: Path, progress: Progress) -> list[dict[str, str]]:
    """Every run's row. Runs go on in this process, so those that differ only in numbers share compiled code."""
    for name in ("results.csv", "plot.png"):
        require_writable(folder / name)
    problem = "p" + hashlib.sha256(runs[0].text.encode()).hexdigest()[:8]
    columns = ["run", *runs[0].values, *_FIGURES, "cells", "seconds", "error", "problem_hash"]
    with Ledger.opened(folder / "results.csv", columns) as ledger:
        if any(row["problem_hash"] != problem for row in ledger.rows.values()):
            raise InputError(f"{ledger.path} is for another version of the problem file. Choose another --out.")
        # The second pass waits for runs that other processes hold, and takes over those that they dropped.
        for wait in (False, True):
            for run in (run for run in runs if run.name not in ledger.rows):
                with ledger.claim(run.name, wait=wait) as ours:
                    if ours:
                        progress(f"{len(runs)} runs", len(ledger.rows) / len(runs))
                        ledger.append({"run": run.name, **run.values, **_outcome(run), "problem_hash": problem})
        rows = [ledger.rows[run.name] for run in runs]
    figures.save(_draw(runs, rows), folder / "plot.png")
    return rows


def _outcome(run: Run) -> dict[str, Any]:
    started = time.perf_counter()
    try:
        summary = synthesize(run.problem(), **run.options).summary()
    except Exception as error:  # One run's failure, whatever it is, must not end the sweep.
        return {"verdict": "error", "error": str(error) if isinstance(error, InputError) else repr(error)}
    cells = summary["cells"][0] if len(summary["cells"]) == 1 else " x ".join(map(str, summary["cells"]))
    return {key: summary[key] for key in _FIGURES} | {
        "cells": cells,
        "seconds": round(time.perf_counter() - started, 3),
    }


def _draw(runs: Sequence[Run], rows: Sequence[dict[str, str]]) -> Any:
    """The proved share against the key with the most values, with a line for each combination of the others."""
    variety = {key: len({str(run.values[key]) for run in runs}) for key in runs[0].values}
    across = max(variety, key=lambda key: variety[key])
    numeric = all(type(run.values[across]) in (int, float) for run in runs)
    lines: dict[str, list[tuple[Any, float, str]]] = {}
    for run, row in zip(runs, rows, strict=True):
        if row["verdict"] in _MARKS:
            others = ", ".join(f"{key} = {run.values[key]}" for key in variety if key != across and variety[key] > 1)
            x = run.values[across] if numeric else figures.label(run.values[across])
            lines.setdefault(others, []).append(
                (x, 100 * int(row["proved_cells"]) / int(row["total_cells"]), row["verdict"])
            )
    with figures.new_figure() as figure:
        axes, handles = figure.add_subplot(), []
        for name, points in lines.items():
            xs, shares, _ = zip(*(sorted(points) if numeric else points), strict=True)
            (line,) = axes.plot(xs, shares, linewidth=1, label=figures.label(name))
            handles += [line] if 1 < len(lines) <= 10 else []
        for verdict, (marker, colour) in _MARKS.items():
            if marked := [point[:2] for points in lines.values() for point in points if point[2] == verdict]:
                handles += axes.plot(*zip(*marked, strict=True), marker, color=colour, markersize=5, label=verdict)
        axes.set(xlabel=figures.label(across), ylabel="proved cells (%)")
        if handles:
            axes.legend(handles=handles, frameon=False)
    return figure
