"""What happened in a range of time: events folded into episodes, worst first.

The events may come in any order and more than once, and any of an episode's may be missing. The
range only chooses episodes. Each is described by all its events, so give those outside it too.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import datetime
from math import inf
from typing import Any, Literal, NamedTuple, Self

from okaff_core.results import SEVERITIES, EndedBy, Severity
from okaff_service.events import AlarmEvent, Contract, SilenceEvent
from okaff_service.ingest.times import to_datetime
from okaff_service.pipeline.alerts.episodes import EpisodeKind, ListedEpisode

EpisodeEvent = AlarmEvent | SilenceEvent


class TimeRange(NamedTuple):
    """From `since`, and before `until`."""

    since: datetime | None = None
    until: datetime | None = None

    def holds(self, moment: datetime | None) -> bool:
        since, until = self
        if moment is None:
            return since is None and until is None
        return (since is None or moment >= since) and (until is None or moment < until)


class ReviewedEpisode(Contract):
    """One change or silence of a stream, from its start to its end. An unknown time is null."""

    id: str | None
    """Of the event that opened it. A silence may have had none."""
    topic: str
    stream: str
    kind: EpisodeKind
    """Of its worst alarm, as are `size`, `channels` and `summary`."""
    severity: Severity
    """The highest that it reached."""
    size: float | None
    """In units of the channel's usual variation. A silence has none."""
    channels: tuple[str, ...]
    """Most changed first. Empty if the whole stream is silent."""
    summary: str
    started_at: datetime | None = None
    """When the change began, or the stream was last heard."""
    opened_at: datetime | None = None
    """When it was detected."""
    ended_at: datetime | None = None
    """When the readings came back, or it was ended in another way."""
    ended_by: EndedBy | Literal["unknown"] | None = None
    """Null while it is open. It is `unknown` if it is over, but no event says how."""
    by: str | None = None
    """Who gave the command that ended it, if they said."""
    reason: str | None = None
    """Why they did."""
    end_summary: str | None = None
    """The sentence of the event that ended it."""
    alarms: int = 0
    """How many of its known events opened or worsened it."""


class NoisyStream(Contract):
    topic: str
    stream: str
    episodes: int
    """Its changes and silences."""
    alarms: int
    """The events that opened or worsened them."""


class Review(Contract):
    episodes: list[ReviewedEpisode]
    """The changes, by severity and then by size."""
    silences: list[ReviewedEpisode]
    """Those that are open, and then the longest."""
    noisiest: list[NoisyStream]
    """Every stream that has either, most episodes first."""

    @classmethod
    def of(cls, episodes: Iterable[ReviewedEpisode]) -> Self:
        """Rank and count. It also merges the reviews of several partitions."""
        ranked = sorted(episodes, key=_worst_first)
        counts, alarms = Counter[tuple[str, str]](), Counter[tuple[str, str]]()
        for episode in ranked:
            counts[episode.stream, episode.topic] += 1
            alarms[episode.stream, episode.topic] += episode.alarms
        return cls(
            episodes=[episode for episode in ranked if episode.kind != "silent"],
            silences=[episode for episode in ranked if episode.kind == "silent"],
            noisiest=[
                NoisyStream(topic=key[1], stream=key[0], episodes=counts[key], alarms=alarms[key])
                for key in sorted(counts, key=lambda key: (-counts[key], -alarms[key], key))
            ],
        )


def review(
    events: Iterable[EpisodeEvent],
    since: datetime | None = None,
    until: datetime | None = None,
    open_now: Iterable[tuple[str, ListedEpisode]] | None = None,
) -> Review:
    """The episodes that were open at some time from `since` and before `until`.

    `open_now` has every episode that the partitions list as open, after its input topic. It adds
    those that have no event here, and shows that any other is over. Without it, an episode that
    has no last event is open until its stream opens another of the same sort.
    """
    known = _gather(events, since)
    listed = {episode.id or (topic, episode): (topic, episode) for topic, episode in open_now or ()}
    open_ids = set(_latest_of_each_stream(known) if open_now is None else listed)
    episodes = []
    for key in known.keys() | listed.keys():
        own = known.get(key) if isinstance(key, str) else None
        episode = own.episode(key in open_ids) if own else _as_reviewed(*listed[key])
        if key in listed and not episode.opened_at and episode.kind != "silent":
            episode = episode.model_copy(update={"opened_at": _as_reviewed(*listed[key]).opened_at})
        # With no opening, all that is known is that it began before its other events.
        first = episode.opened_at or episode.started_at or (own and time_of(own.first))
        last = time_of(own.last) if own else None
        if (until is None or (first and first < until)) and (
            since is None or episode.ended_by is None or (last and last >= since)
        ):
            episodes.append(episode)
    return Review.of(episodes)


def time_of(event: EpisodeEvent) -> datetime | None:
    """When it was detected, if that is known."""
    return event.detected_at if isinstance(event, SilenceEvent) or event.dated else None


