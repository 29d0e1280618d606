"""How closely `jaxsl synth` keeps its time limit with an empty cache, and whether its effort repeats its result.

python experiments/deadlines.py [PROBLEM ...] [--time-limit 10] [--repeat]

With no problems it runs every shipped example. `--repeat` runs each again on one core with `--effort`, on Linux.
"""

import argparse
import json
import tempfile
import zipfile
from pathlib import Path

import timing

from jaxsl.model.files.examples import examples


def contents(folder: str) -> dict[str, int]:
    with zipfile.ZipFile(Path(folder, "controller.npz")) as archive:
        return {member.filename: member.CRC for member in archive.infolist()}


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("problems", nargs="*", default=list(examples()))
    parser.add_argument("--time-limit", default="10")
    parser.add_argument("--repeat", action="store_true")
    options = parser.parse_args()
    for problem in options.problems:
        with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
            run = timing.synth(problem, first, "--time-limit", options.time_limit, cold=True)
            if run.status > 1:
                print(f"{Path(problem).stem:20} {run.seconds:5.1f} s  refused", flush=True)
                continue
            summary, plot = json.loads(run.output), Path(first, "plot.png").exists()
            row = f"{Path(problem).stem:20} {run.seconds:5.1f} s {run.mebibytes:6,.0f} MiB  {summary['verdict']:9}"
            row += f" {summary['proved_share']:7.2%}  effort {summary['effort']:<3} {'' if plot else 'no plot'}"
            if options.repeat:
                again = ["synth", problem, "--effort", str(summary["effort"]), "--out", second, "--no-plot"]
                timing.process(["taskset", "--cpu-list", "0", *timing.JAXSL, *again])
                row += " the same file" if contents(first) == contents(second) else " ANOTHER FILE"
            print(row, flush=True)


if __name__ == "__main__":
    main()
