"""What a partition remembers of its alarms: each stream's alert, and the latest events."""

from collections import deque
from collections.abc import Collection, Iterable, Iterator
from math import inf
from typing import Any, NamedTuple

from okaff_core.results import Kind
from okaff_service.events import AlarmEvent
from okaff_service.pipeline.alerts.episodes import Alert, EpisodeCache, ListedEpisode, Why
from okaff_service.pipeline.alerts.renaming import renamed_alert, renamed_event
from okaff_service.pipeline.part import Part, Successors
from okaff_service.pipeline.silence.watermark import Watermark
from okaff_service.pipeline.streams.registry import Streams
from okaff_service.pipeline.streams.table import StreamTable
from okaff_service.records import NO_TIMESTAMP

RECENT_ALARMS = 200
"""A partition keeps so many of its latest alarms, for the API to list."""


class RecentAlarm(NamedTuple):
    raised_ms: float | None  # its record's Kafka timestamp
    stream: str
    text: str  # the event, as JSON

    def renamed(self, old: str, successors: Successors) -> "RecentAlarm":
        if self.stream != old:
            return self
        return RecentAlarm(self.raised_ms, *renamed_event(self.text, successors))


class Alerts(Part):
    def __init__(self, table: StreamTable, streams: Streams) -> None:
        self._streams = streams
        self._alerts: dict[str, Alert] = table.notes("episodes")
        # By stream, how many alarms each setting has held back.
        self._suppressed: dict[str, dict[Why, int]] = table.notes("suppressed")
        # Each stream's latest event, as JSON, and the Kafka timestamp of the record behind it.
        self._last_alarm: dict[str, str] = table.notes("last_alarm")
        self._last_alarm_ms = table.column("last_alarm_ms", "d", -inf)
        self._recent: deque[RecentAlarm] = deque()
        # When the latest of the alarms that have left `_recent` was raised.
        self.dropped_until_ms: float | None = None
        self._listed = EpisodeCache()

    def of(self, stream: str) -> Alert | None:
        """Change only a copy, and give that to `put`."""
        return self._alerts.get(stream)

    def put(self, stream: str, alert: Alert | None) -> None:
        if alert is None:
            self._alerts.pop(stream, None)
        else:
            self._alerts[stream] = alert

    def pending_among(self, streams: Iterable[str]) -> set[str]:
        pending = {stream for stream, alert in self._alerts.items() if alert["pending"]}
        return pending.intersection(streams) if pending else pending

    def count_suppressed(self, stream: str, why: Why) -> None:
        counts = self.suppressed(stream)
        self._suppressed[stream] = counts | {why: counts.get(why, 0) + 1}

    def suppressed(self, stream: str) -> dict[Why, int]:
        return self._suppressed.get(stream, {})

    def published(self, event: AlarmEvent, timestamp_ms: int) -> RecentAlarm:
        """Give the answers to `keep_recent` at the end of the batch, in the order of the log."""
        self._last_alarm[event.stream] = event.model_dump_json()
        self._last_alarm_ms[event.stream] = timestamp_ms
        return self._last(event.stream)

    def keep_recent(self, alarms: Iterable[RecentAlarm]) -> None:
        self._recent.extend(alarms)
        while len(self._recent) > RECENT_ALARMS:
            raised_ms = self._recent.popleft().raised_ms
            self.dropped_until_ms = max(self.dropped_until_ms or 0, raised_ms or 0)

    def recent(self, stream: str | None = None) -> list[RecentAlarm]:
        """The last of `stream` is among them, even if others have pushed it out."""
        recent = list(self._recent)
        if stream is not None and stream in self._last_alarm:
            recent += {self._last(stream)}.difference(recent)
        return recent

    def last_alarm(self, stream: str) -> AlarmEvent | None:
        text = self._last_alarm.get(stream)
        return AlarmEvent.model_validate_json(text) if text else None

    def open_episodes(self) -> list[ListedEpisode]:
        return self._listed.made(_as_episode, self._firing())

    def renamed(self, old: str, successors: Successors) -> None:
        owner, text, alert = next(iter(successors)), None, None
        for stream in successors:
            text, alert = self._last_alarm.pop(stream, None), self._alerts.pop(stream, None)
        if text:
            owner, text = renamed_event(text, successors)
            self._last_alarm[owner] = text
        self._recent = deque(alarm.renamed(old, successors) for alarm in self._recent)
        if alert:
            self.put(*renamed_alert(alert, owner, successors))

    def relearn(self, stream: str, channels: Collection[str]) -> None:
        if not (alert := self._alerts.get(stream)):
            return
        if len(channels) == len(self._streams.channels[stream]):
            del self._alerts[stream]
        # An opening that waits for a level must not be released by a rate.
        elif alert["pending"] and any(edge[0] in channels for edge in alert["pending"]["edges"]):
            self._alerts[stream] = alert | {"pending": None}

    def accept(self, stream: str, watermark: Watermark) -> str | None:
        if not self._streams.bank_of(stream).accept(stream):
            return None
        self.put(stream, None)
        return "Its present behaviour is now normal."

    def save(self) -> dict[str, Any]:
        return {"recent_alarms": list(self._recent), "alarms_lost_until_ms": self.dropped_until_ms}

    def load(self, saved: dict[str, Any]) -> None:
        self._recent = deque(map(RecentAlarm._make, saved["recent_alarms"]))
        self.dropped_until_ms = saved["alarms_lost_until_ms"]

    def _last(self, stream: str) -> RecentAlarm:
        raised_ms = self._last_alarm_ms[stream]
        text = self._last_alarm[stream]
        return RecentAlarm(None if raised_ms == NO_TIMESTAMP else raised_ms, stream, text)

    def _firing(self) -> Iterator[tuple[str, Kind, float | None]]:
        for bank in self._streams.banks.values() if self._alerts else ():
            for stream, index in bank.episode_indexes().items():
                alert = self._alerts.get(stream)
                if alert and alert["index"] == index and (opening := alert["opening"]):
                    yield self._last_alarm[stream], opening["kind"], opening["time_ms"]


def _as_episode(latest: str, kind: Kind, since_ms: float | None) -> ListedEpisode:
    alarm = AlarmEvent.model_validate_json(latest)
    return ListedEpisode(
        stream=alarm.stream,
        kind=kind,
        severity=alarm.severity,
        summary=alarm.summary,
        id=alarm.episode,
        since_ms=since_ms,
        occurrence=alarm.occurrence,
        size=alarm.channels[0].size,
        channels=tuple(change.name for change in alarm.channels),
    )
