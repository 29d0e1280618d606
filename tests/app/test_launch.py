"""What the scripts for several processes ask for, and where those processes listen."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
LAG = ROOT / "tests" / "fixtures" / "sweeps" / "lag.toml"
# In a network of its own, whose host name leads to another address than the coordinator's, every socket is ours.
WATCH = """
import fcntl, json, socket, struct, subprocess, sys, time
socket.sethostname("127.0.0.2")
fcntl.ioctl(socket.socket(), 0x8914, struct.pack("16sH14x", b"lo", 0x41))
launch, listening = subprocess.Popen(sys.argv[1:], stdout=sys.stderr), set()
while launch.poll() is None:
    for table in ("tcp", "tcp6"):
        rows = [line.split() for line in open(f"/proc/net/{table}")]
        listening |= {row[1] for row in rows if row[3] == "0A"}
    time.sleep(0.05)
print(json.dumps([launch.returncode, sorted(listening)]))
"""
LOOPBACK = {"0100007F", "0000000000000000FFFF00000100007F"}


def test_launch_listens_on_loopback_whatever_the_host_name(tmp_path, environment):
    if not shutil.which("unshare") or subprocess.run(["unshare", "-nu", "true"], capture_output=True).returncode:
        pytest.skip("no network namespace of our own is allowed here")
    settings = {key: value for key, value in environment.items() if not key.lower().endswith("_proxy")}
    command = ["unshare", "-nu", sys.executable, "-c", WATCH, ROOT / "scripts" / "launch", "2", "synth", LAG]
    finished = subprocess.run(
        command, cwd=tmp_path, env=settings | {"JAXSL_PYTHON": sys.executable}, capture_output=True, timeout=300
    )
    status, listening = json.loads(finished.stdout)
    assert status == 0, finished.stderr
    assert len(listening) >= 3 and {address.partition(":")[0] for address in listening} <= LOOPBACK


def test_each_process_gets_its_own_gpu_and_a_failure_outranks_a_verdict(tmp_path, environment):
    python = tmp_path / "python"
    python.write_text('#!/bin/sh\necho "$JAXSL_PROCESS:$JAX_LOCAL_DEVICE_IDS"\nexit $((JAXSL_PROCESS ? 1 : 2))\n')
    python.chmod(0o755)
    command = [ROOT / "scripts" / "launch", "3", "synth", "dcdc"]
    finished = subprocess.run(command, env=environment | {"JAXSL_PYTHON": str(python)}, capture_output=True, text=True)
    assert (finished.returncode, sorted(finished.stdout.split())) == (2, ["0:0", "1:1", "2:2"])


def test_the_slurm_script_asks_for_the_whole_memory():
    directives = (ROOT / "scripts" / "slurm.sbatch").read_text().partition("\nset ")[0].splitlines()
    assert "#SBATCH --mem=0" in directives  # Slurm reads none after the first command.
