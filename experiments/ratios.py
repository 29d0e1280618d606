"""jaxsl's speed as ratios: to SCOTS (Rungger and Zamani), to ROCS (Li and Liu), to an earlier jaxsl, and to JAX.

python experiments/ratios.py [--scots-dcdc PATH] [--scots-vehicle PATH] [--rocs-invariance PATH] [--rocs-settle PATH]
                             [--rocs-patrol PATH AUTOMATON] [--released FOLDER]

Each PATH is a ready executable of a peer's example, and FOLDER is a checkout of jaxsl. What is not given is left out.
Contestants take turns, and each one's best time counts. "Warm" is the whole of `synthesize` once it is compiled. It is
set against the time that the peer prints for its own work. A whole process is `jaxsl synth` with its files and its
plot. Its compiled code is cached unless it is called cold.
"""

import argparse
import json
import re
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import timing

INVARIANCE_CELLS = [[131, 677], [400, 600], [600, 600]]
"""Grids on which `dcdc` has ROCS's share, 92.6%: the smallest that a search found, an ordinary one and a square one."""


def printed(pattern: str, run: timing.Finished) -> float:
    if not (found := re.findall(pattern, run.output)):
        sys.exit(f"The executable printed nothing like {pattern!r}. Is it the example that its option names?")
    return sum(map(float, found))


def peer(*command: Path) -> Callable[[], timing.Finished]:
    """Each run has a new folder, so that it finds no results of an earlier one."""

    def run() -> timing.Finished:
        with tempfile.TemporaryDirectory() as folder:
            for file in command[1:]:
                Path(folder, file.name).write_bytes(file.read_bytes())
            return timing.process([str(command[0].resolve()), *(file.name for file in command[1:])], folder)

    return run


def row(what: str, against: str, ours: float, theirs: float, notes: str = "") -> None:
    print(f"| {what} | {against} | {ours:.3f} | {theirs:.3f} | {ours / theirs:.2f} | {notes} |", flush=True)


def peaks(*runs: timing.Finished) -> str:
    return f"{' against '.join(f'{run.mebibytes:,.0f}' for run in runs)} MiB"


def summary(run: timing.Finished) -> dict[str, Any]:
    return json.loads(run.output)


def beside_scots(name: str, executable: Path, folder: str) -> None:
    with timing.synthesizer(name) as warm:
        runs = timing.in_turns([peer(executable), warm, lambda: timing.synth(name, folder)], 5)
    theirs, own, whole = map(timing.best, runs)
    inner = min(printed(r"Elapsed time is (\S+)", run) for run in runs[0])
    won = summary(own)["proved_cells"], printed(r"Winning domain size: (\d+)", theirs)
    row(f"{name}, warm", "SCOTS", own.seconds, inner, f"{won[0]:,} against {won[1]:,.0f} cells")
    row(f"{name}, whole process", "SCOTS", whole.seconds, theirs.seconds, peaks(whole, theirs))


def invariance(executable: Path, cells: list[int]) -> None:
    with timing.synthesizer("dcdc", cells) as warm:
        theirs, own = timing.in_turns([peer(executable), warm], 40)
    inner, best = min(printed(r"Time of solving: (\S+)", run) for run in theirs), timing.best(own)
    notes = f"{summary(best)['proved_share']:.2%} on {' × '.join(map(str, cells))} cells"
    row("dcdc's invariance, warm", "ROCS", best.seconds, inner, notes)


def beside_rocs(name: str, command: list[Path], folder: str) -> None:
    with timing.synthesizer(name) as warm:
        contestants = [peer(*command), warm, lambda: timing.synth(name, folder, cold=True)]
        theirs, own, cold = map(timing.best, timing.in_turns(contestants, 2))
    if theirs.status:  # SCOTS's examples end with status 1 when all is well, and ROCS's with 0.
        sys.exit(f"{command[0]} failed.")
    row(f"{name}, warm", "ROCS's process", own.seconds, theirs.seconds, f"{summary(own)['proved_share']:.2%} proved")
    row(f"{name}, cold process", "ROCS's process", cold.seconds, theirs.seconds, peaks(cold, theirs))


def beside_released(name: str, checkout: Path, folder: str) -> None:
    with timing.synthesizer(name) as now, timing.synthesizer(name, checkout=checkout) as then:
        processes = [lambda: timing.synth(name, folder), lambda: timing.synth(name, folder, checkout=checkout)]
        bests = list(map(timing.best, timing.in_turns([now, then, *processes], 5)))
    for what, (own, theirs) in {"warm": bests[:2], "whole process": bests[2:]}.items():
        won = " against ".join(f"{summary(run)['proved_cells']:,}" for run in (own, theirs))
        row(f"{name}, {what}", "released", own.seconds, theirs.seconds, f"{won} cells; {peaks(own, theirs)}")


def start_up(folder: str) -> None:
    contestants = [
        lambda: timing.process([sys.executable, "-c", "import jax; jax.numpy.ones(2).sum().block_until_ready()"]),
        lambda: timing.synth("dcdc", folder),
        lambda: timing.process([*timing.JAXSL, "export", f"{folder}/controller.npz", "--out", f"{folder}/dcdc.c"]),
    ]
    bare, synth, export = map(timing.best, timing.in_turns(contestants, 6))
    if export.status:
        sys.exit("The export failed.")
    row("synth dcdc", "import of JAX, and one operation", synth.seconds, bare.seconds)
    row("export of that to C", "the same", export.seconds, bare.seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    examples = {"scots-dcdc": "dcdc", "scots-vehicle": "vehicle", "rocs-invariance": "dcdcInv", "rocs-settle": "dcdcRS"}
    for option, example in examples.items():
        parser.add_argument(f"--{option}", type=Path, metavar="PATH", help=f"the example {example}")
    parser.add_argument("--rocs-patrol", type=Path, nargs=2, metavar=("PATH", "AUTOMATON"), help="carAbst, dba2.txt")
    parser.add_argument("--released", type=Path, metavar="FOLDER", help="an earlier jaxsl, for dcdc and vehicle")
    options = parser.parse_args()
    print("| what | against | jaxsl (s) | theirs (s) | ratio | notes |\n" + "|---" * 6 + "|")
    with tempfile.TemporaryDirectory() as folder:
        start_up(folder)
        for name, executable in (("dcdc", options.scots_dcdc), ("vehicle", options.scots_vehicle)):
            if executable:
                beside_scots(name, executable, folder)
            if options.released:
                beside_released(name, options.released, folder)
        for cells in INVARIANCE_CELLS if options.rocs_invariance else ():
            invariance(options.rocs_invariance, cells)
        if options.rocs_settle:
            beside_rocs("dcdc-settle", [options.rocs_settle], folder)
        if options.rocs_patrol:
            beside_rocs("patrol", options.rocs_patrol, folder)


if __name__ == "__main__":
    main()
