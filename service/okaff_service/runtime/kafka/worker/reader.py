"""The reading half of the log: a consumer in the group."""

import logging
import time
from bisect import bisect_left
from collections import defaultdict
from operator import itemgetter

from confluent_kafka import KafkaError, KafkaException, Message, TopicPartition

from okaff_service.errors import ServiceError
from okaff_service.records import PartitionId
from okaff_service.runtime.delivery.ports import BATCH_RECORDS, Fetched
from okaff_service.runtime.kafka.clients import REQUEST_TIMEOUT_S, Clients
from okaff_service.runtime.kafka.errors import explain
from okaff_service.runtime.kafka.messages import record_of
from okaff_service.runtime.kafka.worker.membership import Membership

logger = logging.getLogger(__name__)

_PROBE_AFTER_S = 3.0
"""After this many seconds with nothing fetched, the broker is asked whether it is still there."""

_ERROR_SHOWN_S = 10.0
"""A consumer's error keeps the worker unready for this many seconds, as nothing reports its end."""

_OUT_OF_RANGE = (KafkaError._AUTO_OFFSET_RESET, KafkaError.OFFSET_OUT_OF_RANGE)
_OF_ONE_TOPIC = (KafkaError.UNKNOWN_TOPIC_OR_PART, KafkaError.TOPIC_AUTHORIZATION_FAILED)

# By topic and number. A bare tuple equals a `PartitionId`, and is far quicker to make.
_Fetches = defaultdict[tuple[str | None, int | None], Fetched]


class KafkaReader:
    """librdkafka pauses, resumes and flushes its queues around a rebalance, and a batch that spans
    one may hold records of partitions that have gone. So this class keeps its own positions, drops
    such a batch, and seeks back to them.
    """

    def __init__(self, clients: Clients, group_id: str) -> None:
        self._clients = clients
        self._member = Membership(clients, group_id, self._rebalanced)
        self._next_offsets: dict[PartitionId, int] = {}
        self._to_seek: set[PartitionId] = set()
        self._heard_at = time.monotonic()
        self._outage: str | None = None
        self._error: tuple[str, float] | None = None

    def poll(self, timeout_s: float) -> dict[PartitionId, Fetched]:
        self._check_connection()
        self._seek()
        fetches: _Fetches = defaultdict(Fetched)
        for message in self._member.consumer.consume(BATCH_RECORDS, timeout_s):
            if (error := message.error()) is None:
                fetches[message.topic(), message.partition()].records.append(record_of(message))
            else:
                self._on_event(error, message, fetches)
        self._member.review()

        wanted = {p: fetches[p] for p in self._next_offsets.keys() - self._to_seek if p in fetches}
        for partition, fetched in wanted.items():
            self._heard_at = time.monotonic()
            # Whatever the client does with its own position, no record is given twice.
            seen = bisect_left(fetched.records, self._next_offsets[partition], key=itemgetter(0))
            del fetched.records[:seen]
            after_records = fetched.records[-1][0] + 1 if fetched.records else 0
            if fetched.end_offset is not None and fetched.end_offset < after_records:
                fetched.end_offset = None  # more came after the end was reported
            self._next_offsets[partition] = max(self._next_offsets[partition], after_records)
            fetched.high_offset = self._high_offset(partition)
        return wanted

    def fetch_from(self, partition: PartitionId, offset: int) -> None:
        self._next_offsets[partition] = offset
        self._to_seek.add(partition)

    def stop_fetching(self, partition: PartitionId) -> None:
        self._release(partition)
        self._member.consumer.pause([TopicPartition(*partition)])

    def problem(self) -> str | None:
        error = self._error
        recent = error is not None and time.monotonic() - error[1] < _ERROR_SHOWN_S
        return self._outage or (error[0] if error and recent else None)

    def close(self) -> None:
        self._member.consumer.close()

    def _high_offset(self, partition: PartitionId) -> int:
        """The log's end as of the latest fetch, which is known without asking the broker."""
        asked = TopicPartition(*partition)
        try:
            return max(self._member.consumer.get_watermark_offsets(asked, cached=True)[1], 0)
        except KafkaException:
            return 0

    def _rebalanced(self) -> None:
        for partition in self._next_offsets.keys() - self._member.partitions:
            self._release(partition)
        self._to_seek.update(self._next_offsets)

    def _release(self, partition: PartitionId) -> None:
        self._next_offsets.pop(partition, None)
        self._to_seek.discard(partition)

    def _seek(self) -> None:
        for partition in sorted(self._to_seek):
            target = TopicPartition(*partition, self._next_offsets[partition])
            try:
                self._move_to(target)
            except KafkaException as error:
                logger.debug("%s cannot seek yet: %s", partition, error)
            else:
                self._to_seek.discard(partition)

    def _move_to(self, target: TopicPartition) -> None:
        consumer = self._member.consumer
        try:
            consumer.seek(target)
        except KafkaException as raised:
            if raised.args[0].code() != KafkaError._STATE:
                raise
            # An offset out of range stops a partition's fetcher, and only an assignment starts it.
            consumer.incremental_unassign([target])
            consumer.incremental_assign([target])
        consumer.resume([target])

    def _on_event(self, error: KafkaError, message: Message, fetches: _Fetches) -> None:
        topic, number = message.topic(), message.partition()
        if error.fatal() or error.code() == KafkaError._FATAL:
            # A broker that has just restarted may say this of a group that it has yet to load.
            if KafkaError(KafkaError.GROUP_ID_NOT_FOUND).str() not in error.str():
                raise ServiceError(f"the consumer cannot go on: {explain(error)}")
            self._member.start_over()
        elif error.code() == KafkaError._PARTITION_EOF and number is not None:
            fetches[topic, number].end_offset = message.offset()
        elif error.code() in _OUT_OF_RANGE and number is not None:
            fetches[topic, number].out_of_range = True
        elif (topic, number) in self._member.partitions:
            fetches[topic, number].error = explain(error)
        elif error.code() in _OF_ONE_TOPIC:
            logger.debug("%s", explain(error))  # the next look at the topics will report it
        else:
            text = f"cannot read {topic or self._clients.settings.input_topic}: {explain(error)}"
            if self.problem() is None:
                logger.warning("%s", text)
            self._error = (text, time.monotonic())

    def _check_connection(self) -> None:
        """Probe a quiet broker, since librdkafka does not always report one that is lost."""
        quiet = time.monotonic() - self._heard_at >= _PROBE_AFTER_S
        if not self._member.topics or not (quiet or self._outage):
            return
        try:
            self._member.consumer.list_topics(self._member.topics[0], timeout=REQUEST_TIMEOUT_S)
        except KafkaException:
            if self._outage is None:
                logger.warning("%s; waiting for it", self._clients.unreachable())
            self._outage = self._clients.unreachable()
        else:
            if self._outage is not None:
                logger.info("Kafka is back")
            self._clients.mark_reachable()
            self._heard_at = time.monotonic()
            self._outage = None
