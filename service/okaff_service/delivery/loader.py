"""Restore partitions away from the poll loop, so that a slow one holds up no other."""

from collections.abc import Iterable
from concurrent.futures import Executor, Future
from math import inf

from okaff_service.delivery.partition import OwnedPartition
from okaff_service.delivery.ports import Clock, LogUnavailable, Lookup
from okaff_service.delivery.restore import Restorer
from okaff_service.records import PartitionId

RETRY_AFTER_S = 0.5


class Loader:
    """Never blocks. Call it from one thread; others may copy `failures`."""

    def __init__(self, log: Lookup, restorer: Restorer, executor: Executor, clock: Clock) -> None:
        self._log = log
        self._restorer = restorer
        self._executor = executor
        self._clock = clock
        self._running: dict[PartitionId, Future[OwnedPartition]] = {}
        self._retry_at: dict[PartitionId, float] = {}
        # Kafka deletes a topic's offsets with it, so a new id may be all that shows a recreation.
        self._first_topic_ids: dict[str, str] = {}
        self.failures: dict[PartitionId, str] = {}

    def load(self, partition: PartitionId) -> OwnedPartition | None:
        """Ask again until it gives the partition."""
        if partition not in self._running:
            if self._clock() < self._retry_at.get(partition, -inf):
                return None
            self._running[partition] = self._executor.submit(self._restore, partition)
        if not self._running[partition].done():
            return None
        self._retry_at[partition] = self._clock() + RETRY_AFTER_S
        try:
            restored = self._running.pop(partition).result()
        except (LogUnavailable, OSError) as error:
            self.failures[partition] = f"cannot restore {partition} yet: {error}"
            return None
        self.failures.pop(partition, None)
        return restored

    def forget(self, partitions: Iterable[PartitionId]) -> None:
        """A restore that outlives its assignment read an offset that may since have moved."""
        for partition in partitions:
            if running := self._running.pop(partition, None):
                running.cancel()
            self._retry_at.pop(partition, None)
            self.failures.pop(partition, None)

    def _restore(self, partition: PartitionId) -> OwnedPartition:
        topic = self._log.topic(partition.topic)
        if topic.has_id:
            self._first_topic_ids.setdefault(topic.name, topic.id)
        first_id = self._first_topic_ids.get(topic.name, topic.id)
        return self._restorer.restore(topic, partition.number, recreated=not topic.may_be(first_id))
