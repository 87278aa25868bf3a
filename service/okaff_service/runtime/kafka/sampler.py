"""Read the newest records of the input topics. It joins no group, and changes nothing."""

import time
from contextlib import closing

from confluent_kafka import Consumer, KafkaError, TopicPartition

from okaff_service.errors import ServiceError
from okaff_service.records import PartitionId, Record, memory_bytes
from okaff_service.runtime.delivery.ports import BATCH_RECORDS
from okaff_service.runtime.kafka.clients import REQUEST_TIMEOUT_S, Clients, unavailable_on_error
from okaff_service.runtime.kafka.errors import explain
from okaff_service.runtime.kafka.messages import record_of
from okaff_service.runtime.kafka.topics import ClusterTopics, input_names

MOST_BYTES = 64 << 20
"""A sample stops at about this many bytes, so that large messages cannot exhaust the memory."""


def sample(
    clients: Clients, most_records: int, timeout_s: float, group_id: str = "okaff"
) -> dict[str, list[list[Record]]]:
    """By topic, a list for each partition. Each topic gives at most about `most_records`.

    When the time is up it gives what has come. The broker may want a permission for `group_id`.
    """
    topics, inputs = ClusterTopics(clients), clients.settings.inputs()
    numbers = {name: topics.partitions(name) for name in input_names(inputs, topics)}
    if not numbers:
        raise ServiceError(f"no topic matches {clients.settings.input_topic}")
    with closing(clients.consumer(group_id)) as consumer:
        spans: dict[PartitionId, range] = {}
        for name, own in numbers.items():
            if not own:
                raise ServiceError(f"the topic {name} does not exist")
            spans |= _newest(consumer, [PartitionId(name, n) for n in own], most_records)
        records = _read(consumer, spans, time.monotonic() + timeout_s)
    return {name: [records[key] for key in spans if key.topic == name] for name in numbers}


def _newest(consumer: Consumer, keys: list[PartitionId], count: int) -> dict[PartitionId, range]:
    """The offsets to read, shared equally. What short partitions cannot fill goes to the others."""
    with unavailable_on_error("read the topic's first and last offsets"):
        spans = {
            key: range(*consumer.get_watermark_offsets(TopicPartition(*key), REQUEST_TIMEOUT_S))
            for key in keys
        }
    for done, key in enumerate(sorted(keys, key=lambda key: len(spans[key]))):
        spans[key] = spans[key][-max(count // (len(keys) - done), 1) :]
        count -= len(spans[key])
    return spans


def _read(
    consumer: Consumer, spans: dict[PartitionId, range], deadline: float
) -> dict[PartitionId, list[Record]]:
    records: dict[PartitionId, list[Record]] = {key: [] for key in spans}
    wanted = [key for key, span in spans.items() if span]
    room_bytes = {key: MOST_BYTES // len(wanted) for key in wanted}
    consumer.assign([TopicPartition(*key, spans[key].start) for key in wanted])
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
            if error is not None or offset >= spans[key][-1] or room_bytes[key] <= 0:
                del room_bytes[key]
                consumer.pause([TopicPartition(*key)])
    return records
