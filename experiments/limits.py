"""Each limit of docs/reference/problem-file.md, approached from below, beside a usual size and ten times that.

python experiments/limits.py [CASE ...]

Every run is a whole process with `--time-limit 20 --memory-limit 2 --no-plot`, and is killed after two minutes.
"""

import json
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import timing


def problem(
    rate: str = "-x + u", modes: int = 2, goal: str = 'kind = "stay"', grid: str = "cells = 20", top: str = ""
) -> str:
    return f"""states = ["x", "y"]
period = 0.1
{top}
inputs.u = {{ from = -1, to = 1, count = {modes} }}
dynamics = {{ x = "{rate}", y = "sin(x) - y" }}
safe = {{ x = [-1, 1], y = [-1, 1] }}
{"" if "stay" in goal else "target = { x = [-0.8, 0.8], y = [-0.8, 0.8] }"}
[goal]
{goal}
[grid]
{grid}
"""


def obstacles(count: int) -> str:
    corners = [(0.6 + 0.02 * (i % 16), 0.6 + 0.02 * (i // 16)) for i in range(count)]
    walls = (f"{{ x = [{x:.2f}, {x + 0.01:.2f}], y = [{y:.2f}, {y + 0.01:.2f}] }}" for x, y in corners)
    return problem(top=f"avoid = [{', '.join(walls)}]")


def chain(size: int) -> str:
    names = [f"x{i}" for i in range(size)]
    rates = (f'dynamics.{name} = "0.2*{names[i - 1]} - {name} + 0.1*u"' for i, name in enumerate(names))
    ranges = (f"safe.{name} = [-1, 1]" for name in names)
    return "\n".join(
        [f"states = {json.dumps(names)}", "period = 0.1", "inputs.u = [-1, 1]", *rates, *ranges, 'goal.kind = "stay"']
    )


def terms(parts: int) -> str:
    return problem("u - x" + "".join(f" + 1e-6*sin(x + {i})" for i in range(parts // 9 - 1)))


def operations(count: int) -> str:
    """Spread over definitions, since one expression cannot hold them all. A term counts four, with its number."""
    sums = ("+".join(f"sin(x+{i})" for i in range(first, first + 100)) for first in range(0, count // 4 - 100, 100))
    lines = [f'definitions.d{i} = "{text}' + (f' + d{i - 1}"' if i else '"') for i, text in enumerate(sums)]
    return problem(f"u - x + 1e-9*d{len(lines) - 1}", top="\n".join(lines))


CASES: dict[str, tuple[Callable[[int], str], tuple[int, ...]]] = {
    "bytes": (lambda size: problem(top="#" * (size - 400)), (1000, 10_000, 2**20)),
    "depth": (lambda depth: problem("u - " + "tanh(" * (depth - 3) + "x" + ")" * (depth - 3)), (5, 50, 100)),
    "parts": (terms, (100, 1000, 20_000)),
    "operations": (operations, (1000, 190_000)),
    "states": (chain, (2, 12)),
    "modes": (lambda count: problem(modes=count), (40, 400, 4096)),
    "obstacles": (obstacles, (15, 150, 256)),
    "steps": (lambda steps: problem(goal=f'kind = "recur"\nsteps = {steps}'), (20, 200, 100_000)),
    "substeps": (lambda count: problem(grid=f"cells = 20\nsubsteps = {count}"), (100, 1000, 10**6)),
    "cells": (lambda count: problem(grid=f"cells = {int(count**0.5)}"), (10**5, 10**6, 2**27)),
}


def main() -> None:
    print("| what | size | outcome | seconds | peak (MiB) |\n" + "|---" * 5 + "|")
    with tempfile.TemporaryDirectory() as folder:
        for name in sys.argv[1:] or CASES:
            text, sizes = CASES[name]
            for size in sizes:
                (path := Path(folder) / "problem.toml").write_text(text(size))
                limits = ["--time-limit", "20", "--memory-limit", "2", "--no-plot", "--json", "--out", folder]
                run = timing.process(["timeout", "120", sys.executable, "-m", "jaxsl", "synth", str(path), *limits])
                outcome = (
                    json.loads(run.output)["verdict"] if run.status < 2 else "refused" if run.status == 2 else "killed"
                )
                print(f"| {name} | {size:,} | {outcome} | {run.seconds:.0f} | {run.mebibytes:,.0f} |", flush=True)


if __name__ == "__main__":
    main()
