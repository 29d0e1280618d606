"""Half-written files: those of a killed process go, and those of a live one stay."""

import errno
import os
import subprocess
import sys

import pytest

from jaxsl.runtime.atomic import write_files

SLOW_WRITER = """
import pathlib, sys
from jaxsl.runtime.atomic import write_files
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


@pytest.mark.parametrize("step", ["os.fsync", "pathlib.Path.replace"])
def test_an_error_in_writing_names_the_file_and_not_its_draft(step, tmp_path, monkeypatch):
    def fail(first, *_):
        raise OSError(errno.EDQUOT, "Disk quota exceeded", *([] if step == "os.fsync" else [str(first)]))

    monkeypatch.setattr(step, fail)
    with pytest.raises(OSError, match="quota exceeded: .*table.csv") as caught:
        write(tmp_path / "table.csv")
    assert caught.value.errno == errno.EDQUOT and os.listdir(tmp_path) == []


SLOW_MOVER = """
import os, pathlib, sys
from jaxsl.runtime.atomic import write_files
def replace(draft, path):
    os.replace(draft, path)
    print("moved", flush=True)
    sys.stdin.readline()
pathlib.Path.replace = replace
write_files({pathlib.Path(sys.argv[1], name): lambda file: file.write(b"old") for name in "ab"})
"""


def test_files_that_belong_together_wait_for_those_of_another_process(tmp_path, monkeypatch):
    command = [sys.executable, "-c", SLOW_MOVER, tmp_path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        assert other.stdout.readline()
        monkeypatch.setattr("time.sleep", lambda _: other.stdin.close())  # It goes on once this process has to wait.
        write_files({tmp_path / name: lambda file: file.write(b"new") for name in "ab"})
        other.stdin.close()
        other.stdout.read()
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"a": b"new", "b": b"new"}
