"""The pictures that a partition keeps: those of its recent alarms and of its open episodes.

A picture is taken at the reading that raises its alarm, and then gains the stream's next readings.
Which pictures are kept depends only on the alarms that are, so no split into batches changes it.
"""

import json
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence, Set
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from okaff_core import Alarm, Withheld
from okaff_core.arrays import Floats, any_of
from okaff_service.events import AlarmEvent
from okaff_service.pipeline.alerts.book import RECENT_ALARMS, Alerts
from okaff_service.pipeline.alerts.renaming import renamed_event
from okaff_service.pipeline.evidence.picture import Picture, with_alarm
from okaff_service.pipeline.part import Names, Part, Successors
from okaff_service.pipeline.rows import Rows
from okaff_service.pipeline.streams.registry import Streams
from okaff_service.pipeline.transforms.channels import Transforms

AFTER_ALARM = 32
"""A picture gains so many readings after its alarm, since a change may be caught in one or two."""


class _Kept(NamedTuple):
    episode: str
    alarm_index: int
    packed: str  # the picture up to its alarm
    columns: list[int]  # the places of its channels in the stream
    later: str = ""  # the rows that it has gained, as float64 in hexadecimal
    wanted: int = AFTER_ALARM  # how many more it may gain

    def picture(self) -> Picture:
        later = np.frombuffer(bytes.fromhex(self.later), "<f8").reshape(-1, 2 + len(self.columns))
        return Picture.unpacked(self.packed).followed_by(later)

    def complete(self) -> "_Kept":
        packed = self.picture().packed() if self.later else self.packed
        return self._replace(packed=packed, later="", wanted=0)


