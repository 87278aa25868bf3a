"""A silence of a stream or of some of its channels: its record, its sentence and its events."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import tzinfo
from typing import TypedDict

from okaff_core.results import Phase, Severity
from okaff_service.events import SilenceEvent, event_id, source_of
from okaff_service.ingest.times import to_datetime
from okaff_service.pipeline.alerts.episodes import ListedEpisode
from okaff_service.pipeline.alerts.summary import time_in_words
from okaff_service.pipeline.part import Successors
from okaff_service.pipeline.rows import Position
from okaff_service.records import NO_TIMESTAMP, Origin, Record

SEVERITY: Severity = "major"
_CHANNELS_NAMED = 3  # in the sentence
_CHANNELS_LISTED = 20  # in the field `channels`


class Silence(TypedDict):
    id: str | None  # of the event that opened it, if one was published
    since_ms: float | None
    channels: list[str]  # empty if the whole stream is silent


def share_out(silences: dict[str, Silence], successors: Successors) -> None:
    """Leave each successor its own silent channels. It opened once, so only the first ends it."""
    is_first = True
    for stream, names in successors.items():
        if silence := silences.pop(stream, None):
            own = sorted(names[name] for name in silence["channels"] if name in names)
            if own or not silence["channels"]:
                opening, is_first = silence["id"] if is_first else None, False
                silences[stream] = silence | {"id": opening, "channels": own}


def as_episode(
    zone: tzinfo, stream: str, opening: str | None, since_ms: float | None, *channels: str
) -> ListedEpisode:
    summary = _went_silent(Silence(id=opening, since_ms=since_ms, channels=list(channels)), zone)
    listed = channels[:_CHANNELS_LISTED]
    return ListedEpisode(stream, "silent", SEVERITY, summary, opening, since_ms, channels=listed)


@dataclass
class SilenceEvents:
    """Collects the events that `publish_silence` asks for, over one batch."""

    origin: Origin
    records: Sequence[Record]
    zone_for: Callable[[str], tzinfo]
    events: list[tuple[Position, SilenceEvent]] = field(default_factory=list)

    def add(self, stream: str, silence: Silence, phase: Phase, position: Position) -> None:
        """An opening gives the silence its id. Nothing ends that was not opened."""
        if phase == "recovered" and silence["id"] is None:
            return
        offset, timestamp_ms, _, _ = self.records[position[0]]
        what = "channels" if silence["channels"] else "stream"
        own_id = event_id(self.origin, offset, f"silent-{what}-{position[1]}", stream)
        episode = silence["id"] = silence["id"] or own_id
        since_ms, zone = silence["since_ms"], self.zone_for(stream)
        event = SilenceEvent(
            id=own_id,
            stream=stream,
            phase=phase,
            episode=episode,
            severity=SEVERITY,
            channels=silence["channels"][:_CHANNELS_LISTED],
            silent_since=None if since_ms is None else to_datetime(since_ms),
            detected_at=None if timestamp_ms == NO_TIMESTAMP else to_datetime(timestamp_ms),
            summary=_came_back(silence) if phase == "recovered" else _went_silent(silence, zone),
            source=source_of(self.origin, offset),
        )
        self.events.append((position, event))


def _went_silent(silence: Silence, zone: tzinfo) -> str:
    since_ms, channels = silence["since_ms"], silence["channels"]
    since = "" if since_ms is None else f" since {time_in_words(to_datetime(since_ms), None, zone)}"
    if not channels:
        return f"no reading has come{since}"
    return f"no value of {_listed(channels)} has come{since}, though the stream goes on"


def _came_back(silence: Silence) -> str:
    channels = silence["channels"]
    return f"values of {_listed(channels)} have resumed" if channels else "readings have resumed"


def _listed(channels: list[str]) -> str:
    more = len(channels) - _CHANNELS_NAMED
    return ", ".join(channels[:_CHANNELS_NAMED]) + (f" and {more} more" if more > 0 else "")
