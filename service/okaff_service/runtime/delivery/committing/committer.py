"""Decide when to commit, record the outcome in the partitions, and say why commits are failing."""

from collections.abc import Collection, Iterable, Sequence
from typing import Literal

from okaff_service.records import PartitionId
from okaff_service.runtime.delivery.committing.protocol import Commit, CommitResult
from okaff_service.runtime.delivery.partition import OwnedPartition
from okaff_service.runtime.delivery.ports import Clock, Writer
from okaff_service.runtime.delivery.processing.scheduler import Scheduler
from okaff_service.runtime.delivery.reporter import Reporter
from okaff_service.runtime.delivery.restoring.loader import RETRY_AFTER_S

_REASONS = {"aborted": "the last commit was refused", "unknown": "the last commit got no answer"}

_REBALANCE_S = 5.0
"""Any rebalance may refuse a commit or two, so that is a fault only after this many seconds."""


class CommitFailure:
    """Why commits are failing. Any thread may read `reason`.

    The reason stays until the offsets that failed have been committed. A restore is followed by a
    commit with no events, whose success does not show that the fault has passed.
    """

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._failing_since = 0.0
        self.reason: str | None = None
        self._uncommitted: dict[PartitionId, int] = {}  # the offsets that could not be committed

    def commit_ended(self, result: CommitResult, moved: list[OwnedPartition]) -> None:
        if result.outcome == "committed":
            self.forget(p.id for p in moved if p.next_offset >= self._goal(p))
            return
        if not self._uncommitted:
            self._failing_since = self._clock()
        self._uncommitted |= {p.id: max(p.next_offset, self._goal(p)) for p in moved}
        is_routine = result.outcome == "aborted" and result.refusal and result.refusal.rebalancing
        if not is_routine or self._clock() - self._failing_since >= _REBALANCE_S:
            self.reason = f"{_REASONS[result.outcome]}: {result.reason}"

    def forget(self, partitions: Iterable[PartitionId]) -> None:
        for key in partitions:
            self._uncommitted.pop(key, None)
        if not self._uncommitted:
            self.reason = None

    def _goal(self, partition: OwnedPartition) -> int:
        """The offset to commit before the fault is over. A recreated or cut log may end sooner."""
        return min(self._uncommitted.get(partition.id, 0), partition.fetch.end_offset)


MAX_PENDING_EVENTS = 10_000
"""If commits keep failing, held events are dropped past this many. A replay makes them again."""


Ending = Literal["committed", "aborted", "overflowing", "unknown"]


class Committer:
    def __init__(
        self,
        log: Writer,
        send: Commit,
        owner: str,
        scheduler: Scheduler,
        clock: Clock,
        reporter: Reporter,
    ) -> None:
        self._log = log
        self._send = send
        self._owner = owner
        self._scheduler = scheduler
        self._clock = clock
        self._reporter = reporter
        self._was_refused = False
        self.failure = CommitFailure(clock)
        # The partitions that the last commit found to be gone. They would fail every later one.
        self.gone: Collection[PartitionId] = ()

    def is_due(self, partitions: Sequence[OwnedPartition], *, awaited: bool) -> bool:
        """`awaited` says that a checkpoint, a command, new settings or a restore needs a commit."""
        if self._was_refused:
            return self._scheduler.since_commit_s() >= RETRY_AFTER_S
        moved = [partition for partition in partitions if partition.needs_commit]
        if awaited or not all(p.claimed and p.lineage_committed for p in moved):
            return True
        now = self._clock()
        if any(partition.episodes_await_commit(now) for partition in moved):
            return True
        return self._scheduler.commit_is_due(
            has_events=any(partition.pending for partition in moved)
        )

    def commit(self, moved: list[OwnedPartition]) -> Ending:
        self._was_refused, self.gone = False, ()
        if not moved:
            return "committed"
        events = [event for partition in moved for event in partition.pending]
        positions = {partition.id: partition.position(self._owner) for partition in moved}
        started_at = self._clock()
        result = self._send(self._log, events, positions)
        self._scheduler.commit_tried()
        if result.outcome == "aborted" and result.refusal is not None:
            self.gone = result.refusal.gone
        if not self.gone:
            self.failure.commit_ended(result, moved)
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
