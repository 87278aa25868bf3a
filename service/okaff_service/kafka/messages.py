"""A Kafka message as a record, which holds all that its headers mean to us."""

from confluent_kafka import Message

from okaff_service.decoding.frames import with_header_id
from okaff_service.records import LEARN_ONLY_HEADER, LearnOnly, Record


def record_of(message: Message) -> Record:
    offset: int = message.offset()  # type: ignore[assignment]
    if not (pairs := message.headers()):
        return offset, message.timestamp()[1], message.key(), message.value()
    headers = dict(pairs)
    key = with_header_id(message.key(), headers, "key")
    record = offset, message.timestamp()[1], key, with_header_id(message.value(), headers, "value")
    return LearnOnly(record) if LEARN_ONLY_HEADER in headers else record
