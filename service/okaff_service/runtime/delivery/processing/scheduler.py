"""Decide how long to wait for records, and which partitions work after a poll.

A batch has a fixed cost, so records linger before they are processed, as in a Kafka producer. Then
all partitions that have any work in one *round*, where small batches share a pass of the detector.

The linger grows with the number of batches in the round, and shrinks with the load. A fixed one
that is short enough for six partitions would take most of a core on two hundred.
"""

from collections.abc import Iterator, Sequence

from okaff_service.runtime.delivery.partition import OwnedPartition
from okaff_service.runtime.delivery.ports import BATCH_RECORDS, Clock
from okaff_service.runtime.delivery.settings import Limits

BATCHES_PER_S = 12
"""The worker allows itself this many batches a second, however little there is to read."""

RECORDS_PER_BATCH = 400
"""It allows one more batch for this many records, so that a heavier load lingers less."""

SHORTEST_LINGER_S = 0.02
"""The least seconds between rounds, and also the length of a poll while no record waits."""

LONGEST_LINGER_S = 2.0
"""The most seconds between rounds, which bounds an alarm's delay."""

_LONGEST_POLL_S = 0.1
"""The most seconds that a poll lasts, so that commands and a rising load are soon noticed."""

_EARLY_S = 0.001
"""librdkafka counts whole milliseconds, so a poll may end this many seconds too soon."""

_CROWDED = 0.75
"""A round begins once waiting records take this share of their room, so that none is dropped."""

_FULL_RECORDS = 0.99 * BATCH_RECORDS
"""A poll with this many records is full. A few places go to notices, such as a partition's end."""

BEHIND_AFTER_S = 0.5
"""After this many seconds of full polls the worker is behind, and commits only this often."""


class Scheduler:
    def __init__(self, clock: Clock, limits: Limits) -> None:
        self._clock = clock
        self._limits = limits
        self._polled_at = self._caught_up_at = self._round_at = clock()

    def poll_timeout_s(self, partitions: Sequence[OwnedPartition]) -> float:
        queue = _able_to_work(partitions)
        if any(map(_is_due, queue)):
            return 0
        until = self._next_round_at(queue) if queue else self._polled_at + SHORTEST_LINGER_S
        return min(max(until - self._clock(), 0), _LONGEST_POLL_S)

    def polled(self, records: int) -> None:
        self._polled_at = self._clock()
        if records < _FULL_RECORDS:
            self._caught_up_at = self._polled_at

    def schedule(self, partitions: Sequence[OwnedPartition]) -> Iterator[OwnedPartition]:
        """Yield the partitions that work before the next poll, longest waiting first.

        The caller does each one's work before it asks for the next, since that depends on the time.
        Those for which no time is left stay in the round, and go first after the next poll.
        """
        queue = sorted(_able_to_work(partitions), key=lambda p: p.scheduled_at)
        if queue and self._polled_at + _EARLY_S >= self._next_round_at(queue):
            self._round_at = self._polled_at
            for partition in queue:
                partition.in_round = True
        for partition in filter(_is_due, queue):
            if self._has_room(partition, queue):
                partition.scheduled_at = self._polled_at
                yield partition
                if not self.has_time():
                    return

    def has_time(self) -> bool:
        """Whether another piece of work may begin before the next poll."""
        return self._clock() - self._polled_at < self._limits.work_s

    def is_behind(self) -> bool:
        return self._polled_at - self._caught_up_at >= BEHIND_AFTER_S

    def _next_round_at(self, queue: Sequence[OwnedPartition]) -> float:
        if sum(p.waiting_bytes() for p in queue) >= _CROWDED * self._limits.waiting_bytes:
            return self._round_at
        sizes = [len(p.waiting_records) for p in queue if p.waiting_records]
        records_per_s = sum(sizes) / max(self._polled_at - self._round_at, SHORTEST_LINGER_S)
        linger_s = len(sizes) / (BATCHES_PER_S + records_per_s / RECORDS_PER_BATCH)
        return self._round_at + min(max(linger_s, SHORTEST_LINGER_S), LONGEST_LINGER_S)

    def _has_room(self, partition: OwnedPartition, queue: Sequence[OwnedPartition]) -> bool:
        unfinished = (p for p in queue if p.batch is not None and not p.batch.in_shared_pass)
        return (
            partition.batch is not None
            or partition.waiting_bytes() <= self._limits.small_backlog_bytes
            or len(list(unfinished)) < self._limits.unfinished_batches
        )


def _able_to_work(partitions: Sequence[OwnedPartition]) -> list[OwnedPartition]:
    return [p for p in partitions if p.has_work and not p.files.writing_in_place]


def _is_due(partition: OwnedPartition) -> bool:
    """Only records that are still being added to gain anything by waiting for a round."""
    is_gathering = partition.batch is None and partition.fetch.refetch_from is None
    return partition.in_round or not (is_gathering and partition.waiting_records)
