"""A partition that this worker owns, and how far its state, commits and files have got."""

from bisect import bisect_left
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from math import inf
from operator import itemgetter
from threading import Lock

import numpy as np

from okaff_core.engine.pool import Update
from okaff_service.events import AlarmEvent, Event, RejectEvent
from okaff_service.pipeline import Outcome, PartitionProcessor, Work, take_snapshot
from okaff_service.pipeline.snapshot import Copy
from okaff_service.pipeline.view import OpenEpisode, StreamsView
from okaff_service.records import PartitionId, Record
from okaff_service.runtime.checkpoints.format import Checkpoint, Lineage, Tally
from okaff_service.runtime.checkpoints.store import CheckpointName
from okaff_service.runtime.delivery.metadata import Marker
from okaff_service.runtime.delivery.ports import BATCH_RECORDS, Fetched, Position
from okaff_service.runtime.delivery.processing.watermarks import WatermarkTracker

# In a storm there are thousands, and a commit follows every batch.
POST_EVERY_S = 0.25
# Under load, commit after commit may come in the middle of a batch, when nothing can be posted.
OVERDUE_AFTER_S = 1.0


@dataclass
class Board:
    """Any thread may read its lists."""

    # Those that the records decide. Silence is added by whoever looks, since it needs the time.
    decided: Sequence[OpenEpisode] = ()
    # All of them, from before a command, until a commit has confirmed that.
    frozen: Sequence[OpenEpisode] | None = None
    _posted_for: tuple[str, int] = ("", 0)
    _posted_at: float = -inf

    def is_overdue(self, committed_offset: int, now: float) -> bool:
        return committed_offset != self._posted_for[1] and now - self._posted_at >= OVERDUE_AFTER_S

    def post(self, streams: StreamsView, lineage_id: str, offset: int, now: float) -> None:
        """Call only while the state is the committed one."""
        is_due = offset != self._posted_for[1] and now - self._posted_at >= POST_EVERY_S
        if is_due or lineage_id != self._posted_for[0]:
            self.decided = streams.decided_episodes()
            self._posted_for, self._posted_at = (lineage_id, offset), now
        self.frozen = None


@dataclass
class Begun:
    """A batch of which the state has taken only a part."""

    records: list[Record]
    pieces: Work
    outcome: Outcome
    worked_s: float = 0.0
    update: Update | None = None  # the call that its next piece will make
    pooled: bool = False  # that call is a pool's to make


@dataclass
class Gap:
    """The time that a state has no records of, in ms since 1970."""

    from_ms: float
    until_ms: float | None = None  # the timestamp of the first record after it, once that has come


