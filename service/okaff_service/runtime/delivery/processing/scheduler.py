"""Decide how long to wait for records, which partitions work next, and how soon to commit.

A batch and a commit each have a fixed cost. A worker that keeps up pays them often, so that alarms
are prompt. One that is behind pays them seldom, since its alarms are waiting on the backlog.

Batches are therefore paid for from a budget, which is a token bucket. It fills with time and with
the records that arrive, so that fixed costs take a small share of a processor at rest, and are the
same for a reading on many partitions as on few.

A round is the work between two polls. A busy worker keeps its rounds short. Otherwise a reading
would wait for every partition's batch before it was fetched, and again before its alarm's commit.
"""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import accumulate
from math import inf

from okaff_service.records import PartitionId, memory_bytes
from okaff_service.runtime.delivery.partition import OwnedPartition
from okaff_service.runtime.delivery.ports import BATCH_RECORDS, Clock, Fetched, Reader
from okaff_service.runtime.delivery.settings import Limits

POLL_EVERY_S = 0.02
"""A partition's records gather for this many seconds, including any spent on other work."""


ROUND_S = 0.01
"""No partition joins a round this many seconds after the poll, so that commits are prompt."""


BEHIND_AFTER_S = 0.5
"""After this many seconds of full polls the worker is behind, and commits only this often."""


BATCHES_PER_S = 12
"""The budget gains this many batches a second, however little there is to read."""

RECORDS_PER_BATCH = 400
"""The budget gains one more batch for this many records, so that it grows with the load."""

RECORDS_PER_BATCH_BEHIND = 4_000
"""The same for a worker that is behind. Its alarms are late anyway, so its batches are larger."""

_MAX_BUDGET = 20
"""The most batches that the budget holds, which bounds the burst after a quiet spell."""

_BATCHES_TOGETHER = 8
"""Small batches are cheaper in one shared pass, so the budget is saved up for this many at once."""

_SLOW_POLL_S = 0.1
"""The seconds that a poll lasts while records trickle in and must wait for the budget anyway."""

LONGEST_WAIT_S = 2.0
"""A partition works after this many seconds even with no budget, which bounds an alarm's delay."""

_CROWDED = 0.75
"""Once this share of the room for waiting records is taken, batches need no budget."""

_FULL_RECORDS = 0.99 * BATCH_RECORDS
"""A poll with this many records is full. A few places go to notices, such as a partition's end."""

_BACKLOG_RECORDS = 0.1 * BATCH_RECORDS
"""A partition that gets this many records from a full poll has a backlog."""

_LARGE_BATCH_RECORDS = 0.75 * BATCH_RECORDS
"""A backlog's records gather over several polls until there are this many."""

_EARLY_S = 0.001
"""librdkafka counts whole milliseconds, so a poll may end this many seconds too soon."""


