"""Which limit on memory binds, and what running out of it looks like."""

import subprocess
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsl
from jaxsl.numerics.arrays import to_host
from jaxsl.runtime import memory

GIB = 2**30
UNLIMITED = 2**63 - 4096


@pytest.fixture
def join_cgroup(tmp_path, monkeypatch):
    def join(membership, root, kind, files):
        mount = tmp_path / "control groups"
        for name, size in files.items():
            (mount / name).parent.mkdir(parents=True, exist_ok=True)
            (mount / name).write_text(f"{size}\n")
        escaped = str(mount).replace(" ", "\\040")
        (tmp_path / "cgroup").write_text(membership + "\n")
        (tmp_path / "mountinfo").write_text(f"36 32 0:33 {root} {escaped} rw shared:9 - {kind} cgroup rw\n")
        monkeypatch.setattr(memory, "_PROC", tmp_path)

    return join


@pytest.mark.parametrize(
    ("membership", "root", "kind", "files", "binding"),
    [
        ("0::/", "/", "cgroup2", {"memory.max": GIB}, "memory.max"),
        ("0::/job/step", "/", "cgroup2", {"job/step/memory.max": "max", "job/memory.max": GIB}, "job/memory.max"),
        ("0::/unit", "/", "cgroup2", {"unit/memory.max": 2 * GIB, "unit/memory.high": GIB}, "unit/memory.high"),
        (
            "5:cpu:/other\n4:memory,hugetlb:/job/step\n0::/",
            "/",
            "cgroup",
            {"job/step/memory.limit_in_bytes": UNLIMITED, "job/memory.limit_in_bytes": GIB}
            | {"other/memory.limit_in_bytes": 1},
            "job/memory.limit_in_bytes",
        ),
        ("4:memory:/box/a/b", "/box/a", "cgroup", {"b/memory.limit_in_bytes": GIB}, "b/memory.limit_in_bytes"),
    ],
    ids=["container", "nested", "high", "version 1", "version 1 in a container"],
)
def test_the_default_limit_honours_cgroups(membership, root, kind, files, binding, join_cgroup):
    join_cgroup(membership, root, kind, files)
    with pytest.raises(jaxsl.InputError, match=rf"870.4 MiB \(85% of the cgroup limit in .*groups/{binding}\)"):
        jaxsl.synthesize(jaxsl.load_problem("dcdc"), cells=10_000)


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/job/step", {"job/step/cpu.max": "max 100000", "job/cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "1000 100000"}, 1),
        ("0::/", {"cpu.max": "900000 1000"}, 64),
        ("3:cpuset:/b\n2:cpu,cpuacct:/a", {"a/cpu.cfs_quota_us": 100000, "a/cpu.cfs_period_us": 50000}, 2),
        ("2:cpu:/", {"cpu.cfs_quota_us": -1, "cpu.cfs_period_us": 100000}, 64),
    ],
)
def test_the_cores_honour_a_quota_of_cpu_time(membership, files, cores, join_cgroup, monkeypatch):
    join_cgroup(membership, "/", "cgroup2" if membership.startswith("0") else "cgroup", files)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(range(64)), raising=False)
    assert memory.usable_cores() == cores


def test_the_default_limit_honours_the_smallest_gpu():
    def gpu(size):
        return SimpleNamespace(platform="gpu", device_kind="Small", memory_stats=lambda: {"bytes_limit": size})

    assert memory.default_limit([gpu(GIB), gpu(GIB // 4)]) == (0.85 * GIB / 2, "85% of the GPU memory of 2 x Small")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces them")
@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ("-v 1200000", "85% of what ulimit -v of 1.1 GiB leaves"),
        ("-d 1200000", "85% of what ulimit -d of 1.1 GiB leaves"),
        ("-v 400000", "to start"),
    ],
)
def test_a_grid_past_a_ulimit_is_refused_at_once(limit, message, tmp_path, environment):
    script = f'ulimit {limit}; "$0" -m jaxsl synth dcdc --cells 6000'
    finished = subprocess.run(
        ["bash", "-c", script, sys.executable], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert finished.returncode == 2 and message in finished.stderr and "Traceback" not in finished.stderr


def in_xla(*_, **__):
    return to_host(jax.jit(lambda x: x[:, None, None] * x[:, None] + x)(jnp.ones(100_000)))


def in_numpy(*_, **__):
    return np.empty(2**60, np.uint8)


@pytest.mark.parametrize("exhaust", [in_xla, in_numpy])
def test_running_out_names_the_cause_and_the_fix(exhaust, dcdc, call, monkeypatch):
    dcdc.controller.save("c.npz")
    with monkeypatch.context() as patch:
        patch.setattr("numpy.random.default_rng", exhaust)
        with pytest.raises(jaxsl.InputError, match="out of memory.*may use .*iB.*fewer cells") as caught:
            jaxsl.simulate(dcdc.controller, dcdc.problem)
    assert isinstance(caught.value, MemoryError)
    with pytest.raises(jaxsl.InputError, match="out of memory"):
        jaxsl.synthesize(dcdc.problem, progress=exhaust)
    monkeypatch.setattr("numpy.lib.format.read_array", exhaust)
    status, output, error = call("export", "c.npz", "--out", "c.c")
    assert (status, output, error.count("\n")) == (2, "", 1) and "out of memory" in error and "damaged" not in error


def test_other_errors_keep_their_own_cause():
    try:
        in_numpy()
    except MemoryError:
        with pytest.raises(jaxsl.InputError, match="method") as caught:
            jaxsl.synthesize(jaxsl.load_problem("dcdc"), method="out of memory")
    assert not isinstance(caught.value, MemoryError)
