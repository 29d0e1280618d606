"""Half-written files: those of a killed process go, and those of a live one stay."""

import errno
import os
import subprocess
import sys

from jaxsl.files.atomic import write_files

SLOW_WRITER = """
import pathlib, sys
from jaxsl.files.atomic import write_files
def write(file):
    print("writing", flush=True)
    file.write(sys.stdin.buffer.readline())
write_files({pathlib.Path(sys.argv[1]): write})
"""


def write(path):
    write_files({path: lambda file: file.write(b"new")})


def begin(path):
    command = [sys.executable, "-c", SLOW_WRITER, path]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    assert process.stdout.readline()
    return process


def test_a_killed_writers_draft_goes_and_a_live_ones_stays_however_old(tmp_path):
    with begin(tmp_path / "live") as live:
        (kept,) = tmp_path.glob(".*.part")
        os.utime(kept, (0, 0))
        with begin(tmp_path / "killed") as killed:
            killed.kill()
        assert len(list(tmp_path.glob(".*.part"))) == 2
        write(tmp_path / "next")
        assert list(tmp_path.glob(".*.part")) == [kept]
        live.communicate(b"finished\n")
    assert sorted(os.listdir(tmp_path)) == ["live", "next"] and (tmp_path / "live").read_bytes() == b"finished\n"


def test_a_draft_without_a_lock_goes_once_it_is_old_and_other_files_never(tmp_path):
    old, fresh, others = f".{'a' * 32}.part", f".{'b' * 32}.part", ["film.part", ".mine.part", ".mine.lock"]
    for name in (old, fresh, f".{'c' * 32}.lock", *others):
        (tmp_path / name).touch()
        if name != fresh:
            os.utime(tmp_path / name, (0, 0))
    write(tmp_path / "next")
    assert set(os.listdir(tmp_path)) == {fresh, *others, "next"}


def test_files_are_written_where_locks_do_not_work(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", refuse)
    write(tmp_path / "next")
    assert os.listdir(tmp_path) == ["next"]
