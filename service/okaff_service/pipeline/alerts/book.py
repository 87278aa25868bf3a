"""What a partition remembers of its alarms: each stream's alert, and the latest events.

The detector ends an episode by recovery or age. Every other end is made here, from the episode's
latest alarm, so it can be told even if the detector has failed or has lost the stream.
"""

from collections import deque
from collections.abc import Collection, Iterable, Iterator, Sequence, Set
from contextlib import contextmanager
from functools import partial
from heapq import merge
from math import inf, isnan
from typing import Any, NamedTuple, Self

from okaff_core.results import EndedBy, Kind
from okaff_service.events import AlarmEvent, event_id, source_of
from okaff_service.ingest.times import to_datetime
from okaff_service.pipeline.alerts.bounds import Bounds, firing_channels
from okaff_service.pipeline.alerts.episodes import (
    Alert,
    EpisodeCache,
    ListedEpisode,
    Told,
    Why,
    completed,
    unpublished,
    without_change,
)
from okaff_service.pipeline.alerts.feedback import Intent
from okaff_service.pipeline.alerts.recheck import noise_now
from okaff_service.pipeline.alerts.renaming import renamed_alert, renamed_event
from okaff_service.pipeline.alerts.summary import summarise
from okaff_service.pipeline.part import Part, Successors
from okaff_service.pipeline.profiles import Profiles
from okaff_service.pipeline.silence.watermark import NO_OFFSET, Watermark
from okaff_service.pipeline.streams.registry import Streams
from okaff_service.pipeline.streams.table import StreamTable
from okaff_service.records import NO_TIMESTAMP, Origin

RECENT_ALARMS = 200
"""A partition keeps so many of its latest alarms, for the API to list."""


class RecentAlarm(NamedTuple):
    raised_ms: float | None  # its record's Kafka timestamp
    stream: str
    text: str  # the event, as JSON
    # In this partition, which its `source` need not name. Earlier releases kept none.
    offset: int | None = None

    def renamed(self, old: str, successors: Successors) -> "RecentAlarm":
        if self.stream != old:
            return self
        return RecentAlarm(self.raised_ms, *renamed_event(self.text, successors), self.offset)


