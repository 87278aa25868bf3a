"""Bound the share of the interpreter that viewers take from detection."""

import asyncio
import time
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from starlette.concurrency import run_in_threadpool

SHARE_OF_TIME = 0.15
# So much work is done with no wait, after a rest: enough for a page to open at once.
BURST_S = 0.15

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class Budget:
    """Questions take turns, and each waits until the processor time of those before is paid off.

    The event loop's own time, in parsing and printing, is charged too. Use it from that loop alone.
    """

    def __init__(
        self,
        share: float = SHARE_OF_TIME,
        clock: Callable[[], float] = time.monotonic,
        thread_time: Callable[[], float] = time.thread_time,
    ) -> None:
        self._share = share
        self._clock = clock
        self._thread_time = thread_time
        self._turn = asyncio.Lock()
        self._paid_off_at = clock()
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

        async with self._turn:
            before_s, self._loop_used_s = self._loop_used_s, self._thread_time()
            if before_s is not None:
                # Probes and scrapes since the last question were spread over the time between.
                self._paid_off_at += max(self._loop_used_s - before_s, 0) / self._share
            await asyncio.sleep(self._paid_off_at - BURST_S / self._share - self._clock())
            return await run_in_threadpool(timed)

    def _charge(self, used_s: float) -> None:
        self._paid_off_at = max(self._paid_off_at, self._clock() - used_s) + used_s / self._share
