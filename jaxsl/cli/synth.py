"""`jaxsl synth`."""

import re
from pathlib import Path
from typing import Annotated

import typer

import jaxsl
from jaxsl.cli import options, runtime
from jaxsl.cli.terminal import as_json, progress_bar, say
from jaxsl.files.atomic import require_writable, write_files

_FILES = ("controller.npz", "summary.json", "plot.png")


def synth(
    problem: options.ProblemArgument,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Where to write. [default: out/FILE-NAME]")] = None,
    json: options.Json = False,
    method: Annotated[str, typer.Option(metavar="budget|paper", help="The default method, or the paper's.")] = "budget",
    cells: Annotated[str | None, typer.Option(metavar="N[,N...]", help="Cells per state.")] = None,
    substeps: Annotated[int | None, typer.Option(metavar="P", help="Euler substeps per period.")] = None,
    overrides: options.Overrides = None,
    norm: Annotated[str, typer.Option(metavar="learned|euclidean", help="The norm of the tubes.")] = "learned",
    time_limit: Annotated[float, typer.Option(metavar="SECONDS", help="When to stop refining.")] = 60.0,
    memory_limit: Annotated[float | None, typer.Option(metavar="GIB", help="[default: 85% of the machine]")] = None,
    device: Annotated[str | None, typer.Option(metavar="cpu|gpu", help="All its devices are used.")] = None,
    distributed: Annotated[bool, typer.Option("--distributed", help="Share the work with other processes.")] = False,
    samples: Annotated[int, typer.Option(help="Monte Carlo samples, for the paper's method under noise.")] = 256,
    seed: options.Seed = 0,
) -> None:
    """Prove or refute a problem's claim, and write controller.npz, summary.json and plot.png."""
    import jax

    from jaxsl.plots.figures import render

    counts = None if cells is None else options.numbers(cells, "--cells")
    runtime.start(distributed=distributed)
    loaded = jaxsl.load_problem(problem, overrides or ())
    folder = out or Path("out") / (re.sub(r"[^\w-]+", "-", Path(problem).stem).strip("-") or "problem")
    for name in _FILES:
        require_writable(folder / name)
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
            progress("plot and files", None)
            figure, summary = jaxsl.plot(result), as_json(result.summary()) + "\n"
            writers = (result.controller._write, lambda f: f.write(summary.encode()), lambda f: render(figure, f))
            write_files({folder / name: writer for name, writer in zip(_FILES, writers, strict=True)})
    if jax.process_index() == 0:
        say(as_json(result.summary()) if json else f"{result}\n  {'wrote':12}{', '.join(_FILES)} in {folder}")
    raise typer.Exit(0 if result.verdict == "proved" else 1)
