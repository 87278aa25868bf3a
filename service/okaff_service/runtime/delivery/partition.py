"""A partition that this worker owns, and how far its state, commits and files have got."""

from bisect import bisect_left
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from math import inf
from operator import itemgetter
from threading import Lock
from typing import NamedTuple

import numpy as np

from okaff_core.engine.pool import Update
from okaff_service.events import AlarmEvent, Event, RejectEvent
from okaff_service.ingest.blocks import Decoded
from okaff_service.pipeline import Outcome, PartitionProcessor, Work, take_snapshot
from okaff_service.pipeline.groups.forwarding import has_unkeyed
from okaff_service.pipeline.snapshot import Copy
from okaff_service.pipeline.view import ListedEpisode, StreamsView
from okaff_service.records import NO_TIMESTAMP, PartitionId, Record
from okaff_service.runtime.checkpoints.format import Checkpoint, Lineage, RecordCount
from okaff_service.runtime.checkpoints.store import CheckpointName
from okaff_service.runtime.checkpoints.transfers import Transfers
from okaff_service.runtime.delivery.metadata import OffsetMetadata
from okaff_service.runtime.delivery.moving.progress import MoveProgress
from okaff_service.runtime.delivery.ports import BATCH_RECORDS, Fetched, InternalRecord, Position
from okaff_service.runtime.delivery.processing.watermarks import WatermarkTracker
from okaff_service.runtime.delivery.repartitioning.gate import ForwardingGate

UPDATE_EVERY_S = 0.25
"""The least seconds between updates of the episodes, since a storm has thousands to list."""

OVERDUE_AFTER_S = 1.0
"""Episodes that trail the commits by this many seconds force a commit at the end of a batch.

Under load, commit after commit may come in the middle of a batch, when they cannot be updated.
"""

MAX_UNREAD_ALARMS = 20_000
"""The Alertmanager output takes a partition's alarms every few seconds. So many can wait for it."""


class RaisedAlarm(NamedTuple):
    timestamp_ms: float  # of its record
    offset: int  # in this partition, which its `source` need not name
    event: AlarmEvent


@dataclass
class CommittedEpisodes:
    """A partition's open episodes as of a commit, which any thread may read.

    The state itself is often ahead of the commit, and holds episodes that may never be published.
    """

    # The episodes that records have opened. Silence depends on the time, so each reader adds it.
    decided: Sequence[ListedEpisode] = ()
    # While a command awaits its commit, readers get this full list from before the command.
    frozen: Sequence[ListedEpisode] | None = None
    _updated_for: tuple[str, int] = ("", 0)
    _updated_at: float = -inf

    def is_overdue(self, committed_offset: int, now: float) -> bool:
        return (
            committed_offset != self._updated_for[1] and now - self._updated_at >= OVERDUE_AFTER_S
        )

    def update(self, streams: StreamsView, lineage_id: str, offset: int, now: float) -> None:
        """Call only while the state is the committed one."""
        is_due = offset != self._updated_for[1] and now - self._updated_at >= UPDATE_EVERY_S
        if is_due or lineage_id != self._updated_for[0]:
            self.decided = streams.decided_episodes()
            self._updated_for, self._updated_at = (lineage_id, offset), now
        self.frozen = None


@dataclass
class ActiveBatch:
    """A batch that has been decoded, and that the state has taken in only in part."""

    records: list[Record]
    pieces: Work
    outcome: Outcome
    worked_s: float = 0.0
    # The call of the detector that its next piece will make, and whether a `SharedPass` will make
    # that call for it.
    update: Update | None = None
    in_shared_pass: bool = False


@dataclass
class Gap:
    """The stretch of time whose records are missing from the log, in ms since 1970."""

    from_ms: float
    until_ms: float | None = None  # the timestamp of the first record after it, once that has come


@dataclass
class Replay:
    """What the restore found out, for use until the state has reached the committed offset."""

    # How many records the state must have read by the committed offset.
    expected_count: RecordCount | None = None
    # The lineage that the partition begins if the replay finds fewer records than that.
    lineage_if_compacted: Lineage | None = None
    # The phases of which no alarm has been published since the checkpoint. An exact replay raises
    # none of those. Any that a replay with missing records raises is new, and must be published.
    # After a checkpoint of an earlier release, these are all phases.
    unpublished_phases: frozenset[str] = frozenset()
    gap: Gap | None = None


