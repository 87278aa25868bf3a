"""Answer for the whole consumer group, by merging this worker's partial result with its peers'."""

import heapq
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from itertools import accumulate, chain
from typing import Any, TypeVar

import numpy as np

from okaff_core.results import SEVERITIES
from okaff_service.ingest.times import to_datetime
from okaff_service.outputs.api.access.throttle import Throttle
from okaff_service.outputs.api.local.alarms import raising_order
from okaff_service.outputs.api.local.episodes import worst_first
from okaff_service.outputs.api.local.worker_view import WorkerView
from okaff_service.outputs.api.models import (
    EPISODE_KINDS,
    STATUSES,
    AlarmList,
    AlarmQuery,
    EpisodePage,
    EpisodeQuery,
    ListQuery,
    StreamDetail,
    StreamHistory,
    StreamPage,
    StreamQuery,
    StreamSummary,
)
from okaff_service.outputs.api.peer_protocol import AnyDetail, Scope, StreamColumns, StreamPartial
from okaff_service.outputs.api.problems import CannotTell
from okaff_service.outputs.api.remote.fan_out import FanOut
from okaff_service.records import NO_TIMESTAMP
from okaff_service.runtime.delivery.reporter import Reporter

_LONG_AGO = datetime.min.replace(tzinfo=UTC)
_Name = TypeVar("_Name")


class GroupView:
    """Every method may raise `CannotTell`."""

    def __init__(
        self, view: WorkerView, fan_out: FanOut, throttle: Throttle, reporter: Reporter
    ) -> None:
        self._throttle = throttle
        self._view = view
        self._fan_out = fan_out
        self._reporter = reporter

    async def stream(self, stream: str, topic: str | None) -> StreamDetail | None:
        own = await self._throttle.run(self._view.stream, stream, Scope(topic))
        return await self._find(own, topic, "/peer/stream", {"id": stream})

    async def history(
        self, stream: str, topic: str | None, alarm: str | None
    ) -> StreamHistory | None:
        own = await self._throttle.run(self._view.history, stream, Scope(topic), alarm)
        asked = {"id": stream} | ({"alarm": alarm} if alarm else {})
        return await self._find(own, topic, "/peer/history", asked)

    async def _find(
        self, own: StreamPartial[AnyDetail], topic: str | None, route: str, asked: Mapping[str, str]
    ) -> AnyDetail | None:
        found, missing_reason = own.found, None
        # A silent stream may have moved to another partition and be alive there.
        if all(detail.status == "silent" for detail in found):
            try:
                responses = await self._fan_out.query(own, Scope(topic), route, asked)
            except CannotTell:
                if not found:
                    raise
            else:
                found = [detail for partial in responses.partials for detail in partial.found]
                missing_reason = responses.missing_reason()
        if not found and missing_reason:
            raise CannotTell(missing_reason)
        self._warn_of_splits(found)
        return max(found, key=lambda detail: detail.last_seen_at or _LONG_AGO, default=None)

    async def streams(self, query: StreamQuery) -> StreamPage:
        scope = Scope(query.topic)
        own = await self._throttle.run(self._view.streams, query, scope)
        responses = await self._fan_out.query(own, scope, "/peer/streams", _parameters(query))
        partials = responses.partials
        streams = _page_of([partial.columns for partial in partials], query)
        self._warn_of_splits(streams)
        return StreamPage(
            streams=streams,
            total=sum(partial.total for partial in partials),
            statuses=_summed(STATUSES, [partial.statuses for partial in partials]),
            offset=query.offset,
            limit=query.limit,
            **responses.completeness(),
        )

    async def episodes(self, query: EpisodeQuery) -> EpisodePage:
        scope = Scope(query.topic)
        own = await self._throttle.run(self._view.episodes, query, scope)
        responses = await self._fan_out.query(own, scope, "/peer/episodes", _parameters(query))
        partials = responses.partials
        episodes = (episode for partial in partials for episode in partial.episodes)
        return EpisodePage(
            episodes=heapq.nsmallest(query.end, episodes, key=worst_first)[query.offset :],
            total=sum(partial.total for partial in partials),
            kinds=_summed(EPISODE_KINDS, [partial.kinds for partial in partials]),
            severities=_summed(SEVERITIES, [partial.severities for partial in partials]),
            offset=query.offset,
            limit=query.limit,
            **responses.completeness(),
        )

    async def alarms(self, query: AlarmQuery) -> AlarmList:
        scope = Scope(query.topic)
        own = await self._throttle.run(self._view.alarms, query, scope)
        responses = await self._fan_out.query(own, scope, "/peer/alarms", _parameters(query))
        alarms = (alarm for partial in responses.partials for alarm in partial.alarms)
        latest = heapq.nlargest(query.limit, alarms, key=raising_order)
        lost_until = max((p.lost_until for p in responses.partials if p.lost_until), default=None)
        return AlarmList(
            alarms=[alarm for _, alarm in latest],
            raised_at=[raised_at for raised_at, _ in latest],
            complete=lost_until is None or (query.since or _LONG_AGO) > lost_until,
            complete_since=lost_until,
            **responses.completeness(),
        )

    def _warn_of_splits(self, streams: Iterable[StreamSummary]) -> None:
        """One id on two partitions of a topic means that its messages are not keyed by stream."""
        by_stream = defaultdict(list)
        for stream in streams:
            by_stream[stream.topic, stream.id].append(stream.partition)
        for (_, name), partitions in by_stream.items():
            if len(partitions) > 1:
                self._reporter.stream_is_split(name, partitions)
                return


def _parameters(query: ListQuery) -> dict[str, Any]:
    return query.model_dump(mode="json", exclude_none=True)


def _summed(names: Iterable[_Name], counts: list[dict[_Name, int]]) -> dict[_Name, int]:
    return {name: sum(count.get(name, 0) for count in counts) for name in names}


def _page_of(tables: Sequence[StreamColumns], query: StreamQuery) -> list[StreamSummary]:
    """Merge the workers' tables, each in the query's order. Only the page's rows become objects."""
    if len(tables) == 1:
        return [_summary(tables[0], row) for row in range(query.offset, len(tables[0].id))]
    names = list(chain.from_iterable(zip(t.id, t.topic, t.partition, strict=True) for t in tables))
    order = np.array(sorted(range(len(names)), key=names.__getitem__), dtype=np.int64)
    if query.sort == "score":
        scores = np.concatenate([table.score for table in tables])
        silent = np.array([status == "silent" for table in tables for status in table.status], bool)
        order = order[np.argsort(np.where(silent, np.inf, -scores)[order], kind="stable")]
    starts = [0, *accumulate(len(table.id) for table in tables)]
    page = []
    for row in order[query.offset : query.end].tolist():
        worker = bisect_right(starts, row) - 1
        page.append(_summary(tables[worker], row - starts[worker]))
    return page


def _summary(table: StreamColumns, row: int) -> StreamSummary:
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
