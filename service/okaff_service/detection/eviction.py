"""Which streams to forget. Both choices follow from the records alone."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from hashlib import blake2b
from math import copysign

import numpy as np

from okaff_core.arrays import Ints

# The partition's clock is the median timestamp of each so many records.
CLOCK_RECORDS = 15
# The most that the clock moves at once, as a share of the idle time.
_LONGEST_STEP = 0.1
# A period lasts at least so many.
_RECORDS_A_STREAM = 10


class Newcomers:
    """The streams that have had one reading. Only they give way when a partition is full."""

    def __init__(self, streams: Iterable[str] = ()) -> None:
        self.order = list(streams)
        self.places = {stream: place for place, stream in enumerate(self.order)}

    def add(self, stream: str) -> None:
        self.places[stream] = len(self.order)
        self.order.append(stream)

    def discard(self, stream: str) -> None:
        place = self.places.pop(stream, None)
        if place is not None and (last := self.order.pop()) != stream:
            self.order[place], self.places[last] = last, place
        elif place == 0:
            self.places.clear()  # a dictionary gives its memory back only when it is cleared

    def pick(self, offset: int) -> str:
        """As if at random. Were it the oldest, a fleet just over the cap would keep nobody."""
        draw = int.from_bytes(blake2b(str(offset).encode(), digest_size=8).digest())
        return self.order[draw % len(self.order)]


@dataclass
class IdleWatch:
    """Cuts a partition's history into periods, and finds the streams that miss a whole one.

    Periods are measured on the partition's clock, so a producer whose own clock is wrong neither
    evicts others nor is evicted. That clock takes short steps only, so neither an outage nor a
    burst of wrong timestamps can end a period that has just begun.
    """

    unheard: set[str] = field(default_factory=set)  # in this period
    timestamps_ms: list[int] = field(default_factory=list)
    clock_ms: int | None = None
    elapsed_ms: float = 0.0
    records: int = 0

    def tick(self, timestamp_ms: int, idle_ms: float, streams: Collection[str]) -> list[str]:
        """Take one record's timestamp. Returns the streams to forget."""
        self.timestamps_ms.append(timestamp_ms)
        if len(self.timestamps_ms) < CLOCK_RECORDS:
            return []
        now_ms = sorted(self.timestamps_ms)[CLOCK_RECORDS // 2]
        self.timestamps_ms.clear()
        # Whatever the clocks say, every live stream must have had its turn.
        if not self._move([now_ms], idle_ms) or self.records < _RECORDS_A_STREAM * len(streams):
            return []
        idle = sorted(self.unheard)
        self.unheard.update(streams)
        self.elapsed_ms, self.records = 0.0, 0
        return idle

    def run_ahead(self, timestamps_ms: Ints, idle_ms: float) -> bool:
        """As `tick` for each record, unless a period might end: then False, and no change."""
        timestamps_ms = np.concatenate([np.array(self.timestamps_ms, np.int64), timestamps_ms])
        whole = len(timestamps_ms) // CLOCK_RECORDS * CLOCK_RECORDS
        medians_ms = np.sort(timestamps_ms[:whole].reshape(-1, CLOCK_RECORDS))[
            :, CLOCK_RECORDS // 2
        ]
        before = self.clock_ms, self.elapsed_ms, self.records
        if self._move(medians_ms.tolist(), idle_ms):
            self.clock_ms, self.elapsed_ms, self.records = before
            return False
        self.timestamps_ms = timestamps_ms[whole:].tolist()
        return True

    def _move(self, medians_ms: list[int], idle_ms: float) -> bool:
        """Set the clock to each in turn. Stops with True once the period has lasted its time."""
        longest_ms = _LONGEST_STEP * idle_ms
        for now_ms in medians_ms:
            before_ms, self.clock_ms = self.clock_ms, now_ms
            if before_ms is None or not idle_ms:
                continue
            step_ms: float = now_ms - before_ms
            if not -longest_ms <= step_ms <= longest_ms:
                step_ms = copysign(longest_ms, step_ms)
            self.elapsed_ms += step_ms
            self.records += CLOCK_RECORDS
            if self.elapsed_ms >= idle_ms:
                return True
            if self.elapsed_ms < -longest_ms:
                self.elapsed_ms = -longest_ms
        return False
