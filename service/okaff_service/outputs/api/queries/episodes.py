"""/episodes: filter and rank open episodes."""

import heapq
from collections import Counter
from math import inf

from okaff_core.results import SEVERITIES, Severity
from okaff_service.events import Contract
from okaff_service.ingest.times import to_datetime
from okaff_service.outputs.api.group import Answers, Query
from okaff_service.outputs.api.models import (
    EPISODE_KINDS,
    EpisodePage,
    EpisodeQuery,
    EpisodeSummary,
)
from okaff_service.outputs.api.queries.search import folded
from okaff_service.pipeline.view import EpisodeKind, ListedEpisode
from okaff_service.records import PartitionId
from okaff_service.runtime.delivery.view import PartitionView

_Located = tuple[PartitionId, ListedEpisode]


class _EpisodesPartial(Contract):
    episodes: list[_Located]
    """The first `offset` + `limit` that match."""
    total: int
    kinds: dict[EpisodeKind, int]
    severities: dict[Severity, int]


def _answer(partitions: list[PartitionView], query: EpisodeQuery) -> _EpisodesPartial:
    located = [(p.shown_id, episode) for p in partitions for episode in p.episodes()]
    part = folded(query.search).strip()
    matching = [
        (partition, episode)
        for partition, episode in located
        if query.stream in (None, episode.stream)
        and (not query.kind or episode.kind in query.kind)
        and (not query.severity or episode.severity in query.severity)
        and (not part or part in folded(episode.stream))
    ]
    return _EpisodesPartial.model_construct(
        episodes=heapq.nsmallest(query.end, matching, key=_worst_first),
        total=len(matching),
        kinds=Counter(episode.kind for _, episode in located),
        severities=Counter(episode.severity for _, episode in located),
    )


QUERY = Query("episodes", EpisodeQuery, _EpisodesPartial, _answer)


def merge(answers: Answers[_EpisodesPartial], query: EpisodeQuery) -> EpisodePage:
    partials = answers.partials
    ranked = sorted((e for partial in partials for e in partial.episodes), key=_worst_first)
    return EpisodePage(
        episodes=[summary(*located) for located in ranked[query.offset : query.end]],
        total=sum(partial.total for partial in partials),
        kinds={kind: sum(p.kinds.get(kind, 0) for p in partials) for kind in EPISODE_KINDS},
        severities={s: sum(p.severities.get(s, 0) for p in partials) for s in SEVERITIES},
        offset=query.offset,
        limit=query.limit,
        **dict(answers.completeness()),
    )


def _worst_first(located: _Located) -> tuple[int, float, float, str, PartitionId, str]:
    partition, episode = located
    severity, size = SEVERITIES.index(episode.severity), abs(episode.size or 0)
    since_ms = inf if episode.since_ms is None else episode.since_ms // 1
    return -severity, -size, since_ms, episode.stream, partition, episode.kind


def summary(partition: PartitionId, episode: ListedEpisode) -> EpisodeSummary:
    return EpisodeSummary(
        **episode._asdict(),
        topic=partition.topic,
        partition=partition.number,
        opened_at=None if episode.since_ms is None else to_datetime(episode.since_ms),
    )
