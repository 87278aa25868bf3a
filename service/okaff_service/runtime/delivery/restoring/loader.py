"""Restore partitions away from the poll loop, so that a slow one holds up no other."""

from collections.abc import Iterable
from concurrent.futures import Executor, Future
from math import inf
from typing import NamedTuple

from okaff_service.records import PartitionId
from okaff_service.runtime.delivery.partition import OwnedPartition
from okaff_service.runtime.delivery.ports import Clock, LogUnavailable, Lookup
from okaff_service.runtime.delivery.restoring.restorer import Restorer

RETRY_AFTER_S = 0.5
"""The seconds before a failed restore, connection or commit is tried again."""

RESTORES_AT_ONCE = 4
"""Few restores run together, since each holds a file's bytes beside the state made from them."""

_COUNTED_FOR_S = 5.0
"""After this many seconds a restore is not counted, so that hung ones stop no other."""

STUCK_AFTER_S = 15.0
"""After this many seconds a restore is blamed on the disk, since Kafka's calls time out sooner."""

_HELD_BACK_S = 10.0
"""A partition that failed a commit waits this many seconds, since each try delays the others."""


class _Restore(NamedTuple):
    began_at: float
    result: Future[OwnedPartition]


class Loader:
    """Never blocks. Call it from one thread; others may copy `failures`."""

    def __init__(self, log: Lookup, restorer: Restorer, executor: Executor, clock: Clock) -> None:
        self._log = log
        self._restorer = restorer
        self._executor = executor
        self._clock = clock
        self._running: dict[PartitionId, _Restore] = {}
        self._retry_at: dict[PartitionId, float] = {}
        # Kafka deletes a topic's offsets with it, so a new id may be all that shows a recreation.
        self._first_topic_ids: dict[str, str] = {}
        self._held_back: dict[PartitionId, str] = {}
        self.failures: dict[PartitionId, str] = {}

    def load(self, partition: PartitionId) -> OwnedPartition | None:
        """Start or check on the partition's restore. Returns None until that has succeeded."""
        now = self._clock()
        if partition not in self._running:
            if now < self._retry_at.get(partition, -inf) or not self._has_room(now):
                return None
            self._running[partition] = _Restore(
                now, self._executor.submit(self._restore, partition)
            )
        running = self._running[partition]
        if not running.result.done():
            if now - running.began_at >= STUCK_AFTER_S:
                self.failures[partition] = (
                    f"cannot restore {partition} yet: reading its checkpoint has taken over "
                    f"{STUCK_AFTER_S:.0f} s, so the state folder's disk may hang"
                )
            return None
        self._retry_at[partition] = self._clock() + RETRY_AFTER_S
        try:
            restored = self._running.pop(partition).result.result()
        except (LogUnavailable, OSError) as error:
            self.failures[partition] = f"cannot restore {partition} yet: {error}"
            return None
        # A partition that was held back stays in trouble until a fetch from it succeeds.
        restored.fetch.stuck_because = self._held_back.pop(partition, None)
        self.failures.pop(partition, None)
        return restored

    def hold_back(self, partition: PartitionId, why: str) -> None:
        self.failures[partition] = self._held_back[partition] = why
        self._retry_at[partition] = self._clock() + _HELD_BACK_S

    def forget(self, partitions: Iterable[PartitionId]) -> None:
        """Drop any running restore too, since another owner may move the offset that it read."""
        for partition in partitions:
            if running := self._running.pop(partition, None):
                running.result.cancel()
            self._retry_at.pop(partition, None)
            self._held_back.pop(partition, None)
            self.failures.pop(partition, None)

    def _has_room(self, now: float) -> bool:
        recent = (r for r in self._running.values() if now - r.began_at < _COUNTED_FOR_S)
        return sum(not restore.result.done() for restore in recent) < RESTORES_AT_ONCE

    def _restore(self, partition: PartitionId) -> OwnedPartition:
        topic = self._log.topic(partition.topic)
        if topic.has_id:
            self._first_topic_ids.setdefault(topic.name, topic.id)
        first_id = self._first_topic_ids.get(topic.name, topic.id)
        return self._restorer.restore(topic, partition.number, recreated=not topic.may_be(first_id))
