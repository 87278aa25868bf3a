"""Read the input topics' newest records, or all. It joins no group, and changes nothing."""

import heapq
import time
from collections import deque
from collections.abc import Iterator
from contextlib import closing
from datetime import datetime
from itertools import islice
from math import inf
from operator import itemgetter

from confluent_kafka import Consumer, KafkaError, TopicPartition

from okaff_service.errors import ServiceError
from okaff_service.records import PartitionId, Record, memory_bytes
from okaff_service.runtime.delivery.ports import BATCH_RECORDS, LogUnavailable, Topic
from okaff_service.runtime.kafka.clients import REQUEST_TIMEOUT_S, Clients, unavailable_on_error
from okaff_service.runtime.kafka.errors import explain
from okaff_service.runtime.kafka.messages import record_of
from okaff_service.runtime.kafka.topics import ClusterTopics, input_names

MOST_BYTES = 64 << 20
"""A sample stops at about this many bytes, so that large messages cannot exhaust the memory."""

_GIVE_UP_AFTER_S = 30.0
"""A broker that sends nothing for this many seconds is reported as unreachable."""

_LOOK_AHEAD = 8
"""A record is placed by the earliest timestamp of so many from it on. So one that is dated in the
future does not hold up its partition."""

_RECORDS_PAST_UNTIL = 5_000
"""Reading stops after so many records in a row that are too new, which wrong clocks cannot give."""


def sample(
    clients: Clients, most_records: int, timeout_s: float, group_id: str = "okaff"
) -> dict[str, list[list[Record]]]:
    """By topic, a list for each partition. Each topic gives at most about `most_records`.

    When the time is up it gives what has come. The broker may want a permission for `group_id`.
    """
    numbers = _input_partitions(clients, ClusterTopics(clients))
    with closing(clients.consumer(group_id)) as consumer:
        spans: dict[PartitionId, range] = {}
        for name, own in numbers.items():
            spans |= _newest(consumer, [PartitionId(name, n) for n in own], most_records)
        room_bytes = MOST_BYTES // (sum(map(bool, spans.values())) or 1)
        records, _ = _read(consumer, spans, room_bytes, time.monotonic() + timeout_s)
    return {name: [records[key] for key in spans if key.topic == name] for name in numbers}