class Scheduler:
    def __init__(self, clock: Clock, commit_interval_s: float, limits: Limits) -> None:
        self._limits = limits
        self._clock = clock
        self._commit_interval_s = commit_interval_s
        self._polled_at = self._caught_up_at = clock()
        self._commit_tried_at = -inf
        # The bytes waiting in this round, which are measured only once they are needed.
        self._waiting_bytes: int | None = None
        self._budget: float = _MAX_BUDGET
        self._is_trickle = False
        self._backlog: Mapping[PartitionId, int] = {}  # what the last poll brought, if it was full

    def poll_timeout_s(self, partitions: Iterable[OwnedPartition]) -> float:
        queue = list(filter(_can_work, partitions))
        ready = queue if self._budget_covers(queue) else list(filter(self._needs_no_budget, queue))
        if queue and not ready and self._is_trickle:
            return _SLOW_POLL_S
        since = min((partition.scheduled_at for partition in ready), default=self._polled_at)
        return max(since + POLL_EVERY_S - self._clock(), 0)

    def polled(self, brought: Mapping[PartitionId, int]) -> None:
        """`brought` counts each partition's records."""
        before, self._polled_at = self._polled_at, self._clock()
        records = sum(brought.values())
        self._backlog = brought if records >= _FULL_RECORDS else {}
        if records < _FULL_RECORDS:
            self._caught_up_at = self._polled_at
        by_records = records / (
            RECORDS_PER_BATCH_BEHIND if self._is_behind() else RECORDS_PER_BATCH
        )
        by_time = (self._polled_at - before) * BATCHES_PER_S
        self._budget = min(self._budget + by_records + by_time, _MAX_BUDGET)
        self._is_trickle = by_records < by_time

    def schedule(self, partitions: Sequence[OwnedPartition]) -> Iterator[OwnedPartition]:
        """Yield the partitions that work in this round, longest waiting first.

        The caller does each one's work before it asks for the next, since that depends on the time.
        """
        ready = (p for p in partitions if _can_work(p) and not self._is_filling_up(p))
        queue = sorted(ready, key=lambda p: p.scheduled_at)
        # With a whole poll's worth waiting, the round goes on for as long as it may. Otherwise the
        # backlog would pile up until it was dropped, and be fetched twice.
        all_now = sum(len(p.waiting_records) for p in queue) >= _FULL_RECORDS
        self._waiting_bytes, covered = None, self._budget_covers(queue)
        # The first partition is always due, since the poll's time-out was set for it.
        first = True
        # While a partition waits in a shared pass, the next is let in to share that.
        sharing = False
        for partition in queue:
            gathered = self._polled_at - partition.scheduled_at >= POLL_EVERY_S - _EARLY_S
            due = first or (
                self.has_time() if all_now or sharing else gathered and self._is_early()
            )
            # One that will soon be overdue joins a round that is under way.
            waited_s = self._polled_at - partition.scheduled_at
            paid = (covered and self._budget >= 1) or (
                not first and waited_s > LONGEST_WAIT_S * 0.9
            )
            if (
                due
                and (paid or self._is_urgent(partition, queue))
                and self._has_room(partition, queue)
            ):
                self._budget = max(self._budget - bool(partition.waiting_records), 0)
                partition.scheduled_at, first = self._polled_at, False
                yield partition
                sharing = partition.batch is not None and partition.batch.in_shared_pass

    def has_time(self) -> bool:
        """Whether another piece of work may begin before the next poll."""
        return self._clock() - self._polled_at < self._limits.work_s

    def _is_early(self) -> bool:
        within_s = _SLOW_POLL_S if self._is_trickle else ROUND_S
        return self._clock() - self._polled_at < within_s

    def _is_behind(self) -> bool:
        return self._polled_at - self._caught_up_at >= BEHIND_AFTER_S

    def _is_filling_up(self, partition: OwnedPartition) -> bool:
        """Whether to wait for more of a backlog, since one large batch is far cheaper than two."""
        return (
            self._backlog.get(partition.id, 0) >= _BACKLOG_RECORDS
            and partition.batch is None
            and len(partition.waiting_records) < _LARGE_BATCH_RECORDS
        )

    def _budget_covers(self, queue: Sequence[OwnedPartition]) -> bool:
        return self._budget >= min(len(queue), _BATCHES_TOGETHER)

    def _is_urgent(self, partition: OwnedPartition, queue: Iterable[OwnedPartition]) -> bool:
        if self._needs_no_budget(partition):
            return True
        if self._waiting_bytes is None:
            self._waiting_bytes = sum(other.waiting_bytes() for other in queue)
        if crowded := self._waiting_bytes >= _CROWDED * self._limits.waiting_bytes:
            self._waiting_bytes -= partition.waiting_bytes()
        return crowded

    def _needs_no_budget(self, partition: OwnedPartition) -> bool:
        """Whether nothing would be gained by gathering more, or it has waited long enough."""
        return (
            partition.batch is not None
            or partition.fetch.refetch_from is not None
            or not 0 < len(partition.waiting_records) < RECORDS_PER_BATCH_BEHIND
            or self._polled_at - partition.scheduled_at >= LONGEST_WAIT_S
        )

    def _has_room(self, partition: OwnedPartition, others: Iterable[OwnedPartition]) -> bool:
        return (
            partition.batch is not None
            or sum(map(_is_unfinished, others)) < self._limits.unfinished_batches
            or partition.waiting_bytes() <= self._limits.small_backlog_bytes
        )

    def commit_tried(self) -> None:
        self._commit_tried_at = self._clock()

    def since_commit_s(self) -> float:
        return self._clock() - self._commit_tried_at

    def commit_is_due(self, *, has_events: bool) -> bool:
        wait_s = self._commit_interval_s
        if has_events:
            wait_s = min(wait_s, BEHIND_AFTER_S) if self._is_behind() else 0
        return self.since_commit_s() >= wait_s


def _is_unfinished(partition: OwnedPartition) -> bool:
    return partition.batch is not None and not partition.batch.in_shared_pass


def _can_work(partition: OwnedPartition) -> bool:
    return partition.has_work and not partition.files.writing_in_place


_RESUME_SHARE = 0.25
"""Fetching resumes while this part of a partition's share is left, so that it never runs dry."""


def throttle(log: Reader, partitions: Sequence[OwnedPartition], most_bytes: int) -> None:
    """Stop fetching for partitions whose records come faster than they are processed.

    The worker goes on polling, so other partitions' records are not held up behind theirs.
    Afterwards, at most `most_bytes` and a record for each partition are waiting.
    """
    sizes = [partition.waiting_bytes() for partition in partitions]
    share = most_bytes / max(len(sizes) - sizes.count(0), 1)
    crowded = sum(sizes) > most_bytes
    for partition, size in zip(partitions, sizes, strict=True):
        records = partition.waiting_records
        if over_share := crowded and size > share:
            totals = list(accumulate(map(memory_bytes, records)))
            records = records[: max(bisect_right(totals, share), 1)]
            partition.fetch.waiting = Fetched(records)
        # While its records fill whole polls, those of others queue behind them in the client.
        if over_share or len(records) > BATCH_RECORDS:
            if partition.fetch.refetch_from is None:
                log.stop_fetching(partition.id)
            partition.fetch.refetch_from = records[-1][0] + 1
        elif partition.fetch.refetch_from is not None and size <= _RESUME_SHARE * share:
            log.fetch_from(partition.id, partition.fetch.refetch_from)
            partition.fetch.refetch_from = None
