"""Read a running worker from another thread. A partition is locked only while it is copied."""

from collections import Counter
from collections.abc import Callable
from math import inf
from typing import Protocol, TypeVar

from okaff_core import Episode
from okaff_service.ingest.times import to_datetime
from okaff_service.outputs.api.local import episodes
from okaff_service.outputs.api.local.alarms import AlarmIndex
from okaff_service.outputs.api.local.history import history_of
from okaff_service.outputs.api.local.streams import IdIndex, StreamFigures
from okaff_service.outputs.api.models import (
    AlarmQuery,
    EpisodeQuery,
    EpisodeSummary,
    OpenEpisode,
    Status,
    StreamDetail,
    StreamHistory,
    StreamQuery,
    Warmup,
)
from okaff_service.outputs.api.peer_protocol import (
    AlarmsPartial,
    Coverage,
    EpisodesPartial,
    LocationsPartial,
    Scope,
    StreamPartial,
    StreamsPartial,
)
from okaff_service.outputs.page.history_store import HistoryStore
from okaff_service.pipeline.alerts.events import named
from okaff_service.pipeline.view import StreamsView
from okaff_service.records import PartitionId
from okaff_service.runtime.delivery.view import PartitionView, WatchedWorker, live_partitions

_Copy = TypeVar("_Copy")

STALE_AFTER_S = 3.0
"""An answer this old is marked as stale: the broker is asked each second, and a step takes less."""
FAR_BEHIND_S = 60.0
"""A worker with a backlog is marked as stale only once it is this far behind."""


class LostAlerts(Protocol):
    """Alerts that were raised from a state that is lost. The new one may lack their streams."""

    def has_lost(self, partition: PartitionId, stream: str) -> bool: ...

    def end_lost(self, partition: PartitionId, stream: str) -> bool:
        """End them, and return whether that is saved. It may block on the disk."""
        ...


