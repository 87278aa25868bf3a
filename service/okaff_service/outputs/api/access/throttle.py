"""Limit the processor time that requests take from detection, which shares their interpreter."""

import asyncio
import time
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from starlette.concurrency import run_in_threadpool

CPU_FRACTION = 0.15
"""Requests may use this fraction of one core in the long run."""
BURST_S = 0.15
"""After a rest, so many seconds of work run with no wait, so that a page opens at once."""

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class Throttle:
    """A leaky bucket of processor time: requests run one at a time, and wait while it is full.

    The event loop's own time, in parsing and serialising, counts too. Call it from that loop alone.
    """

    def __init__(
        self,
        fraction: float = CPU_FRACTION,
        clock: Callable[[], float] = time.monotonic,
        thread_time: Callable[[], float] = time.thread_time,
    ) -> None:
        self._fraction = fraction
        self._clock = clock
        self._thread_time = thread_time
        self._lock = asyncio.Lock()
        # When the bucket will be empty: a second of work takes 1 / fraction seconds to drain.
        self._empty_at = clock()
        self._loop_used_s: float | None = None

    async def run(
        self,
        work: Callable[_Arguments, _Result],
        *arguments: _Arguments.args,
        **named: _Arguments.kwargs,
    ) -> _Result:
        def timed() -> _Result:
            began_s = self._thread_time()
            try:
                return work(*arguments, **named)
            finally:
                self._charge(self._thread_time() - began_s)

        async with self._lock:
            before_s, self._loop_used_s = self._loop_used_s, self._thread_time()
            if before_s is not None:
                # The loop's work since the last request, such as probes and scrapes, was spread
                # over the time between. So it drains from then, and not from now.
                self._empty_at += max(self._loop_used_s - before_s, 0) / self._fraction
            await asyncio.sleep(self._empty_at - BURST_S / self._fraction - self._clock())
            return await run_in_threadpool(timed)

    def _charge(self, used_s: float) -> None:
        self._empty_at = max(self._empty_at, self._clock() - used_s) + used_s / self._fraction
