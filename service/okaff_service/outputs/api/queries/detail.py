"""/streams/{id}: find one stream on whichever worker has it, and describe it."""

from collections.abc import Callable
from typing import TypeVar

from fastapi import HTTPException

from okaff_core import Episode
from okaff_service.events import Contract
from okaff_service.ingest.times import to_datetime
from okaff_service.outputs.api.group import Group, Query, on_topic
from okaff_service.outputs.api.models import (
    LONG_AGO,
    DismissedChange,
    EpisodeSummary,
    OpenEpisode,
    PastCommand,
    StreamDetail,
    Warmup,
)
from okaff_service.outputs.api.problems import CannotTell
from okaff_service.outputs.api.queries.episodes import summary
from okaff_service.outputs.api.queries.streams import warn_of_splits
from okaff_service.pipeline.alerts.events import named
from okaff_service.pipeline.alerts.feedback import Dismissal, GivenCommand, limit_of
from okaff_service.pipeline.view import StreamsView
from okaff_service.runtime.delivery.reporter import Reporter
from okaff_service.runtime.delivery.view import PartitionView

_Detail = TypeVar("_Detail", bound=StreamDetail)
_Copy = TypeVar("_Copy")


class StreamLookup(Contract):
    stream: str
    topic: str | None = None
    alarm: str | None = None
    """For /history, the alarm whose readings are wanted too."""


def on_each_partition(
    partitions: list[PartitionView],
    stream: str,
    copy: Callable[[StreamDetail, PartitionView, StreamsView], _Copy],
) -> list[_Copy]:
    """Describe the stream wherever it is, and call `copy` while that partition is still locked."""
    copies = []
    for partition in (p for p in partitions if stream in p):
        open_now = [
            summary(partition.shown_id, e) for e in partition.episodes() if e.stream == stream
        ]
        with partition.streams() as streams:
            if stream in streams:
                detail = _detail(partition, streams, stream, open_now)
                copies.append(copy(detail, partition, streams))
    return copies


def _answer(partitions: list[PartitionView], lookup: StreamLookup) -> list[StreamDetail]:
    return on_each_partition(partitions, lookup.stream, lambda detail, *_: detail)


QUERY = Query("stream", StreamLookup, list[StreamDetail], _answer)


async def find(
    group: Group,
    query: Query[StreamLookup, list[_Detail]],
    lookup: StreamLookup,
    reporter: Reporter,
) -> _Detail:
    """If the id is on several partitions, the stream that was heard last. Raises if on none."""
    own = await group.answer(query, lookup, on_topic(lookup.topic))
    found = own.partial
    # A silent stream may have moved to another partition and be alive there.
    if all(detail.status == "silent" for detail in found):
        try:
            answers = await group.ask_peers(query, lookup, lookup.topic, own)
            found = [detail for partial in answers.partials for detail in partial]
            missing_reason = answers.missing_reason()
        except CannotTell as error:
            missing_reason = str(error)
        if not found and missing_reason:
            raise CannotTell(missing_reason)
    if not found:
        raise HTTPException(404, f"no stream has the id {lookup.stream!r}")
    warn_of_splits(found, reporter)
    return max(found, key=lambda detail: detail.last_seen_at or LONG_AGO)


def _detail(
    partition: PartitionView, streams: StreamsView, stream: str, open_now: list[EpisodeSummary]
) -> StreamDetail:
    state, seen_ms = streams.state(stream), streams.seen_ms(stream)
    silent = streams.is_silent(stream, partition.watermark())
    accepted = streams.accepted_silence(stream)
    return StreamDetail(
        id=stream,
        status="silent" if silent else state.status,
        count=state.count,
        statistic=state.statistic,
        forgetting_factor=state.forgetting_factor,
        score=0.0 if silent else state.score,
        last_seen_at=None if seen_ms is None else to_datetime(seen_ms),
        partition=partition.id.number,
        topic=partition.shown_id.topic,
        group=streams.group(stream),
        channels=list(streams.channels(stream)),
        own_channels=list(streams.own_channels(stream)),
        watched_as=list(streams.roles(stream)),
        instance=streams.instance(stream),
        warmup=Warmup(seen=state.warmup_seen, needed=state.warmup_needed),
        effective_memory=state.effective_memory,
        thresholds=state.thresholds,
        last_alarm=streams.last_alarm(stream),
        episode=state.episode and _open_episode(streams, stream, state.episode),
        episodes=open_now,
        withheld=dict(streams.withheld(stream, state).items()),
        commands=list(map(_past_command, streams.commands(stream))),
        dismissed=list(map(_dismissed, streams.dismissed(stream))),
        is_silence_accepted=accepted is not None,
        silence_accepted=_past_command(accepted) if accepted else None,
    )


def _past_command(command: GivenCommand) -> PastCommand:
    at = None if command["at_ms"] is None else to_datetime(command["at_ms"])
    return PastCommand.model_validate({**command, "at": at})


def _dismissed(dismissal: Dismissal) -> DismissedChange:
    change, command = dismissal["change"], _past_command(dismissal["command"])
    return DismissedChange(
        channel=change["channel"],
        kind=change["kind"],
        change=change["distance"],
        limit=limit_of(change),
        summary=command.ended[0].summary,
        by=command.by,
        reason=command.reason,
        at=command.at,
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