@dataclass
class OwnedPartition:
    processor: PartitionProcessor
    lineage: Lineage
    # X: the next offset that the state would read.
    next_offset: int
    # Y: every event below it has been published, and none from it on.
    committed_offset: int
    # False until a commit has named the lineage. Until then no one would look for its files.
    lineage_committed: bool
    # The files seen at assignment. Those of other lineages go after our first commit.
    listed: list[CheckpointName] = field(default_factory=list)
    # The lineages that it has left behind since. Their files go after the next commit.
    superseded: set[str] = field(default_factory=set)
    # What the state has read, and what a replay must have read by the committed offset.
    tally: Tally = field(default_factory=lambda: Tally(0))
    committed_tally: Tally | None = None
    # The lineage that it becomes if a replay finds fewer records than that.
    lineage_if_compacted: Lineage | None = None
    # The records that it was restored over, until the replay has ended.
    gap: Gap | None = None
    # By phase, the offset from which no record has raised such an alarm.
    quiet_from: dict[str, int] = field(default_factory=dict)
    # The phases of which no alarm has been published since its checkpoint. An exact replay raises
    # none of those. Any that a replay with missing records raises is new, and must be published.
    untold_phases: frozenset[str] = frozenset()
    # Its next record is no longer in the log, so it is to be restored once it is committed.
    fallen_off: bool = False

    end_offset: int = 0  # where the log ended when last heard of
    # What has been fetched and awaits the partition's turn. It is no part of the state.
    waiting: Fetched | None = None
    begun: Begun | None = None
    # Where fetching is to start again, if it has stopped because too much was waiting.
    refetch_from: int | None = None
    turn_at: float = -inf  # the time of the poll before its last turn

    # A checkpoint is being written straight from the state, which must stand still meanwhile.
    lent: bool = False

    replaying: bool = True
    outdated: bool = False  # the settings have been reloaded, and it has yet to take them up
    claimed: bool = False  # a commit has named this worker as the owner
    pending: list[Event] = field(default_factory=list)
    # The Kafka timestamp of the record behind each pending alarm.
    pending_since_ms: list[int] = field(default_factory=list)
    saved_offset: int | None = None
    # By the wall clock, when the state was last saved or restored, and the size of what was saved.
    saved_at_s: float = 0.0
    saved_bytes: int = 0
    # Why its next records cannot be decoded for now, and when to try them again.
    stuck_because: str | None = None
    paused_until: float | None = None
    # The latest record's timestamp while there is more to read; None at the log's end.
    behind_at_ms: int | None = None
    board: Board = field(default_factory=Board)
    tracker: WatermarkTracker = field(default_factory=WatermarkTracker)
    # Held while the processor changes, and by other threads while they look at it.
    lock: Lock = field(default_factory=Lock)
    # The address of the worker that had committed last when this one restored the partition.
    previous_owner: str | None = None
    # If it was restored over missing records, the offset of the checkpoint that it went on from.
    gap_from_offset: int | None = None
    # Records below this offset were an earlier owner's, or are older than the state itself.
    news_from_offset: int = field(init=False)

    def __post_init__(self) -> None:
        known_to = self.committed_offset
        self.news_from_offset = known_to if self.lineage_committed else self.end_offset

    @cached_property
    def id(self) -> PartitionId:
        return self.processor.origin.partition_id

    @property
    def needs_commit(self) -> bool:
        named = self.claimed and self.lineage_committed
        return not self.replaying and (not named or self.next_offset > self.committed_offset)

    @property
    def needs_checkpoint(self) -> bool:
        return self.lineage_committed and self.next_offset != self.saved_offset

    @property
    def may_checkpoint(self) -> bool:
        """State that is ahead of the commit holds alarms that may never have been published."""
        ahead = self.begun is not None or self.next_offset > self.committed_offset
        return self.needs_checkpoint and not ahead and not self.pending

    @property
    def has_work(self) -> bool:
        return self.waiting is not None or self.begun is not None

    @property
    def is_between_batches(self) -> bool:
        return self.begun is None and not self.lent

    @property
    def waiting_records(self) -> list[Record]:
        return self.waiting.records if self.waiting else []

    def waiting_bytes(self) -> int:
        return self.waiting.size_bytes() if self.waiting else 0

    def streams(self) -> StreamsView:
        return self.processor.view()

    def receive(self, fetched: Fetched) -> None:
        self.end_offset = max(self.end_offset, fetched.high_offset)
        self.waiting = self.waiting or Fetched()
        self.waiting.extend(fetched)
        if self.gap and self.gap.until_ms is None and fetched.records:
            self.gap.until_ms = fetched.records[0][1]

    def begin_lineage(self, lineage: Lineage) -> None:
        """The old one stays in force until a commit names the new."""
        self.superseded.add(self.lineage.id)
        self.lineage, self.lineage_committed, self.saved_offset = lineage, False, None

    def close_gap(self, now_ms: float) -> None:
        """Missing records may have held any stream's readings, so their time counts as an outage.

        Call it when the replay ends. With no usable timestamp after it, a gap lasts until now.
        """
        if (gap := self.gap) is not None:
            next_ms = gap.until_ms or now_ms
            until_ms = next_ms if max(gap.from_ms, 0) < next_ms < now_ms else now_ms
            self.tracker.watermark = self.tracker.watermark.with_outages((gap.from_ms, until_ms))
            self.gap = None

    def begin_batch(self, most_bytes: int) -> Begun | None:
        """Decode some waiting records. In replay, only those below the committed offset count.

        Raises `DecoderUnavailable`, and then the state has not changed.
        """
        records = self.waiting_records[: 2 * BATCH_RECORDS]  # a poll, and what had gathered
        if self.replaying:
            del records[bisect_left(records, self.committed_offset, key=itemgetter(0)) :]
        if records and self.waiting:
            self.behind_at_ms = records[0][1]  # in case it gets stuck here
            decoded, outcome = self.processor.decode(records, most_bytes), Outcome()
            del records[decoded.records :]
            self.waiting.drop(decoded.records)
            self.begun = Begun(records, self.processor.work(records, decoded, outcome), outcome)
            self.stuck_because = None
        return self.begun

    def advance(self, begun: Begun) -> None:
        """Do one piece of the batch. With the last, its records count as read."""
        pooled, begun.pooled = begun.pooled, False
        with nullcontext() if pooled else self.lock:  # the pool holds it
            for update in begun.pieces:
                begun.update = update
                return
        last_offset, self.behind_at_ms, _, _ = begun.records[-1]
        self.next_offset, self.begun = last_offset + 1, None
        self.tally = self.tally.after(begun.records)

    def hold(self, events: list[Event], records: list[Record]) -> None:
        """Keep the events of these records until a commit publishes them."""
        self.pending += events
        for event in events:
            if not isinstance(event, RejectEvent):
                after = max(self.quiet_from.get(event.phase, 0), event.source.offset + 1)
                self.quiet_from[event.phase] = after
            if isinstance(event, AlarmEvent):
                place = bisect_left(records, event.source.offset, key=itemgetter(0))
                self.pending_since_ms.append(records[place][1])

    def advance_watermark(self, now_ms: float) -> None:
        newest_ms = max(self.processor.state.clock.recent_ms)
        self.tracker.advance(self.next_offset, newest_ms, now_ms)

    def position(self, owner: str) -> Position:
        heard_ms, arrived_ms = self.tracker.watermark.now_ms, self.tracker.arrived_by_ms()
        marker = Marker(
            topic_id=self.processor.origin.topic_id,
            lineage=self.lineage,
            settings=self.processor.config.fingerprint(),
            owner=owner,
            tally=self.tally,
            quiet_from=self.quiet_from,
            heard_until_ms=round(heard_ms) if heard_ms > -inf else None,
            arrived_by_ms=round(arrived_ms) if arrived_ms < inf else None,
        )
        return Position(self.next_offset, marker.model_dump_json())

    def mark_committed(self) -> None:
        self.committed_offset = self.next_offset
        self.claimed = self.lineage_committed = True

    def post_episodes(self, now: float) -> None:
        """Does nothing while the state is not the committed one."""
        at_commit = self.begun is None and self.next_offset == self.committed_offset
        if at_commit and (self.lineage_committed or self.replaying):
            self.board.post(self.streams(), self.lineage.id, self.next_offset, now)

    def board_awaits_commit(self, now: float) -> bool:
        """Whether its board has missed a commit, and another just now would let it catch up."""
        return self.begun is None and self.board.is_overdue(self.committed_offset, now)

    def open_episodes(self) -> list[OpenEpisode]:
        """Those on the board, and the silent streams. Any thread may ask."""
        with self.lock:
            if (frozen := self.board.frozen) is not None:
                return list(frozen)
            return self.streams().open_episodes(self.tracker.watermark, list(self.board.decided))

    def checkpoint(self, copy: Copy = np.copy) -> Checkpoint:
        """A copy of the state, labelled with how far it has read, which in replay is below Y."""
        with self.lock:
            snapshot = take_snapshot(self.processor, copy)
        place = self.processor.origin.topic_id, self.id.number, self.lineage, self.next_offset
        return Checkpoint(*place, snapshot, self.tally, self.id.topic, self.tracker.to_save())
