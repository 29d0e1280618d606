"""`jaxsl simulate`."""

import sys
from pathlib import Path
from typing import Annotated

import jaxsl
from jaxsl.app.cli import options, runtime
from jaxsl.app.cli.arguments import Option
from jaxsl.app.cli.terminal import as_json, progress_bar, say
from jaxsl.errors import InputError
from jaxsl.runtime.atomic import require_writable


def simulate(
    controller: options.ControllerArgument,
    runs: Annotated[int, Option(help="How many runs, from random proved states.")] = 100,
    start: Annotated[list[str] | None, Option(metavar="X1,X2,...", help="Start here instead. Repeatable.")] = None,
    periods: Annotated[int | None, Option(help="The longest run. [default: by the goal]")] = None,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw the runs, as .png, .pdf or .svg; a game also as .gif.")
    ] = None,
    plane: options.Plane = None,
    at: options.At = None,
    evader: Annotated[str | None, Option(metavar="optimal|greedy|random", help="For games.")] = None,
    seed: options.Seed = 0,
    json: options.Json = False,
) -> None:
    """Run the closed loop, and report violations and the smallest margin. Exit status 1 if a promise was broken."""
    starts = [options.numbers(text, "--start") for text in start] if start else None
    view = options.view(plane, at)
    if plot is not None:
        require_writable(plot)
    elif plane or at:
        raise InputError("--plane and --at are for the plot. Add --plot FILE.")
    runtime.start()
    with progress_bar() as progress:
        progress("simulating", None)
        simulation = jaxsl.simulate(
            options.controller(controller), starts=starts, runs=runs, periods=periods, evader=evader, seed=seed
        )
    say(as_json(simulation.summary()) if json else simulation)
    if plot is not None:
        jaxsl.plot(simulation, plot, **view)
    sys.exit(0 if simulation.promises_kept and not simulation.unserved.all() else 1)
