"""Read the alarm topic without joining a group or storing an offset."""

import logging
import time
from contextlib import suppress
from datetime import UTC, datetime

from confluent_kafka import (
    OFFSET_BEGINNING,
    OFFSET_END,
    KafkaError,
    KafkaException,
    Message,
    TopicPartition,
)
from pydantic import TypeAdapter, ValidationError

from okaff_service.errors import ServiceError
from okaff_service.events import AlarmEvent, SilenceEvent
from okaff_service.ingest.times import to_datetime
from okaff_service.runtime.checkpoints.migrations.alarms import completed_alarm
from okaff_service.runtime.kafka.clients import Clients
from okaff_service.runtime.kafka.errors import explain
from okaff_service.runtime.kafka.topics import ClusterTopics

logger = logging.getLogger(__name__)

_GIVE_UP_AFTER_S = 30.0
"""A broker that sends nothing for this many seconds is reported as unreachable."""

_EVENT = TypeAdapter[AlarmEvent | SilenceEvent](AlarmEvent | SilenceEvent)


class AlarmFollower:
    """Sees committed alarms only. Raises `LogUnavailable` at the start if Kafka is down."""

    def __init__(self, clients: Clients, *, from_beginning: bool) -> None:
        self._clients = clients
        topic = clients.settings.alarm_topic
        partitions = ClusterTopics(clients).partitions(topic)
        if partitions is None:
            raise ServiceError(f"the topic {topic} does not exist; okaff serve creates it")
        start = OFFSET_BEGINNING if from_beginning else OFFSET_END
        self._consumer = clients.consumer("okaff-alarms")
        self._consumer.assign([TopicPartition(topic, number, start) for number in partitions])
        self._unfinished = set(partitions)
        self._heard_at = time.monotonic()
        self._first_at: dict[int, datetime] = {}

    @property
    def caught_up(self) -> bool:
        """Whether every partition has been read to its end at least once."""
        return not self._unfinished

    def lost_until(self) -> datetime | None:
        """The time before which Kafka has deleted alarms, if it has. Ask once `caught_up`."""
        topic, ends = self._clients.settings.alarm_topic, []
        for number, first_at in self._first_at.items():
            try:
                low, _ = self._consumer.get_watermark_offsets(
                    TopicPartition(topic, number), _GIVE_UP_AFTER_S
                )
            except KafkaException:
                raise ServiceError(self._clients.unreachable()) from None
            if low > 0:
                ends.append(first_at)
        return max(ends, default=None)

    def poll(self, timeout_s: float) -> list[AlarmEvent | SilenceEvent]:
        alarms = []
        for message in self._consumer.consume(1_000, timeout_s):
            self._heard_at = time.monotonic()
            self._first_at.setdefault(message.partition() or 0, _published_at(message))
            error = message.error()
            if error is None:
                if event := parse_event(message.value() or b""):
                    alarms.append(event)
                else:
                    logger.warning("the message at offset %s is not an alarm", message.offset())
            elif error.code() == KafkaError._PARTITION_EOF:
                self._unfinished.discard(message.partition() or 0)
            else:
                raise ServiceError(f"cannot read alarms: {explain(error)}")
        if self._unfinished and time.monotonic() - self._heard_at > _GIVE_UP_AFTER_S:
            raise ServiceError(self._clients.unreachable())
        return alarms

    def close(self) -> None:
        self._consumer.close()


def parse_event(value: bytes) -> AlarmEvent | SilenceEvent | None:
    """None if it is neither. The topic may still hold alarms from before there were episodes."""
    with suppress(ValidationError):
        return _EVENT.validate_json(value)
    with suppress(LookupError, TypeError, ValueError, OverflowError, RecursionError):
        return AlarmEvent.model_validate_json(completed_alarm(value.decode()))
    return None


def _published_at(message: Message) -> datetime:
    """The message's timestamp. A notice of a partition's end has none, and is dated now."""
    _, timestamp_ms = message.timestamp()
    return to_datetime(timestamp_ms) if timestamp_ms > 0 else datetime.now(UTC)
