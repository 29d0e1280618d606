"""`jaxsl synth`."""

import atexit
import math
import re
import sys
import time
from pathlib import Path
from typing import Annotated, Any

import jaxsl
from jaxsl.app.cli import failures, options, runtime, signals
from jaxsl.app.cli.arguments import Option
from jaxsl.app.cli.painter import Painter
from jaxsl.app.cli.terminal import as_json, progress_bar, say, tell
from jaxsl.errors import InputError
from jaxsl.numerics.worker import Worker
from jaxsl.runtime import invocation
from jaxsl.runtime.atomic import Written, require_writable, write_files

_OVERTIME = 2.4
"""The seconds past the time limit after which the command gives up on its plot. It promises to end within 3."""
_PAINTING = 1.2
_MODULES = ("jaxsl.model.files.problem_file", "jaxsl.app.synthesis")


@invocation.as_command()
def synth(
    problem: options.ProblemArgument,
    out: Annotated[Path | None, Option(metavar="DIR", help="Where to write. [default: out/FILE-NAME]")] = None,
    json: options.Json = False,
    no_plot: options.NoPlot = False,
    plane: options.Plane = None,
    at: options.At = None,
    method: Annotated[
        str,
        Option(
            metavar="budget|tiles|paper", help="A uniform grid, tiles of many sizes, or the method as the paper has it."
        ),
    ] = "budget",
    cells: Annotated[str | None, Option(metavar="N[,N...]", help="Cells per state.")] = None,
    substeps: Annotated[int | None, Option(metavar="P", help="Euler substeps per period.")] = None,
    overrides: options.Overrides = None,
    norm: Annotated[str, Option(metavar="learned|euclidean", help="The norm of the tubes.")] = "learned",
    time_limit: Annotated[
        float | None,
        Option(metavar="SECONDS", help="When to give the best result so far. [default: 60; none with cells or effort]"),
    ] = None,
    effort: Annotated[int | None, Option(help="The most attempts. A summary's effort repeats its result.")] = None,
    memory_limit: Annotated[
        float | None, Option(metavar="GIB", help="[default: 85% of what the machine, the job or the GPU allows]")
    ] = None,
    device: Annotated[str | None, Option(metavar="cpu|gpu", help="All its devices are used.")] = None,
    distributed: Annotated[bool, Option(help="Share the work with other processes.")] = False,
    samples: Annotated[int, Option(help="Monte Carlo samples, for the paper's method under noise.")] = 256,
    seed: options.Seed = 0,
) -> None:
    """Prove or refute a problem's claim, and write controller.npz, summary.json and plot.png."""
    counts = None if cells is None else options.numbers(cells, "--cells")
    view = options.view(plane, at)
    if no_plot and (plane or at):
        raise InputError("--plane and --at are for the plot. Leave them out, or --no-plot.")
    folder = out or Path("out") / (re.sub(r"[^\w-]+", "-", Path(problem).stem).strip("-") or "problem")
    controller_file, summary_file, plot_file = folder / "controller.npz", folder / "summary.json", folder / "plot.png"
    for path in (controller_file, summary_file) if no_plot else (controller_file, summary_file, plot_file):
        require_writable(path)
    painter = Painter()
    atexit.register(painter.close)
    runtime.start(distributed=distributed, painter=None if no_plot or distributed else painter, modules=_MODULES)
    import jax

    from jaxsl.app.plots import slices
    from jaxsl.model import words

    loaded = _load(problem, overrides or [], time_limit)
    slices.wished(loaded, **view)  # A slip is refused before the work.
    with signals.deferred():
        try:
            with progress_bar() as progress:
                result = jaxsl.synthesize(
                    loaded,
                    method=method,
                    cells=counts,
                    substeps=substeps,
                    norm=norm,
                    time_limit=time_limit,
                    effort=effort,
                    memory_limit=memory_limit,
                    devices=device,
                    samples=samples,
                    seed=seed,
                    progress=progress,
                )
        except KeyboardInterrupt as interrupt:
            result = getattr(interrupt, "result", None)  # type: ignore[assignment]
            if result is None:
                raise
        interrupted, first = invocation.INTERRUPTED.is_set(), jax.process_index() == 0
        if interrupted and not (result.controller.served.any() or result.verdict == "refuted"):
            tell("interrupted", "nothing was proved yet, so no file is written.")
        elif first:
            # The proof is saved and reported before the plot begins, so nothing that befalls the plot can lose it.
            saved = _save(result, folder, as_summary=json)
            if interrupted:
                tell("interrupted", f"the best result so far is saved in {folder}.")
    if first:
        drawn = not no_plot and failures.try_plot(lambda: _draw(result, view, painter, plot_file, saved))
        if not json:
            say(*words.table([("wrote", f"controller.npz, summary.json{', plot.png' * drawn} in {folder}")]))
    sys.exit(0 if result.verdict == "proved" else 1)


def _seconds_left(time_limit: float | None, overtime: float) -> float:
    return math.inf if time_limit is None else invocation.started() + time_limit + overtime - time.perf_counter()


def _load(problem: str, overrides: list[str], time_limit: float | None) -> "jaxsl.Problem | jaxsl.Game":
    with Worker(lambda: jaxsl.load_problem(problem, overrides)) as reader:
        if not reader.wait(max(_OVERTIME, _seconds_left(time_limit, _OVERTIME))):
            raise InputError(f"Reading {problem} took all of the time limit. Raise it with --time-limit.")
    return reader.future.result()


def _save(result: "jaxsl.Result", folder: Path, *, as_summary: bool) -> Written:
    from jaxsl.app import report

    summary = as_json(figures := result.summary())
    writers = {
        "controller.npz": result.controller._write,
        "summary.json": lambda file: file.write(f"{summary}\n".encode()),
    }
    saved = write_files({folder / name: writer for name, writer in writers.items()}, outdated=[folder / "plot.png"])
    say(summary if as_summary else report.text(figures, result.problem, result.controller, folder))
    return saved


def _draw(result: "jaxsl.Result", view: dict[str, Any], painter: Painter, path: Path, saved: Written) -> None:
    """Where time is short the runs are left out, since they must be compiled."""
    from jaxsl.app.plots.entry import scene_of

    def preview(draft: Any) -> None:
        composer.on_callers_thread(painter.preview, draft)

    scene = None
    if (seconds := _seconds_left(result.time_limit, _OVERTIME - _PAINTING)) > 0:
        composer = Worker(lambda: scene_of(result, **view, preview=preview))
        with composer:
            scene = composer.future.result() if composer.wait(seconds) else None
    with Worker(lambda: painter.png(scene or scene_of(result, **view, simulates=False))) as painting:
        if not painting.wait(_seconds_left(result.time_limit, _OVERTIME)):
            raise InputError("the time limit left no time for it. `jaxsl plot` draws it.")
    write_files({path: lambda file: file.write(painting.future.result())}, beside=saved)
