"""Choose the streams, the channels and the readings that a report draws, worst episode first."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from math import inf

import numpy as np

from okaff_core.arrays import Ints
from okaff_service.outputs.report.recording import (
    PlacedAlarm,
    RecordedStream,
    Recording,
    StreamKey,
)
from okaff_service.outputs.review import ReviewedEpisode
from okaff_service.pipeline.groups.membership import PEERS, context_name

WHOLE_STREAMS = 50
"""So many streams are drawn with their other channels too. Calm ones make up the number."""
MAX_CHANNELS = 24
"""Such a stream has up to so many charts. One that leads an alarm is drawn whatever the number."""
_LEADING_CHANNELS = 4
"""An episode's first so many channels are drawn closely around it."""

_POINTS_PER_PAGE = 300_000
"""The charts share about so many readings, which keeps the file to several megabytes. Half are for
the streams from end to end, and half for the episodes."""
_FEWEST_BUCKETS = 50
"""A stream or an episode has at least so many buckets, even once those are spent."""
_EPISODE_BUCKETS = 1_500
"""Until then an episode has so many, which is about one for each pixel."""
_EXACT_READINGS = 12
"""So many readings on either side of a change and of its alarm are always drawn one by one."""

_LEAST_LEAD = 100
"""An episode is shown with at least so many readings before it."""
_LEAD_OF_A_LONG_ONE = 1_000
"""A longer one has a third of its length, up to so many. Beyond that, its start matters most."""
_LEAD_DAYS = 1.5
"""It is shown with so many days before it, for a normal day to compare, if it is then visible."""
_MOST_LEAD_FACTOR = 20
"""It counts as visible beside a day that is at most so many times as long, or its least lead."""
_DAY_MS = 86_400_000


@dataclass
class DrawnEpisode:
    """Readings are given by their numbers."""

    episode: ReviewedEpisode
    alarms: list[PlacedAlarm]
    span: tuple[int, int]  # from its start to its end, or to the stream's
    window: tuple[int, int]  # what is shown of it at first
    channels: list[str]  # its own, each followed by those that it is judged against


@dataclass
class DrawnStream:
    recorded: RecordedStream
    episodes: list[DrawnEpisode] = field(default_factory=list)
    # By channel, arrays of the numbers at which buckets begin.
    edges: dict[str, list[Ints]] = field(default_factory=dict)

    def marked(self) -> Ints:
        """The readings that something is placed at."""
        numbers = [0, self.recorded.count - 1]
        for drawn in self.episodes:
            numbers += [*drawn.span, *drawn.window, *(n for own in drawn.alarms for n in own[1:])]
        return np.array(numbers)


def lay_out(
    recording: Recording, episodes: Sequence[ReviewedEpisode]
) -> tuple[list[DrawnEpisode], dict[StreamKey, DrawnStream]]:
    """Every one of the episodes is drawn, unless its stream had no reading for the detector."""
    episodes = [own for own in episodes if (own.topic, own.stream) in recording.streams]
    silent_spans = _silent_spans(recording, [own for own in episodes if own.kind == "silent"])
    drawn, streams = [], dict[StreamKey, DrawnStream]()
    for episode in episodes:
        key = episode.topic, episode.stream
        stream = streams.setdefault(key, DrawnStream(recording.streams[key]))
        alarms = recording.alarms.get(episode.id or "", [])
        drawn.append(_placed(episode, stream.recorded, alarms, silent_spans.get(episode)))
        stream.episodes.append(drawn[-1])
    for key in sorted(recording.streams.keys() - streams.keys()):
        if len(streams) < WHOLE_STREAMS:
            streams[key] = DrawnStream(recording.streams[key])
    for rank, stream in enumerate(streams.values()):
        stream.edges = {name: [] for name in _channels(stream, is_whole=rank < WHOLE_STREAMS)}
    _share_points(drawn, streams)
    return drawn, streams


