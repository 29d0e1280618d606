"""`jaxsl synth`."""

import atexit
import re
import sys
from pathlib import Path
from typing import Annotated, Any

import jaxsl
from jaxsl.cli import failures, options, runtime
from jaxsl.cli.arguments import Option
from jaxsl.cli.painter import Painter
from jaxsl.cli.terminal import as_json, progress_bar, say
from jaxsl.errors import InputError
from jaxsl.files.atomic import Written, require_writable, write_files

_MODULES = ("jaxsl.language.problem_file", "jaxsl.synthesis")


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
        Option(metavar="SECONDS", help="When to give the best result so far. [default: 60; none with cells]"),
    ] = None,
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

    from jaxsl import report
    from jaxsl.model import words
    from jaxsl.plots import slices

    loaded = jaxsl.load_problem(problem, overrides or ())
    slices.wished(loaded, **view)  # A slip is refused before the work.
    with progress_bar() as progress:
        result = jaxsl.synthesize(
            loaded,
            method=method,
            cells=counts,
            substeps=substeps,
            norm=norm,
            time_limit=time_limit,
            memory_limit=memory_limit,
            devices=device,
            samples=samples,
            seed=seed,
            progress=progress,
        )
    if jax.process_index() == 0:
        # The proof is saved and reported before the plot begins, so nothing that befalls the plot can lose it.
        summary = as_json(figures := result.summary())
        saved = write_files(
            {controller_file: result.controller._write, summary_file: lambda file: file.write(f"{summary}\n".encode())},
            outdated=[plot_file],
        )
        say(summary if json else report.text(figures, loaded, result.controller, folder))
        drawn = not no_plot and failures.try_plot(lambda: _draw(result, view, painter, plot_file, saved))
        if not json:
            say(*words.table([("wrote", f"controller.npz, summary.json{', plot.png' * drawn} in {folder}")]))
    sys.exit(0 if result.verdict == "proved" else 1)


def _draw(result: "jaxsl.Result", view: dict[str, Any], painter: Painter, path: Path, saved: Written) -> None:
    from jaxsl.plots.entry import scene_of

    png = painter.png(scene_of(result, **view, preview=painter.preview))
    write_files({path: lambda file: file.write(png)}, beside=saved)
