"""The writing half of the log: a producer for events and offsets, replaced when it fails."""

import re
import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from math import inf
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Message, TopicPartition

from okaff_service.errors import ServiceError
from okaff_service.events import headers_of, key_of
from okaff_service.records import PartitionId
from okaff_service.runtime.background import on_a_thread
from okaff_service.runtime.delivery.ports import (
    CommitRefused,
    InternalRecord,
    LogUnavailable,
    Position,
    Published,
)
from okaff_service.runtime.kafka.clients import REQUEST_TIMEOUT_S, Clients, unavailable_on_error
from okaff_service.runtime.kafka.errors import explain
from okaff_service.runtime.kafka.topics import Topics, describe_each
from okaff_service.runtime.kafka.worker.membership import Membership
from okaff_service.runtime.kafka.worker.sizes import SizeLimits

TOO_LARGE = (KafkaError.MSG_SIZE_TOO_LARGE, KafkaError.RECORD_LIST_TOO_LARGE)

_PURGED = (KafkaError._PURGE_QUEUE, KafkaError._PURGE_INFLIGHT)
"""These errors follow from another failure or from an abort, so they never name the cause."""


class DeliveryReports:
    """A delivery callback that collects what the broker said about one commit's events.

    It must not refer to the producer, which could then never be freed.
    """

    def __init__(self) -> None:
        self.all_delivered = True
        self.refusal: str | None = None  # the first, in words
        self.too_large_bytes: dict[str, int] = {}  # by topic, the largest event refused for size

    def __call__(self, error: KafkaError | None, message: Message) -> None:
        if error is None:
            return
        topic = message.topic() or ""
        self.all_delivered = False
        if self.refusal is None and error.code() not in _PURGED:
            self.refusal = f"cannot write to {topic}: {explain(error)}"
        if error.code() in TOO_LARGE:
            self.too_large_bytes[topic] = max(self.too_large_bytes.get(topic, 0), len(message))


_REBALANCING = (
    KafkaError.ILLEGAL_GENERATION,
    KafkaError.UNKNOWN_MEMBER_ID,
    KafkaError.REBALANCE_IN_PROGRESS,
)
"""Refusals that a rebalance causes. After any other, librdkafka's producer may never recover."""

_FENCED = (
    KafkaError._FENCED,
    KafkaError.PRODUCER_FENCED,
    KafkaError.INVALID_PRODUCER_EPOCH,
    KafkaError._FATAL,
)
"""After these the worker exits, since a new producer would fence the worker that fenced this one.

`_FATAL` may stand for any of the others.
"""

_OFFSETS_TAKEN_S = 0.5
"""Offsets that have not been taken after this many seconds may be those of a deleted topic."""


