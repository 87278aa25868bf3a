"""Take the soundings of `hearing.py`, and note the broker's outages."""

from collections.abc import Mapping
from concurrent.futures import Executor, Future
from math import inf
from typing import NamedTuple

from okaff_service.delivery.hearing import Outages
from okaff_service.delivery.partition import OwnedPartition
from okaff_service.delivery.ports import Clock, LogUnavailable, Lookup
from okaff_service.records import PartitionId

SOUND_EVERY_S = 0.5
# An answer that takes longer shows that the broker was away meanwhile.
_SLOW_S = 2.0
# Producers wait longer and longer between their attempts, and then have a backlog to send.
# So they get as long again as the outage lasted, within these bounds.
_GRACE_MS = (5_000, 60_000)
_OUTAGES_KEPT = 16


class _Sounding(NamedTuple):
    asked_at_ms: float
    ends: dict[PartitionId, int] | None  # None if the broker was away


class Sounder:
    """Never blocks. Call it from the thread that changes the partitions."""

    def __init__(self, log: Lookup, executor: Executor, clock: Clock, wall_clock: Clock) -> None:
        self._log = log
        self._executor = executor
        self._clock = clock
        self._wall_clock = wall_clock
        self._asking: Future[_Sounding] | None = None
        self._asked_at = self._answered_at_ms = -inf
        self._started_at_ms = wall_clock() * 1e3
        self._away = False
        self._outages: Outages = ()

    def sound(self, assigned: Mapping[PartitionId, OwnedPartition | None], reachable: bool) -> None:
        """`reachable` stands in for the broker's answer while there is nothing to ask about."""
        if self._asking is None and self._clock() - self._asked_at >= SOUND_EVERY_S:
            self._asked_at = self._clock()
            if assigned:
                self._asking = self._executor.submit(self._ask, list(assigned))
            else:
                self._take(_Sounding(self._wall_clock() * 1e3, {} if reachable else None), {})
        if self._asking is not None and self._asking.done():
            asked, self._asking = self._asking, None
            self._take(asked.result(), assigned)

    def _ask(self, partitions: list[PartitionId]) -> _Sounding:
        asked_at_s = self._wall_clock()
        try:
            ends = self._log.ends(partitions)
        except LogUnavailable:
            return _Sounding(asked_at_s * 1e3, None)
        prompt = self._wall_clock() - asked_at_s < _SLOW_S
        return _Sounding(asked_at_s * 1e3, ends if prompt else None)

    def _take(
        self, sounding: _Sounding, assigned: Mapping[PartitionId, OwnedPartition | None]
    ) -> None:
        if sounding.ends is None:
            self._away = True
            return
        if self._away:
            self._note_outage(sounding.asked_at_ms)
        self._away, self._answered_at_ms = False, sounding.asked_at_ms
        for key, end_offset in sounding.ends.items():
            if partition := assigned.get(key):
                partition.ear.sounded(end_offset, sounding.asked_at_ms, self._outages)
                partition.ear.read_to(partition.next_offset)

    def _note_outage(self, back_at_ms: float) -> None:
        from_ms, earlier = self._answered_at_ms, self._outages
        lasted_ms = back_at_ms - max(from_ms, self._started_at_ms)
        until_ms = back_at_ms + min(max(lasted_ms, _GRACE_MS[0]), _GRACE_MS[1])
        if earlier and earlier[-1][1] >= from_ms:
            from_ms, until_ms, earlier = earlier[-1][0], max(earlier[-1][1], until_ms), earlier[:-1]
        self._outages = (*earlier, (from_ms, until_ms))[-_OUTAGES_KEPT:]
