"""Lists what is wrong now in a partition."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from okaff_core.results import Kind
from okaff_service.events import AlarmEvent
from okaff_service.pipeline.alerts.episodes import OpenEpisode
from okaff_service.pipeline.silence.record import (
    MAX_CHANNELS_LISTED,
    SEVERITY,
    Silence,
    went_silent,
)
from okaff_service.pipeline.silence.watermark import Watermark
from okaff_service.pipeline.state import Streams

# A function that makes an episode, and its arguments.
_Making = tuple[Any, ...]


def decided(streams: Streams) -> list[OpenEpisode]:
    """Those that the records alone decide: published changes, and dead channels."""
    found = [_silent(stream, silence) for stream, silence in streams.dead_channels.items()]
    for bank in streams.banks.values() if streams.episodes else ():
        for stream, index in bank.episode_indexes().items():
            note = streams.episodes.get(stream)
            if note and note["index"] == index and (opening := note["opening"]):
                latest = streams.last_alarm[stream]
                found.append((_change, latest, opening["kind"], opening["time_ms"]))
    return _made(streams, "decided", found)


def silent(streams: Streams, watermark: Watermark) -> list[OpenEpisode]:
    seen_ms = streams.seen_ms.by_row()
    rows = streams.are_silent(np.arange(len(seen_ms)), watermark).nonzero()[0]
    last_ms = watermark.shown_ms(streams.seen_offset.by_row()[rows], seen_ms[rows])
    found = [_silent(stream, silence) for stream, silence in streams.missed_lost()]
    for stream, since_ms in zip(streams.facts.streams_at(rows), last_ms.tolist(), strict=True):
        published = streams.silences.get(stream)
        found.append((_silence, stream, published["id"] if published else None, since_ms))
    return _made(streams, "silent", found)


def _made(streams: Streams, listing: str, found: Iterable[_Making]) -> list[OpenEpisode]:
    """They are listed several times a second and seldom change, so the last list is reused."""
    known = streams.listed.get(listing, {})
    made = streams.listed[listing] = {how: known.get(how) or how[0](*how[1:]) for how in found}
    return list(made.values())


def _silent(stream: str, silence: Silence) -> _Making:
    return _silence, stream, silence["id"], silence["since_ms"], *silence["channels"]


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


def _silence(
    stream: str, opening: str | None, since_ms: float | None, *channels: str
) -> OpenEpisode:
    summary = went_silent(Silence(id=opening, since_ms=since_ms, channels=list(channels)))
    listed = channels[:MAX_CHANNELS_LISTED]
    return OpenEpisode(stream, "silent", SEVERITY, summary, opening, since_ms, channels=listed)
