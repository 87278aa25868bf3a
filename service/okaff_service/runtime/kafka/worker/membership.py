"""A consumer's place in its group, and the rebalances that the worker is told of.

If the group drops a member while a rebalance waits for it to poll, librdkafka 2.16 reports no loss.
It joins again under a new member id and keeps its partitions, in which others have meanwhile read
on. So partitions count as ours only under the member id that they were assigned to.
"""

import logging
import struct
import time
from collections.abc import Callable
from contextlib import suppress

from confluent_kafka import Consumer, KafkaException, TopicPartition

from okaff_service.records import PartitionId
from okaff_service.runtime.delivery.ports import RebalanceListener
from okaff_service.runtime.kafka.clients import Clients

logger = logging.getLogger(__name__)

_GENERATION = struct.Struct("=7xi")
"""The group's metadata begins with a tag of seven bytes and the member's generation."""

_ASSIGNED_WITHIN_S = 1.0
"""A member that has joined and been told of no partitions for this many seconds has none."""

GROUP_LOADS_WITHIN_S = 60.0
"""The seconds to wait before joining again, after a broker says that the group does not exist.

It may still be loading the group. Meanwhile it gives stale offsets, and what it records of a new
member can keep it from ever loading the group again.
"""


class Membership:
    _listener: RebalanceListener  # from `subscribe` on

    def __init__(self, clients: Clients, group_id: str, on_rebalance: Callable[[], None]) -> None:
        self._clients = clients
        self._group_id = group_id
        self._on_rebalance = on_rebalance
        self.subscribed = False
        self.topics: list[str] = []
        self._member_id: str | None = None
        # The consumer holds partitions that are not ours, so it must be replaced.
        self._stale = False
        self._announced = False  # the listener has heard of an assignment since the last loss
        self._joined_at: float | None = None
        self._join_at: float | None = None  # when a new consumer is to join
        self.consumer = clients.consumer(group_id, large_fetches=True)
        self.partitions: set[PartitionId] = set()

    def subscribe(self, listener: RebalanceListener, topics: list[str]) -> None:
        self._listener, self.subscribed = listener, True
        self.follow(topics)

    def follow(self, topics: list[str]) -> None:
        """Partitions of the topics that stay are not disturbed. With none, it leaves the group."""
        if topics != self.topics:
            self.topics = topics
            if self._join_at is None:
                self._join()

    def is_same_member(self) -> bool:
        """Whether the consumer is still the member that its partitions were assigned to."""
        return bool(self._member_id) and self.consumer.memberid() == self._member_id

    def start_over(self) -> None:
        """Give up the partitions now, and join with a new consumer once the group has loaded."""
        self._stale, self._join_at = True, time.monotonic() + GROUP_LOADS_WITHIN_S
        if self.subscribed:
            self._lose_all()

    def review(self) -> None:
        """Tell the listener what librdkafka has not. Call after each poll."""
        if not self.subscribed:
            return
        self._notice_drop()
        if self._stale:
            logger.warning("the group dropped this worker; joining again")
            with suppress(KafkaException):  # one that has failed cannot leave the group
                self.consumer.close()
            self.consumer = self._clients.consumer(self._group_id, large_fetches=True)
            self._stale, self._join_at = False, self._join_at or time.monotonic()
        if self._join_at is not None and time.monotonic() >= self._join_at:
            self._join_at = None
            self._join()
        if self._clients.broker_assigns and not self.partitions:
            self._follow_generation()

    def _follow_generation(self) -> None:
        """Under the newer protocol, a member with no partition is not told that it is in or out."""
        # Describing the group instead can abort librdkafka 2.16, if the connection drops.
        (generation,) = _GENERATION.unpack_from(self.consumer.consumer_group_metadata())
        if generation <= 0:  # -1 before the first join, and 0 once dropped
            self._joined_at = None
            if self._announced:
                self._lose_all()
        elif not self._announced:
            self._joined_at = self._joined_at or time.monotonic()
            if time.monotonic() - self._joined_at >= _ASSIGNED_WITHIN_S:
                self._announced = True
                self._listener.on_assigned([])

    def _join(self) -> None:
        if not self.topics:
            self.consumer.unsubscribe()
            return
        self.consumer.subscribe(
            self.topics, on_assign=self._on_assign, on_revoke=self._on_revoke, on_lost=self._on_lost
        )

    def _on_assign(self, consumer: Consumer, new: list[TopicPartition]) -> None:
        # The partitions are paused until the worker knows where to start. The offset must be a
        # number: librdkafka looks up "the end" in the background, and may jump there even after a
        # seek.
        for partition in new:
            partition.offset = 0
        consumer.incremental_assign(new)
        consumer.pause(new)
        self._notice_drop()
        if not self._stale:
            self._member_id = consumer.memberid()
            self._announced = True
            self.partitions.update(_ids(new))
            self._on_rebalance()
            self._listener.on_assigned(_ids(new))

    def _on_revoke(self, _: Consumer, gone: list[TopicPartition]) -> None:
        self._notice_drop()
        if not self._stale:
            self._listener.on_revoked(_ids(gone))
            self.partitions.difference_update(_ids(gone))
            self._on_rebalance()

    def _on_lost(self, _: Consumer, gone: list[TopicPartition]) -> None:
        # librdkafka reports the partitions of a deleted topic as lost. The others are still ours.
        kept = self.partitions.difference(_ids(gone))
        are_whole_topics = {p.topic for p in gone}.isdisjoint(p.topic for p in kept)
        if gone and kept and are_whole_topics and self.is_same_member():
            self.partitions = kept
            self._on_rebalance()
            self._listener.on_lost(_ids(gone))
            self._listener.on_assigned([])
            return
        self._stale |= bool(kept)
        self._lose_all()

    def _notice_drop(self) -> None:
        if self.partitions and not self.is_same_member():
            self._stale = True
            self._lose_all()

    def _lose_all(self) -> None:
        lost, self.partitions = sorted(self.partitions), set()
        self._announced, self._joined_at = False, None
        self._on_rebalance()
        self._listener.on_lost(lost)


def _ids(partitions: list[TopicPartition]) -> list[PartitionId]:
    return [PartitionId(partition.topic, partition.partition) for partition in partitions]