@dataclass
class FetchState:
    """Where fetching stands. None of it is part of the state, or is saved."""

    end_offset: int = 0  # where the log ended at the latest fetch
    waiting: Fetched | None = None  # fetched, and not yet in a batch
    # Where fetching is to start again, if it has been paused or too much was waiting.
    refetch_from: int | None = None
    # The latest record's timestamp while there is more to read; None at the log's end.
    behind_at_ms: int | None = None
    # Why the next records cannot be fetched or decoded for now, and when to try them again.
    stuck_because: str | None = None
    paused_until: float = -inf
    # The next record is no longer in the log, so the partition is restored once it is committed.
    out_of_range: bool = False


@dataclass
class CheckpointFiles:
    """What is on disk for a partition, and what is to be deleted."""

    # The files seen at assignment. Those of other lineages are deleted after our first commit.
    listed: list[CheckpointName] = field(default_factory=list)
    # The offset of the current lineage's latest checkpoint, or None if it has none yet.
    saved_offset: int | None = None
    # When the state was last saved or restored, in seconds since 1970, and the file's size.
    saved_at_s: float = 0.0
    saved_bytes: int = 0
    # The lineages replaced since assignment. Their files are deleted after the next commit.
    superseded: set[str] = field(default_factory=set)
    # A checkpoint is being written without a copy, so the state must not change meanwhile.
    writing_in_place: bool = False


