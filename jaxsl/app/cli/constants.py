"""`jaxsl constants`."""

from typing import Annotated, Any

import jaxsl
from jaxsl.app.cli import options, runtime
from jaxsl.app.cli.arguments import Option
from jaxsl.app.cli.terminal import as_json, progress_bar, say

_SYMBOLS = {
    "osl": "λ",
    "lipschitz": "L",
    "speed": "sup |f|",
    "euler": "C",
    "noise_lipschitz": "L_g",
    "noise_size": "G",
    "growth": "D",
}


def constants(
    problem: options.ProblemArgument,
    json: options.Json = False,
    overrides: options.Overrides = None,
    norm: Annotated[str, Option(metavar="euclidean|learned", help="The norm to measure in.")] = "euclidean",
    tolerance: Annotated[float, Option(help="The relative gap at which a bound is good enough.")] = 1e-3,
) -> None:
    """Estimate and bound each mode's constants over the safe set."""
    runtime.start()
    loaded = jaxsl.load_problem(problem, overrides or ())
    with progress_bar() as progress:
        progress("constants", None)
        report = jaxsl.constants(loaded, norm=norm, tolerance=tolerance)
    say(as_json(report) if json else _table(report, norm))


def _table(report: dict[str, Any], norm: str) -> str:
    def shown(value: float | None) -> str:
        return f"{'none':>16}" if value is None else f"{value:16.8g}"

    lines = [f"{'':26}{'estimate':>16}{'proved bound':>16}"]
    for mode in report["modes"]:
        lines.append(mode["name"])
        for key, entry in mode.items():
            if isinstance(entry, dict):
                name = f"{key} ({_SYMBOLS[key]})" + (f", q = {entry['degree']}" if "degree" in entry else "")
                lines.append(f"  {name:24}{shown(entry['estimate'])}{shown(entry['bound'])}")
    if norm == "learned":
        rows = (f"  [{', '.join(f'{entry:.8g}' for entry in row)}]" for row in report["norm"])
        lines += ["in the norm |Tx|, where T has the rows", *rows]
    return "\n".join(lines)
