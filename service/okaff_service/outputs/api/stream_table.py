"""Merge workers' tables of streams. Only the rows of the page itself become objects."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from itertools import accumulate, chain

import numpy as np

from okaff_service.ingest.times import to_datetime
from okaff_service.outputs.api.models import StreamQuery, StreamSummary
from okaff_service.outputs.api.peer_protocol import StreamTable
from okaff_service.records import NO_TIMESTAMP


def page_of(tables: Sequence[StreamTable], query: StreamQuery) -> list[StreamSummary]:
    """Each table is in the query's order already."""
    if len(tables) == 1:
        return summaries(tables[0], range(query.offset, len(tables[0].id)))
    names = list(chain.from_iterable(zip(t.id, t.topic, t.partition, strict=True) for t in tables))
    order = np.array(sorted(range(len(names)), key=names.__getitem__), dtype=np.int64)
    if query.sort == "score":
        scores = np.concatenate([table.score for table in tables])
        silent = np.array([status == "silent" for table in tables for status in table.status], bool)
        order = order[np.argsort(np.where(silent, np.inf, -scores)[order], kind="stable")]
    starts = [0, *accumulate(len(table.id) for table in tables)]
    page = []
    for row in order[query.offset : query.places].tolist():
        place = bisect_right(starts, row) - 1
        page.append(_summary(tables[place], row - starts[place]))
    return page


def summaries(table: StreamTable, rows: Iterable[int]) -> list[StreamSummary]:
    return [_summary(table, row) for row in rows]


def _summary(table: StreamTable, row: int) -> StreamSummary:
    seen_ms = table.seen_ms[row]
    return StreamSummary(
        id=table.id[row],
        status=table.status[row],
        count=table.count[row],
        statistic=table.statistic[row],
        forgetting_factor=table.forgetting_factor[row],
        score=table.score[row],
        last_seen_at=None if seen_ms == NO_TIMESTAMP else to_datetime(seen_ms),
        partition=table.partition[row],
        topic=table.topic[row],
    )


def table_of(streams: Sequence[StreamSummary], topic: str) -> StreamTable:
    """For the answer of a worker that sends no tables."""
    return StreamTable(
        id=[s.id for s in streams],
        status=[s.status for s in streams],
        count=[s.count for s in streams],
        statistic=[s.statistic for s in streams],
        forgetting_factor=[s.forgetting_factor for s in streams],
        score=[s.score for s in streams],
        seen_ms=[
            round(s.last_seen_at.timestamp() * 1e3) if s.last_seen_at else NO_TIMESTAMP
            for s in streams
        ],
        partition=[s.partition for s in streams],
        topic=[s.topic or topic for s in streams],
    )
