"""`jaxsl export`."""

from pathlib import Path
from typing import Annotated

from jaxsl import limits
from jaxsl.app.cli import options
from jaxsl.app.cli.arguments import Option
from jaxsl.app.cli.terminal import say, tell
from jaxsl.errors import InputError
from jaxsl.runtime.atomic import require_writable


def export(
    controller: options.ControllerArgument,
    out: Annotated[Path, Option(metavar="FILE", help="Where to write.")],
    to: Annotated[str | None, Option(metavar="c|csv", help="One C99 file, or a table. [default: the suffix]")] = None,
    prefix: Annotated[str, Option(metavar="NAME", help="What the C names begin with.")] = "jaxsl",
) -> None:
    """Write a controller's table as C or as CSV."""
    require_writable(out)
    if out.resolve() in (controller.resolve(), (controller / "controller.npz").resolve()):
        raise InputError("--out names the controller itself, which would be lost. Choose another file.")
    loaded = options.controller(controller)
    loaded.export(out, to, prefix=prefix)
    if not loaded.served.any():
        tell("warning", "this controller serves no state.")
    elif not loaded.rigorous:
        tell("warning", "this controller rests on estimates, so nothing is guaranteed.")
    elif loaded.verdict != "proved":
        tell("warning", f"the verdict was {loaded.verdict}, so the table does not serve the whole start set.")
    size = out.stat().st_size if out.is_file() else 0
    say(f"wrote {out}" + f" ({limits.in_units(size)}; fewer cells give a smaller table)" * (size >= 1e6))
