"""A Kafka node of the benchmark's own (Java 17 and Maven), and the topics on it."""

import json
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaException, Producer, TopicPartition

from benchmarks.rig.load import Numbers, Readings, Sensors, stream_id
from okaff_service.runtime.kafka.clients import Clients
from okaff_service.runtime.kafka.topics import ClusterTopics
from okaff_service.settings import Settings
from tests.support.kraft import KafkaUnavailable, KraftNode

PATIENCE_S = 600.0
# A stream's state has one size from its first reading on, so a few readings are enough.
YOUNG_READINGS = 2
_ENCODED_AT_ONCE = 200

# Value, key and partition, in the order in which a producer takes them.
Message = tuple[bytes, bytes, int]


@dataclass(frozen=True)
class Broker:
    address: str
    folder: Path

    def settings(self, name: str, **others: Any) -> Settings:
        """The defaults, but for a group, topics and a state folder that go by this name."""
        own = {
            "bootstrap_servers": self.address,
            "group_id": name,
            "input_topic": f"{name}.readings",
            "alarm_topic": f"{name}.alarms",
            "state_dir": self.folder / name,
        }
        settings = Settings(**own | others)
        topics = ClusterTopics(Clients(settings))
        topics.ensure(settings.input_topic, settings.partitions)
        topics.ensure(settings.alarm_topic)
        return settings


@contextmanager
def running_broker() -> Iterator[Broker]:
    try:
        with (
            tempfile.TemporaryDirectory(prefix="okaff-bench-") as folder,
            closing(KraftNode(Path(folder))) as node,
        ):
            node.start()
            yield Broker(node.address, Path(folder))
    except KafkaUnavailable as error:
        raise SystemExit(f"cannot run Kafka: {error}") from None


class Place(NamedTuple):
    """Where a stream changed, or where it raised an alarm."""

    stream: str
    partition: int
    offset: int


class Feed:
    """The only producer of an input topic. It picks partitions, so it knows every offset."""

    def __init__(self, settings: Settings) -> None:
        self._topic = settings.input_topic
        self._producer = Producer(
            {
                "bootstrap.servers": settings.bootstrap_servers,
                "enable.idempotence": True,
                "retry.backoff.ms": 10,
                "log_level": 0,
            }
        )
        self._producer.list_topics(self._topic, timeout=PATIENCE_S)
        self.ends: Numbers = np.zeros(settings.partitions, np.int64)
        self.readings = 0
        self.changes: list[Place] = []

    def send(self, readings: Readings) -> None:
        self.produce(self.messages(readings))
        self.flush()

    def partitions_of(self, readings: Readings) -> Numbers:
        return readings.streams % len(self.ends)

    def messages(self, readings: Readings) -> Iterator[Message]:
        """They count as sent, so produce all of them, in order, before any others."""
        partitions = self.partitions_of(readings)
        for row in readings.changed_rows:
            partition = int(partitions[row])
            offset = self.ends[partition] + np.count_nonzero(partitions[:row] == partition)
            self.changes.append(Place(stream_id(readings.streams[row]), partition, int(offset)))
        self.ends = self.ends + np.bincount(partitions, minlength=len(self.ends))
        self.readings += len(partitions)
        return _encoded(readings, partitions)

    def end_with_a_reject(self) -> None:
        """A worker commits an event at once, so the end of its work can be seen without delay."""
        self.produce([(b"{", b"end", partition) for partition in range(len(self.ends))])
        self.ends = self.ends + 1
        self.flush()

    def produce(self, messages: Iterable[Message]) -> None:
        produce, topic = self._producer.produce, self._topic
        for message in messages:
            while True:
                try:
                    produce(topic, *message)
                    break
                except BufferError:
                    self._producer.poll(0.01)
        self._producer.poll(0)

    def flush(self) -> None:
        if self._producer.flush(PATIENCE_S):
            raise TimeoutError(f"Kafka is not taking readings for {self._topic}")


def _encoded(readings: Readings, partitions: Numbers) -> Iterator[Message]:
    """A few at a time, since millions would take gigabytes."""
    for start in range(0, len(partitions), _ENCODED_AT_ONCE):
        rows = slice(start, start + _ENCODED_AT_ONCE)
        fields = zip(readings.times_ms[rows].tolist(), readings.values[rows].tolist(), strict=True)
        values = [b'{"ts": %d, "value": %.3f}' % pair for pair in fields]
        keys = [stream_id(number).encode() for number in readings.streams[rows].tolist()]
        yield from zip(values, keys, partitions[rows].tolist(), strict=True)


def young_fleet(settings: Settings, streams: int) -> tuple[Feed, Sensors]:
    """A topic with the first readings of so many streams, and the means to send more."""
    feed, sensors = Feed(settings), Sensors(streams)
    feed.send(sensors.in_turn(range(streams), YOUNG_READINGS))
    return feed, sensors


class Progress:
    """A group's committed offsets, which measure any contender from the outside."""

    def __init__(self, settings: Settings) -> None:
        # A reader of committed records would be made to wait for open transactions.
        self._asker = Clients(settings).consumer(settings.group_id, committed_only=False)
        self._starts = [
            TopicPartition(settings.input_topic, number, 0) for number in range(settings.partitions)
        ]

    def begin_at(self, offsets: Numbers) -> None:
        places = zip(self._starts, offsets.tolist(), strict=True)
        starts = [TopicPartition(start.topic, start.partition, at) for start, at in places]
        self._asker.commit(offsets=starts, asynchronous=False)

    def offsets(self) -> Numbers:
        asked = [TopicPartition(start.topic, start.partition) for start in self._starts]
        return np.array([max(found.offset, 0) for found in self._asker.committed(asked, 30)])


class AlarmReader:
    """A `read_committed` consumer of the alarm topic, from its beginning."""

    def __init__(self, settings: Settings) -> None:
        self._consumer: Consumer = Clients(settings).consumer("alarm-reader")
        self._consumer.assign([TopicPartition(settings.alarm_topic, 0, OFFSET_BEGINNING)])

    def poll(self, timeout_s: float) -> Place | None:
        """None if no alarm came in time, and each time that the topic's end is reached."""
        message = self._consumer.poll(timeout_s)
        if message is None:
            return None
        if (error := message.error()) is not None:
            if error.name() != "_PARTITION_EOF":
                raise KafkaException(error)
            return None
        alarm = json.loads(message.value() or b"")
        return Place(alarm["stream"], alarm["source"]["partition"], alarm["source"]["offset"])

    def read_to_end(self) -> list[Place]:
        return list(iter(lambda: self.poll(PATIENCE_S), None))