class WorkerView:
    """Partial results from the partitions that are live. One that is replaying is out of date."""

    def __init__(
        self,
        worker: WatchedWorker,
        group: str,
        now_s: Callable[[], float],
        history_store: HistoryStore,
        lost_alerts: LostAlerts | None = None,
    ) -> None:
        self.group = group
        self.lost_alerts = lost_alerts
        self._history_store = history_store
        self._worker = worker
        self._now_s = now_s
        self._alarms = AlarmIndex()
        self._id_index = IdIndex([])

    def stream(self, stream: str, scope: Scope) -> StreamPartial[StreamDetail]:
        copies, coverage = self._find(stream, scope, lambda *_: None)
        return StreamPartial[StreamDetail](
            found=[detail for detail, _ in copies], coverage=coverage
        )

    def history(self, stream: str, scope: Scope, alarm: str | None) -> StreamPartial[StreamHistory]:
        copies, coverage = self._find(
            stream,
            scope,
            lambda partition, view: self._history_store.view(partition, view, stream, alarm),
        )
        found = [history_of(detail, history) for detail, history in copies]
        return StreamPartial[StreamHistory](found=found, coverage=coverage)

    def _find(
        self, stream: str, scope: Scope, copy: Callable[[PartitionView, StreamsView], _Copy]
    ) -> tuple[list[tuple[StreamDetail, _Copy]], Coverage]:
        """The stream's detail on each partition that has it, and a `copy` made under one lock."""
        partitions, found = self._live(scope), []
        for partition in (p for p in partitions if stream in p):
            own = [
                episodes.summary(partition.id, e)
                for e in partition.episodes()
                if e.stream == stream
            ]
            with partition.streams() as streams:
                if stream in streams:
                    found.append(
                        (_detail(partition, streams, stream, own), copy(partition, streams))
                    )
        return found, self._coverage(partitions)

    def locations(self, stream: str, scope: Scope) -> LocationsPartial:
        partitions, lost = self._live(scope), self.lost_alerts
        found = [
            p.id
            for p in partitions
            if p.remembers(stream) or (lost and lost.has_lost(p.id, stream))
        ]
        return LocationsPartial(locations=found, coverage=self._coverage(partitions))

    def streams(self, query: StreamQuery, scope: Scope) -> StreamsPartial:
        # All partitions are copied, so that one index of ids serves every scope.
        partitions = live_partitions(self._worker)
        figures = StreamFigures(partitions)
        index = self._id_index = figures.id_index(self._id_index)
        columns, total = figures.select(query, scope, index)
        return StreamsPartial.model_construct(
            columns=columns,
            total=total,
            statuses=figures.statuses(scope),
            coverage=self._coverage(
                [partition for partition in partitions if partition.id in scope]
            ),
        )

    def episodes(self, query: EpisodeQuery, scope: Scope) -> EpisodesPartial:
        partitions = self._live(scope)
        located = [
            (partition.id, episode) for partition in partitions for episode in partition.episodes()
        ]
        first, total = episodes.select(located, query)
        return EpisodesPartial(
            episodes=first,
            total=total,
            kinds=Counter(episode.kind for _, episode in located),
            severities=Counter(episode.severity for _, episode in located),
            coverage=self._coverage(partitions),
        )

    def alarms(self, query: AlarmQuery, scope: Scope) -> AlarmsPartial:
        partitions, kept, lost_ms = self._live(scope), [], []
        for partition in partitions:
            with partition.streams() as streams:
                kept += streams.recent_alarms(query.stream)
                lost_ms.append(streams.alarms_lost_until_ms())
        return AlarmsPartial(
            alarms=self._alarms.latest(kept, query),
            lost_until=max((to_datetime(ms) for ms in lost_ms if ms is not None), default=None),
            coverage=self._coverage(partitions),
        )

    def count_streams(self) -> dict[Status, int]:
        return StreamFigures(live_partitions(self._worker)).statuses(Scope())

    def count_partitions(self) -> dict[str, int]:
        counts = Counter(loading=0, replaying=0, live=0)
        for partition in self._worker.views().values():
            if partition is None:
                counts["loading"] += 1
            else:
                counts["live" if partition.live else "replaying"] += 1
        return counts

    def _live(self, scope: Scope) -> list[PartitionView]:
        return [partition for partition in live_partitions(self._worker) if partition.id in scope]

    def _coverage(self, partitions: list[PartitionView]) -> Coverage:
        return Coverage(
            group=self.group,
            partitions=[(partition.id, partition.topic_id) for partition in partitions],
            stale_reason=self._staleness(partitions),
        )

    def _staleness(self, partitions: list[PartitionView]) -> str | None:
        if partitions and (idle_s := self._worker.since_last_step_s()) > STALE_AFTER_S:
            return f"a worker has read nothing from Kafka for {idle_s:.0f} s"
        for partition in partitions:
            age_s = self._now_s() - partition.watermark().now_ms / 1e3
            if partition.progress().behind_at_ms is None:
                if STALE_AFTER_S < age_s < inf:
                    return f"Kafka has not answered a worker for {age_s:.0f} s"
            elif FAR_BEHIND_S < age_s < inf:
                return f"a worker is {age_s:.0f} s behind"
        return None


def _detail(
    partition: PartitionView, streams: StreamsView, stream: str, open_now: list[EpisodeSummary]
) -> StreamDetail:
    state, seen_ms = streams.state(stream), streams.seen_ms(stream)
    silent = streams.is_silent(stream, partition.watermark())
    return StreamDetail(
        id=stream,
        status="silent" if silent else state.status,
        count=state.count,
        statistic=state.statistic,
        forgetting_factor=state.forgetting_factor,
        score=0.0 if silent else state.score,
        last_seen_at=None if seen_ms is None else to_datetime(seen_ms),
        partition=partition.id.number,
        topic=partition.id.topic,
        channels=list(streams.channels(stream)),
        watched_as=list(streams.roles(stream)),
        instance=streams.instance(stream),
        warmup=Warmup(seen=state.warmup_seen, needed=state.warmup_needed),
        effective_memory=state.effective_memory,
        thresholds=state.thresholds,
        last_alarm=streams.last_alarm(stream),
        episode=state.episode and _open_episode(streams, stream, state.episode),
        episodes=open_now,
        withheld=dict(streams.withheld(stream, state).items()),
    )


def _open_episode(streams: StreamsView, stream: str, episode: Episode) -> OpenEpisode:
    names, roles = streams.channels(stream), streams.roles(stream)
    return OpenEpisode(
        id=streams.episode_id(stream, episode),
        index=episode.index,
        opened_at=None if episode.time is None else to_datetime(episode.time),
        kind=episode.kind,
        occurrence=episode.occurrence,
        severity=episode.severity,
        channels=[named(change, names, roles) for change in episode.channels],
    )
