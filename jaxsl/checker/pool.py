"""Runs workers in processes of their own. A result that gets lost makes the verdict `inconclusive`, and no worse."""

import contextlib
import json
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OPENBLAS", "OMP", "MKL", "BLIS")} | {
    "VECLIB_MAXIMUM_THREADS": "1"
}
"""For the environment of a process that has one core. NumPy's BLAS would start a thread for each of the machine's."""
_SAME_PATH = "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "


def results(code: str, jobs: Sequence[Any], tick: Callable[[], None]) -> Iterator[Any]:
    """Each process runs the code, reads its job as a pickle, and prints lines of JSON. `tick` may end them all."""
    lines, processes = queue.Queue[bytes](), []

    def serve(process: Any, job: Any) -> None:
        with contextlib.suppress(OSError, ValueError), process.stdin, process.stdout:
            pickle.dump(sys.path, process.stdin)
            pickle.dump(job, process.stdin)
            process.stdin.flush()
            for line in (line for line in process.stdout if line.endswith(b"\n")):
                lines.put(line)
        lines.put(b"")

    try:
        for job in jobs:
            tick()
            command, pipe = [sys.executable, "-P", "-c", _SAME_PATH + code], subprocess.PIPE
            processes.append(
                subprocess.Popen(
                    command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=os.environ | ONE_THREAD
                )
            )
            threading.Thread(target=serve, args=(processes[-1], job), daemon=True).start()
        running = len(processes)
        while running:
            tick()
            with contextlib.suppress(queue.Empty):
                if line := lines.get(timeout=0.1):
                    yield json.loads(line)
                else:
                    running -= 1
    finally:
        for process in processes:
            process.kill()
            process.wait()


def end_with_parent() -> None:
    """For a worker that has read its job. Its input closes when the parent ends, however that happens."""

    def watch() -> None:
        os.read(0, 1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
