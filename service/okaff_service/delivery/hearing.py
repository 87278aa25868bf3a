"""Up to what time a partition has been heard, so that a stream's silence is the stream's own.

A *sounding* asks the broker where the log ends. Once the state has read that far, it has read
everything that was sent before the question. A worker that lags, replays, is paused or frozen, or
has no broker, passes no sounding, and so its time stands still.
"""

from collections import deque
from dataclasses import dataclass, field, replace
from math import inf
from typing import overload

import numpy as np

from okaff_core.arrays import Floats, Ints

_PENDING_SOUNDINGS = 64

Outages = tuple[tuple[float, float], ...]  # each from and until a time, in ms since 1970


@dataclass(frozen=True)
class Hearing:
    now_ms: float = -inf
    # While the broker was away, and for a time after, no sensor could get through to it.
    outages: Outages = ()

    @overload
    def now_for(self, seen_ms: float) -> float: ...
    @overload
    def now_for(self, seen_ms: Ints | Floats) -> Floats: ...
    def now_for(self, seen_ms: float | Ints | Floats) -> float | Floats:
        """The time by which to judge streams last seen then: now, less the outages since."""
        now_ms = np.full(np.shape(seen_ms), self.now_ms, np.float64)
        for from_ms, until_ms in self.outages:
            now_ms -= np.maximum(min(until_ms, self.now_ms) - np.maximum(from_ms, seen_ms), 0)
        return now_ms if isinstance(seen_ms, np.ndarray) else float(now_ms)


@dataclass
class Ear:
    """One partition's soundings. Any thread may read `hearing`."""

    hearing: Hearing = field(default_factory=Hearing)
    _pending: deque[tuple[int, float]] = field(default_factory=deque)

    def sounded(self, end_offset: int, asked_at_ms: float, outages: Outages) -> None:
        if len(self._pending) == _PENDING_SOUNDINGS:
            self._pending.pop()
        self._pending.append((end_offset, asked_at_ms))
        if outages != self.hearing.outages:
            self.hearing = replace(self.hearing, outages=outages)

    def read_to(self, offset: int) -> None:
        while self._pending and self._pending[0][0] <= offset:
            self.hearing = Hearing(self._pending.popleft()[1], self.hearing.outages)
