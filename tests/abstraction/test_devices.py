"""Several devices, and several processes."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxsl

CASES = [("two-tank", "61,47"), ("dcdc", "131,677")]
LOOPBACK_UP = """
import fcntl, os, socket, struct, sys
socket.sethostname("localhost")
fcntl.ioctl(socket.socket(), 0x8914, struct.pack("16sH14x", b"lo", 0x41))  # SIOCSIFFLAGS: up and running.
os.execv(sys.argv[1], sys.argv[1:])
"""


def assert_same_as_one_device(folder, name, cells):
    alone = jaxsl.synthesize(jaxsl.load_problem(name), cells=list(map(int, cells.split(","))))
    shared, summary = (
        jaxsl.load_controller(folder / "controller.npz"),
        json.loads((folder / "summary.json").read_text()),
    )
    assert alone.proved.any() and alone.impossible.size % 2
    assert summary | {"seconds": 0} == alone.summary() | {"seconds": 0}
    for table in ("patterns", "values", "allowed", "successors", "gain", "slack"):
        np.testing.assert_array_equal(getattr(shared, table), getattr(alone.controller, table))


def test_four_devices_give_the_bits_of_one_and_hold_a_quarter_each(environment):
    command = [sys.executable, Path(__file__).with_name("four_devices.py")]
    finished = subprocess.run(command, env=environment | {"JAX_NUM_CPU_DEVICES": "4"}, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
    found = json.loads(finished.stdout)
    assert [found[name] for name in ("two-tank", "dcdc", "swing-up", "rough", "noise", "game")] == [[]] * 6
    assert (found["table on 1"][0], found["table on 4"][0]) == (16 * 2867, 16 * 717)
    # A device gathers one level of budgets, at 4 bytes a cell, and no table.
    assert max(found["table on 1"][1], found["table on 4"][1]) < 6 * 2867
    assert found["game on 1"] == [61 * 47, 61 * 47, 2 * 61 * 47] and found["game on 4"] == [
        64 * 12,
        64 * 12,
        2 * 64 * 12,
    ]


@pytest.mark.parametrize(("name", "cells"), CASES)
def test_two_processes_agree_with_one(name, cells, environment, tmp_path):
    isolated = ["unshare", "-nu", sys.executable, "-c", LOOPBACK_UP]
    if not shutil.which("unshare") or subprocess.run([*isolated, "/bin/true"], capture_output=True).returncode:
        pytest.skip("no network namespace of our own is allowed here")
    launch = [
        Path(__file__).parents[2] / "scripts" / "launch",
        "2",
        "synth",
        name,
        "--cells",
        cells,
        "--out",
        "o",
        "--json",
        "--no-plot",
    ]
    settings = {key: value for key, value in environment.items() if not key.lower().endswith("_proxy")}
    settings["JAXSL_PYTHON"] = sys.executable
    finished = subprocess.run(
        isolated + launch, cwd=tmp_path, env=settings, capture_output=True, text=True, timeout=300
    )
    assert finished.returncode == 0, finished.stderr
    assert json.loads(finished.stdout)["verdict"] == "proved"
    assert_same_as_one_device(tmp_path / "o", name, cells)


def test_distributed_without_its_variables_is_refused(run):
    finished = run("synth", "two-tank", "--distributed")
    assert finished.returncode == 2 and "JAXSL_COORDINATOR" in finished.stderr


def test_a_device_that_fails_the_self_check_proves_nothing(monkeypatch):
    monkeypatch.setattr("jaxsl.numerics.placement.faulty_operations", lambda *_: ("sin",))
    for name in ("pendulum", "dcdc", "tag-chase", "noisy-oscillator"):
        with pytest.raises(jaxsl.InputError, match="errors of sin exceed"):
            jaxsl.synthesize(jaxsl.load_problem(name))
