"""How far the whole group of workers has forwarded its input, by its committed offsets.

Forwarded readings are committed with the offsets of their records. So once a partition's committed
offset has passed an end offset, all that was sent to it before that was asked is in the repartition
topic. While it is behind, its clock in the offset's metadata says how far it has got.
"""

import logging
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

from okaff_service.records import PartitionId
from okaff_service.runtime.background import PeriodicTask
from okaff_service.runtime.delivery.metadata import OffsetMetadata
from okaff_service.runtime.delivery.ports import (
    LogUnavailable,
    PartitionsUnavailable,
    Ports,
    Position,
)

logger = logging.getLogger(__name__)

ASK_EVERY_S = 0.5
"""The seconds between requests for the committed offsets and the end offsets."""

_HURRIED_S = 0.1
"""The seconds between those requests while a partition is paused, since it waits for the answer."""

STALLED_AFTER_S = 60.0
"""The others wait this long for a partition that is behind and does not move, as after a crash."""

_PENDING_END_OFFSETS = 64
"""The most end offsets kept for a partition that is behind. Any more replace the newest."""

_SENDING_MS = 1_000
"""A producer may deliver to one partition this much later than to another."""


class ForwardedUntil(NamedTuple):
    """How far some input partitions have all got."""

    until_ms: float  # those that are behind have forwarded the Kafka timestamps below this
    sent_before_ms: float  # by our clock, all that was sent before this has been forwarded


@dataclass
class _Source:
    offset: int = -1
    clock_ms: float = -inf
    # The end offsets that it has yet to reach, each with the time when it was asked.
    pending: deque[tuple[int, float]] = field(default_factory=deque)
    sent_before_ms: float = -inf
    is_behind: bool = True
    is_unreadable: bool = False
    slowest_since_ms: float = inf  # since when it has been waited for without moving
    is_stalled: bool = False

    def take(self, position: Position | None, end_offset: int | None, asked_at_ms: float) -> None:
        if position and position.offset != self.offset:
            metadata = OffsetMetadata.parse(position.metadata)
            clock_ms = metadata.clock_ms if metadata else None
            self.offset, self.clock_ms = position.offset, -inf if clock_ms is None else clock_ms
            self.slowest_since_ms, self.is_stalled = inf, False
        if end_offset is not None:
            # A later answer that is no higher, as of a recreated topic, replaces the earlier.
            while self.pending and (
                self.pending[-1][0] >= end_offset or len(self.pending) == _PENDING_END_OFFSETS
            ):
                self.pending.pop()
            self.pending.append((end_offset, asked_at_ms))
        while self.pending and self.pending[0][0] <= max(self.offset, 0):
            self.sent_before_ms = self.pending.popleft()[1]
        self.is_unreadable = end_offset is None
        self.is_behind = bool(self.pending) or self.is_unreadable
        if not self.is_behind:
            self.slowest_since_ms, self.is_stalled = inf, False


_Answer = tuple[float, list[PartitionId], Mapping[PartitionId, Position], Mapping[PartitionId, int]]


class InputProgress:
    """Never blocks. Call it from one thread."""

    def __init__(self, ports: Ports) -> None:
        self._ports = ports
        self._task = PeriodicTask[_Answer | None](_HURRIED_S, ports.clock)
        self._asked_at = -inf
        self._sources: dict[PartitionId, _Source] = {}
        # By the topics asked about, the latest answers of `forwarded`, each with its time.
        self._recent: dict[frozenset[str], deque[tuple[float, float]]] = {}
        self._answered_at_ms = -inf

    def poll(self, partitions: list[PartitionId], *, hurried: bool) -> bool:
        """Returns whether there is a new answer."""
        now = self._ports.clock()
        if hurried or now - self._asked_at >= ASK_EVERY_S:
            submit = self._ports.loading.submit
            if self._task.start_if_due(lambda: submit(self._ask, partitions)):
                self._asked_at = now
        if not (asked := self._task.take_finished()) or not (answer := asked.result()):
            return False
        self._answered_at_ms, partitions, positions, ends = answer
        self._sources = {key: self._sources.get(key) or _Source() for key in partitions}
        for key, source in self._sources.items():
            source.take(positions.get(key), ends.get(key), self._answered_at_ms)
        return True

    def forwarded(self, topics: Iterable[str]) -> ForwardedUntil:
        """How far all partitions of these topics have got, leaving out any that has stalled."""
        sources = self._of(topics)
        waited_for = {key: source for key, source in sources.items() if not source.is_stalled}
        behind = {key: source for key, source in waited_for.items() if source.is_behind}
        until_ms = min((source.clock_ms for source in behind.values()), default=inf)
        for key, source in behind.items():
            # The others may only be paused. Those of a lost broker must not be waited for in turn.
            if source.clock_ms == until_ms or source.is_unreadable:
                self._wait_for(key, source)
        sent_before_ms = min((s.sent_before_ms for s in waited_for.values()), default=-inf)
        return ForwardedUntil(until_ms if sources else -inf, sent_before_ms)

    def settled(self, topics: Iterable[str]) -> ForwardedUntil:
        """As `forwarded`, with an allowance for readings that are still on their way to Kafka."""
        asked, now_ms = frozenset(topics), self._answered_at_ms
        until_ms, sent_before_ms = self.forwarded(asked)
        recent = self._recent.setdefault(asked, deque([(now_ms, -inf)]))
        recent.append((now_ms, until_ms))
        while len(recent) > 1 and recent[1][0] <= now_ms - _SENDING_MS:
            recent.popleft()
        # With none behind, there is no telling what the next records are dated.
        lowest_ms = min(then_ms if then_ms < inf else -inf for _, then_ms in recent)
        return ForwardedUntil(lowest_ms, sent_before_ms - _SENDING_MS)

    def complete_before_ms(self, topics: Iterable[str]) -> float:
        """As `sent_before_ms`, but stalled partitions count, or their streams would seem silent."""
        return min((source.sent_before_ms for source in self._of(topics).values()), default=-inf)

    def _of(self, topics: Iterable[str]) -> dict[PartitionId, _Source]:
        names = set(topics)
        return {key: source for key, source in self._sources.items() if key.topic in names}

    def _wait_for(self, key: PartitionId, source: _Source) -> None:
        source.slowest_since_ms = min(source.slowest_since_ms, self._answered_at_ms)
        if self._answered_at_ms - source.slowest_since_ms >= STALLED_AFTER_S * 1e3:
            source.is_stalled = True
            logger.warning(
                "%s has not moved for %.0f s, so the repartitioned streams go on without it",
                *(key, STALLED_AFTER_S),
            )

    def _ask(self, partitions: Sequence[PartitionId]) -> _Answer | None:
        """The offsets come first, so that no clock is newer than the ends that go with it.

        The topics are described anew, since a partition that has just been added may hold readings
        that are earlier than the others' latest.
        """
        log = self._ports.log
        try:
            positions = log.positions(partitions)
            asked_at_ms, keys = self._ports.wall_clock() * 1e3, set(partitions)
            for name in sorted({key.topic for key in partitions}):
                with suppress(PartitionsUnavailable):
                    keys.update(log.topic(name).partition_ids())
            return asked_at_ms, sorted(keys), positions, log.ends(sorted(keys))
        except LogUnavailable:
            return None
