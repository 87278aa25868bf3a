"""/episodes: filter and rank open episodes."""

import heapq
from collections import Counter
from collections.abc import Sequence
from functools import partial
from math import inf
from typing import TypeVar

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
from okaff_service.outputs.api.queries.search import Search, folded
from okaff_service.pipeline.view import EpisodeKind, ListedEpisode
from okaff_service.records import PartitionId
from okaff_service.runtime.delivery.view import PartitionView

_Located = tuple[PartitionId, ListedEpisode]
_Key = TypeVar("_Key")


class _EpisodesPartial(Contract):
    episodes: list[_Located]
    """The first `offset` + `limit` that match."""
    total: int
    kinds: dict[EpisodeKind, int]
    severities: dict[Severity, int]
    searched_kinds: dict[EpisodeKind, int]
    searched_severities: dict[Severity, int]


def _answer(partitions: list[PartitionView], query: EpisodeQuery) -> _EpisodesPartial:
    located = [(p.shown_id, episode) for p in partitions for episode in p.episodes()]
    search = Search(query.search)
    found = [e for e in located if search.finds(folded(e[1].stream))] if search.words else located
    matching = [
        (partition, episode)
        for partition, episode in found
        if query.stream in (None, episode.stream)
        and (not query.kind or episode.kind in query.kind)
        and (not query.severity or episode.severity in query.severity)
        and (not query.among or episode.stream in query.among)
    ]
    return _EpisodesPartial.model_construct(
        episodes=heapq.nsmallest(query.end, matching, key=partial(_worst_first, search)),
        total=len(matching),
        kinds=Counter(episode.kind for _, episode in located),
        severities=Counter(episode.severity for _, episode in located),
        searched_kinds=Counter(episode.kind for _, episode in found),
        searched_severities=Counter(episode.severity for _, episode in found),
    )


QUERY = Query("episodes", EpisodeQuery, _EpisodesPartial, _answer)


def merge(answers: Answers[_EpisodesPartial], query: EpisodeQuery) -> EpisodePage:
    partials = answers.partials
    order = partial(_worst_first, Search(query.search))
    ranked = sorted((e for p in partials for e in p.episodes), key=order)
    return EpisodePage(
        episodes=[summary(*located) for located in ranked[query.offset : query.end]],
        total=sum(p.total for p in partials),
        kinds=summed(EPISODE_KINDS, [p.kinds for p in partials]),
        severities=summed(SEVERITIES, [p.severities for p in partials]),
        searched_kinds=summed(EPISODE_KINDS, [p.searched_kinds for p in partials]),
        searched_severities=summed(SEVERITIES, [p.searched_severities for p in partials]),
        offset=query.offset,
        limit=query.limit,
        **dict(answers.completeness()),
    )


def summed(keys: Sequence[_Key], counts: list[dict[_Key, int]]) -> dict[_Key, int]:
    return {key: sum(own.get(key, 0) for own in counts) for key in keys}


def _worst_first(search: Search, located: _Located) -> tuple[object, ...]:
    partition, episode = located
    severity, size = SEVERITIES.index(episode.severity), abs(episode.size or 0)
    since_ms = inf if episode.since_ms is None else episode.since_ms // 1
    is_exact = search.exact is not None and folded(episode.stream) == search.exact
    return not is_exact, -severity, -size, since_ms, episode.stream, partition, episode.kind


def summary(partition: PartitionId, episode: ListedEpisode) -> EpisodeSummary:
    return EpisodeSummary(
        **episode._asdict(),
        latest=episode.latest,
        topic=partition.topic,
        partition=partition.number,
        opened_at=None if episode.since_ms is None else to_datetime(episode.since_ms),
    )
