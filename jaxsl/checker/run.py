"""All the checks, on all cores, and the verdict. It is `verified` only once every one of them has reported success."""

import contextlib
import functools
import json
import math
import os
import pickle
import random
import sys
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any, BinaryIO

import numpy as np
from flint import ctx

from jaxsl.checker import batch_check, games, pool, search, tables, text
from jaxsl.checker.claim import ARRAYS, Claim, Finding
from jaxsl.checker.numbers import PRECISION
from jaxsl.checker.pace import Pace

_ALONE_SECONDS = 1.0
"""A check that ends sooner is not worth starting more processes."""
_MOST_DOUBTS = 4
"""After an entry in doubt it goes on a little, since another may be plainly false."""
_WORKER = "from jaxsl.checker.run import work; work()"
Task = Callable[[], None]
Result = tuple[int, dict[str, Any] | None, tuple[int, float]]
"""A task's place in the list, what it found, and which process spent how many seconds on it."""


def read(file: BinaryIO) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with np.load(file, allow_pickle=False) as archive:
        return json.loads(archive["header"].tobytes()), {key: archive[key] for key in ARRAYS if key in archive}


def check(
    header: dict[str, Any],
    arrays: dict[str, np.ndarray],
    *,
    workers: int = 1,
    seconds: float = math.inf,
    progress: Callable[[float], None] = lambda share: None,
) -> dict[str, Any]:
    """The verdict, with its reason, the entry and a state if there are any, and what was and was not checked."""
    deadline, report = time.monotonic() + seconds, {"checked": [], "unchecked": [], "entries": 0}
    pace = Pace(workers)
    with _precise():
        try:
            claim = Claim(header, arrays, deadline)
            report = {
                "checked": text.described(claim),
                "unchecked": text.unchecked(claim),
                "entries": int(claim.served.sum()),
            }
            tables.check(claim)
            claim.moves &= ~batch_check.passed(claim)
            return report | _check_entries(claim, workers, pace, progress)
        except Finding as finding:
            return report | finding.data
        except TimeoutError:
            return report | Finding("inconclusive", pace.forecast()).data


@contextlib.contextmanager
def _precise() -> Iterator[None]:
    before, ctx.prec = ctx.prec, PRECISION
    try:
        yield
    finally:
        ctx.prec = before


def _tasks(claim: Claim) -> list[Task]:
    """Tasks that between them hold every entry that is left. Every process makes the same list."""
    if claim.kind == "capture":
        chase = games.Chase(claim)
        return [functools.partial(chase.check, cell) for cell in range(chase.pursuer.size)]
    blocks, tasks = list(claim.parts.blocks), list[Task]()
    while blocks:
        if (block := blocks.pop()).parts.size > max(len(claim.values) >> 10, 256):
            blocks += claim.parts.split(block)
        elif claim.moves[:, block.parts].any():
            tasks.append(functools.partial(search.check, claim, block))
    return tasks


def _check_entries(claim: Claim, workers: int, pace: Pace, progress: Callable[[float], None]) -> dict[str, Any]:
    tasks, doubts = _tasks(claim), list[dict[str, Any]]()
    waiting, pace.total = set(range(len(tasks))), len(tasks)
    with contextlib.closing(_results(claim, tasks, workers)) as results:
        for index, found, spent in results:
            waiting.remove(index)
            pace.add(*spent)
            progress(1 - len(waiting) / len(tasks))
            if found and found["verdict"] == "rejected":
                return found
            if found and len(doubts := [*doubts, found]) == _MOST_DOUBTS:
                break
    if doubts or waiting:
        return doubts[0] if doubts else Finding("inconclusive", "A process of the checker died. Is memory short?").data
    caveat = "" if claim.proved else " But the claim was not proved: some start states may have no entry."
    return Finding("verified", f"Every entry keeps its promise.{caveat}").data


def _done(tasks: Sequence[Task], index: int) -> Result:
    began, found = time.monotonic(), None
    try:
        tasks[index]()
    except Finding as finding:
        found = finding.data
    except (ArithmeticError, MemoryError) as error:
        found = Finding("inconclusive", f"The numbers or the memory ran out ({type(error).__name__}).").data
    return index, found, (os.getpid(), time.monotonic() - began)


def _results(claim: Claim, tasks: Sequence[Task], workers: int) -> Generator[Result, None, None]:
    # Neighbours cost alike, so in their own order the share that is done would say little about the time.
    order, deadline, first = random.Random(0).sample(range(len(tasks)), len(tasks)), claim.deadline, 0
    claim.deadline = min(deadline, time.monotonic() + _ALONE_SECONDS) if workers > 1 else deadline
    with contextlib.suppress(TimeoutError):
        while first < len(tasks):
            yield _done(tasks, order[first])
            first += 1
    claim.deadline = deadline
    shares = [order[start::workers] for start in range(first, min(first + workers, len(tasks)))]
    yield from pool.results(_WORKER, [(claim.header, claim.arrays, claim.moves, share) for share in shares], claim.tick)


def work() -> None:
    """A worker: it reads the tables and its share of the tasks, and prints a line for each."""
    header, arrays, moves, share = pickle.load(sys.stdin.buffer)
    pool.end_with_parent()
    with _precise():
        claim = Claim(header, arrays)
        claim.moves = moves
        tasks = _tasks(claim)
        for index in share:
            print(json.dumps(_done(tasks, index)), flush=True)
