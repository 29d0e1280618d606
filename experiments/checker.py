"""How long `jaxsl verify` takes on each shipped example that has no noise.

python experiments/checker.py [NAME ...] [--keep FOLDER]

With no names it leaves out `aircraft`. Controllers that are already in the folder are not synthesised again.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path

import timing

from jaxsl.model.files.examples import examples

JAXSL = (sys.executable, "-m", "jaxsl")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="keep the controllers there")
    options = parser.parse_args()
    names = options.names or [name for name, text in examples().items() if "[noise]" not in text and name != "aircraft"]
    print("| problem | verdict | entries | seconds |\n" + "|---" * 4 + "|")
    with tempfile.TemporaryDirectory() as folder:
        for name in names:
            out = (options.keep or Path(folder)) / name
            if not (out / "controller.npz").exists():
                timing.process([*JAXSL, "synth", name, "--no-plot", "--out", str(out)])
            run = timing.process([*JAXSL, "verify", str(out), "--json"])
            found = json.loads(run.output)
            print(f"| `{name}` | {found['verdict']} | {found['entries']:,} | {run.seconds:.1f} |", flush=True)


if __name__ == "__main__":
    main()
