"""Decide when to commit, and keep the partitions' books once a commit has ended."""

from collections.abc import Collection, Sequence
from typing import Literal

from okaff_service.records import PartitionId
from okaff_service.runtime.delivery.commit import Commit
from okaff_service.runtime.delivery.loader import RETRY_AFTER_S
from okaff_service.runtime.delivery.pace import Pace
from okaff_service.runtime.delivery.partition import OwnedPartition
from okaff_service.runtime.delivery.ports import Clock, Writer
from okaff_service.runtime.delivery.reporter import Reporter
from okaff_service.runtime.delivery.setback import Setback

# If commits keep failing, held events are dropped past this many; replay makes them again.
MAX_PENDING_EVENTS = 10_000

Ending = Literal["committed", "aborted", "overflowing", "unknown"]


class Committer:
    def __init__(
        self, log: Writer, send: Commit, owner: str, pace: Pace, clock: Clock, reporter: Reporter
    ) -> None:
        self._log = log
        self._send = send
        self._owner = owner
        self._pace = pace
        self._clock = clock
        self._reporter = reporter
        self._was_refused = False
        self.setback = Setback(clock)
        # The partitions that the last commit found to be gone. They would fail every later one.
        self.gone: Collection[PartitionId] = ()

    def is_due(self, partitions: Sequence[OwnedPartition], *, awaited: bool) -> bool:
        """`awaited` says that a checkpoint or an amendment needs it."""
        if self._was_refused:
            return self._pace.since_commit_s() >= RETRY_AFTER_S
        moved = [partition for partition in partitions if partition.needs_commit]
        if awaited or not all(p.claimed and p.lineage_committed for p in moved):
            return True
        now = self._clock()
        if any(partition.board_awaits_commit(now) for partition in moved):
            return True
        return self._pace.commit_is_due(has_events=any(partition.pending for partition in moved))

    def commit(self, moved: list[OwnedPartition]) -> Ending:
        self._was_refused, self.gone = False, ()
        if not moved:
            return "committed"
        events = [event for partition in moved for event in partition.pending]
        positions = {partition.id: partition.position(self._owner) for partition in moved}
        started_at = self._clock()
        result = self._send(self._log, events, positions)
        self._pace.commit_tried()
        if result.outcome == "aborted" and result.refusal is not None:
            self.gone = result.refusal.gone
        if not self.gone:
            self.setback.commit_ended(result, moved)
        self._reporter.commit_ended(result, self._clock() - started_at)

        if result.outcome == "committed":
            for partition in moved:
                partition.mark_committed()
        if result.published:
            self._reporter.published(events)
            for partition in moved:
                self._reporter.alarms_arrived(partition.pending_since_ms)
                partition.pending, partition.pending_since_ms = [], []
        self._was_refused = result.outcome == "aborted"
        if self._was_refused and not self.gone and len(events) > MAX_PENDING_EVENTS:
            return "overflowing"
        return result.outcome
