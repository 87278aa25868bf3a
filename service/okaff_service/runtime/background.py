"""Make calls that may block for long, away from the poll loop.

All run on daemon threads. Python joins the threads of a `ThreadPoolExecutor` as it exits, so with
one of those a call to a hung disk would keep the process from stopping.
"""

import time
from collections.abc import Callable
from concurrent.futures import Executor, Future
from functools import partial
from math import inf
from queue import SimpleQueue
from threading import Thread
from typing import Any, Generic, TypeVar, TypeVarTuple

Result = TypeVar("Result")
Arguments = TypeVarTuple("Arguments")

_LAST_JOBS_S = 2.0
"""A stopping process waits this many seconds for the jobs that are left, which only tidy up."""


def on_a_thread(
    name: str, call: Callable[[*Arguments], Result], *arguments: *Arguments
) -> Future[Result]:
    future: Future[Result] = Future()
    Thread(target=_run, args=(future, partial(call, *arguments)), name=name, daemon=True).start()
    return future


class PeriodicTask(Generic[Result]):
    """A call that is repeated in the background, for a caller that must never wait for it.

    It has no timer: the caller drives it from its own loop, on one thread at a time. No call starts
    until the result of the one before has been taken, so calls that hang cannot pile up.
    """

    def __init__(
        self, interval_s: float = 0.0, clock: Callable[[], float] = time.monotonic
    ) -> None:
        """`interval_s` is the least time between two starts. The first call is due at once."""
        self._interval_s = interval_s
        self._clock = clock
        self._started_at = -inf
        self._running: Future[Result] | None = None

    def is_due(self) -> bool:
        return self._running is None and self._clock() - self._started_at >= self._interval_s

    def start_if_due(self, start: Callable[[], Future[Result]]) -> bool:
        """Returns whether it has called `start`."""
        if not self.is_due():
            return False
        self._started_at = self._clock()
        self._running = start()
        return True

    def take_finished(self) -> Future[Result] | None:
        """The call that has ended, with its result or its exception. Each is given only once."""
        if self._running is None or not self._running.done():
            return None
        finished, self._running = self._running, None
        return finished

    def postpone(self) -> None:
        """Wait a whole interval from now, and ignore any call that is still running."""
        self._running, self._started_at = None, self._clock()


class ThreadPerJob(Executor):
    """No job waits for another, so one that hangs holds up nothing else."""

    def __init__(self, name: str) -> None:
        self._name = name

    def submit(self, call: Callable[..., Result], /, *args: Any, **kwargs: Any) -> Future[Result]:
        return on_a_thread(self._name, partial(call, *args, **kwargs))


class OneThread(Executor):
    """Runs its jobs in the order given."""

    def __init__(self, name: str) -> None:
        self._jobs: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self._thread = Thread(target=self._work, name=name, daemon=True)
        self._thread.start()

    def submit(self, call: Callable[..., Result], /, *args: Any, **kwargs: Any) -> Future[Result]:
        future: Future[Result] = Future()
        self._jobs.put(partial(_run, future, partial(call, *args, **kwargs)))
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._jobs.put(None)
        self._thread.join(_LAST_JOBS_S if wait else 0)

    def _work(self) -> None:
        while job := self._jobs.get():
            job()
            del job  # or it would keep its checkpoint in memory until the next one comes


def _run(future: Future[Result], call: Callable[[], Result]) -> None:
    if future.set_running_or_notify_cancel():
        try:
            future.set_result(call())
        except Exception as error:
            future.set_exception(error)