class Alerts(Part):
    def __init__(self, table: StreamTable, streams: Streams, bounds: Bounds) -> None:
        self._streams, self._bounds = streams, bounds
        self._alerts: dict[str, Alert] = table.notes("episodes")
        # By stream, how many alarms each setting has held back.
        self._suppressed: dict[str, dict[Why, int]] = table.notes("suppressed")
        # Each stream's latest event, as JSON, and the Kafka timestamp of the record behind it.
        self._last_alarm: dict[str, str] = table.notes("last_alarm")
        self.last_alarm_ms = table.column("last_alarm_ms", "d", -inf)
        self._recent: deque[RecentAlarm] = deque()
        # When the latest of the alarms that have left `_recent` was raised.
        self.dropped_until_ms: float | None = None
        self._listed = EpisodeCache()
        # The offset and Kafka timestamp of the latest record with readings, for an end that none
        # has caused.
        self.latest_record: tuple[int, int] | None = None
        # The events, as JSON, of ends that `take_ends` has yet to give an id and a source.
        self._ends: list[str] = []
        # During `ending`, its cause, and the index and time of each alert's latest reading.
        self._ended_by: EndedBy = "settings"
        self._intent = Intent()
        self._readings: dict[str, tuple[int, float]] = {}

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

    def published(self, event: AlarmEvent, offset: int, timestamp_ms: int) -> RecentAlarm:
        """Give the answers to `keep_recent` at the end of the batch, in the order of the log."""
        text = event.model_dump_json()
        if event.stream in self._streams.channels:  # An evicted stream has no row.
            self._last_alarm[event.stream], self.last_alarm_ms[event.stream] = text, timestamp_ms
        return _recent(timestamp_ms, event.stream, text)._replace(offset=int(offset))

    @contextmanager
    def ending(
        self, ended_by: EndedBy, stream: str | None = None, intent: Intent | None = None
    ) -> Iterator[None]:
        """End the episodes that the block takes from the detector and the bounds: one's, or any.

        Blocks must not be nested. Call `take_ends` afterwards.
        """
        self._ended_by, self._intent = ended_by, intent or Intent()
        for own in self._alerts if stream is None else self._alerts.keys() & {stream}:
            bank = self._streams.bank_of(own)
            self._readings[own] = bank.count(own) - 1, float(bank.latest(own, 1)[0][0])
        yield
        for own in sorted(self._readings.keys() & self._alerts.keys()):
            episode, alert = self._streams.bank_of(own).state(own).episode, self._alerts[own]
            bounded = alert["opening"] and firing_channels(self._bounds.breaches(own))
            if episode is None or episode.index != alert["index"]:
                if bounded:
                    self.put(own, without_change(alert, ended_by, bounded))
                else:
                    self._end(own, None)
            elif alert.get("bounds_only") and not bounded:
                self._end(own, unpublished(alert, "bounds"))
        self._readings.clear()

    def dismiss(self, stream: str) -> list[Told]:
        """During `ending`. Returns the changes that were told, which the detector still follows."""
        alert = completed(self._alerts[stream], partial(self.last_alarm, stream))
        self._end(stream, unpublished(alert, "dismissed"))
        if alert.get("bounds_only"):
            return []
        bank, names = self._streams.bank_of(stream), self._streams.channels[stream]
        told = {change["channel"] for change in alert["told"]}
        noise = noise_now(bank, stream, names, alert)
        return alert["told"] + [change for change in noise if change["channel"] in told]

    def take_ends(
        self, origin: Origin, record: tuple[int, int] | None = None
    ) -> list[tuple[AlarmEvent, RecentAlarm]]:
        """Publish the ends at the record with that offset and timestamp, or else at the latest."""
        ends, self._ends, published = self._ends, [], []
        for end in map(AlarmEvent.model_validate_json, ends):
            offset, timestamp_ms = record or self.latest_record or (end.source.offset, NO_TIMESTAMP)
            # The same record may have raised an alarm of the stream, whose id has a number here.
            own_id = event_id(origin, offset, f"{end.ended_by} {end.episode}", end.stream)
            event = end.model_copy(update={"id": own_id, "source": source_of(origin, offset)})
            published.append((event, self.published(event, offset, timestamp_ms)))
        return published

    def keep_recent(self, alarms: Iterable[RecentAlarm]) -> None:
        self._recent.extend(alarms)
        while len(self._recent) > RECENT_ALARMS:
            raised_ms = self._recent.popleft().raised_ms
            self.dropped_until_ms = max(self.dropped_until_ms or 0, raised_ms or 0)

    def recent(self, stream: str | None = None) -> list[RecentAlarm]:
        """The last of `stream` is among them, even if others have pushed it out."""
        recent = list(self._recent)
        if stream is not None and stream in self._last_alarm:
            last = self._last(stream)
            recent += [last] * all(alarm[:3] != last[:3] for alarm in recent)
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
            owner, alert = renamed_alert(alert, owner, successors)
            self._alerts[owner], self._readings[owner] = alert, self._readings.pop(old)

    def arrived(self, source: Self, streams: Sequence[str], offset: int) -> None:
        wanted, own = set(streams), self._recent
        known = {alarm.text for alarm in own}
        theirs = [
            alarm._replace(offset=NO_OFFSET)
            for alarm in source._recent
            if alarm.stream in wanted and alarm.text not in known
        ]
        self._recent = deque()
        self.keep_recent(merge(theirs, own, key=lambda alarm: alarm.raised_ms or 0))
        if source.dropped_until_ms is not None and not wanted.isdisjoint(self._last_alarm):
            self.dropped_until_ms = max(self.dropped_until_ms or 0, source.dropped_until_ms)

    def drop(self, streams: Collection[str]) -> None:
        """Their alarms have gone to another partition, so nothing is left to end here."""
        gone = set(streams)
        self._recent = deque(alarm for alarm in self._recent if alarm.stream not in gone)
        for stream in gone:
            self.put(stream, None)

    def forget(self, stream: str) -> None:
        if stream in self._alerts:
            self._end(stream, None)

    def relearn(self, stream: str, channels: Collection[str]) -> None:
        """An opening that waits for a level must not be released by a rate."""
        alert = self._alerts.get(stream)
        if alert and alert["pending"] and any(e[0] in channels for e in alert["pending"]["edges"]):
            self._alerts[stream] = alert | {"pending": None}

    def accept(self, stream: str, watermark: Watermark) -> str | None:
        is_accepted = self._streams.bank_of(stream).accept(stream)
        return "Its present behaviour is now normal." if is_accepted else None

    def reconfigured(self, old: Profiles) -> None:
        """Hold back the episodes that `kinds` now excludes. The detector goes on following them."""
        for stream, alert in sorted(self._alerts.items()):
            opening, pending = alert["opening"], alert["pending"]
            text = self._last_alarm[stream] if opening else pending and pending["event"]
            if opening and (
                alert.get("bounds_only") or firing_channels(self._bounds.breaches(stream))
            ):
                continue
            if text and (wanted := self._streams.profile_of(stream).kinds):
                told = {change.kind for change in AlarmEvent.model_validate_json(text).channels}
                if told.isdisjoint(wanted) and not (opening and opening["kind"] in wanted):
                    self._end(stream, unpublished(alert, "kinds"))

    def save(self) -> dict[str, Any]:
        return {
            "recent_alarms": list(self._recent),
            "alarms_lost_until_ms": self.dropped_until_ms,
            "latest_record": self.latest_record,
            "ends": list(self._ends),  # These wait for the next record.
        }

    def export(self, streams: Set[str]) -> dict[str, Any]:
        recent = [alarm for alarm in self._recent if alarm.stream in streams]
        return self.save() | {"recent_alarms": recent, "ends": []}

    def load(self, saved: dict[str, Any]) -> None:
        self._recent = deque(RecentAlarm(*alarm) for alarm in saved["recent_alarms"])
        self.dropped_until_ms = saved["alarms_lost_until_ms"]
        self.latest_record = tuple(saved.get("latest_record") or ()) or None
        self._ends = list(saved.get("ends", ()))

    def _end(self, stream: str, successor: Alert | None) -> None:
        """Replace the stream's alert. If its opening was published, so is its end."""
        if self._alerts[stream]["opening"] and (last := self.last_alarm(stream)):
            index, time_ms = self._readings[stream]
            ended_by, dated = self._ended_by, last.dated and not isnan(time_ms)
            changes = {
                "phase": "recovered",
                "ended_by": ended_by,
                **self._intent.event_fields(),
                "index": index,
                "detected_at": to_datetime(0 if isnan(time_ms) else time_ms),
                "dated": dated,
                "summary": summarise(last.channels[0], "", "recovered", ended_by=ended_by),
            }
            self._ends.append(last.model_copy(update=changes).model_dump_json())
        self.put(stream, successor)

    def _last(self, stream: str) -> RecentAlarm:
        return _recent(self.last_alarm_ms[stream], stream, self._last_alarm[stream])

    def _firing(self) -> Iterator[tuple[str, Kind, float | None]]:
        indexes: dict[str, int] = {}
        for bank in self._streams.banks.values() if self._alerts else ():
            indexes |= bank.episode_indexes()
        for stream, alert in sorted(self._alerts.items()):
            is_open = alert.get("bounds_only") or alert["index"] == indexes.get(stream)
            if is_open and (opening := alert["opening"]):
                yield self._last_alarm[stream], opening["kind"], opening["time_ms"]


def _recent(raised_ms: float, stream: str, text: str) -> RecentAlarm:
    return RecentAlarm(None if raised_ms == NO_TIMESTAMP else float(raised_ms), stream, text)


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
        alarm=alarm.id,
    )
