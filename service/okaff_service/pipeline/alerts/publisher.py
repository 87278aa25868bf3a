"""Which of the detector's alarms are published, when, and as what part of their episodes."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from okaff_core import Alarm, Bank
from okaff_service.events import AlarmEvent, Source
from okaff_service.pipeline.alerts.episodes import EpisodeNote, Opening, is_of_pattern
from okaff_service.pipeline.alerts.events import Telling
from okaff_service.pipeline.alerts.pending import Waiting, due_ms, edges_of, ripe
from okaff_service.pipeline.alerts.recheck import crept
from okaff_service.pipeline.profiles import Profile
from okaff_service.pipeline.rows import Rows
from okaff_service.pipeline.state import Streams
from okaff_service.pipeline.streams.backfill import Backfill
from okaff_service.setting_types import Filter

Note = TypeVar("Note")


@dataclass
class Publisher:
    """Takes the alarms of one call of a bank. The streams are left as they are until `keep`."""

    streams: Streams
    profile: Profile
    rows: Rows
    backfill: Backfill | None
    describe: Callable[[Telling], AlarmEvent]
    source_of: Callable[[int], Source]
    events: dict[int, AlarmEvent] = field(default_factory=dict)  # by row
    held: list[tuple[Alarm, Filter]] = field(default_factory=list)
    _notes: dict[str, EpisodeNote | None] = field(default_factory=dict)
    _waiting: dict[str, Waiting | None] = field(default_factory=dict)
    _alarm_rows: dict[str, int] = field(default_factory=dict)

    def run(self, bank: Bank, alarms: list[Alarm], looks: Sequence[int]) -> None:
        """Each of `looks` is the row of its stream's latest reading."""
        for alarm in alarms:
            self._release(alarm.key, alarm.row)
            self._take(alarm)
        for row in looks:
            self._look(bank, self.rows.streams[row], row)
        if waiting := self._waiting.keys() | self.streams.waiting.keys():
            for stream in sorted(waiting.intersection(self.rows.streams)):
                self._release(stream, len(self.rows))

    def keep(self) -> None:
        streams = self.streams
        _update(streams.episodes, self._notes)
        _update(streams.waiting, self._waiting)
        for alarm, why in self.held:
            counts = streams.suppressed.get(alarm.key, {})
            streams.suppressed[alarm.key] = counts | {why: counts.get(why, 0) + 1}

    def _take(self, alarm: Alarm) -> None:
        note = self._noted(alarm)
        if alarm.phase == "recovered":
            self._take_recovery(alarm, note)
            self._close(alarm.key)
            return
        if self.profile.has_episodes:
            self._notes[alarm.key] = note
        self._take_departure(alarm, note)

    def _look(self, bank: Bank, stream: str, row: int) -> None:
        """An unpublished episode may have ended or grown, with no alarm to say so."""
        self._release(stream, row)
        note = self._note_of(stream)
        if note is None or note["opening"]:
            return
        state, names = bank.state(stream), self.streams.channels[stream]
        if state.episode is None or state.episode.index != note["index"]:
            self._close(stream)
        elif not self._waiting_of(stream) and (
            alarm := crept(bank, stream, state, names, note, self.profile, row)
        ):
            self._take(alarm)

    def _close(self, stream: str) -> None:
        self._notes[stream] = None
        if self._waiting_of(stream):
            self._waiting[stream] = None

    def _take_departure(self, alarm: Alarm, note: EpisodeNote) -> None:
        stream, profile, opening = alarm.key, self.profile, note["opening"]
        names = self.streams.channels[stream]
        filters = [profile.filter_of(c, names[c.index]) for c in alarm.channels]
        if filters[0] and all(filters):
            self._hold(alarm, note, filters[0])
            return
        if old := self.backfill and self.backfill.why(self.rows, alarm.row):
            self._hold(alarm, note, old)
            if opening or not profile.has_episodes:
                return
        if any(filters) or bool(opening) != (alarm.phase == "worsened"):
            wanted = tuple(c for c, why in zip(alarm.channels, filters, strict=True) if not why)
            alarm = replace(alarm, channels=wanted, phase="worsened" if opening else "opened")
        telling = Telling(alarm, opening["id"] if opening else None, tested=filters[0] is None)
        event = self.describe(telling)
        due = due_ms(note, profile.min_duration_s) if profile.has_episodes else None
        early = due is not None and alarm.time is not None and alarm.time < due
        if opening or not (old or early):
            self._publish(event, alarm.row, note)
            return
        note["held_by"] = old or "min_duration_s"
        edges = edges_of(alarm, names, note)
        self._waiting[stream] = Waiting(event=event.model_dump_json(), due_ms=due, edges=edges)
        self._alarm_rows[stream] = alarm.row

    def _take_recovery(self, alarm: Alarm, note: EpisodeNote) -> None:
        wanted = tuple(filter(self.profile.wants_recovery, alarm.channels))
        if note["opening"] is None:
            self.held.append((alarm, note["held_by"] or "kinds"))
            return
        if not wanted:
            self.held.append((alarm, "kinds"))
            return
        patterned = self.streams.channels[alarm.key][wanted[0].index] in note["patterned"]
        told = replace(alarm, channels=wanted)
        self.events[alarm.row] = self.describe(
            Telling(told, note["opening"]["id"], patterned=patterned)
        )

    def _hold(self, alarm: Alarm, note: EpisodeNote, why: Filter) -> None:
        note["held_by"] = note["held_by"] or why
        self.held.append((alarm, why))

    def _publish(self, event: AlarmEvent, row: int, note: EpisodeNote) -> None:
        self.events[row] = event
        if note["opening"] is None:
            time_ms = event.detected_at.timestamp() * 1e3 if event.dated else None
            note["opening"] = Opening(id=event.id, kind=event.channels[0].kind, time_ms=time_ms)
        if self._waiting_of(event.stream):
            self._waiting[event.stream] = None

    def _release(self, stream: str, before_row: int) -> None:
        """Publish the stream's waiting alarm at the first reading that allows it, if any does."""
        if not (waiting := self._waiting_of(stream)) or not (known := self._note_of(stream)):
            return
        rows, own = self.rows, np.array(self._rows_of[stream])
        own = own[(own > self._alarm_rows.get(stream, -1)) & (own < before_row)]
        if self.backfill:
            own = own[~self.backfill.among(rows.records[own], rows.times_ms[own])]
        names = self.streams.channels[stream]
        for row in own[ripe(waiting, names, rows.times_ms[own], rows.values[own])][:1].tolist():
            event = AlarmEvent.model_validate_json(waiting["event"])
            note = self._notes[stream] = known.copy()
            self._publish(event.model_copy(update={"source": self.source_of(row)}), row, note)

    @cached_property
    def _rows_of(self) -> dict[str, list[int]]:
        rows = defaultdict(list)
        for row, stream in enumerate(self.rows.streams):
            rows[stream].append(row)
        return rows

    def _note_of(self, stream: str) -> EpisodeNote | None:
        return self._notes.get(stream, self.streams.episodes.get(stream))

    def _waiting_of(self, stream: str) -> Waiting | None:
        return self._waiting.get(stream, self.streams.waiting.get(stream))

    def _noted(self, alarm: Alarm) -> EpisodeNote:
        """A note of the alarm's episode that may be changed."""
        index = alarm.index if alarm.episode_index is None else alarm.episode_index
        known = self._note_of(alarm.key)
        if known is not None and known["index"] == index:
            note = known.copy()
        else:
            if known is not None:  # that one ended with no alarm
                self._close(alarm.key)
            note = EpisodeNote(
                index=index,
                opening=None,
                held_by=None,
                change_index=alarm.change_index,
                change_time=alarm.change_time,
                patterned=[],
            )
        if is_of_pattern(alarm.test):
            names = self.streams.channels[alarm.key]
            named = (names[change.index] for change in alarm.channels)
            note["patterned"] = sorted({*note["patterned"], *named})
        return note


def _update(notes: dict[str, Note], changes: dict[str, Note | None]) -> None:
    for stream, note in changes.items():
        if note is None:
            notes.pop(stream, None)
        else:
            notes[stream] = note
