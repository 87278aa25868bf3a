"""/streams: count, filter and rank streams. A worker does that on arrays, with a row for each."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable
from functools import lru_cache
from itertools import chain
from math import inf
from typing import NamedTuple

import numpy as np

from okaff_core.arrays import Ints
from okaff_service.events import Contract
from okaff_service.ingest.times import to_datetime
from okaff_service.outputs.api.group import Answers, Query
from okaff_service.outputs.api.models import (
    STATUSES,
    Status,
    StreamPage,
    StreamQuery,
    StreamSummary,
)
from okaff_service.outputs.api.queries.episodes import summed
from okaff_service.outputs.api.queries.search import Search, folded
from okaff_service.records import NO_TIMESTAMP
from okaff_service.runtime.delivery.reporter import Reporter
from okaff_service.runtime.delivery.view import PartitionView, free_first


class _StreamRow(NamedTuple):
    """A light `StreamSummary`, since a late page needs thousands. Rows sort by id and place."""

    id: str
    topic: str
    partition: int
    status: Status
    readings: int
    statistic: float
    forgetting_factor: float
    score: float
    seen_ms: int
    is_silence_accepted: bool


class _StreamsPartial(Contract):
    rows: list[_StreamRow]
    """The first `offset` + `limit` that match."""
    total: int
    statuses: dict[Status, int]
    searched_statuses: dict[Status, int]


def _answer(partitions: list[PartitionView], query: StreamQuery) -> _StreamsPartial:
    located, accepted = [], set[tuple[str, str, int]]()
    for partition in free_first(partitions):
        # The watermark is read first, so that the figures include every reading up to it.
        watermark = partition.watermark()
        with partition.streams() as streams:
            located += [(partition.shown_id, bank) for bank in streams.figures(watermark)]
            place = partition.shown_id.topic, partition.shown_id.number
            accepted.update((stream, *place) for stream in streams.accepted_silences())
    if not located:
        return _StreamsPartial(rows=[], total=0, statuses={}, searched_statuses={})
    places, banks = zip(*sorted(located, key=lambda entry: entry[0]), strict=True)
    ids = tuple(chain.from_iterable(bank.overview.keys for bank in banks))
    bank_of = np.repeat(np.arange(len(banks)), [len(bank.silent) for bank in banks])
    silent = np.concatenate([bank.silent for bank in banks])
    monitoring = np.concatenate([bank.overview.monitoring for bank in banks])
    scores = np.where(silent, 0.0, np.concatenate([bank.overview.score for bank in banks]))
    # Each is an index into STATUSES.
    statuses = np.select([silent, monitoring], [2, 1], 0)

    rows, search = _by_id(ids), Search(query.search)
    for word in search.words:
        texts = _all_folded(ids)
        rows = rows[np.array([word in texts[row] for row in rows.tolist()], bool)]
    searched = statuses[rows]
    if among := set(query.among):
        rows = rows[np.fromiter(map(among.__contains__, ids), bool, len(ids))[rows]]
    if query.after is not None:
        rows = rows[bisect_right(rows, query.after, key=ids.__getitem__) :]
    if query.status is not None:
        rows = rows[statuses[rows] == STATUSES.index(query.status)]
    if query.sort == "score":
        ranks = np.where(silent, inf, -scores)[rows]
        if search.exact:
            ranks[[texts[row] == search.exact for row in rows.tolist()]] = -inf
        rows = rows[np.argsort(ranks, kind="stable")]
    total, rows = len(rows), rows[: query.end]

    columns = zip(
        map(ids.__getitem__, rows.tolist()),
        np.array([place.topic for place in places], object)[bank_of[rows]].tolist(),
        np.array([place.number for place in places])[bank_of[rows]].tolist(),
        np.array(STATUSES, object)[statuses[rows]].tolist(),
        np.concatenate([bank.overview.count for bank in banks])[rows].tolist(),
        np.concatenate([bank.overview.statistic for bank in banks])[rows].tolist(),
        np.concatenate([bank.overview.forgetting_factor for bank in banks])[rows].tolist(),
        scores[rows].tolist(),
        np.concatenate([bank.seen_ms for bank in banks])[rows].tolist(),
        strict=True,
    )
    return _StreamsPartial.model_construct(
        rows=[_StreamRow._make((*row, row[:3] in accepted)) for row in columns],
        total=total,
        statuses=dict(zip(STATUSES, np.bincount(statuses).tolist(), strict=False)),
        searched_statuses=dict(zip(STATUSES, np.bincount(searched).tolist(), strict=False)),
    )


# Sorting and folding many ids is slow and the ids seldom change, so the last results are reused.
@lru_cache(maxsize=1)
def _by_id(ids: tuple[str, ...]) -> Ints:
    """The rows, sorted by id. Equal ids stay in the order of their partitions."""
    return np.array(sorted(range(len(ids)), key=ids.__getitem__), dtype=np.int64)


@lru_cache(maxsize=1)
def _all_folded(ids: tuple[str, ...]) -> list[str]:
    return list(map(folded, ids))


QUERY = Query("streams", StreamQuery, _StreamsPartial, _answer)


def merge(answers: Answers[_StreamsPartial], query: StreamQuery) -> StreamPage:
    rows = sorted(row for partial in answers.partials for row in partial.rows)
    if query.sort == "score":
        rows.sort(key=lambda row: inf if row.status == "silent" else -row.score)
        if exact := Search(query.search).exact:
            rows.sort(key=lambda row: folded(row.id) != exact)
    return StreamPage(
        streams=[
            StreamSummary(
                **row._asdict(),
                count=row.readings,
                last_seen_at=None if row.seen_ms == NO_TIMESTAMP else to_datetime(row.seen_ms),
            )
            for row in rows[query.offset : query.end]
        ],
        total=sum(partial.total for partial in answers.partials),
        statuses=summed(STATUSES, [p.statuses for p in answers.partials]),
        searched_statuses=summed(STATUSES, [p.searched_statuses for p in answers.partials]),
        offset=query.offset,
        limit=query.limit,
        **dict(answers.completeness()),
    )


def warn_of_splits(streams: Iterable[StreamSummary], reporter: Reporter) -> None:
    """One id on two partitions of a topic means that its messages are not keyed by stream."""
    by_stream = defaultdict(list)
    for stream in streams:
        by_stream[stream.topic, stream.id].append(stream.partition)
    for (_, name), partitions in by_stream.items():
        if len(partitions) > 1:
            reporter.stream_is_split(name, partitions)
            return
