"""All that the API, the page and the metrics see of a worker's partitions. Any thread may look."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Protocol

from okaff_core.arrays import Floats
from okaff_service.events import AlarmEvent
from okaff_service.pipeline import Action, Applied, Intent
from okaff_service.pipeline.streams.places import Move
from okaff_service.pipeline.view import ListedEpisode, StreamsView, Watermark
from okaff_service.records import PartitionId
from okaff_service.runtime.checkpoints.store import CheckpointName
from okaff_service.runtime.checkpoints.transfers import Transfers
from okaff_service.runtime.delivery.partition import OwnedPartition, RaisedAlarm
from okaff_service.runtime.delivery.peers import Call, FileList, LineageFiles, Reply

__all__ = [
    "PartitionView",
    "Progress",
    "RaisedAlarm",
    "WatchedWorker",
    "free_first",
    "live_partitions",
]


@dataclass(frozen=True)
class Progress:
    """How far a partition has got."""

    lag_records: int
    replay_records: int
    unsaved_records: int
    # When the latest record arrived, while there is more to read; None at the log's end.
    behind_at_ms: float | None
    saved_at_s: float
    saved_bytes: int


class PartitionView:
    """Two views are equal if they show the same state, and not one restored since."""

    def __init__(self, partition: OwnedPartition) -> None:
        self._partition = partition
        self._streams = partition.processor.view()
        self.id = partition.id
        # People know a stream by the topic that it is sent to, even if it is forwarded from there.
        self.shown_id = PartitionId(partition.processor.origin.input_topic, self.id.number)
        self.topic_id = partition.processor.origin.topic_id
        self.gap_from_offset = partition.gap_from_offset
        self.previous_owner = partition.previous_owner
        self.news_from_offset = partition.news_from_offset

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PartitionView) and other._partition is self._partition

    def __contains__(self, stream: str) -> bool:
        """It takes no lock, so the stream may be gone a moment later."""
        return self._streams.knows(stream)

    @property
    def live(self) -> bool:
        """False while it replays, when its state is out of date."""
        return not self._partition.replaying

    @property
    def lineage_root(self) -> str:
        return self._partition.lineage.root

    @property
    def committed_offset(self) -> int:
        return self._partition.committed_offset

    @property
    def paused(self) -> bool:
        """Its next records cannot be fetched or decoded for now."""
        return self._partition.fetch.stuck_because is not None

    @property
    def busy(self) -> bool:
        return self._partition.lock.locked()

    def remembers(self, stream: str) -> bool:
        """Whether a command could be about it: it is here, or was evicted while silent."""
        return self._streams.remembers(stream)

    def has_match(self, pattern: str) -> bool:
        """As `remembers`, for any stream that matches."""
        return bool(self._streams.matching(pattern))

    def stream_ids(self) -> list[str]:
        return self._streams.ids()

    def watermark(self) -> Watermark:
        """The time by which to judge whether its streams are silent."""
        return self._partition.tracker.watermark if self.live else Watermark()

    def episodes(self) -> list[ListedEpisode]:
        """The open ones as committed, and the silent streams. It takes the partition's lock."""
        return self._partition.open_episodes() if self.live else []

    def transfers(self) -> Transfers | None:
        """Another object after each move. None while a change awaits its commit."""
        transfers = self._partition.transfers
        return transfers if self._partition.episodes.frozen is None else None

    def moves(self) -> list[tuple[str, Move]]:
        """The streams that have moved here, each with its latest moves. It takes the lock."""
        with self._partition.lock:
            return list(self._partition.processor.state.places.moves())

    def take_alarms(self) -> list[RaisedAlarm]:
        """Those raised since the last call, committed or not."""
        unread = self._partition.unread_alarms
        return [unread.popleft() for _ in range(len(unread))]

    def progress(self) -> Progress:
        partition = self._partition
        read_to, saved_offset = partition.next_offset, partition.files.saved_offset
        if saved_offset is None:
            saved_offset = partition.lineage.first_offset
        behind_at_ms: float | None = partition.fetch.behind_at_ms
        # The timestamp is kept within what the broker's answers show, so that a sensor's wrong
        # clock can neither show a lag nor hide one.
        if behind_at_ms is not None:
            tracker = partition.tracker
            behind_at_ms = min(max(behind_at_ms, tracker.watermark.now_ms), tracker.arrived_by_ms())
        return Progress(
            lag_records=max(partition.fetch.end_offset - read_to, 0),
            replay_records=0 if self.live else max(partition.committed_offset - read_to, 0),
            unsaved_records=max(read_to - saved_offset, 0),
            behind_at_ms=behind_at_ms,
            saved_at_s=partition.files.saved_at_s,
            saved_bytes=partition.files.saved_bytes,
        )

    @contextmanager
    def streams(self) -> Iterator[StreamsView]:
        """Detection on this partition waits until the block ends, so only copy inside it."""
        with self._partition.lock:
            yield self._streams

    def listen(
        self,
        on_readings: Callable[[StreamsView, list[str], Floats, Floats], None],
        on_alarm: Callable[[StreamsView, AlarmEvent], None],
    ) -> None:
        """Have these called, under the partition's lock, for each batch's readings and alarms."""
        processor = self._partition.processor
        processor.tap = partial(on_readings, self._streams)
        processor.alarm_tap = partial(on_alarm, self._streams)


class WatchedWorker(Protocol):
    peer_key: str | None

    def views(self) -> dict[PartitionId, PartitionView | None]:
        """Every assigned partition, in order; None until its state is loaded."""
        ...

    def command(
        self, partition: PartitionId, action: Action, stream: str, intent: Intent | None = None
    ) -> Future[Applied]:
        """Resolves once it would survive a crash, or fails with a `CommandFailed`.

        If `cancel` succeeds, it has not begun and never will.
        """
        ...

    def move(
        self, partition: PartitionId, stream: str, to: PartitionId, new_id: str
    ) -> Future[Applied]:
        """As `command`. The stream is to have that id on the partition `to`."""
        ...

    # These three answer another worker's `Peers`. The last two may block, and raise OSError.
    def take_call(self, call: Call) -> Future[Reply]: ...
    def files(self, lineage: LineageFiles) -> FileList: ...
    def read_file(self, name: CheckpointName) -> bytes: ...

    def problem(self) -> str | None: ...
    def troubles(self) -> list[str]: ...
    def since_last_step_s(self) -> float: ...


def live_partitions(worker: WatchedWorker) -> list[PartitionView]:
    return [view for view in worker.views().values() if view and view.live]


def free_first(partitions: Iterable[PartitionView]) -> Iterator[PartitionView]:
    """Yield the partitions, each time choosing one that is not locked if there is one.

    A reader that went in the worker's own order would trail it, and wait for every batch.
    """
    left = list(partitions)
    while left:
        yield left.pop(next((i for i, partition in enumerate(left) if not partition.busy), 0))
