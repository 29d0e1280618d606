"""The problems that need tiles or `settle`, beside ready executables of ROCS's examples (Li and Liu).

python experiments/tiles.py [--dcdc-settle PATH] [--engine PATH] [--pole PATH] [--van-der-pol PATH]

Each problem runs as a whole process with no options and nothing compiled before. ROCS is stopped after --patience
seconds. The last table is for rings of 4 to 11 rooms like those of `house`.
"""

import argparse
import json
import tempfile
from pathlib import Path

import timing

WITH_PEERS = ("engine", "pole", "van-der-pol", "dcdc-settle")


def ring(rooms: int) -> str:
    """The text of a problem like `house`."""
    numbers = range(rooms)
    tables = {
        "inputs": [f"h{i} = [0, 1]" for i in numbers],
        "dynamics": [
            f'T{i} = "(T{(i - 1) % rooms} + T{(i + 1) % rooms} - 2*T{i})/20 + (10 - T{i})/200 + h{i}*(50 - T{i})/100"'
            for i in numbers
        ],
        "safe": [f"T{i} = [19, 23]" for i in numbers],
        "target": [f"T{i} = [20, 22]" for i in numbers],
        "goal": ['kind = "recur"', "steps = 1"],
    }
    head = [f"states = {json.dumps([f'T{i}' for i in numbers])}", "period = 1"]
    return "\n".join(head + [line for name, lines in tables.items() for line in (f"[{name}]", *lines)])


def ours(problem: str, folder: str, *options: str) -> tuple[timing.Finished, dict]:
    run = timing.synth(problem, folder, *options, cold=True)
    return run, json.loads(run.output)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in WITH_PEERS:
        parser.add_argument(f"--{name}", type=Path, metavar="PATH", dest=name, help="ROCS's executable for it")
    parser.add_argument("--patience", type=float, default=120.0, metavar="SECONDS")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="keep the controllers there")
    options = parser.parse_args()
    peers = {name: str(path.resolve()) for name in WITH_PEERS if (path := getattr(options, name))}
    with tempfile.TemporaryDirectory() as folder:
        print("| problem | verdict | proved | impossible | tiles or cells | seconds | peak (MiB) | ROCS (s) |")
        print("|---" * 8 + "|")
        for name in (*WITH_PEERS, "multilevel", "house"):
            run, summary = ours(name, str((options.keep or Path(folder)) / name))
            peer = ""
            if name in peers:
                theirs = timing.process(["timeout", str(options.patience), peers[name]], folder)
                peer = f"{theirs.seconds:.1f}" if theirs.status == 0 else f"not done after {theirs.seconds:.0f}"
            shares = f"{summary['proved_share']:.2%} | {summary['impossible_share']:.2%}"
            parts = summary["details"].get("tiles", summary["total_cells"])
            costs = f"{run.seconds:.0f} | {run.mebibytes:,.0f}"
            print(f"| {name} | {summary['verdict']} | {shares} | {parts:,} | {costs} | {peer} |", flush=True)
        print("\n| rooms | modes | verdict | tiles | synthesis (s) | peak (MiB) |\n" + "|---" * 6 + "|")
        for rooms in range(4, 12):
            (path := Path(folder) / "ring.toml").write_text(ring(rooms))
            run, summary = ours(str(path), folder, "--method", "tiles", "--no-plot")
            figures = f"{summary['details']['tiles']:,} | {sum(summary['seconds'].values()):.2f} | {run.mebibytes:,.0f}"
            print(f"| {rooms} | {summary['modes']:,} | {summary['verdict']} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
