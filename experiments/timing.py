"""Timing and memory for the benchmarks."""

import contextlib
import dataclasses
import functools
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

Result = TypeVar("Result")
JAXSL = (sys.executable, "-P", "-m", "jaxsl")


@dataclasses.dataclass(frozen=True)
class Finished:
    seconds: float
    mebibytes: float
    status: int
    output: str


def seconds(function: Callable[[], object]) -> float:
    started = time.perf_counter()
    function()
    return time.perf_counter() - started


def in_turns(contestants: Sequence[Callable[[], Result]], rounds: int) -> list[tuple[Result, ...]]:
    """Each one's results. They take turns, so that a busy spell of the machine hits them alike."""
    return list(zip(*([run() for run in contestants] for _ in range(rounds)), strict=True))


def best(runs: Sequence[Finished]) -> Finished:
    return min(runs, key=lambda run: run.seconds)


def best_of(contestants: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """Each one's least time, in this process."""
    times = in_turns([functools.partial(seconds, function) for function in contestants.values()], rounds)
    return dict(zip(contestants, map(min, times), strict=True))


def process(command: Sequence[str], folder: str | None = None, **variables: str) -> Finished:
    """Run a whole process. Its peak memory counts this one's at the fork, so call it from a small process."""
    started = time.perf_counter()
    with subprocess.Popen(command, cwd=folder, env=os.environ | variables, stdout=subprocess.PIPE, text=True) as child:
        assert child.stdout is not None
        output = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    return Finished(time.perf_counter() - started, usage.ru_maxrss / 1024, os.waitstatus_to_exitcode(status), output)


def synth(problem: str, folder: str, *options: str, cold: bool = False, checkout: Path | None = None) -> Finished:
    """`jaxsl synth`, whose output is the summary. If `cold`, it finds no compiled code."""
    with tempfile.TemporaryDirectory() as empty:
        command = [*JAXSL, "synth", problem, "--json", "--out", folder, *options]
        return process(command, None, **_using(checkout), **({"XDG_CACHE_HOME": empty} if cold else {}))


def _using(checkout: Path | None) -> dict[str, str]:
    """The environment variables with which a child process imports the jaxsl of that checkout."""
    return {"PYTHONPATH": str(checkout.resolve())} if checkout else {}


@contextlib.contextmanager
def synthesizer(problem: str, cells: Any = None, checkout: Path | None = None) -> Iterator[Callable[[], Finished]]:
    """Keeps a process that times `synthesize` each time it is asked, with this jaxsl or that of a `checkout`."""
    command = [sys.executable, "-P", __file__, problem, json.dumps(cells)]
    variables = os.environ | _using(checkout)
    with subprocess.Popen(command, env=variables, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as child:
        assert child.stdout is not None
        answer = child.stdout.readline
        if not (home := answer().strip()) or checkout and Path(home) != checkout.resolve():
            sys.exit(f"{problem} could not be loaded with the jaxsl of {checkout or 'this Python'}.")

        def run() -> Finished:
            print(file=child.stdin, flush=True)
            return Finished(*json.loads(answer() or sys.exit(f"The synthesis of {problem} failed.")))

        yield run


def _serve(name: str, cells: Any) -> None:
    import jaxsl

    problem, synthesize, results = jaxsl.load_problem(name), jaxsl.synthesize, []
    print(Path(jaxsl.__file__).resolve().parents[1], flush=True)
    for _ in sys.stdin:
        taken = seconds(lambda: results.append(synthesize(problem, cells=cells)))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(json.dumps([taken, peak, 0, json.dumps(results.pop().summary())]), flush=True)


if __name__ == "__main__":
    _serve(sys.argv[1], json.loads(sys.argv[2]))
