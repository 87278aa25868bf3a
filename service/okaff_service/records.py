"""What the service reads, whether from Kafka or from a file."""

from dataclasses import dataclass
from typing import NamedTuple

# (offset, timestamp_ms, key, value). A bare tuple, because there is one for every message.
Record = tuple[int, int, bytes | None, bytes | None]
# Kafka's timestamp for a record that has none.
NO_TIMESTAMP = -1
LEARN_ONLY_HEADER = "okaff-learn-only"
_OBJECTS_BYTES = 200


class LearnOnly(tuple[int, int, bytes | None, bytes | None]):
    """A record that came with `LEARN_ONLY_HEADER`: it is learned from, and raises no alarm."""

    __slots__ = ()


def memory_bytes(record: Record) -> int:
    """About what it takes, with the objects that hold it."""
    return _OBJECTS_BYTES + len(record[2] or b"") + len(record[3] or b"")


class PartitionId(NamedTuple):
    """A partition as a consumer group knows it: by its topic's name."""

    topic: str
    number: int

    def __str__(self) -> str:
        return f"{self.topic} partition {self.number}"


@dataclass(frozen=True)
class Origin:
    """The partition that records come from. The id tells a recreated topic from the old one."""

    topic: str
    topic_id: str
    partition: int
    forwarded_from: str | None = None  # for a repartition topic, the input topic that it serves

    @property
    def input_topic(self) -> str:
        """The topic to which its streams' readings were sent."""
        return self.forwarded_from or self.topic

    @property
    def partition_id(self) -> PartitionId:
        return PartitionId(self.topic, self.partition)


class ForwardedOffset(int):
    """The offset of a reading in a repartition topic. Events name its input record instead."""

    source: tuple[Origin, int, int]  # that record's partition and offset, and its place there