def _placed(
    episode: ReviewedEpisode,
    stream: RecordedStream,
    alarms: list[PlacedAlarm],
    silent_span: tuple[int, int] | None,
) -> DrawnEpisode:
    last = stream.count - 1
    departures = [alarm for alarm in alarms if alarm.event.phase != "recovered"]
    start, end = silent_span or (0, last)
    peak = start
    if departures:
        start, peak = departures[0].changed, departures[-1].detected
        if episode.ended_by:
            is_back = (
                episode.ended_by == "recovery" and episode.ended_at == alarms[-1].event.changed_at
            )
            end = alarms[-1].changed if is_back else alarms[-1].detected
    lead = max(peak - start, _LEAST_LEAD, min((end - start) // 3, _LEAD_OF_A_LONG_ONE))
    days = (stream.last_ms - stream.first_ms) / _DAY_MS
    if days > _LEAD_DAYS and stream.count / days <= _MOST_LEAD_FACTOR * max(lead, end - start):
        lead = max(lead, round(_LEAD_DAYS * stream.count / days))
    window = max(start - lead, 0), min(max(end, peak) + lead // 2, peak + 4 * lead, last)
    changes = [change for alarm in departures for change in alarm.event.channels]
    sources = {change.name: change.expected_from for change in changes}
    names = [*episode.channels, *sources] or [n for n in stream.names if n not in stream.added]
    channels = _with_sources(names, stream, sources)
    return DrawnEpisode(episode, alarms, (start, end), window, channels)


def _with_sources(
    names: Iterable[str], stream: RecordedStream, sources: dict[str, tuple[str, ...]]
) -> list[str]:
    """The first is followed by all that predicted it, and each by its peers' channel."""
    listed: list[str] = []
    for name in names:
        peers = {context_name(PEERS, name)}.intersection(stream.added)
        listed += [name, *peers, *(() if listed else sources.get(name, ()))]
    return list(dict.fromkeys(listed))


def _channels(stream: DrawnStream, *, is_whole: bool) -> list[str]:
    recorded, episodes = stream.recorded, stream.episodes
    leading = [alarm.event.channels[0].name for drawn in episodes for alarm in drawn.alarms]
    needed = [name for drawn in episodes for name in drawn.channels[:_LEADING_CHANNELS]] + leading
    own = [name for name in recorded.names if name not in recorded.added]
    ranked = [name for drawn in episodes for name in drawn.channels]
    ranked = list(dict.fromkeys([*ranked, *_with_sources(own, recorded, {}), *recorded.names]))
    return list(dict.fromkeys([*ranked[: MAX_CHANNELS * is_whole], *needed]))


def _share_points(episodes: list[DrawnEpisode], streams: dict[StreamKey, DrawnStream]) -> None:
    """A bucket keeps two readings, so one of two readings loses none."""
    charts = [(own, s.recorded.count) for s in streams.values() for own in s.edges.values()]
    is_small = sum(count for _, count in charts) <= _POINTS_PER_PAGE
    buckets = max(_POINTS_PER_PAGE // (4 * len(charts) or 1), _FEWEST_BUCKETS)
    for edges, count in charts:
        edges += [_evenly(0, count - 1, count if is_small else buckets), np.array([1, count - 1])]
    left = _POINTS_PER_PAGE // 2
    for drawn in () if is_small else episodes:
        stream = streams[drawn.episode.topic, drawn.episode.stream]
        marks = [*drawn.span, *(n for alarm in drawn.alarms for n in alarm[1:])]
        exact = np.add.outer(marks, np.arange(-_EXACT_READINGS, _EXACT_READINGS + 2, 2)).ravel()
        close = _evenly(*drawn.window, _EPISODE_BUCKETS if left > 0 else _FEWEST_BUCKETS)
        for name in drawn.channels[:_LEADING_CHANNELS]:
            stream.edges[name] += [close, exact]
            left -= 2 * len(close)


def _evenly(first: int, last: int, most_buckets: int) -> Ints:
    width = max(-((first - last - 1) // most_buckets), 2)
    return np.arange(first, last + 1 + width, width)


def _silent_spans(
    recording: Recording, silences: Sequence[ReviewedEpisode]
) -> dict[ReviewedEpisode, tuple[int, int]]:
    """The last reading before each, and the first after it. Their events have only times."""
    by_stream = defaultdict(list)
    for silence in silences:
        by_stream[silence.topic, silence.stream].append(silence)
    moments = {
        key: np.array(
            [[t.timestamp() * 1e3 if t else inf for t in (s.started_at, s.ended_at)] for s in own]
        )
        for key, own in by_stream.items()
    }
    counts: dict[StreamKey, Ints] = {k: np.zeros(own.shape, np.int64) for k, own in moments.items()}
    for segment in recording.segments() if silences else ():
        if segment.key in moments and segment.values is not None:
            counts[segment.key] += np.sort(segment.times_ms).searchsorted(
                moments[segment.key] + 0.5
            )
    return {
        silence: (max(start - 1, 0), max(end - 1, 0))
        for key, own in by_stream.items()
        for silence, (start, end) in zip(own, counts[key].tolist(), strict=True)
    }
