"""Keep each partition's watermark up to date, by asking the broker where its log ends.

Once the state has read up to an end offset, it has read everything that was sent before the
question. A worker that lags, replays, is paused or frozen, or has no broker, reaches no new end
offset. Its watermark then stands still, and so none of that makes a sensor silent.
"""

from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from math import inf
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from okaff_service.pipeline.silence.watermark import (
    LONGEST_DOUBT_MS,
    Outage,
    Watermark,
    merged_outages,
)
from okaff_service.records import PartitionId, Record
from okaff_service.runtime.background import PeriodicTask
from okaff_service.runtime.delivery.ports import Clock, Log, LogUnavailable

ASK_EVERY_S = 0.5
"""The seconds between questions to the broker, and so the step by which a watermark moves."""


_SLOW_ANSWER_S = 2.0
"""An answer that takes longer shows that the broker was away meanwhile."""

_RECONNECT_MS = (5_000, 60_000)
"""Producers wait longer and longer between their attempts, and then have a backlog to send. So an
outage is taken to go on for as long again as it lasted, within these bounds."""

_UNWATCHED_MS = 5_000
"""Between two end offsets that are further apart than this, nobody was watching the log."""

_COMMIT_EVERY_MS = 10_000
"""A partition that gets no records is still committed this often, so that the next owner can tell
the time in which it was quiet from the time in which nobody watched it."""

_PENDING_END_OFFSETS = 64
"""The most end offsets kept for a lagging partition. Beyond that each replaces the newest."""


class _EndOffset(NamedTuple):
    offset: int
    asked_at_ms: float  # every record that was sent before this time lies below the offset
    arrived_by_ms: float  # every record below the offset had arrived by this time
    is_inherited: bool = False  # from the last owner, which was watching until then


class WatermarkTracker:
    """For one partition. Any thread may read `watermark`."""

    def __init__(self, saved: Watermark | None = None) -> None:
        self.watermark = saved or Watermark().with_window(0, -inf)
        self._pending: deque[_EndOffset] = deque()  # those that the state has yet to reach
        self._next_offset = 0
        self._read_at_ms = inf  # when the state reached that offset
        self._unanswered_since_ms: float | None = None
        self._committed_ms = inf  # the watermark that the latest commit stored
        # The newest timestamp and the longest pause of the records read since the watermark moved.
        self._newest_ms = -inf
        self._longest_pause: Outage = (0, 0)
        # A repartition topic has only what was sent to the inputs before this time.
        self.forwarded_before_ms = inf
        # That time as of the last answer, which came before the next question was asked.
        self._forwarded_when_asked_ms = inf

    def await_forwarding(self) -> None:
        """The partition is a repartition topic's, so it knows nothing until its inputs do."""
        self.forwarded_before_ms = self._forwarded_when_asked_ms = -inf

    def inherit(self, committed: int, read_until_ms: int | None, arrived_by_ms: int | None) -> None:
        """Take over what the last owner knew at its commit, for when the replay gets there."""
        if read_until_ms is not None:
            now_ms = max(read_until_ms, self.watermark.now_ms)
            self._pending.append(_EndOffset(committed, now_ms, arrived_by_ms or now_ms, True))

    def answered(self, end_offset: int, asked_at_ms: float, outages: Iterable[Outage]) -> None:
        if self._unanswered_since_ms is not None:
            outages = (*outages, _outage(self._unanswered_since_ms, asked_at_ms))
            self._unanswered_since_ms = None
        self.watermark = self.watermark.with_outages(*outages)
        if len(self._pending) == _PENDING_END_OFFSETS:
            self._pending.pop()
        complete_ms = min(asked_at_ms, self._forwarded_when_asked_ms)
        self._forwarded_when_asked_ms = self.forwarded_before_ms
        if complete_ms > -inf:
            complete_ms = max(complete_ms, min(self.watermark.now_ms, asked_at_ms))
            self._pending.append(_EndOffset(end_offset, complete_ms, asked_at_ms))

    def unanswered(self, asked_at_ms: float) -> None:
        """The broker answered for others, so this outage is the partition's own."""
        if self._unanswered_since_ms is None:
            self._unanswered_since_ms = asked_at_ms

    def read(self, records: Sequence[Record]) -> None:
        """The state has read these records. A pause between them may have been an outage."""
        start_ms = max(self._newest_ms, self.watermark.now_ms)
        times_ms = np.maximum.accumulate([start_ms, *map(itemgetter(1), records)])
        pauses_ms = np.where(times_ms[:-1] > 0, np.diff(times_ms), 0)
        longest, (from_ms, until_ms) = pauses_ms.argmax(), self._longest_pause
        if pauses_ms[longest] > until_ms - from_ms:
            self._longest_pause = times_ms.item(longest), times_ms.item(longest + 1)
        self._newest_ms = times_ms.item(-1)

    def advance(self, next_offset: int, newest_ms: float, now_ms: float) -> None:
        """The state has read up to that offset, where the log's newest timestamp is `newest_ms`."""
        if next_offset != self._next_offset:
            self._next_offset, self._read_at_ms = next_offset, now_ms
        while self._pending and self._pending[0].offset <= next_offset:
            end = self._pending.popleft()
            moved = self.watermark.with_outages(*self._in_doubt(end, newest_ms))
            moved = moved.with_window(end.offset, end.arrived_by_ms)
            self.watermark = replace(moved, now_ms=end.asked_at_ms)
            self._newest_ms, self._longest_pause = -inf, (0, 0)

    def arrived_by_ms(self) -> float:
        """A time by which all that the state has read had arrived; inf if none is known."""
        return min(self._read_at_ms, self._pending[0].arrived_by_ms if self._pending else inf)

    def mark_committed(self) -> None:
        self._committed_ms = self.watermark.now_ms

    def awaits_commit(self) -> bool:
        return self.watermark.now_ms > self._committed_ms + _COMMIT_EVERY_MS

    def to_save(self) -> Watermark:
        """With a window for the records that were read after the latest end offset was asked."""
        if self._next_offset <= self.watermark.end_offset:
            return self.watermark
        return self.watermark.with_window(self._next_offset, self.arrived_by_ms())

    def _in_doubt(self, end: _EndOffset, newest_ms: float) -> list[Outage]:
        """If nobody was watching, a log that was quiet may have been down, and for any time.

        So the time since its newest record counts as an outage. Quick sensors may have come back
        before the worker, and so its longest pause counts too.
        """
        before_ms, until_ms = self.watermark.now_ms, min(end.asked_at_ms, end.arrived_by_ms)
        has_grown = end.offset > self.watermark.end_offset
        if until_ms - before_ms <= _UNWATCHED_MS or (end.is_inherited and not has_grown):
            return []
        if has_grown and newest_ms < before_ms:  # the records arrived later than they say
            return [(before_ms, until_ms)]
        from_ms = max(before_ms, newest_ms) if has_grown else before_ms
        # A log that was long quiet before any worker saw it is believed: its sensors are dead.
        longest_ms = LONGEST_DOUBT_MS if before_ms == -inf else inf
        outages = [(from_ms, until_ms)] if 0 < until_ms - from_ms < longest_ms else []
        from_ms, back_at_ms = self._longest_pause[0], min(self._longest_pause[1], until_ms)
        if back_at_ms - from_ms > _UNWATCHED_MS and not end.is_inherited:
            outages.append(_outage(from_ms, back_at_ms))
        return outages


