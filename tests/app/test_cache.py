"""The cache of compiled code mends itself and keeps to its cap."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

LAG = Path(__file__).parents[1] / "fixtures" / "sweeps" / "lag.toml"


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


ZSTD = """
'''Stands in for both of JAX's zstd modules. Its frames are not packed, and have a checksum only if one is asked for.'''
import zlib

class CompressionParameter:
    checksum_flag = 201

def compress(data, options={}):
    checked = options.get(201, 0)
    return b"(\\xb5/\\xfd" + bytes([4 * checked]) + zlib.crc32(data).to_bytes(4) * checked + data

def decompress(frame):
    if frame[4] and zlib.crc32(frame[9:]).to_bytes(4) != frame[5:9]:
        raise ValueError("Restored data doesn't match checksum")
    return frame[5 + frame[4] :]

class ZstdCompressor:
    def __init__(self, write_checksum=False):
        self.compress = lambda data: compress(data, {201: write_checksum})

class ZstdDecompressor:
    decompress = staticmethod(decompress)
"""
DAMAGE = """
import pathlib, sys
from jaxsl.app.cli import runtime
runtime.start()
import jax, numpy

def run():
    jax.clear_caches()
    assert jax.jit(lambda x: x + 1)(numpy.float32(2)).item() == 3
    (entry,) = pathlib.Path(sys.argv[1]).glob("*-cache")
    return entry, entry.read_bytes()

entry, whole = run()
assert whole[:5] == b"(\\xb5/\\xfd\\4" and run()[1] == whole
for damaged in (whole[:-1] + bytes([whole[-1] ^ 1]), whole[:4] + b"\\0" + whole[9:], b""):
    entry.write_bytes(damaged)
    assert run()[1] != damaged
"""


@pytest.mark.parametrize(
    ("module", "variable"), [("zstandard", "XDG_CACHE_HOME"), ("compression/zstd", "JAX_COMPILATION_CACHE_DIR")]
)
def test_under_zstd_an_entry_with_a_flipped_bit_or_no_checksum_is_replaced(module, variable, environment, tmp_path):
    if sys.version_info >= (3, 14):
        pytest.skip("Python's own zstd cannot be stood in for")
    (tmp_path / module).parent.mkdir(exist_ok=True)
    (tmp_path / f"{module}.py").write_text(ZSTD)
    environment[variable] = str(tmp_path / "cache")
    folder = tmp_path / "cache" / ("jaxsl" if variable == "XDG_CACHE_HOME" else "")
    subprocess.run([sys.executable, "-W", "error", "-c", DAMAGE, folder], cwd=tmp_path, env=environment, check=True)


@pytest.mark.skipif(sys.platform == "win32", reason="it has no ulimit")
def test_a_limit_on_the_size_of_files_names_the_cache_once_and_then_the_file(environment, tmp_path):
    environment |= {"XDG_CACHE_HOME": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    command = ["bash", "-c", 'ulimit -f 1; "$0" -m jaxsl synth "$1" --out o --no-plot', sys.executable, LAG]
    finished = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    warning, error = (line for line in finished.stderr.splitlines() if "File too large" in line)
    assert finished.returncode == 2 and str(tmp_path / "cache") in warning and "o/controller.npz" in error
