"""The choice of grids, and the limits on time and memory."""

import itertools
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsl
from jaxsl import Box, Goal, Problem, System
from jaxsl.abstraction.grid import sweeps
from jaxsl.design import methods
from jaxsl.runtime import monitor


def grids_tried(problem, **options):
    labels = []
    result = jaxsl.synthesize(problem, progress=lambda stage, _: labels.append(stage.rpartition(":")[0]), **options)
    return result, len(set(labels) - {""})


def line(**changes):
    system = System(lambda x, u: u * jnp.ones(1), inputs=[-1.0, 0.7])
    fields = {"system": system, "period": 0.1, "safe": Box([0], [10]), "target": Box([1], [2])}
    return Problem(**fields | {"goal": Goal("eventually")} | changes)


@pytest.fixture(autouse=True)
def grids_only(monkeypatch):
    monkeypatch.setattr(methods, "why_not_tiles", lambda *_: "are left out here.")


@pytest.fixture
def ticking(monkeypatch):
    """A clock on which each look takes a second."""
    ticks = itertools.count()
    monkeypatch.setattr(monitor.Monitor, "elapsed", property(lambda _: next(ticks)))


@pytest.mark.parametrize("name", ["two-tank", "dcdc", "dcdc-settle", "tag-chase", "noisy-oscillator"])
def test_the_time_limit_holds_in_the_first_round(name, tmp_path):
    result = jaxsl.synthesize(jaxsl.load_problem(name), cells=8, time_limit=1e-9, norm="euclidean")
    assert result.verdict == "unknown" and "time limit" in result.advice[-1] and "recursion" not in result.seconds
    assert result.summary()["undecided_cells"] == result.proved.size and "unknown" in str(result)
    result.controller.save(tmp_path / "empty.npz")
    assert np.all(jaxsl.load_controller(tmp_path / "empty.npz").plan(result.controller.grid.box.center) == -1)


def test_given_cells_and_no_limit_run_to_the_end(monkeypatch):
    monkeypatch.setattr(monitor.Monitor, "elapsed", 1e9)
    assert jaxsl.synthesize(line(), cells=1024).verdict == "proved"
    assert jaxsl.synthesize(line()).verdict == "unknown"


@pytest.mark.parametrize("changes", [{}, {"goal": Goal("stay"), "target": None, "system": System([jnp.ones_like])}])
def test_a_long_recursion_is_stopped_and_slices_change_nothing(changes, monkeypatch, ticking):
    whole = jaxsl.synthesize(line(**changes), cells=1024)
    monkeypatch.setattr(sweeps, "_BACKUPS", 4096)
    sliced = jaxsl.synthesize(line(**changes), cells=1024)
    np.testing.assert_array_equal(sliced.controller.values, whole.controller.values)
    np.testing.assert_array_equal(sliced.impossible, whole.impossible)
    stopped = jaxsl.synthesize(line(**changes), cells=1024, time_limit=monitor.Monitor().elapsed + 12)
    assert stopped.verdict == "unknown" and "recursion" in stopped.seconds and "time limit" in stopped.advice[-1]


def test_a_later_round_that_runs_out_leaves_the_last_finished_grid(monkeypatch):
    late = property(lambda self: 1e9 * self.label.startswith("grid 4096"))
    monkeypatch.setattr(monitor.Monitor, "elapsed", late)
    result = jaxsl.synthesize(line(period=0.004, start=Box([7], [8])))
    assert result.cells == (1024,) and result.proved.any() and "[4096] was stopped by the time" in result.advice[-1]


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("bend", ["0", "0.1 * jnp.sin(x)"], ids=["affine", "nonlinear"])
def test_the_most_modes_keep_to_the_memory_limit(bend, environment):
    code = f"""
import re, jax.numpy as jnp, numpy as np
from jaxsl import Box, Goal, Problem, System, synthesize
values = np.linspace(-1, 1, 64)
system = System(lambda x, u: u - x + {bend}, inputs={{"a": values, "b": values}})
problem = Problem(system=system, period=0.5, safe=Box([-1, -1], [1, 1]), goal=Goal("stay"))
assert synthesize(problem, cells=20, memory_limit=0.65).proved.all()
# Not getrusage, whose peak begins at that of the process which started this one.
assert int(re.search(r"VmHWM:\\s*(\\d+) kB", open("/proc/self/status").read())[1]) < 0.65 * 2**20
"""
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)


def test_a_slow_state_gets_the_cells():
    system = System(lambda x, u: jnp.array([u[0] - x[0], 0.002 * u[1]]), inputs={"a": [-1, 1], "b": [-1, 1]})
    sets = {"safe": Box([-2, 0], [2, 1]), "target": Box([-1, 0.4], [1, 0.6]), "start": Box([-1, 0.1], [1, 0.9])}
    result, tried = grids_tried(Problem(system=system, period=0.5, goal=Goal("eventually"), **sets))
    assert result.verdict == "proved" and result.cells[1] > 50 * result.cells[0] and tried <= 2


@pytest.mark.heavy
def test_with_no_start_set_it_refines_only_while_that_pays():
    assert grids_tried(line())[1] == 1
    result, tried = grids_tried(line(system=System([lambda x: 1.5 - x]), period=0.005))
    assert tried > 1 and result.proved.mean() > 0.98
    pushed, tried = grids_tried(line(system=System([lambda x: x - 5]), disturbance=3, target=Box([0], [1])))
    assert tried <= 2 and 0.1 < pushed.proved.mean() < 0.3


@pytest.mark.parametrize("cells", [10, 30, 70, 110])
def test_a_target_of_whole_cells_loses_none(cells, tmp_path):
    result = jaxsl.synthesize(line(safe=Box([-0.1], [0.9]), target=Box([0.2], [0.6]), period=1e-3), cells=cells)
    result.controller.save(tmp_path / "snapped.npz")
    for controller in (result.controller, jaxsl.load_controller(tmp_path / "snapped.npz")):
        assert np.sum(controller.values == 0) == 0.4 * cells
        states = [[np.nextafter(0.2, 0)], [0.2], [np.nextafter(0.6, 0)], [np.nextafter(0.6, 1)]]
        assert (controller.value(states) == 0).tolist() == [False, True, True, False]


def test_an_edge_is_moved_by_no_more_than_rounding():
    result = jaxsl.synthesize(line(safe=Box([-0.1], [0.9]), target=Box([0.2 + 1e-13], [0.6]), period=1e-3), cells=10)
    assert np.sum(result.controller.values == 0) == 3
