"""Turn a Kafka message into a record, with what its headers say folded in."""

import gc
from functools import partial
from typing import Any

from confluent_kafka import Message

from okaff_service.ingest.formats.frames import with_header_id
from okaff_service.records import LEARN_ONLY_HEADER, LearnOnly, Record

# `Message.headers` can return a list and leave an exception set. Python turns that into a
# SystemError, but skips the check once it has optimised a direct call. This call is always checked.
_checked_headers = partial(Message.headers)


def record_of(message: Message) -> Record:
    offset: int = message.offset()  # type: ignore[assignment]
    try:
        pairs = _checked_headers(message)
    except SystemError:
        pairs = _headers_with_text_names(message)
    if not pairs:
        return offset, message.timestamp()[1], message.key(), message.value()
    headers = dict(pairs)
    key = with_header_id(message.key(), headers, "key")
    record = offset, message.timestamp()[1], key, with_header_id(message.value(), headers, "value")
    return LearnOnly(record) if LEARN_ONLY_HEADER in headers else record


def _headers_with_text_names(message: Message) -> list[Any]:
    """The other headers of a message that has one whose name is not UTF-8.

    confluent-kafka keeps the list that its failed call made, and gives it to the next call. In
    place of each such name the pair holds a null pointer, and to read that would crash the process.
    The garbage collector can safely list what a tuple holds, for it passes over null pointers.
    """
    return [pair for pair in _checked_headers(message) or () if len(gc.get_referents(pair)) == 2]
