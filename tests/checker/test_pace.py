"""What `verify` says of the time that it would need, on a clock that only its tasks move. And what its workers get."""

import re
import time
from pathlib import Path

import pytest

import jaxsl
from jaxsl.checker import pool, run

CONTROLLER = Path(__file__).parents[1] / "fixtures" / "format-2-grid.npz"
COSTS = {
    "even": [0.01] * 1000,
    "cheap at first": [0.01] * 500 + [1.0] * 500,
    "dear at first": [1.0] * 50 + [0.01] * 950,
}


@pytest.fixture
def reason(monkeypatch):
    def reason(costs, limit, setup=0.0, first=0.0):
        now, extra = [0.0], [first]

        def tasks(claim):
            def task(cost):
                claim.tick()
                now[0] += cost + (extra.pop() if extra else 0)

            now[0] += setup
            return [lambda cost=cost: task(cost) for cost in costs]

        monkeypatch.setattr(time, "monotonic", lambda: now[0])
        monkeypatch.setattr(run, "_tasks", tasks)
        found = jaxsl.verify(CONTROLLER, time_limit=limit, workers=1)
        assert found.verdict == "inconclusive"
        return found.reason

    return reason


def seconds(text):
    return [float(n) * {"s": 1, "min": 60, "h": 3600}[unit] for n, unit in re.findall(r"([\d.]+) (s|min|h)\b", text)]


@pytest.mark.parametrize("setup", [0, 100])
@pytest.mark.parametrize("name", COSTS)
def test_the_estimate_is_near_the_truth_and_its_range_holds_it(name, setup, reason):
    work = sum(COSTS[name])
    likely, *ends = seconds(reason(COSTS[name], setup + work / 5, setup))
    assert 0.5 < likely / (setup + work) < 2 and ends[0] <= setup + work <= ends[1]


def test_caches_that_fill_at_first_are_paid_for_once(reason):
    assert 15 <= seconds(reason(COSTS["even"], 5.3, first=5))[0] < 45


def test_two_tasks_give_no_estimate(reason):
    assert "too little to tell" in reason(COSTS["even"], 0.015)


def test_a_worker_has_one_thread_of_blas(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    if not Path("/proc/self/task").exists():
        pytest.skip("only Linux lists a process's threads")
    code = "import numpy, os; print(len(os.listdir('/proc/self/task')))"
    assert list(pool.results(code, [None], lambda: None)) == [1]
