"""Stop fetching for a partition that cannot take more records, and start again when it can.

The worker goes on polling meanwhile, so other partitions' records are not held up behind its own.
"""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate

from okaff_service.records import memory_bytes
from okaff_service.runtime.delivery.partition import OwnedPartition
from okaff_service.runtime.delivery.ports import BATCH_RECORDS, Fetched, Log

_PAUSE_S = 2.0
"""A partition whose records cannot be fetched or decoded is paused for this many seconds."""

_RESUME_SHARE = 0.25
"""Fetching resumes while this part of a partition's share is left, so that it never runs dry."""


def pause(log: Log, partition: OwnedPartition, now: float) -> None:
    """Drop the waiting records. The state has not read them, so they are fetched again."""
    log.stop_fetching(partition.id)
    fetch = partition.fetch
    fetch.waiting, fetch.refetch_from = None, partition.next_offset
    fetch.paused_until = now + _PAUSE_S


def throttle(log: Log, partitions: Sequence[OwnedPartition], most_bytes: int, now: float) -> None:
    """Afterwards, at most `most_bytes` and a record for each partition are waiting."""
    sizes = [partition.waiting_bytes() for partition in partitions]
    share = most_bytes / max(len(sizes) - sizes.count(0), 1)
    crowded = sum(sizes) > most_bytes
    for partition, size in zip(partitions, sizes, strict=True):
        fetch, records = partition.fetch, partition.waiting_records
        if over_share := crowded and size > share:
            totals = list(accumulate(map(memory_bytes, records)))
            records = records[: max(bisect_right(totals, share), 1)]
            fetch.waiting = Fetched(records)
        may_resume = size <= _RESUME_SHARE * share and now >= fetch.paused_until
        # While its records fill whole polls, those of others queue behind them in the client.
        if over_share or len(records) > BATCH_RECORDS:
            if fetch.refetch_from is None:
                log.stop_fetching(partition.id)
            fetch.refetch_from = records[-1][0] + 1
        elif fetch.refetch_from is not None and may_resume:
            log.fetch_from(partition.id, fetch.refetch_from)
            fetch.refetch_from = None
