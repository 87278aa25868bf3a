"""How long to wait for records, whose to process next, and how soon to commit.

A batch and a commit each have a fixed cost. A worker that keeps up pays them often, so that alarms
are prompt. One that is behind pays them seldom, since its alarms are waiting on the backlog.

BatchRunner are therefore rationed. The ration grows with the load, so that fixed costs take a small
share of the core at rest, and are the same for a reading on many partitions as on few.

A busy worker also polls and commits between its partitions' turns. Otherwise a reading would wait
for one whole round of them to be fetched, and its alarm for another to be committed.
"""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import accumulate
from math import inf

from okaff_service.records import PartitionId, memory_bytes
from okaff_service.runtime.delivery.partition import OwnedPartition
from okaff_service.runtime.delivery.ports import BATCH_RECORDS, Clock, Fetched, Reader
from okaff_service.runtime.delivery.settings import Limits

# A partition's records gather for this long, and other work meanwhile counts towards it.
POLL_EVERY_S = 0.02
# No further turn begins this long after a poll.
ROUND_S = 0.01
# After so long with every poll full, events are committed only this often.
BEHIND_AFTER_S = 0.5
# The ration of turns: so many a second, and one more for so many records. A backlog's alarms are
# late anyway, so its batches are larger.
BATCHES_PER_S = 12
RECORDS_PER_BATCH = 400
RECORDS_PER_BATCH_BEHIND = 4_000
_MAX_BUDGET = 20
# BatchRunner cost less side by side, so the ration is spent on up to so many at once.
_BATCHES_TOGETHER = 8
# A poll has a cost too. So it is this long while records trickle in, and must wait in any case.
_SLOW_POLL_S = 0.1
# Ration or none, a partition has a turn this often.
LONGEST_WAIT_S = 2.0
# BatchRunner are free while this share of the room for waiting records is taken, or it would overflow.
_CROWDED = 0.75
# A few of a poll's places go to notices, such as the end of a partition.
_FULL_RECORDS = 0.99 * BATCH_RECORDS
# While full polls bring a partition so many, its records gather until they are ample.
_BACKLOG_RECORDS, _LARGE_BATCH_RECORDS = 0.1 * BATCH_RECORDS, 0.75 * BATCH_RECORDS
# librdkafka counts whole milliseconds, so a poll may end this much too soon.
_EARLY_S = 0.001


class Scheduler:
    def __init__(self, clock: Clock, commit_interval_s: float, limits: Limits) -> None:
        self._limits = limits
        self._clock = clock
        self._commit_interval_s = commit_interval_s
        self._polled_at = self._caught_up_at = clock()
        self._commit_tried_at = -inf
        self._waiting_bytes: int | None = None  # in this round of turns, once it is needed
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
        """Those that are to work before the next poll, longest waiting first."""
        ready = (p for p in partitions if _can_work(p) and not self._is_filling_up(p))
        queue = sorted(ready, key=lambda p: p.scheduled_at)
        # Otherwise a backlog would pile up, and be fetched twice.
        all_now = sum(len(p.waiting_records) for p in queue) >= _FULL_RECORDS
        self._waiting_bytes, covered = None, self._budget_covers(queue)
        first = True  # the poll has waited for it
        pooling = False  # the one before waits for others to share its pass
        for partition in queue:
            gathered = self._polled_at - partition.scheduled_at >= POLL_EVERY_S - _EARLY_S
            due = first or (
                self.has_time() if all_now or pooling else gathered and self._is_early()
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
                pooling = partition.batch is not None and partition.batch.pooled

    def has_time(self) -> bool:
        """Whether another piece of work may begin before the next poll."""
        return self._clock() - self._polled_at < self._limits.work_s

    def _is_early(self) -> bool:
        within_s = _SLOW_POLL_S if self._is_trickle else ROUND_S
        return self._clock() - self._polled_at < within_s

    def _is_behind(self) -> bool:
        return self._polled_at - self._caught_up_at >= BEHIND_AFTER_S

    def _is_filling_up(self, partition: OwnedPartition) -> bool:
        """A poll cuts a backlog anywhere, and the two parts are far cheaper as one batch."""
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
    return partition.batch is not None and not partition.batch.pooled


def _can_work(partition: OwnedPartition) -> bool:
    return partition.has_work and not partition.files.writing_in_place


# Fetching starts again while this much of a share is left, so that there is no wait for it.
_RESUME_SHARE = 0.25


def throttle(log: Reader, partitions: Sequence[OwnedPartition], most_bytes: int) -> None:
    """Afterwards, at most `most_bytes` and a record for each partition are waiting."""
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