class TopicReader:
    """Reads what the input topics held when it was made, from the Kafka timestamp `since` on."""

    def __init__(self, clients: Clients, group_id: str, since: datetime | None) -> None:
        self._clients = clients
        self.topics = _describe_inputs(clients)
        keys = [key for t in self.topics if not t.forwarded_from for key in t.partition_ids()]
        self._consumer = clients.consumer(group_id)
        self._made_at_ms = time.time() * 1e3
        self.read_until_ms: float | None = None  # that time, once every record has been given
        try:
            self._spans = _offsets(self._consumer, keys)  # what is still to be fetched
            if since:
                self._skip_to(since)
        except BaseException:
            self.close()
            raise
        self._fetched = {key: deque[Record]() for key in keys}
        self.offsets = sum(map(len, self._spans.values()))

    def records(self, until: datetime | None) -> Iterator[tuple[PartitionId, Record]]:
        """Each partition's are in order, and the partitions keep in step by their timestamps.

        It stops some way past `until`. But a topic that only begins after then is read whole: it
        is a backfill, whose readings are older than their Kafka timestamps.
        """
        until_ms, began_before, past = until.timestamp() * 1e3 if until else inf, False, 0
        merged = heapq.merge(*map(self._records_of, self._fetched), key=itemgetter(0))
        for _, key, record in merged:
            if record[1] < until_ms:
                began_before, past = True, 0
            elif began_before and (past := past + 1) > _RECORDS_PAST_UNTIL:
                return
            yield key, record
        self.read_until_ms = self._made_at_ms

    def close(self) -> None:
        self._consumer.close()

    def _skip_to(self, since: datetime) -> None:
        since_ms = max(round(since.timestamp() * 1e3), 0)
        asked = [TopicPartition(*key, since_ms) for key in self._spans]
        with unavailable_on_error("find the offsets at that time"):
            found = self._consumer.offsets_for_times(asked, REQUEST_TIMEOUT_S)
        for answer in found:
            key = PartitionId(answer.topic, answer.partition)
            if answer.error:
                raise ServiceError(f"cannot find that time in {key}: {explain(answer.error)}")
            end = self._spans[key].stop
            self._spans[key] = range(answer.offset if answer.offset >= 0 else end, end)

    def _records_of(self, key: PartitionId) -> Iterator[tuple[int, PartitionId, Record]]:
        fetched, timestamp_of = self._fetched[key], itemgetter(1)
        while fetched or self._spans[key]:
            if len(fetched) < 2 and self._spans[key]:
                self._fetch(key)
            else:
                yield min(map(timestamp_of, islice(fetched, _LOOK_AHEAD))), key, fetched.popleft()

    def _fetch(self, needed: PartitionId) -> None:
        """Each fetch takes a moment to start, so the others that run low are fetched too."""
        share_bytes = MOST_BYTES // len(self._spans)
        spans = {
            key: span
            for key, span in self._spans.items()
            if key == needed or sum(map(memory_bytes, self._fetched[key])) < share_bytes // 4
        }
        deadline = time.monotonic() + _GIVE_UP_AFTER_S
        records, ended = _read(self._consumer, spans, share_bytes // 2, deadline)
        if not records[needed] and needed not in ended:
            raise ServiceError(self._clients.unreachable())
        for key, span in spans.items():
            self._fetched[key] += (record for record in records[key] if record[0] < span.stop)
            start = records[key][-1][0] + 1 if records[key] else span.start
            self._spans[key] = range(span.stop if key in ended else start, span.stop)


def _describe_inputs(clients: Clients) -> list[Topic]:
    """Each input, and its repartition topic as it is or as a worker would create it."""
    settings, topics = clients.settings, ClusterTopics(clients)
    numbers, existing, found = _input_partitions(clients, topics), topics.names(), []
    for name, own in numbers.items():
        try:
            found.append(topics.describe(name))
        except LogUnavailable:  # The demo's broker tells no topic's id.
            found.append(Topic(name, name, len(own)))
        internal = settings.inputs().repartition_topic(name)
        made = topics.partitions(internal) if internal in existing else None
        count = len(made) if made else max(len(own), settings.partitions)
        found.append(Topic(internal, internal, count, forwarded_from=name))
    return found


def _input_partitions(clients: Clients, topics: ClusterTopics) -> dict[str, list[int]]:
    numbers = {}
    for name in input_names(clients.settings.inputs(), topics):
        if not (own := topics.partitions(name)):
            raise ServiceError(f"the topic {name} does not exist")
        numbers[name] = own
    if not numbers:
        raise ServiceError(f"no topic matches {clients.settings.input_topic}")
    return numbers


def _offsets(consumer: Consumer, keys: list[PartitionId]) -> dict[PartitionId, range]:
    with unavailable_on_error("read the topic's first and last offsets"):
        return {
            key: range(*consumer.get_watermark_offsets(TopicPartition(*key), REQUEST_TIMEOUT_S))
            for key in keys
        }


def _newest(consumer: Consumer, keys: list[PartitionId], count: int) -> dict[PartitionId, range]:
    """The offsets to read, shared equally. What short partitions cannot fill goes to the others."""
    spans = _offsets(consumer, keys)
    for done, key in enumerate(sorted(keys, key=lambda key: len(spans[key]))):
        spans[key] = spans[key][-max(count // (len(keys) - done), 1) :]
        count -= len(spans[key])
    return spans


def _read(
    consumer: Consumer, spans: dict[PartitionId, range], most_bytes: int, deadline: float
) -> tuple[dict[PartitionId, list[Record]], set[PartitionId]]:
    """About so many bytes of each partition, and those partitions that hold no more."""
    records: dict[PartitionId, list[Record]] = {key: [] for key in spans}
    wanted = [key for key, span in spans.items() if span]
    room_bytes, ended = dict.fromkeys(wanted, most_bytes), set()
    starts = [TopicPartition(*key, spans[key].start) for key in wanted]
    consumer.resume(consumer.assignment())  # An earlier call has paused them.
    consumer.assign(starts)
    while room_bytes and time.monotonic() < deadline:
        for message in consumer.consume(BATCH_RECORDS, 0.05):
            error = message.error()
            if error is not None and error.code() != KafkaError._PARTITION_EOF:
                raise ServiceError(f"cannot read {message.topic() or 'Kafka'}: {explain(error)}")
            key = PartitionId(message.topic() or "", message.partition() or 0)
            if key not in room_bytes:
                continue
            offset = message.offset() or 0
            if error is None:
                records[key].append(record_of(message))
                room_bytes[key] -= memory_bytes(records[key][-1])
            else:
                ended.add(key)
            if error is not None or offset >= spans[key][-1] or room_bytes[key] <= 0:
                del room_bytes[key]
                consumer.pause([TopicPartition(*key)])
    return records, ended