class Pictures(Part):
    """They are not among the table's notes, since an evicted stream's alarms are still listed."""

    def __init__(self, streams: Streams, transforms: Transforms, alerts: Alerts) -> None:
        self._streams, self._transforms, self._alerts = streams, transforms, alerts
        self._kept: dict[str, dict[str, _Kept]] = {}  # by stream, and by the id of the alarm
        self._growing: set[str] = set()  # the streams of those that want more readings
        self._until_pruning = RECENT_ALARMS

    def find(self, stream: str, alarm_id: str) -> Picture | None:
        """An end that no reading has caused has the picture of its episode's opening."""
        own = self._kept.get(stream, {})
        if alarm_id not in own:
            listed = (json.loads(a.text) for a in self._alerts.recent(stream) if a.stream == stream)
            alarm_id = next((a["episode"] for a in listed if a["id"] == alarm_id), alarm_id)
        return own[alarm_id].picture() if alarm_id in own else None

    def take(
        self,
        rows: Rows,
        alarms: Sequence[Alarm],
        withheld: Sequence[Withheld],
        events: Mapping[int, AlarmEvent],
    ) -> None:
        """Call after each call of a bank, with its results and the events that they became."""
        raised = {(alarm.key, alarm.index): alarm for alarm in alarms}
        rechecked = {rows.streams[row] for row in rows.rechecks.nonzero()[0].tolist()}
        for event in [*events.values(), *self._pending({a.key for a in alarms} | rechecked)]:
            stream = event.stream
            if waiting := self._kept.get(stream, {}).get(event.id):
                # An opening that has waited is published with the record that released it.
                packed = with_alarm(waiting.packed, event)
                self._kept[stream][event.id] = waiting._replace(packed=packed)
                continue
            held = alarm.evidence if (alarm := raised.get((stream, event.index))) else None
            # A recheck is at its stream's last row, so the bank is still as it was then.
            bank = self._streams.bank_of(stream)
            if held is None and stream in rechecked and event.index == bank.count(stream) - 1:
                held = bank.evidence(stream)
            if held is not None and len(held.indexes):  # A bound may fire before any counts.
                names = self._streams.channels[stream]
                picture = Picture.of(event, held, names, self._transforms.roles(stream))
                columns = [names.index(name) for name in picture.channels]
                kept = _Kept(event.episode, event.index, picture.packed(), columns)
                self._kept.setdefault(stream, {})[event.id] = kept
                self._growing.add(stream)
                self._until_pruning -= 1
        if self._growing and not self._growing.isdisjoint(rows.streams):
            self._extend(rows, {w.row for w in withheld if w.test is None})

    def prune(self) -> None:
        """Free the memory of those that `save` would leave out. Call between batches."""
        if self._until_pruning <= 0:
            self._replace_all(self._wanted())

    def forget(self, stream: str) -> None:
        """Whatever next comes under that id, or under those channels' names, does not belong."""
        if stream in self._growing:
            self._growing.remove(stream)
            self._kept[stream] = {key: kept.complete() for key, kept in self._kept[stream].items()}

    def relearn(self, stream: str, channels: Collection[str]) -> None:
        self.forget(stream)

    def channels_changed(self, stream: str, old: Names) -> None:
        self.forget(stream)

    def renamed(self, old: str, successors: Successors) -> None:
        self.forget(old)
        for key, kept in self._kept.pop(old, {}).items():
            picture = kept.picture()
            owner, alarm = renamed_event(picture.alarm, successors)
            channels = [successors[owner].get(name, name) for name in picture.channels]
            packed = replace(picture, alarm=alarm, channels=channels).packed()
            self._kept.setdefault(owner, {})[key] = kept._replace(packed=packed)

    def arrived(self, source: Self, streams: Sequence[str], offset: int) -> None:
        for stream in source._kept.keys() & streams:
            self._kept[stream] = self._kept.get(stream, {}) | source._kept[stream]
        self._growing |= source._growing.intersection(streams)

    def save(self) -> dict[str, Any]:
        return {"pictures": self._wanted()}

    def export(self, streams: Set[str]) -> dict[str, Any]:
        return {"pictures": {stream: self._kept[stream] for stream in self._kept.keys() & streams}}

    def load(self, saved: dict[str, Any]) -> None:
        self._replace_all(saved.get("pictures", {}))

    def _pending(self, streams: set[str]) -> Iterator[AlarmEvent]:
        """An opening that is published later has the picture from when it was raised."""
        for stream in streams:
            if (alert := self._alerts.of(stream)) and alert["pending"]:
                yield AlarmEvent.model_validate_json(alert["pending"]["event"])

    def _extend(self, rows: Rows, left_out: set[int]) -> None:
        rows_of = defaultdict(list)
        for row, stream in enumerate(rows.streams):
            if stream in self._growing:
                rows_of[stream].append(row)
        table = np.column_stack([np.zeros(len(rows)), rows.times_ms, rows.values])
        counts = any_of(~np.isnan(rows.values))
        counts[list(left_out)] = False
        for stream, own in rows_of.items():
            count = self._streams.bank_of(stream).count(stream)
            table[own, 0] = range(count - len(own), count)
            readings, pictures = table[[row for row in own if counts[row]]], self._kept[stream]
            for key, kept in pictures.items():
                if kept.wanted:
                    pictures[key] = _extended(kept, readings)
            if not any(kept.wanted for kept in pictures.values()):
                self._growing.remove(stream)

    def _wanted(self) -> dict[str, dict[str, _Kept]]:
        listed = (json.loads(alarm.text) for alarm in self._alerts.recent())
        ids = {alarm[field] for alarm in listed for field in ("id", "episode")}
        wanted = {}
        for stream, own in sorted(self._kept.items()):
            alert = self._alerts.of(stream)
            if alert and (opening := alert["opening"]):
                of_episode = [key for key in own if own[key].episode == opening["id"]]
                ids |= {opening["id"], max(of_episode, key=own.__getitem__, default=None)}
            elif alert and alert["pending"]:
                ids.add(json.loads(alert["pending"]["event"])["id"])
            if keys := sorted(own.keys() & ids):
                wanted[stream] = {key: own[key] for key in keys}
        return wanted

    def _replace_all(self, kept: Mapping[str, Mapping[str, Sequence[Any]]]) -> None:
        self._kept = {s: {key: _Kept(*k) for key, k in own.items()} for s, own in kept.items()}
        self._growing = {s for s, own in self._kept.items() if any(k.wanted for k in own.values())}
        self._until_pruning = max(len(self._kept), RECENT_ALARMS)


def _extended(kept: _Kept, readings: Floats) -> _Kept:
    """`readings` has the index, the time and all the stream's channels."""
    first = int(readings[:, 0].searchsorted(kept.alarm_index + 1))
    new = readings[first : first + kept.wanted, [0, 1, *(2 + c for c in kept.columns)]]
    later, wanted = kept.later + new.astype("<f8").tobytes().hex(), kept.wanted - len(new)
    kept = kept._replace(later=later, wanted=wanted)
    return kept if wanted else kept.complete()