class KafkaWriter:
    """With no `transactional_id`, only the calls that need no transaction work."""

    def __init__(
        self, clients: Clients, topics: Topics, member: Membership, transactional_id: str | None
    ) -> None:
        self._topics = topics
        self._clients = clients
        self._member = member
        self._transactional_id = transactional_id
        self._producer = clients.producer(transactional_id, for_events=True)
        self._limits = SizeLimits(clients.batch_bytes, time.monotonic)
        self._reports = DeliveryReports()
        self._producer_used = False
        self._producer_failed = False
        self._outages_before_producer = 0
        self._began_at = inf
        self._abandoned = False  # a new producer has aborted the transaction
        self._sending: Future[None] | None = None

    def start_producer(self) -> None:
        if self._producer_used:
            # It may be stuck in a transaction, which its successor settles by fencing it.
            self._producer.purge(blocking=False)
            with suppress(KafkaException):
                self._producer.poll(0)
            self._learn_limits()
            self._producer = self._clients.producer(
                self._transactional_id, for_events=True, batch_bytes=self._limits.batch_bytes
            )
            self._producer_used = False
            self._sending = None
        with unavailable_on_error("start transactions, which exactly-once delivery needs"):
            if self._transactional_id is not None:
                self._producer.init_transactions(REQUEST_TIMEOUT_S)
        self._producer_used, self._producer_failed = True, False
        with self._commit_errors():
            self._producer.poll(0)
        self._outages_before_producer = self._clients.outages

    def publish(self, events: Sequence[Published]) -> None:
        if self._transactional_id is None and self._producer_failed:
            self.start_producer()
        self._reports = DeliveryReports()
        with self._commit_errors(), self._first_cause():
            for event in events:
                self._produce(event)

    def begin_transaction(self) -> None:
        with self._commit_errors():
            self._producer.poll(0)
        # A producer that has lost every broker can hang on its next offsets, even when they
        # are back. A new one costs less than the time-outs and the restore that would follow.
        if self._producer_failed or self._clients.outages != self._outages_before_producer:
            self.start_producer()
        self._began_at, self._abandoned = time.monotonic(), False
        with self._commit_errors():
            self._producer.begin_transaction()

    def send_offsets(self, positions: Mapping[PartitionId, Position]) -> None:
        # With the broker gone, librdkafka ignores this call's time-out and blocks. So it runs on
        # a thread, and a repeat waits for that same call.
        if self._sending is None:
            offsets, group = _offsets(positions), self._member.consumer.consumer_group_metadata()
            self._check_membership()
            send = self._producer.send_offsets_to_transaction
            self._sending = on_a_thread("send-offsets", send, offsets, group, REQUEST_TIMEOUT_S)
            self._give_up_if_gone(self._sending, positions)
        if not wait([self._sending], REQUEST_TIMEOUT_S).done:
            raise LogUnavailable("Kafka has not taken the offsets")
        sent, self._sending = self._sending, None
        with self._commit_errors(), self._first_cause():
            sent.result()

    def commit_transaction(self) -> None:
        with self._commit_errors():
            self._producer.commit_transaction(REQUEST_TIMEOUT_S)

    def abort_transaction(self) -> None:
        if self._abandoned:
            return
        with self._commit_errors():
            self._producer.abort_transaction(REQUEST_TIMEOUT_S)

    def flush(self) -> None:
        with self._commit_errors():
            if self._producer.flush(REQUEST_TIMEOUT_S):
                raise LogUnavailable("Kafka has not acknowledged the events")
        if not self._reports.all_delivered:
            self._producer_failed = True
            raise CommitRefused(
                self._reports.refusal or "events were dropped before they were sent"
            )

    def commit_offsets(self, positions: Mapping[PartitionId, Position]) -> None:
        self._check_membership()
        try:
            stored = self._member.consumer.commit(offsets=_offsets(positions), asynchronous=False)
        except KafkaException as error:
            raise self._refusal(error.args[0], positions) from None
        for partition in stored:
            if partition.error is not None:
                raise self._refusal(partition.error, positions)

    def _refusal(self, error: KafkaError, partitions: Collection[PartitionId]) -> CommitRefused:
        if error.code() in _REBALANCING:
            return CommitRefused(explain(error), rebalancing=True)
        return CommitRefused(explain(error), gone=self._gone(partitions))

    def _give_up_if_gone(self, sending: Future[None], partitions: Collection[PartitionId]) -> None:
        """Abandon the transaction if one of its partitions is missing or forbidden.

        librdkafka would retry that partition until its time was up, while all the others waited.
        """
        if wait([sending], _OFFSETS_TAKEN_S).done:
            failure = sending.exception()
            gone = _forbidden(failure.args[0], partitions) if failure else []
        else:
            asking = on_a_thread("topics", self._gone, partitions)
            gone = asking.result() if wait([asking], _OFFSETS_TAKEN_S).done else []
        if gone:
            self.start_producer()
            self._abandoned = True
            raise CommitRefused(f"{gone[0]} is missing or forbidden", gone=gone)

    def _gone(self, partitions: Collection[PartitionId]) -> list[PartitionId]:
        try:
            usable, _ = describe_each(self._topics, {partition.topic for partition in partitions})
        except LogUnavailable:
            return []
        existing = {key for topic in usable.values() for key in topic.partition_ids()}
        return sorted(set(partitions) - existing)

    def _check_membership(self) -> None:
        """Refuse to commit for partitions that the group may have given to another worker.

        The broker would not: it takes offsets from any member, and in a transaction from anyone.
        """
        if not self._member.is_same_member():
            raise CommitRefused("the group has dropped this worker")

    def _learn_limits(self) -> None:
        batch_bytes = self._limits.batch_bytes
        for topic, event_bytes in self._reports.too_large_bytes.items():
            self._limits.refused(topic, event_bytes, alone=event_bytes > batch_bytes)
        self._reports = DeliveryReports()

    @contextmanager
    def _first_cause(self) -> Iterator[None]:
        """Raise the error that first failed the producer, where a call says only that it has."""
        try:
            yield
        except KafkaException as raised:
            if raised.args[0].code() in (KafkaError._STATE, KafkaError._FATAL):
                self._producer.poll(0)  # raises a fatal error under its own code
                if self._transactional_id is not None:
                    self._producer.begin_transaction()  # refused, with what failed the open one
            raise

    @contextmanager
    def _commit_errors(self) -> Iterator[None]:
        try:
            yield
        except KafkaException as raised:
            error = raised.args[0]
            if error.fatal() or error.code() == KafkaError._FATAL:
                # The broker fences a transaction that outlasts its time-out just as it does a
                # worker whose id was taken. Only the second is a reason to exit.
                if time.monotonic() - self._began_at >= self._clients.transaction_timeout_s:
                    raise LogUnavailable("the transaction timed out") from None
                kind = ServiceError if error.code() in _FENCED else LogUnavailable
                raise kind(f"the producer cannot go on: {explain(error)}") from None
            if error.retriable() and not error.txn_requires_abort():
                raise LogUnavailable(explain(error)) from None
            rebalancing = error.code() in _REBALANCING
            self._producer_failed |= not rebalancing
            # A failed commit may say only that some events were not delivered.
            reason = self._reports.refusal or explain(error)
            raise CommitRefused(reason, rebalancing=rebalancing) from None

    def _produce(self, event: Published) -> None:
        options: dict[str, Any]
        if isinstance(event, InternalRecord):
            topic, value = event.partition.topic, event.value
            options = {"partition": event.partition.number}
        else:
            topic = self._clients.settings.topic_for(event.route)
            value = self._limits.encode(topic, event)
            options = {"key": key_of(event), "headers": headers_of(event, event.source.topic)}
        deadline = time.monotonic() + REQUEST_TIMEOUT_S
        while time.monotonic() < deadline:
            try:
                return self._producer.produce(topic, value, on_delivery=self._reports, **options)
            except BufferError:
                self._producer.poll(0.1)
            except KafkaException as raised:
                if raised.args[0].code() in TOO_LARGE:  # for the client's own message.max.bytes
                    self._limits.refused(topic, len(value), alone=True)
                raise
        raise LogUnavailable("Kafka is not taking events")


def _forbidden(error: object, partitions: Collection[PartitionId]) -> list[PartitionId]:
    """Only the error's text says whose offsets were refused: `topic(id)[0](Broker: ...)`."""
    if not isinstance(error, KafkaError) or error.code() != KafkaError.TOPIC_AUTHORIZATION_FAILED:
        return []
    topics = set(re.findall(r"([\w.-]+)\(\S*\)\[\d+\]\(Broker: Topic auth", error.str()))
    return sorted(partition for partition in partitions if partition.topic in topics)


def _offsets(positions: Mapping[PartitionId, Position]) -> list[TopicPartition]:
    return [
        TopicPartition(*partition, position.offset, position.metadata)
        for partition, position in positions.items()
    ]
