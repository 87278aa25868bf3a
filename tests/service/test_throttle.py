"""Requests get a bounded fraction of the interpreter's time, by clocks that the test moves."""

import asyncio
import threading
from types import SimpleNamespace

import pytest

from okaff_service.outputs.api.access import throttle as module
from okaff_service.outputs.api.access.throttle import BURST_S, Throttle


def test_endless_requests_get_their_fraction_and_one_after_a_rest_does_not_wait(monkeypatch):
    clocks = SimpleNamespace(now_s=0.0, used_s=0.0)
    thread = threading.local()

    async def sleep(wait_s):
        clocks.now_s += max(wait_s, 0)

    def work():
        clocks.now_s += 0.05
        clocks.used_s += 0.05
        thread.used_s = getattr(thread, "used_s", 0) + 0.05

    async def ask(count):
        await asyncio.gather(*(throttle.run(work) for _ in range(count)))

    monkeypatch.setattr(asyncio, "sleep", sleep)
    time = SimpleNamespace(
        monotonic=lambda: clocks.now_s, thread_time=lambda: getattr(thread, "used_s", 0)
    )
    monkeypatch.setattr(module, "time", time)
    monkeypatch.setattr(module, "CPU_FRACTION", 0.1)
    throttle = Throttle()
    with asyncio.Runner() as runner:
        runner.run(ask(200))
        assert clocks.used_s - BURST_S == pytest.approx(0.1 * clocks.now_s, abs=0.06)
        rested_at_s = clocks.now_s = clocks.now_s + 10
        runner.run(ask(2))
    assert clocks.now_s - rested_at_s == pytest.approx(0.1)
