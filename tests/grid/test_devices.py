"""Several devices, several processes, and lowering for a GPU."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxsl
from jaxsl.flow import linearised
from jaxsl.grid import balls, blocks, boxes, windows
from jaxsl.paper import pursuit, tamed, theorem, values
from jaxsl.proofs import board, horizon, sweeping
from jaxsl.recursions import feedback, fronts, hostile
from jaxsl.search import probe
from jaxsl.tuning import learning

CASES = [("two-tank", "61,47"), ("dcdc", "131,677"), ("swing-up", "127,125")]
"""One device sweeps that grid of dcdc by blocks, and several sweep all of it."""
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


@pytest.mark.parametrize(("name", "cells"), CASES)
def test_four_devices_agree_with_one(name, cells, run, environment, tmp_path):
    environment["JAX_NUM_CPU_DEVICES"] = "4"
    finished = run("synth", name, "--cells", cells, "--out", "o", "--no-plot")
    assert finished.returncode == 0, finished.stderr
    assert_same_as_one_device(tmp_path / "o", name, cells)


def test_table_memory_per_device_falls(environment):
    code = """
import jax, jaxsl
from jaxsl.proofs import horizon
budgets, sizes = horizon.budgets, {}
def spy(table, *arguments, **options):
    compiled = budgets.lower(table, *arguments, **options).compile()
    sizes[count] = (table.gain.addressable_shards[0].data.nbytes, compiled.memory_analysis().temp_size_in_bytes)
    return budgets(table, *arguments, **options)
horizon.budgets = spy
for count in (1, 4):
    jaxsl.synthesize(jaxsl.load_problem("two-tank"), cells=(61, 47), devices=jax.devices()[:count])
assert [sizes[count][0] for count in sizes] == [16 * 2867, 16 * 717], sizes
# A device gathers one level of budgets, at 4 bytes a cell, and no table.
assert max(sizes[1][1], sizes[4][1]) < 6 * 2867, sizes
"""
    subprocess.run([sys.executable, "-c", code], env=environment | {"JAX_NUM_CPU_DEVICES": "4"}, check=True)


@pytest.mark.parametrize(("name", "cells"), CASES[:2])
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
    monkeypatch.setattr("jaxsl.proofs.findings.faulty_operations", lambda *_: ("sin",))
    for name in ("pendulum", "dcdc", "tag-chase", "noisy-oscillator"):
        with pytest.raises(jaxsl.InputError, match="errors of sin exceed"):
            jaxsl.synthesize(jaxsl.load_problem(name))


def test_every_kernel_lowers_for_cuda_without_calling_the_host(monkeypatch):
    kernels = {
        balls: ["kernel"],
        boxes: ["kernel"],
        windows: ["_occurring", "_entries"],
        feedback: ["stay", "eventually"],
        blocks: ["_of_words"],
        hostile: ["before"],
        fronts: ["stay", "eventually"],
        horizon: ["budgets", "patterns"],
        values: ["values"],
        theorem: ["theorem_holds"],
        board: ["capture"],
        pursuit: ["policies", "play"],
        tamed: ["sums", "paths"],
        learning: ["_descend"],
        linearised: ["kernel"],
        probe: ["_kernel"],
    }
    lowered = {}

    def spying(module, name, kernel):
        def spy(*arguments, **options):
            if (module, name) not in lowered:
                lowered[module, name] = (
                    kernel.trace(*arguments, **options).lower(lowering_platforms=("cuda",)).as_text()
                )
            return kernel(*arguments, **options)

        return spy

    for module, names in kernels.items():
        for name in names:
            monkeypatch.setattr(module, name, spying(module, name, getattr(module, name)))
    for name, method in [("pendulum", "paper"), ("tag-chase", "paper"), ("noisy-oscillator", "paper")] + [
        (name, "budget") for name in ("pendulum", "dcdc", "swing-up", "tag-chase")
    ]:
        jaxsl.synthesize(jaxsl.load_problem(name), method=method, cells=6, substeps=8)
    jaxsl.synthesize(jaxsl.load_problem("pendulum"), method="tiles")
    monkeypatch.setattr(sweeping, "_LEAST_CELLS", 0)
    monkeypatch.setattr(sweeping, "_LEAST_BLOCKS", 0)
    jaxsl.synthesize(jaxsl.load_problem("dcdc-settle"), cells=6)
    noisy = jaxsl.load_problem("noisy-oscillator").system
    jaxsl.sample_paths(noisy, [1, 1], 1.0, steps=2, samples=2, key=jax.random.key(0))
    # Patches, jumps and the adversary. The first two are other traces of kernels that are above.
    texts = [lowered.pop(key) for key in ((boxes, "kernel"), (linearised, "kernel"))]
    rough = jaxsl.System(lambda x, u, p: x * p + u - 0.1 * jax.numpy.sign(x), [-1, 1], uncertain={"p": (0, 2)})
    sets = {"safe": jaxsl.Box([-1], [1]), "start": jaxsl.Box([0.8], [0.8])}
    jaxsl.synthesize(jaxsl.Problem(system=rough, period=0.1, goal=jaxsl.Goal("stay"), **sets), cells=64)
    assert len(lowered) == sum(map(len, kernels.values()))
    assert not any("callback" in text for text in (*texts, *lowered.values()))
