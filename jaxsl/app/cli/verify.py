"""`jaxsl verify`."""

import sys
from typing import Annotated

import jaxsl
from jaxsl.app.cli import options, runtime
from jaxsl.app.cli.arguments import Option
from jaxsl.app.cli.terminal import as_json, progress_bar, say


def verify(
    controller: options.ControllerArgument,
    problem: Annotated[
        str | None, Option(metavar="FILE", help="Check it against this problem, and not the one that it holds.")
    ] = None,
    time_limit: Annotated[float | None, Option(metavar="SECONDS", help="Give up after this long.")] = None,
    workers: Annotated[int | None, Option(help="How many processes. [default: one per core]")] = None,
    json: options.Json = False,
) -> None:
    """Prove a controller's claim again, with a small separate program. Exit status 1 unless it is verified."""
    if problem is not None:
        runtime.start()
    other = None if problem is None else jaxsl.load_problem(problem)
    with progress_bar() as progress:
        verification = jaxsl.verify(controller, other, time_limit=time_limit, workers=workers, progress=progress)
    say(as_json(verification.summary()) if json else verification)
    sys.exit(0 if verification else 1)