class _Answer(NamedTuple):
    asked_at_ms: float
    ends: dict[PartitionId, int | None] | None  # None if the broker was away


class EndOffsetPoller:
    """Never blocks. Call it from the thread that changes the partitions."""

    def __init__(self, log: Log, executor: Executor, clock: Clock, wall_clock: Clock) -> None:
        self._log = log
        self._executor = executor
        self._wall_clock = wall_clock
        self._task = PeriodicTask[_Answer](ASK_EVERY_S, clock)
        self._answered_at_ms = wall_clock() * 1e3
        self._is_away = False
        # They are kept for partitions that are assigned later, too.
        self._outages: tuple[Outage, ...] = ()

    def poll(
        self, assigned: Mapping[PartitionId, WatermarkTracker | None], reachable: bool
    ) -> None:
        """`reachable` stands in for the broker's answer while there is nothing to ask about."""
        if assigned:
            self._task.start_if_due(lambda: self._executor.submit(self._ask, list(assigned)))
        elif self._task.is_due():
            self._task.postpone()
            self._take(_Answer(self._wall_clock() * 1e3, {} if reachable else None), {})
        if asked := self._task.take_finished():
            self._take(asked.result(), assigned)

    def _ask(self, partitions: list[PartitionId]) -> _Answer:
        asked_at_s = self._wall_clock()
        try:
            ends = self._log.ends(partitions)
        except LogUnavailable:
            return _Answer(asked_at_s * 1e3, None)
        if self._wall_clock() - asked_at_s >= _SLOW_ANSWER_S:
            return _Answer(asked_at_s * 1e3, None)
        return _Answer(asked_at_s * 1e3, {key: ends.get(key) for key in partitions})

    def _take(
        self, answer: _Answer, assigned: Mapping[PartitionId, WatermarkTracker | None]
    ) -> None:
        if answer.ends is None:
            self._is_away = True
            return
        if self._is_away:
            outage = _outage(self._answered_at_ms, answer.asked_at_ms)
            self._outages = merged_outages(*self._outages, outage)
        self._is_away, self._answered_at_ms = False, answer.asked_at_ms
        for key, end_offset in answer.ends.items():
            if (tracker := assigned.get(key)) is None:
                continue
            if end_offset is None:
                tracker.unanswered(answer.asked_at_ms)
            else:
                tracker.answered(end_offset, answer.asked_at_ms, self._outages)


def _outage(from_ms: float, back_at_ms: float) -> Outage:
    shortest_ms, longest_ms = _RECONNECT_MS
    return from_ms, back_at_ms + min(max(back_at_ms - from_ms, shortest_ms), longest_ms)
