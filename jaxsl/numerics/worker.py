"""Runs work in a thread of its own, so that the caller can stop waiting for it. Python cannot interrupt XLA."""

import contextvars
import functools
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Generic, ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")

_NAME = "jaxsl worker"
_RELAY: contextvars.ContextVar["Worker | None"] = contextvars.ContextVar("relay", default=None)


class Abandoned(BaseException):
    """Nobody waits for this work any more. It is no `Exception`, so that no handler of errors takes it."""


class Worker(Generic[R]):
    """Leave it with `with`. Work that has not ended by then goes on until it next needs the caller, or ends itself.

    With `relays_users_code`, the functions that are marked `runs_users_code` run on the caller's thread.
    """

    def __init__(self, work: Callable[[], R], *, relays_users_code: bool = False) -> None:
        self.future: Future[R] = Future()
        self._requests: queue.SimpleQueue[tuple[Future, Callable[[], Any]] | None] = queue.SimpleQueue()
        self._abandoned = False
        context = contextvars.copy_context()
        context.run(_RELAY.set, self if relays_users_code else None)
        self._thread = threading.Thread(target=context.run, args=(self._run, work), name=_NAME)

    def __enter__(self) -> "Worker[R]":
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._abandoned = True
        if self.future.done():
            self._thread.join()

    def wait(self, seconds: float) -> bool:
        """Serve the work's calls for at most that long. Says whether it has ended."""
        deadline = time.monotonic() + seconds
        while not self.future.done() and (left := deadline - time.monotonic()) > 0:
            try:
                request = self._requests.get(timeout=min(left, 60))
            except queue.Empty:
                continue
            if request is not None:
                _complete(*request, Exception)
        return self.future.done()

    def on_callers_thread(self, function: Callable[..., Any], *arguments: Any, **named: Any) -> Any:
        """For the work to call."""
        answer: Future = Future()
        self._requests.put((answer, functools.partial(function, *arguments, **named)))
        while not self._abandoned:
            try:
                answer.exception(timeout=0.05)
            except TimeoutError:
                continue
            return answer.result()
        raise Abandoned

    def _run(self, work: Callable[[], R]) -> None:
        _complete(self.future, work, BaseException)
        self._requests.put(None)


def _complete(future: Future, work: Callable[[], Any], caught: type[BaseException]) -> None:
    try:
        future.set_result(work())
    except caught as error:
        future.set_exception(error)


def runs_users_code(function: Callable[P, R]) -> Callable[P, R]:
    """A user's function may read variables of its own thread, and would be another model on a worker's."""

    @functools.wraps(function)
    def relayed(*arguments: P.args, **named: P.kwargs) -> R:
        worker = _RELAY.get()
        if worker is None:
            return function(*arguments, **named)
        return worker.on_callers_thread(function, *arguments, **named)

    return relayed


def any_running() -> bool:
    """Whether abandoned work is still under way. Python would wait for it before it exits."""
    return any(thread.name == _NAME for thread in threading.enumerate())
