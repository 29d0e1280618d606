"""Options that several commands take, and how their text is read."""

from pathlib import Path
from typing import Any

from click import argument, option

import jaxsl
from jaxsl.errors import InputError

controller = argument("controller", type=Path)
overrides = option(
    "--set", "overrides", multiple=True, metavar="KEY=VALUE", help="Override one key of the file, as in goal.steps=7."
)
json = option("--json", is_flag=True, help="Print JSON alone on standard output.")
no_plot = option("--no-plot", is_flag=True, help="Draw no plot.png.")
plane = option("--plane", metavar="X,Y", help="The states along the plot's axes.")
at = option("--at", multiple=True, metavar="STATE=VALUE,...", help="Where the plot slices the other states.")
seed = option("--seed", default=0, metavar="N", help="The seed of whatever is sampled.")


def numbers(text: str, option: str) -> list[float]:
    """A list such as 100,200."""
    try:
        return [float(part.replace("−", "-")) for part in text.split(",")]
    except ValueError:
        raise InputError(f"{option} must be numbers with commas between, such as 100,200, not {text!r}.") from None


def view(plane: str | None, at: tuple[str, ...]) -> dict[str, Any]:
    """--plane and --at, as `jaxsl.plot` takes them."""
    values = {}
    for pair in (pair for text in at for pair in text.split(",")):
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


def load_controller(path: Path) -> "jaxsl.Controller":
    return jaxsl.load_controller(path / "controller.npz" if path.is_dir() else path)
