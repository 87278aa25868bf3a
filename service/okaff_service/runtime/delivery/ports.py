"""What a worker needs of the world. Kafka implements the `Log`, and so can a log in memory."""

import time
from collections.abc import Callable, Collection, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Protocol

from okaff_service.events import Event
from okaff_service.records import Origin, PartitionId, Record, memory_bytes
from okaff_service.runtime.checkpoints.store import FolderStore
from okaff_service.runtime.delivery.settings import Limits

Clock = Callable[[], float]  # seconds, never going back

BATCH_RECORDS = 20_000
"""The most records that one poll brings. Detection is cheapest with many readings at once."""


class LogUnavailable(Exception):
    """The call gave no answer. It may have taken effect, and it may be repeated."""


class PartitionsUnavailable(LogUnavailable):
    """The broker answers, but a topic or a partition is missing or forbidden."""


class CommitRefused(Exception):
    """This commit cannot succeed. A transaction must be aborted."""

    def __init__(
        self, reason: str, *, rebalancing: bool = False, gone: Collection[PartitionId] = ()
    ) -> None:
        """`gone` are the partitions that have become unavailable, if that is the cause."""
        super().__init__(reason)
        self.rebalancing = rebalancing
        self.gone = gone


@dataclass(frozen=True)
class Position:
    """A group's offset in a partition, and the metadata that is stored with it."""

    offset: int
    metadata: str


@dataclass(frozen=True)
class Topic:
    """An input topic as it is now. The id tells a recreated topic from the old one.

    Where brokers give a topic no id, its name stands in.
    """

    name: str
    id: str
    partitions: int
    leaderless: frozenset[int] = frozenset()
    forwarded_from: str | None = None  # if it is a repartition topic, the input that it serves

    @property
    def has_id(self) -> bool:
        return self.id != self.name

    def may_be(self, topic_id: str) -> bool:
        """Whether state that was saved under `topic_id` may be this topic's.

        Only two real ids tell topics apart, since upgraded brokers give an old topic its first.
        """
        return not self.has_id or topic_id in (self.id, self.name)

    def origin(self, number: int) -> Origin:
        return Origin(self.name, self.id, number, self.forwarded_from)

    def partition_ids(self) -> list[PartitionId]:
        return [PartitionId(self.name, number) for number in range(self.partitions)]


@dataclass(frozen=True)
class InternalRecord:
    """A record for a repartition topic."""

    partition: PartitionId
    value: bytes


Published = Event | InternalRecord


@dataclass
class Fetched:
    """What one poll brought for one partition."""

    records: list[Record] = field(default_factory=list)
    # Where the log ended, if this poll reached its end. Transaction markers take up offsets, so
    # this may be more than one past the last record.
    end_offset: int | None = None
    # The next offset is no longer in the log, and fetching has stopped.
    out_of_range: bool = False
    # Why nothing more can be fetched for now, if the cause is this partition's own.
    error: str | None = None
    # Where the log ended at the latest fetch, if that is known. Only metrics use it.
    high_offset: int = 0
    # How many of the records have been measured, and their size. Measuring costs time, so it is
    # done only on demand, and once for each record.
    _measured: tuple[int, int] = field(default=(0, 0), compare=False, repr=False)

    def size_bytes(self) -> int:
        count, size_bytes = self._measured
        size_bytes += sum(map(memory_bytes, self.records[count:]))
        self._measured = len(self.records), size_bytes
        return size_bytes

    def drop(self, count: int) -> None:
        del self.records[:count]
        self._measured = 0, 0

    def extend(self, later: "Fetched") -> None:
        """Add a later poll's result, as if one poll had brought both."""
        self.records += later.records
        if later.records or later.end_offset is not None:
            self.end_offset = later.end_offset
        self.out_of_range |= later.out_of_range
        self.error = later.error or self.error
        self.high_offset = max(self.high_offset, later.high_offset)


class RebalanceListener(Protocol):
    """Is called from inside `Log.poll`. The lists are changes, and may be empty."""

    def on_assigned(self, partitions: Sequence[PartitionId]) -> None: ...
    def on_revoked(self, partitions: Sequence[PartitionId]) -> None: ...
    def on_lost(self, partitions: Sequence[PartitionId]) -> None: ...


class Log(Protocol):
    """Methods may block for seconds. They raise `LogUnavailable`, or `ServiceError` if fatal."""

    def connect(self, listener: RebalanceListener) -> None:
        """Join the group if not yet in it, and settle any transaction left open under this id."""

    def poll(self, timeout_s: float) -> dict[PartitionId, Fetched]:
        """Records of the partitions being fetched, in order, with none left out or repeated.

        It waits for `BATCH_RECORDS` until the time is up, and then gives what has come.
        """

    def fetch_from(self, partition: PartitionId, offset: int) -> None:
        """An assigned partition yields nothing until this is called."""

    def stop_fetching(self, partition: PartitionId) -> None: ...

    def take_described_topics(self) -> list[Topic]:
        """The input topics, if they have been described anew since the last call.

        They are described every few seconds, in the background.
        """

    def close(self) -> None: ...

    # Any thread may ask these four, and none of them blocks.

    def known_topics(self) -> list[Topic]:
        """The input topics and their repartition topics, as they were last described."""

    def problem(self) -> str | None:
        """What is known to be wrong with the connection."""

    def unusable_topics(self) -> list[str]:
        """Why each input topic that cannot be read is left out."""

    def has_appeared(self, partition: PartitionId) -> bool:
        """Whether it, or its whole topic, was created after this worker had started."""

    # Any thread may ask the broker these six, about any partition.

    def topic(self, name: str) -> Topic: ...

    def create_repartition_topic(self, input_topic: str) -> None:
        """It is among the `known_topics` afterwards, and is read like an input.

        Raises `PartitionsUnavailable`, which names the permission, if the worker may not use it.
        """

    def positions(self, partitions: Sequence[PartitionId]) -> dict[PartitionId, Position]:
        """The committed ones. It waits out no open transaction, so they may be a moment old."""

    def committed(self, partition: PartitionId) -> Position | None:
        """Waits out open transactions. A time-out raises: it is never "no offset"."""

    def bounds(self, partition: PartitionId) -> tuple[int, int]:
        """The first offset still in the log, and the one after its last."""

    def ends(self, partitions: Sequence[PartitionId]) -> dict[PartitionId, int]:
        """The offset after each one's last record, even if that is of an open transaction.

        One with an error of its own is left out, and not waited for long: it may be unknown, or
        forbidden, or have no leader. Raises `LogUnavailable` if no broker gives an answer.
        """

    # The rest may also raise `CommitRefused`.

    def publish(self, events: Sequence[Published]) -> None:
        """Queue events for sending. Never repeat this call within one transaction."""

    def begin_transaction(self) -> None: ...
    def send_offsets(self, positions: Mapping[PartitionId, Position]) -> None: ...
    def commit_transaction(self) -> None: ...
    def abort_transaction(self) -> None: ...

    def flush(self) -> None:
        """Without transactions: return once every published event is acknowledged."""

    def commit_offsets(self, positions: Mapping[PartitionId, Position]) -> None:
        """Without transactions: store the group's offsets."""


@dataclass(frozen=True)
class Ports:
    log: Log
    store: FolderStore
    clock: Clock
    writing: Executor  # writes and deletes checkpoints, one job at a time
    loading: Executor  # reads them, and asks the broker; no job may wait for another
    new_id: Callable[[], str]  # lower-case letters and digits, never the same twice
    wall_clock: Clock = time.time  # seconds since 1970, for metrics and silence only
    limits: Limits = field(default_factory=Limits)
