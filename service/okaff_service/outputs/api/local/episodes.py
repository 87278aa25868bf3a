"""Filter and rank open episodes."""

import heapq
from collections.abc import Iterable
from math import inf

from okaff_core.results import SEVERITIES, Severity
from okaff_service.ingest.times import to_datetime
from okaff_service.outputs.api.local.search import folded
from okaff_service.outputs.api.models import EpisodeQuery, EpisodeSummary
from okaff_service.pipeline.view import ListedEpisode
from okaff_service.records import PartitionId

_Rank = tuple[int, float, float, str, PartitionId, str]


def worst_first(episode: EpisodeSummary) -> _Rank:
    since_ms = episode.opened_at.timestamp() * 1e3 if episode.opened_at else None
    partition = PartitionId(episode.topic, episode.partition)
    return (
        *_urgency(episode.severity, episode.size, since_ms),
        episode.stream,
        partition,
        episode.kind,
    )


def _urgency(
    severity: Severity, size: float | None, since_ms: float | None
) -> tuple[int, float, float]:
    return -SEVERITIES.index(severity), -abs(size or 0), inf if since_ms is None else since_ms // 1


def select(
    episodes: Iterable[tuple[PartitionId, ListedEpisode]], query: EpisodeQuery
) -> tuple[list[EpisodeSummary], int]:
    """The first `offset` + `limit` that match, and the number of all that match."""
    part = folded(query.search).strip()
    ranked = [
        (*_urgency(e.severity, e.size, e.since_ms), e.stream, partition, e.kind, e)
        for partition, e in episodes
        if query.stream in (None, e.stream)
        and (not query.kind or e.kind in query.kind)
        and (not query.severity or e.severity in query.severity)
        and (not part or part in folded(e.stream))
    ]
    first = heapq.nsmallest(query.end, ranked)
    return [summary(partition, episode) for *_, partition, _, episode in first], len(ranked)


def summary(partition: PartitionId, episode: ListedEpisode) -> EpisodeSummary:
    return EpisodeSummary(
        stream=episode.stream,
        topic=partition.topic,
        partition=partition.number,
        id=episode.id,
        kind=episode.kind,
        severity=episode.severity,
        occurrence=episode.occurrence,
        opened_at=None if episode.since_ms is None else to_datetime(episode.since_ms),
        summary=episode.summary,
        size=episode.size,
        channels=list(episode.channels),
    )
