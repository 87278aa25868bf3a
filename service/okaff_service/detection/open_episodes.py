"""Lists what is wrong now in a partition."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from okaff_core.arrays import Floats, Ints
from okaff_core.results import Kind
from okaff_service.detection.episodes import OpenEpisode
from okaff_service.detection.silence import Silence, as_episode
from okaff_service.detection.streams import Streams
from okaff_service.events import AlarmEvent

# Given when streams were last seen, the time by which to judge each.
NowFor = Callable[[Ints | Floats], Floats]
# They are listed several times a second, and seldom change.
_CACHED = 2**15


def decided(streams: Streams) -> list[OpenEpisode]:
    """Those that the records alone decide: published changes, and dead channels."""
    found = [as_episode(stream, silence) for stream, silence in streams.dead_channels.items()]
    for bank in streams.banks.values() if streams.episodes else ():
        for stream, index in bank.episode_indexes().items():
            note = streams.episodes.get(stream)
            if note and note["index"] == index and (opening := note["opening"]):
                latest = streams.last_alarm[stream]
                found.append(_change(latest, opening["kind"], opening["time_ms"]))
    return found


def silent(streams: Streams, now_ms: float, now_for: NowFor | None) -> list[OpenEpisode]:
    seen_ms = streams.seen_ms.by_row()
    silent_at_ms = streams.silent_at_ms(np.arange(len(seen_ms)))
    rows = (silent_at_ms < now_ms).nonzero()[0]
    if now_for is not None:
        rows = rows[silent_at_ms[rows] < now_for(seen_ms[rows])]
    found = []
    for stream, since_ms in zip(
        streams.facts.streams_at(rows), seen_ms[rows].tolist(), strict=True
    ):
        published = streams.silences.get(stream)
        found.append(_silence(stream, published["id"] if published else None, since_ms))
    found += [_silence(stream, s["id"], s["since_ms"]) for stream, s in streams.missed_lost()]
    return found


@lru_cache(_CACHED)
def _change(latest: str, kind: Kind, since_ms: float | None) -> OpenEpisode:
    alarm = AlarmEvent.model_validate_json(latest)
    return OpenEpisode(
        stream=alarm.stream,
        kind=kind,
        severity=alarm.severity or "minor",
        summary=alarm.summary,
        id=alarm.episode,
        since_ms=since_ms,
        occurrence=alarm.occurrence,
        size=alarm.channels[0].size,
        channels=tuple(change.name for change in alarm.channels),
    )


@lru_cache(_CACHED)
def _silence(stream: str, opening_id: str | None, since_ms: float | None) -> OpenEpisode:
    return as_episode(stream, Silence(id=opening_id, since_ms=since_ms, channels=[]))
