"""`jaxsl plot`."""

from pathlib import Path
from typing import Annotated

import jaxsl
from jaxsl.app.cli import options, runtime
from jaxsl.app.cli.arguments import Option
from jaxsl.app.cli.terminal import progress_bar, say
from jaxsl.runtime.atomic import require_writable


def plot(
    controller: options.ControllerArgument,
    out: Annotated[Path, Option(metavar="FILE", help="A .png, .pdf or .svg; for a game also a .gif.")],
    plane: options.Plane = None,
    at: options.At = None,
    show: Annotated[
        str | None, Option(metavar="PANEL,...", help="Out of verdict, value, mode, probability and the inputs.")
    ] = None,
) -> None:
    """Draw a stored controller, in a slice of your choice."""
    view = options.view(plane, at)
    require_writable(out)
    loaded = options.controller(controller)
    runtime.start()
    with progress_bar() as progress:
        progress("plot", None)
        jaxsl.plot(loaded, out, show=None if show is None else options.names(show), **view)
    say(f"wrote {out}")