@dataclass
class OwnedPartition:
    """The worker's thread changes it. Other threads read it through a `PartitionView`."""

    processor: PartitionProcessor
    lineage: Lineage
    # The next offset that the state would read. During a replay it is below the committed one.
    next_offset: int
    # Every event below this offset has been published, and none from it on.
    committed_offset: int
    # False until a commit has named the lineage. Until then no one would look for its files.
    lineage_committed: bool
    record_count: RecordCount = field(default_factory=lambda: RecordCount(0))
    # By phase, the offset from which no record has raised such an alarm.
    quiet_from: dict[str, int] = field(default_factory=dict)
    transfers: Transfers = field(default_factory=Transfers)
    peer_key: str | None = None  # this worker's, for the offset's metadata

    replaying: bool = True
    claimed: bool = False  # a commit has named this worker as the owner
    outdated: bool = False  # the settings have been reloaded, and it has yet to take them up
    batch: ActiveBatch | None = None
    scheduled_at: float = -inf  # the time of the poll after which it last worked
    in_round: bool = False  # its waiting records have lingered long enough
    # The events that await a commit, and the Kafka timestamp of the record behind each alarm.
    pending: list[Event] = field(default_factory=list)
    pending_since_ms: list[int] = field(default_factory=list)
    internal: list[InternalRecord] = field(default_factory=list)  # these await it too
    # What `PartitionView.take_alarms` has yet to give.
    unread_alarms: deque[RaisedAlarm] = field(
        default_factory=lambda: deque(maxlen=MAX_UNREAD_ALARMS)
    )

    # The Alertmanager output needs these three, to know which alerts it has taken over.
    # Records below this offset were an earlier owner's, or are older than the state itself.
    news_from_offset: int = field(init=False)
    # The address of the worker that had committed last when this one restored the partition.
    previous_owner: str | None = None
    # If it was restored over missing records, the offset of the checkpoint that it went on from.
    gap_from_offset: int | None = None

    clock_ms: int | None = None  # the state's, as of `next_offset`
    replay: Replay = field(default_factory=Replay)
    fetch: FetchState = field(default_factory=FetchState)
    files: CheckpointFiles = field(default_factory=CheckpointFiles)
    moves: MoveProgress = field(default_factory=MoveProgress)
    episodes: CommittedEpisodes = field(default_factory=CommittedEpisodes)
    gate: ForwardingGate = field(default_factory=ForwardingGate)
    tracker: WatermarkTracker = field(default_factory=WatermarkTracker)
    # It is held while the processor changes, and by other threads while they read it.
    lock: Lock = field(default_factory=Lock)

    def __post_init__(self) -> None:
        is_known = self.lineage_committed
        self.news_from_offset = self.committed_offset if is_known else self.fetch.end_offset
        self.clock_ms = self.processor.state.clock.now_ms
        if self.processor.origin.forwarded_from:
            self.tracker.await_forwarding()

    @cached_property
    def id(self) -> PartitionId:
        return self.processor.origin.partition_id

    @property
    def is_named(self) -> bool:
        """Whether commits have named both this worker and the present lineage."""
        return self.claimed and self.lineage_committed

    @property
    def needs_commit(self) -> bool:
        has_moved = self.next_offset > self.committed_offset
        return not self.replaying and (has_moved or not self.is_named or bool(self.internal))

    @property
    def is_in_next_commit(self) -> bool:
        return self.needs_commit or (bool(self.streams()) and self.tracker.awaits_commit())

    @property
    def needs_checkpoint(self) -> bool:
        return self.lineage_committed and self.next_offset != self.files.saved_offset

    @property
    def may_checkpoint(self) -> bool:
        """State that is ahead of the commit holds alarms that may never have been published."""
        ahead = self.batch is not None or self.next_offset > self.committed_offset
        return self.needs_checkpoint and not ahead and not self.pending

    @property
    def has_work(self) -> bool:
        may_begin = (self.gate.is_open and not self.is_held_back) or not self.waiting_records
        return (self.fetch.waiting is not None and may_begin) or self.batch is not None

    @property
    def is_held_back(self) -> bool:
        """Whether its next record waits to hear of a new stream's state on other partitions."""
        admission, records = self.moves.admission, self.waiting_records
        return bool(
            admission and admission.awaited and records and records[0][0] >= admission.barrier
        )

    @property
    def state_identity(self) -> tuple[object, str]:
        """It stays the same until the state is changed from outside the log."""
        return self.processor, self.lineage.id

    @property
    def is_between_batches(self) -> bool:
        return self.batch is None and not self.files.writing_in_place

    @property
    def waiting_records(self) -> list[Record]:
        return self.fetch.waiting.records if self.fetch.waiting else []

    def waiting_bytes(self) -> int:
        return self.fetch.waiting.size_bytes() if self.fetch.waiting else 0

    def streams(self) -> StreamsView:
        return self.processor.view()

    def receive(self, fetched: Fetched) -> None:
        self.in_round &= self.has_work
        self.fetch.end_offset = max(self.fetch.end_offset, fetched.high_offset)
        self.fetch.waiting = self.fetch.waiting or Fetched()
        self.fetch.waiting.extend(fetched)
        if self.replay.gap and self.replay.gap.until_ms is None and fetched.records:
            self.replay.gap.until_ms = fetched.records[0][1]

    def begin_lineage(self, lineage: Lineage) -> None:
        """The old one stays in force until a commit names the new."""
        self.files.superseded.add(self.lineage.id)
        self.lineage, self.lineage_committed, self.files.saved_offset = lineage, False, None

    def close_gap(self, now_ms: float) -> None:
        """Missing records may have held any stream's readings, so their time counts as an outage.

        Call it when the replay ends. With no usable timestamp after it, a gap lasts until now.
        """
        if (gap := self.replay.gap) is not None:
            next_ms = gap.until_ms or now_ms
            until_ms = next_ms if max(gap.from_ms, 0) < next_ms < now_ms else now_ms
            self.tracker.watermark = self.tracker.watermark.with_outages((gap.from_ms, until_ms))
            self.replay.gap = None

    def begin_batch(self, most_bytes: int, screen: "Screen") -> ActiveBatch | None:
        """Decode some waiting records. In replay, only those below the committed offset count.

        Otherwise `screen` sees each record once, and may set up an admission that holds it back.
        Raises `DecoderUnavailable`, and then the state has not changed.
        """
        # A batch may take one full poll, and as much again that was already waiting.
        records = self.waiting_records[: int(min(2 * BATCH_RECORDS, self.gate.most_records))]
        admission = self.moves.admission
        if admission and records and records[0][0] > admission.records[-1][0]:
            admission = self.moves.admission = None
        if self.replaying or admission:
            end = admission.barrier if admission else self.committed_offset
            del records[bisect_left(records, end, key=itemgetter(0)) :]
        if records and self.fetch.waiting:
            # If decoding fails, the metrics show that the partition has read up to this time.
            self.fetch.behind_at_ms = records[0][1]
            decoded, outcome = self._decode(records, most_bytes), Outcome()
            del records[decoded.records :]
            if self.gate.stops_at_unkeyed and has_unkeyed(records, decoded):
                self.gate.has_stopped = True
                return None
            if not (self.replaying or admission):
                screen(self, records, decoded)
                if self.moves.admission and self.moves.admission.awaited:
                    return None
            self.gate.most_records -= len(records)
            self.fetch.waiting.drop(decoded.records)
            self.batch = ActiveBatch(
                records, self.processor.work(records, decoded, outcome), outcome
            )
            self.fetch.stuck_because = None
        return self.batch

    def _decode(self, records: list[Record], most_bytes: int) -> Decoded:
        held = self.moves.admission
        if held and held.decoded_for == self.state_identity and held.records == records:
            return held.decoded
        return self.processor.decode(records, most_bytes)

    def advance(self, batch: ActiveBatch) -> None:
        """Do one piece of the batch. With the last, its records count as read."""
        in_shared_pass, batch.in_shared_pass = batch.in_shared_pass, False
        # After a shared pass, the lock is held already.
        with nullcontext() if in_shared_pass else self.lock:
            for update in batch.pieces:
                batch.update = update
                return
        last_offset, self.fetch.behind_at_ms, _, _ = batch.records[-1]
        self.next_offset, self.batch = last_offset + 1, None
        self.record_count = self.record_count.after(batch.records)
        self.tracker.read(batch.records)
        self.clock_ms = self.processor.state.clock.now_ms
        if not self.replaying:
            self.gate.outgoing += batch.outcome.outgoing
            self.gate.records_read += len(batch.records)

    def hold(self, events: list[Event], records: list[Record]) -> None:
        """Keep the events of these records until a commit publishes them."""
        self.pending += events
        is_forwarded = bool(self.processor.origin.forwarded_from)
        for event in events:
            # A forwarded reading's event names its input record, which is not among these.
            offset = records[-1][0] if is_forwarded else event.source.offset
            if not isinstance(event, RejectEvent):
                self.quiet_from[event.phase] = max(self.quiet_from.get(event.phase, 0), offset + 1)
            if isinstance(event, AlarmEvent):
                place = bisect_left(records, offset, key=itemgetter(0))
                self.pending_since_ms.append(records[place][1])
                self.unread_alarms.append(RaisedAlarm(records[place][1], offset, event))

    def hold_ends(self, events: Sequence[Event]) -> None:
        """As `hold`, for a command or new settings. No replay makes these, and none is late."""
        self.pending += events
        self.unread_alarms.extend(
            RaisedAlarm(NO_TIMESTAMP, self.next_offset - 1, e)
            for e in events
            if isinstance(e, AlarmEvent)
        )

    def advance_watermark(self, now_ms: float) -> None:
        newest_ms = max(self.processor.state.clock.recent_ms)
        # A forwarded reading counts as read only once it has been merged.
        unmerged = self.processor.state.merger.earliest()
        read_until = min(unmerged.below_offset, self.next_offset) if unmerged else self.next_offset
        self.tracker.advance(read_until, newest_ms, now_ms)

    def position(self, owner: str) -> Position:
        heard_ms, arrived_ms = self.tracker.watermark.now_ms, self.tracker.arrived_by_ms()
        metadata = OffsetMetadata(
            topic_id=self.processor.origin.topic_id,
            lineage=self.lineage,
            settings=self.processor.config.fingerprint(),
            owner=owner,
            tally=self.record_count,
            quiet_from=self.quiet_from,
            heard_until_ms=round(heard_ms) if heard_ms > -inf else None,
            arrived_by_ms=round(arrived_ms) if arrived_ms < inf else None,
            peer_key=self.peer_key,
            clock_ms=self.clock_ms,
        )
        return Position(self.next_offset, metadata.model_dump_json())

    def mark_committed(self) -> None:
        self.committed_offset = self.next_offset
        self.claimed = self.lineage_committed = True
        self.tracker.mark_committed()

    def update_episodes(self, now: float) -> None:
        """Does nothing while the state is not the committed one."""
        at_commit = self.batch is None and self.next_offset == self.committed_offset
        if at_commit and (self.lineage_committed or self.replaying):
            self.episodes.update(self.streams(), self.lineage.id, self.next_offset, now)

    def episodes_await_commit(self, now: float) -> bool:
        """Whether the episodes have missed a commit, and another now would let them catch up."""
        return self.batch is None and self.episodes.is_overdue(self.committed_offset, now)

    def open_episodes(self) -> list[ListedEpisode]:
        """The committed episodes, and the silent streams. Any thread may ask."""
        with self.lock:
            if (frozen := self.episodes.frozen) is not None:
                return list(frozen)
            return self.streams().open_episodes(self.tracker.watermark, list(self.episodes.decided))

    def checkpoint(self, copy: Copy = np.copy) -> Checkpoint:
        """A copy of the state, labelled with the offset that it has read to, even in a replay."""
        with self.lock:
            snapshot = take_snapshot(self.processor, copy)
        place = self.processor.origin.topic_id, self.id.number, self.lineage, self.next_offset
        beside = self.record_count, self.id.topic, self.tracker.to_save()
        return Checkpoint(*place, snapshot, *beside, transfers=self.transfers)


Screen = Callable[[OwnedPartition, list[Record], Decoded], None]
