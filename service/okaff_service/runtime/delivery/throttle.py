"""Stop fetching for partitions whose records come faster than they are processed.

The worker goes on polling, so the other partitions' records are not held up behind theirs.
"""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate

from okaff_service.records import memory_bytes
from okaff_service.runtime.delivery.partition import OwnedPartition
from okaff_service.runtime.delivery.ports import BATCH_RECORDS, Fetched, Reader

# Fetching starts again while this much of a share is left, so that there is no wait for it.
_LOW = 0.25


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
            partition.waiting = Fetched(records)
        # While its records fill whole polls, those of others queue behind them in the client.
        if over_share or len(records) > BATCH_RECORDS:
            if partition.refetch_from is None:
                log.stop_fetching(partition.id)
            partition.refetch_from = records[-1][0] + 1
        elif partition.refetch_from is not None and size <= _LOW * share:
            log.fetch_from(partition.id, partition.refetch_from)
            partition.refetch_from = None
