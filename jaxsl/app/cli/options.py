"""Arguments that several commands take."""

from pathlib import Path
from typing import Annotated, Any

import jaxsl
from jaxsl.app.cli.arguments import Argument, Option
from jaxsl.errors import InputError

ProblemArgument = Annotated[str, Argument(metavar="PROBLEM", help="A problem file, or a shipped example's name.")]
ControllerArgument = Annotated[Path, Argument(metavar="CONTROLLER", help="A controller file, or its folder.")]
Overrides = Annotated[
    list[str] | None,
    Option(metavar="KEY=VALUE", help="Override one key of the file, as in goal.steps=7.", flag="--set"),
]
Json = Annotated[bool, Option(help="Print JSON alone on standard output.")]
NoPlot = Annotated[bool, Option(help="Draw no plot.png.")]
Plane = Annotated[str | None, Option(metavar="X,Y", help="The states along the plot's axes.")]
At = Annotated[list[str] | None, Option(metavar="STATE=VALUE,...", help="Where the plot slices the other states.")]
Seed = Annotated[int, Option(help="The seed of whatever is sampled.")]


def numbers(text: str, option: str) -> list[float]:
    """A list such as 100,200."""
    try:
        return [float(part.replace("−", "-")) for part in text.split(",")]
    except ValueError:
        raise InputError(f"{option} must be numbers with commas between, such as 100,200, not {text!r}.") from None


def view(plane: str | None, at: list[str] | None) -> dict[str, Any]:
    """--plane and --at, as `jaxsl.plot` takes them."""
    values = {}
    for pair in (pair for text in at or () for pair in text.split(",")):
        name, _, value = (part.strip() for part in pair.rpartition("="))
        if not name or name in values:
            raise InputError(f"--at must give each state one value, as in heading=0.5, not {pair!r}.")
        try:
            values[name] = float(value.replace("−", "-"))
        except ValueError:
            raise InputError(f"--at must give {name!r} a number, not {value!r}.") from None
    return {"plane": None if plane is None else names(plane), "at": values}


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def controller(path: Path) -> "jaxsl.Controller":
    return jaxsl.load_controller(path / "controller.npz" if path.is_dir() else path)
