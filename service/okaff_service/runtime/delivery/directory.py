"""Which worker owns each partition, as the group's committed offsets last said."""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf
from threading import Lock

from okaff_service.records import PartitionId
from okaff_service.runtime.delivery.metadata import OffsetMetadata
from okaff_service.runtime.delivery.ports import Clock, LogUnavailable, Position, Topic

FRESH_FOR_S = 0.5
"""An answer is reused for this many seconds, so that a burst of requests asks Kafka once."""

RETRY_AFTER_S = 10.0
"""After a failure the last answer is reused for this many seconds.

Without Kafka no partition moves, and each attempt makes a request wait out a time-out.
"""


@dataclass(frozen=True)
class Owners:
    topics: list[Topic]
    # Anyone who may commit the group's offsets can set these addresses, so they are not trusted.
    urls: dict[PartitionId, str]
    # What each owner wants to be told by a worker that moves streams. Older releases have none.
    keys: dict[PartitionId, str] = field(default_factory=dict)

    def input_topic(self, partition: PartitionId) -> str:
        own = (topic.forwarded_from for topic in self.topics if topic.name == partition.topic)
        return next(own, None) or partition.topic

    def partition_ids(self) -> list[PartitionId]:
        return [partition for topic in self.topics for partition in topic.partition_ids()]


class Directory:
    """Any thread may ask. One at a time goes to Kafka, while the others take the last answer."""

    def __init__(
        self, read: Callable[[], tuple[list[Topic], dict[PartitionId, Position]]], clock: Clock
    ) -> None:
        self._read = read
        self._clock = clock
        self._reading = Lock()
        self._read_again_at = -inf
        self._owners: Owners | None = None
        self._failure = ""

    def owners(self) -> Owners:
        """May block for seconds. Raises `LogUnavailable` if Kafka has never answered."""
        if self._reading.acquire(blocking=self._owners is None):
            try:
                if self._clock() >= self._read_again_at:
                    self._refresh()
            finally:
                self._reading.release()
        if self._owners is None:
            raise LogUnavailable(self._failure)
        return self._owners

    def _refresh(self) -> None:
        try:
            topics, positions = self._read()
        except LogUnavailable as error:
            self._failure = str(error)
            self._read_again_at = self._clock() + (RETRY_AFTER_S if self._owners else FRESH_FOR_S)
            return
        parsed = {p: OffsetMetadata.parse(found.metadata) for p, found in positions.items()}
        urls = {p: found.owner for p, found in parsed.items() if found}
        keys = {p: found.peer_key for p, found in parsed.items() if found and found.peer_key}
        self._owners = Owners(topics, urls, keys)
        self._read_again_at = self._clock() + FRESH_FOR_S
