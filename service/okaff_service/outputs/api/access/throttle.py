"""Limit the processor time that requests take from detection, which shares their interpreter."""

import asyncio
import time
from collections.abc import Callable
from typing import TypeVar

from starlette.concurrency import run_in_threadpool

CPU_FRACTION = 0.15
"""Requests may use this fraction of one core in the long run."""
BURST_S = 0.15
"""After a rest, so many seconds of work run with no wait, so that a page opens at once."""

_Result = TypeVar("_Result")


class Throttle:
    """A leaky bucket of processor time: requests run one at a time, and wait while it is full.

    The event loop's own time, in parsing and serialising, counts too. Call it from that loop alone.
    """

    def __init__(self) -> None:
        self._lock = asyncio.Lock()
        # When the bucket will be empty: a second of work takes 1 / CPU_FRACTION seconds to drain.
        self._empty_at = time.monotonic()
        self._loop_used_s: float | None = None

    async def run(self, work: Callable[[], _Result]) -> _Result:
        def timed() -> _Result:
            began_s = time.thread_time()
            try:
                return work()
            finally:
                used_s = time.thread_time() - began_s
                drains_from = max(self._empty_at, time.monotonic() - used_s)
                self._empty_at = drains_from + used_s / CPU_FRACTION

        async with self._lock:
            before_s, self._loop_used_s = self._loop_used_s, time.thread_time()
            if before_s is not None:
                # The loop's work since the last request, such as probes and scrapes, was spread
                # over the time between. So it drains from then, and not from now.
                self._empty_at += max(self._loop_used_s - before_s, 0) / CPU_FRACTION
            await asyncio.sleep(self._empty_at - BURST_S / CPU_FRACTION - time.monotonic())
            return await run_in_threadpool(timed)