@dataclass
class _Events:
    """The events of one episode that decide how it is described."""

    first: EpisodeEvent
    worst: EpisodeEvent
    last: EpisodeEvent
    # By the id of each event that opened or worsened it, when that change began.
    changes: dict[str, datetime | None] = field(default_factory=dict)

    def add(self, event: EpisodeEvent) -> None:
        self.first = min(self.first, event, key=_in_order)
        self.worst = max(self.worst, event, key=_by_harm)
        self.last = max(self.last, event, key=_in_order)
        if event.phase != "recovered":
            self.changes[event.id] = _change_time(event)

    def episode(self, may_be_open: bool) -> ReviewedEpisode:
        first, worst, last = self.first, self.worst, self.last
        fields: dict[str, Any] = {"ended_by": None if may_be_open else "unknown"}
        if first.phase == "opened":
            fields |= {"started_at": _change_time(first), "opened_at": time_of(first)}
        if last.phase == "recovered":
            ended_by = last.ended_by
            ended_at, back_at = time_of(last), _change_time(last)
            # A recovery is confirmed some time after the readings are back. But it is dated by
            # one channel, and another may have failed since that one came back.
            is_last = _seconds(back_at) > max(map(_seconds, self.changes.values()), default=-inf)
            if ended_by == "recovery" and isinstance(last, AlarmEvent) and is_last:
                ended_at = back_at
            fields |= {"ended_at": ended_at, "ended_by": ended_by, "end_summary": last.summary}
            fields |= last.model_dump(include={"by", "reason"})
        if isinstance(worst, SilenceEvent):
            fields |= {"kind": "silent", "size": None, "channels": worst.channels}
            fields["started_at"] = _change_time(first)  # Each of its events says when.
        else:
            names, change = [change.name for change in worst.channels], worst.channels[0]
            fields |= {"kind": change.kind, "size": abs(change.size), "channels": names}
        return ReviewedEpisode(
            id=last.episode,
            topic=last.source.topic,
            stream=last.stream,  # New settings may have renamed it since it opened.
            severity=max(worst.severity, last.severity, key=SEVERITIES.index),
            summary=worst.summary,
            alarms=len(self.changes),
            **fields,
        )


def _gather(events: Iterable[EpisodeEvent], since: datetime | None) -> dict[str, _Events]:
    """By episode. One that ended before the range keeps only its end, to save memory."""
    known: dict[str, _Events] = {}
    for event in events:
        if since and event.phase == "recovered" and (time_of(event) or since) < since:
            known.pop(event.episode, None)
        known.setdefault(event.episode, _Events(event, event, event)).add(event)
    return known


def _latest_of_each_stream(known: dict[str, _Events]) -> Iterator[str]:
    """A stream has one change, one silence of its own and one of its channels open at most."""
    sorts = defaultdict(list)
    for own in known.values():
        last = own.last
        sorts[last.source.topic, last.stream, type(last), bool(last.channels)].append(last)
    return (max(lasts, key=_by_time).episode for lasts in sorts.values())


def _as_reviewed(topic: str, listed: ListedEpisode) -> ReviewedEpisode:
    since = None if listed.since_ms is None else to_datetime(listed.since_ms)
    return ReviewedEpisode(
        id=listed.id,
        topic=topic,
        stream=listed.stream,
        kind=listed.kind,
        severity=listed.severity,
        size=None if listed.size is None else abs(listed.size),
        channels=listed.channels,
        summary=listed.summary,
        started_at=since if listed.kind == "silent" else None,
        opened_at=None if listed.kind == "silent" else since,
    )


def _change_time(event: EpisodeEvent) -> datetime | None:
    if isinstance(event, SilenceEvent):
        return event.silent_since
    return event.changed_at if event.dated else None


def _seconds(moment: datetime | None) -> float:
    return moment.timestamp() if moment else -inf


def _by_time(event: EpisodeEvent) -> tuple[float, int, str]:
    return _seconds(time_of(event)), event.source.offset, event.id


def _in_order(event: EpisodeEvent) -> tuple[object, ...]:
    return event.phase == "recovered", event.phase == "worsened", _by_time(event)


def _by_harm(event: EpisodeEvent) -> tuple[object, ...]:
    """An end describes the way back, so it stands for the episode only if nothing else can."""
    size = abs(event.channels[0].size) if isinstance(event, AlarmEvent) else len(event.channels)
    return event.phase != "recovered", SEVERITIES.index(event.severity), size, _by_time(event)


def _worst_first(episode: ReviewedEpisode) -> tuple[object, ...]:
    start, end = episode.started_at or episode.opened_at, episode.ended_at
    length_s = (end - start).total_seconds() if start and end else 0 if episode.ended_by else inf
    harm = -SEVERITIES.index(episode.severity), -(episode.size or 0), -length_s
    return *harm, _seconds(start), episode.stream, episode.topic, episode.id or ""
