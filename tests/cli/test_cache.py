"""The cache of compiled code mends itself and keeps to its cap."""

import os
from pathlib import Path

LAG = Path(__file__).parents[1] / "sweep" / "released" / "lag.toml"


def test_damaged_entries_are_replaced_and_old_ones_dropped(run, environment, tmp_path):
    environment["XDG_CACHE_HOME"], folder = str(tmp_path / "cache"), tmp_path / "cache" / "jaxsl"
    assert run("synth", LAG).returncode == 0
    sizes = {entry: entry.stat().st_size for entry in folder.iterdir()}
    for number, (entry, size) in enumerate(sizes.items()):
        os.truncate(entry, size // 2 if number else 0)
    for age in range(5):
        with open(folder / f"jit_old-{age}-cache", "wb") as file:
            file.truncate(50 << 20)
        os.utime(file.name, (1000 - age, 1000 - age))
    (folder / "notes.txt").touch()

    finished = run("synth", LAG)
    assert finished.returncode == 0 and "warning" not in finished.stderr
    assert sizes and all(entry.stat().st_size > 0.9 * size for entry, size in sizes.items())
    others = {entry.name for entry in set(folder.iterdir()) - set(sizes)}
    assert others == {"jit_old-0-cache", "jit_old-1-cache", "notes.txt"}
