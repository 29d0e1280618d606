"""Limits and Ctrl-C hold while the work cannot be interrupted, and the best result so far is kept.

Work that cannot be interrupted is stood for by a wait that only the test ends.
"""

import dataclasses
import json
import subprocess
import sys
import threading
from pathlib import Path

import jax.numpy as jnp
import pytest

import jaxsl
from jaxsl import Box, Goal, Problem, System
from jaxsl.proofs import feedback
from jaxsl.runtime import invocation, memory

CHEAPEST = """
states = ["x"]
period = 0.1
inputs.u = [-1, 1]
dynamics.x = "u"
safe.x = [-1, 1]
start.x = [-0.5, 0]
target.x = [0.5, 0.8]
goal = { kind = "eventually", cost = "1 + x^2" }
"""


@pytest.fixture
def cheapest(tmp_path):
    """Its first grid proves it, and finer ones lower the cost."""
    (tmp_path / "p.toml").write_text(CHEAPEST)
    return jaxsl.load_problem(tmp_path / "p.toml")


@pytest.fixture
def stuck(monkeypatch):
    """Makes the second grid hang, after it has called a function."""
    released, prove, grids = threading.Event(), feedback.prove, []

    def stuck(on_hanging):
        def hanging(*given):
            grids.append(given)
            if len(grids) > 1:
                on_hanging()
                assert released.wait(600)
            return prove(*given)

        monkeypatch.setattr(feedback, "prove", hanging)

    yield stuck
    released.set()


def test_the_time_limit_holds_against_work_that_never_looks_at_the_clock(cheapest, stuck, monkeypatch):
    stuck(lambda: monkeypatch.setattr("jaxsl.design.supervision.perf_counter", lambda: float("inf")))
    result = jaxsl.synthesize(cheapest, time_limit=1000)
    assert (result.verdict, result.effort) == ("proved", 1) and "stopped by the time limit of 1000" in result.advice[-1]


def test_the_memory_limit_holds_against_work_that_outgrows_its_estimate(cheapest, stuck, monkeypatch):
    stuck(lambda: monkeypatch.setattr(memory, "resident", lambda: 2**50))
    result = jaxsl.synthesize(cheapest, memory_limit=8)
    assert (result.verdict, result.effort) == ("proved", 1) and "stopped by the memory limit" in result.advice[-1]


def test_running_out_of_memory_in_a_later_attempt_loses_no_proof(cheapest, stuck):
    stuck(lambda: bytearray(2**60))
    result = jaxsl.synthesize(cheapest)
    assert result.verdict == "proved" and "ran out of memory" in result.advice[-1]


def test_an_interrupt_carries_the_best_result(cheapest, stuck, monkeypatch):
    monkeypatch.setattr(invocation, "INTERRUPTED", threading.Event())
    stuck(invocation.INTERRUPTED.set)
    with pytest.raises(KeyboardInterrupt) as stop:
        jaxsl.synthesize(cheapest)
    assert stop.value.result.verdict == "proved" and jaxsl.verify(stop.value.result.controller)


@pytest.mark.parametrize(
    ("event", "grid", "status"),
    [("SIGINT", 2, 130), ("SIGTERM", 2, 143), ("SIGINT", 1, 130), ("late", 2, 0)],
)
def test_the_command_saves_its_best_and_ends_though_the_work_hangs(
    event, grid, status, cheapest, tmp_path, environment
):
    code = f"""
import os, signal, sys, threading
signal.signal(signal.SIGINT, signal.default_int_handler)
import jaxsl.__main__, jaxsl.app.cli.main
def run(run=jaxsl.app.cli.main.main):
    from jaxsl.proofs import feedback
    from jaxsl.design import supervision
    grids, prove = [], feedback.prove
    def hanging(*given):
        grids.append(given)
        if len(grids) == {grid}:
            if "{event}" == "late":
                supervision.perf_counter = lambda: float("inf")
            else:
                os.kill(os.getpid(), getattr(signal, "{event}"))
            threading.Event().wait()
        return prove(*given)
    feedback.prove = hanging
    run(["synth", "p.toml", "--out", "o", "--no-plot", "--time-limit", "1000"])
jaxsl.app.cli.main.main = run
jaxsl.__main__.main()
"""
    command = [sys.executable, "-c", code]
    ended = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=600)
    assert ended.returncode == status and "Traceback" not in ended.stderr
    if grid == 1:
        assert "nothing was proved yet" in ended.stderr and not (tmp_path / "o").exists()
        return
    summary = json.loads((tmp_path / "o" / "summary.json").read_text())
    assert (summary["verdict"], summary["effort"]) == ("proved", 1)
    assert "Raise it with --time-limit" in summary["advice"][-1] if event == "late" else "is saved" in ended.stderr
    assert jaxsl.load_controller(tmp_path / "o" / "controller.npz").verdict == "proved"


@pytest.mark.parametrize(("left", "drawn"), [(2.0, True), (-9.0, False)], ids=["without runs", "not at all"])
def test_a_plot_gives_way_to_the_time_limit(left, drawn, cheapest, call, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxsl.app.plots.tracks.some_runs", lambda *_: pytest.fail("There is no time for runs."))
    monkeypatch.setattr("jaxsl.app.cli.synth._seconds_left", lambda _, overtime: 600 * drawn * (overtime > left))
    status, _, error = call("synth", "p.toml", "--out", "o", "--effort", "1")
    assert status == 0 and (tmp_path / "o" / "plot.png").exists() == drawn and ("no time" in error) != drawn


def test_a_users_functions_run_on_the_users_thread():
    """On another thread this model would be a stable one."""
    own, threads = threading.local(), set()
    own.growth = 5.0
    system = System([lambda x: getattr(own, "growth", -1.0) * x * jnp.ones(1)])
    problem = Problem(system=system, period=1, safe=Box([-1], [1]), start=Box([0.5], [0.6]), goal=Goal("stay"))
    result = jaxsl.synthesize(problem, cells=64, progress=lambda *_: threads.add(threading.current_thread()))
    assert result.verdict == "refuted" and threads == {threading.current_thread()}


def test_an_error_of_the_progress_function_ends_the_call(cheapest):
    with pytest.raises(ZeroDivisionError):
        jaxsl.synthesize(dataclasses.replace(cheapest, cells=8), progress=lambda *_: 1 / 0)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_tiles_in_many_states_keep_to_the_memory_limit(environment):
    code = f"""
import re, jaxsl
problem = jaxsl.load_problem({str(Path(__file__).parents[1] / "faults" / "twelve-states.toml")!r})
result = jaxsl.synthesize(problem, memory_limit=0.5, time_limit=1000)
assert "Cutting tiles stopped at the memory limit" in " ".join(result.advice), result.advice
assert int(re.search(r"VmHWM:\\s*(\\d+) kB", open("/proc/self/status").read())[1]) < 0.5 * 2**20
"""
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)
