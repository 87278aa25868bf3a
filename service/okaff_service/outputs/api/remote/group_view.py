"""Answer for the whole group: from this worker's partitions, and from the others' owners."""

import heapq
from collections import defaultdict
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from typing import Any, TypeVar

from okaff_core.results import SEVERITIES
from okaff_service.outputs.api.access.throttle import Budget
from okaff_service.outputs.api.local.alarms import latest_alarms
from okaff_service.outputs.api.local.episodes import worst_first
from okaff_service.outputs.api.local.worker_view import WorkerView
from okaff_service.outputs.api.models import (
    EPISODE_KINDS,
    STATUSES,
    AlarmList,
    AlarmQuery,
    EpisodePage,
    EpisodeQuery,
    Paging,
    StreamDetail,
    StreamHistory,
    StreamPage,
    StreamQuery,
    StreamSummary,
)
from okaff_service.outputs.api.peer_protocol import AnyDetail, Scope, StreamShare
from okaff_service.outputs.api.remote.fan_out import CannotTell, Gatherer, only_topic
from okaff_service.outputs.api.stream_table import page_of, table_of
from okaff_service.runtime.delivery.reporter import Reporter

_LONG_AGO = datetime.min.replace(tzinfo=UTC)
_Name = TypeVar("_Name")


class GroupView:
    """Every method may raise `CannotTell`."""

    def __init__(
        self, view: WorkerView, gatherer: Gatherer, budget: Budget, reporter: Reporter
    ) -> None:
        self._budget = budget
        self._view = view
        self._gather = gatherer.gather
        self._reporter = reporter

    async def stream(self, stream: str, topic: str | None) -> StreamDetail | None:
        own = await self._budget.run(self._view.stream, stream, Scope(topic))
        return await self._find(own, topic, "/peer/stream", {"id": stream})

    async def history(
        self, stream: str, topic: str | None, alarm: str | None
    ) -> StreamHistory | None:
        own = await self._budget.run(self._view.history, stream, Scope(topic), alarm)
        asked = {"id": stream} | ({"alarm": alarm} if alarm else {})
        return await self._find(own, topic, "/peer/history", asked)

    async def _find(
        self, own: StreamShare[AnyDetail], topic: str | None, route: str, asked: Mapping[str, str]
    ) -> AnyDetail | None:
        found, doubt = own.found, None
        # A silent stream may have moved to another partition and be alive there.
        if all(detail.status == "silent" for detail in found):
            try:
                gathered = await self._gather(own, Scope(topic), route, asked)
            except CannotTell:
                if not found:
                    raise
            else:
                found = [
                    detail.model_copy(update={"topic": detail.topic or only_topic(share)})
                    for share in gathered.shares
                    for detail in share.found
                ]
                doubt = gathered.reason()
        if not found and doubt:
            raise CannotTell(doubt)
        self._warn_of_splits(found)
        return max(found, key=lambda detail: detail.last_seen_at or _LONG_AGO, default=None)

    async def streams(self, query: StreamQuery) -> StreamPage:
        scope = Scope(query.topic)
        own = await self._budget.run(self._view.streams, query, scope)
        asked = _parameters(query) | {"table": True}
        gathered = await self._gather(own, scope, "/peer/streams", asked)
        shares = gathered.shares
        streams = page_of([s.table or table_of(s.streams, only_topic(s)) for s in shares], query)
        self._warn_of_splits(streams)
        return StreamPage(
            streams=streams,
            total=sum(share.total for share in shares),
            statuses=_added(STATUSES, [share.statuses for share in shares]),
            offset=query.offset,
            limit=query.limit,
            **gathered.gaps(),
        )

    async def episodes(self, query: EpisodeQuery) -> EpisodePage:
        scope = Scope(query.topic)
        own = await self._budget.run(self._view.episodes, query, scope)
        gathered = await self._gather(own, scope, "/peer/episodes", _parameters(query))
        shares = gathered.shares
        episodes = (episode for share in shares for episode in share.episodes)
        return EpisodePage(
            episodes=heapq.nsmallest(query.places, episodes, key=worst_first)[query.offset :],
            total=sum(share.total for share in shares),
            kinds=_added(EPISODE_KINDS, [share.kinds for share in shares]),
            severities=_added(SEVERITIES, [share.severities for share in shares]),
            offset=query.offset,
            limit=query.limit,
            **gathered.gaps(),
        )

    async def alarms(self, query: AlarmQuery) -> AlarmList:
        scope = Scope(query.topic)
        own = await self._budget.run(self._view.alarms, query, scope)
        gathered = await self._gather(own, scope, "/peer/alarms", _parameters(query))
        latest = latest_alarms(gathered.shares, query)
        lost_until = max((s.lost_until for s in gathered.shares if s.lost_until), default=None)
        return AlarmList(
            alarms=[alarm for _, alarm in latest],
            raised_at=[raised_at for raised_at, _ in latest],
            complete=lost_until is None or (query.since or _LONG_AGO) > lost_until,
            complete_since=lost_until,
            **gathered.gaps(),
        )

    def _warn_of_splits(self, streams: Iterable[StreamSummary]) -> None:
        homes = defaultdict(list)
        for stream in streams:
            homes[stream.topic, stream.id].append(stream.partition)
        for (_, name), partitions in homes.items():
            if len(partitions) > 1:
                self._reporter.stream_is_split(name, partitions)
                return


def _parameters(query: Paging) -> dict[str, Any]:
    return query.model_dump(mode="json", exclude_none=True)


def _added(names: Iterable[_Name], counts: list[dict[_Name, int]]) -> dict[_Name, int]:
    return {name: sum(count.get(name, 0) for count in counts) for name in names}
