"""Decide when to commit, record the outcome in the partitions, and say why commits are failing."""

from collections.abc import Iterable, Sequence
from itertools import chain
from math import inf

from okaff_service.records import PartitionId
from okaff_service.runtime.delivery.committing.protocol import COMMITS, CommitResult
from okaff_service.runtime.delivery.partition import OwnedPartition
from okaff_service.runtime.delivery.ports import Ports, Published
from okaff_service.runtime.delivery.processing.scheduler import BEHIND_AFTER_S
from okaff_service.runtime.delivery.reporter import Reporter
from okaff_service.runtime.delivery.restoring.loader import RETRY_AFTER_S
from okaff_service.runtime.delivery.settings import DeliverySettings

_PROBLEMS = {"aborted": "the last commit was refused", "unknown": "the last commit got no answer"}
_WARNINGS = {
    "aborted": "a commit was refused and will be tried again",
    "unknown": "a commit got no answer, so state is restored",
}

_REBALANCE_S = 5.0
"""Any rebalance may refuse a commit or two, so that is a fault only after this many seconds."""


class Committer:
    """Any thread may read `problem`, which says why commits are failing.

    It stays until the offsets that failed have been committed. A restore is followed by a commit
    with no events, whose success does not show that the fault has passed.
    """

    def __init__(
        self, ports: Ports, settings: DeliverySettings, owner: str, reporter: Reporter
    ) -> None:
        self._log = ports.log
        self._clock = ports.clock
        self._settings = settings
        self._owner = owner
        self._reporter = reporter
        self._tried_at = self._failing_since = -inf
        self._was_refused = False
        self._failed_offsets: dict[PartitionId, int] = {}
        self.problem: str | None = None

    def is_due(self, partitions: Sequence[OwnedPartition], *, awaited: bool, behind: bool) -> bool:
        """`awaited` says that a checkpoint, a command, new settings or a restore needs a commit.

        A worker that is `behind` lets events gather, since they are waiting on the backlog anyway.
        """
        now, wait_s = self._clock(), self._settings.commit_interval_s
        moved = [partition for partition in partitions if partition.needs_commit]
        if self._was_refused:
            wait_s = RETRY_AFTER_S
        elif awaited or any(not p.is_named or p.episodes_await_commit(now) for p in moved):
            wait_s = 0
        elif any(partition.pending or partition.internal for partition in moved):
            wait_s = min(wait_s, BEHIND_AFTER_S) if behind else 0
        return now - self._tried_at >= wait_s

    def commit(self, moved: list[OwnedPartition]) -> CommitResult:
        self._was_refused = False
        if not moved:
            return CommitResult("committed")
        events: list[Published] = [e for p in moved for e in chain(p.pending, p.internal)]
        positions = {partition.id: partition.position(self._owner) for partition in moved}
        started_at = self._clock()
        result = COMMITS[self._settings.delivery](self._log, events, positions)
        self._tried_at, self._was_refused = self._clock(), result.outcome == "aborted"
        self._reporter.metrics.commits.labels(result.outcome).inc()
        self._reporter.metrics.commit_seconds.observe(self._tried_at - started_at)

        if result.outcome == "committed":
            self.forget(p.id for p in moved if p.next_offset >= self._goal(p))
            for partition in moved:
                partition.mark_committed()
        else:
            self._failed(result, moved)
        if result.published:
            for partition in moved:
                self._reporter.published(partition.pending, partition.pending_since_ms)
                partition.pending, partition.pending_since_ms, partition.internal = [], [], []
        return result

    def forget(self, partitions: Iterable[PartitionId]) -> None:
        for key in partitions:
            self._failed_offsets.pop(key, None)
        if not self._failed_offsets:
            self.problem = None

    def _failed(self, result: CommitResult, moved: list[OwnedPartition]) -> None:
        self._reporter.warn(result.outcome, f"{_WARNINGS[result.outcome]}: {result.reason}")
        if result.gone:
            return  # the trouble is those partitions' own
        if not self._failed_offsets:
            self._failing_since = self._tried_at
        self._failed_offsets |= {p.id: max(p.next_offset, self._goal(p)) for p in moved}
        if not result.rebalancing or self._tried_at - self._failing_since >= _REBALANCE_S:
            self.problem = f"{_PROBLEMS[result.outcome]}: {result.reason}"

    def _goal(self, partition: OwnedPartition) -> int:
        """The offset to commit before the fault is over. A recreated or cut log may end sooner."""
        return min(self._failed_offsets.get(partition.id, 0), partition.fetch.end_offset)
