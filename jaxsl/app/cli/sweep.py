"""`jaxsl sweep`."""

import collections
from pathlib import Path
from typing import Annotated

from jaxsl.app.cli import failures, options, runtime
from jaxsl.app.cli.arguments import Argument, Option
from jaxsl.app.cli.terminal import progress_bar, say
from jaxsl.runtime.atomic import require_writable


def sweep(
    file: Annotated[Path, Argument(metavar="SWEEP.toml", help="A problem, and values for its keys.")],
    out: Annotated[Path, Option(metavar="DIR", help="Where results.csv and plot.png go.")],
    no_plot: options.NoPlot = False,
) -> None:
    """Run a problem over many values. Run it again to resume, or several times at once to share the work."""
    table, plot = out / "results.csv", out / "plot.png"
    for path in (table,) if no_plot else (table, plot):
        require_writable(path)
    runtime.start()
    from jaxsl.app.sweep.chart import save_chart
    from jaxsl.app.sweep.plan import read
    from jaxsl.app.sweep.runner import run_sweep
    from jaxsl.model.words import counted

    runs = read(file)
    with progress_bar() as progress:
        rows = run_sweep(runs, table, plot, progress)
    verdicts = collections.Counter(row["verdict"] for row in rows)
    tally = ", ".join(f"{count} {verdict}" for verdict, count in sorted(verdicts.items()))
    say(f"{counted(len(rows), 'run')}: {tally}")
    if verdicts["error"]:
        say("results.csv says why a run failed. The same command tries those runs again.")
    drawn = not no_plot and failures.try_plot(lambda: save_chart(runs, rows, plot))
    say(f"wrote results.csv{' and plot.png' if drawn else ''} in {out}")
