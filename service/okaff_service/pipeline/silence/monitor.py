"""Which streams are silent: those that have sent nothing for longer than their timeouts.

The list of open episodes judges that by a `Watermark`. The events of `publish_silence` judge it by
the records alone, in `deadlines.py`.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import compress
from math import inf, nan
from typing import Any, NamedTuple, Self

import numpy as np

from okaff_core.arrays import Flags, Floats, Ints
from okaff_core.engine.grouping import Grouping
from okaff_service.pipeline.alerts.episodes import EpisodeCache, ListedEpisode
from okaff_service.pipeline.part import Part, Successors
from okaff_service.pipeline.profiles import Profiles
from okaff_service.pipeline.rows import Rows
from okaff_service.pipeline.silence.cadence import Cadences
from okaff_service.pipeline.silence.deadlines import DeadlineCheck, Deadlines, Uptime
from okaff_service.pipeline.silence.record import Silence, SilenceEvents, as_episode, share_out
from okaff_service.pipeline.silence.watermark import NO_OFFSET, Watermark
from okaff_service.pipeline.streams.clock import Tick
from okaff_service.pipeline.streams.eviction import Eviction
from okaff_service.pipeline.streams.registry import Streams
from okaff_service.pipeline.streams.table import Column, StreamTable
from okaff_service.records import NO_TIMESTAMP

MOST_EVICTED = 10_000
"""So many streams stay in the list after they were evicted while silent. The oldest give way."""


class RecordColumns(NamedTuple):
    """Each has an entry for each record of a batch."""

    offsets: Ints
    timestamps_ms: Ints
    nearby_ms: Ints  # the newest timestamp of the record and those just before it


class HeardReadings(NamedTuple):
    """Each has an entry for each reading or keep-alive. A stream's are in order."""

    streams: list[str]
    timestamps_ms: Ints
    heard_ms: Ints  # the same, unless the monitor `goes_by_own_times`
    timeouts_ms: Floats  # from then on; inf for ever


class SilenceMonitor(Part):
    # A preview has no watermark, so under `publish_silence` it is shown each reading's timeout.
    tap: Callable[[HeardReadings], None] | None = None
    # A file's Kafka timestamps are made up, so its readings count as sent at their own times.
    goes_by_own_times = False

    def __init__(
        self,
        table: StreamTable,
        streams: Streams,
        eviction: Eviction,
        waiting_since_ms: Callable[[str], int | None],
    ) -> None:
        """The last gives the timestamp of a stream's reading that waits for its peers."""
        self._table, self._streams, self._eviction = table, streams, eviction
        self._waiting_since_ms = waiting_since_ms
        # The `RecordColumns` of each stream's latest record.
        self.seen_ms = table.column("seen_ms", "q", NO_TIMESTAMP)
        self._seen_offset = table.column("seen_offset", "q", NO_OFFSET)
        self._nearby_ms = table.column("nearby_ms", "q", NO_TIMESTAMP)
        # 1 if it is not to be missed until it has sent a live reading.
        self._excused = table.column("excused", "b", 0)
        # 1 for a group's own stream. It is never missed, since its members are.
        self._is_group = table.column("is_group", "b", 0)
        self._keep_alives = table.column("keep_alives", "q", 0)
        # When its source was reported dead, as a Sparkplug node can be, if it has not sent since.
        self._died_ms = table.column("died_ms", "d", inf)
        self._cadences = Cadences(table)
        self._deadlines = Deadlines(table)
        # Streams that were evicted while silent, oldest first, each with its profile's number.
        self._evicted: dict[str, tuple[Silence, int]] = {}
        self._listed = EpisodeCache()

    def check_deadlines(self, ticks: list[Tick], events: SilenceEvents) -> DeadlineCheck:
        """Begin a batch under `publish_silence`."""
        maintenance = self._streams.profiles.maintenance
        return DeadlineCheck(self._deadlines, self.seen_ms, maintenance, ticks, events)

    def count_keep_alives(self, groups: Grouping, are_keep_alives: Flags) -> Ints | int:
        """By reading, how many its stream had before it. For silence, they count as readings."""
        column = self._keep_alives.by_slot
        if not are_keep_alives.any() and not column[groups.group_slots].any():
            return 0
        return groups.count_on(column, are_keep_alives)

    def take_in(
        self,
        rows: Rows,
        groups: Grouping,
        counts: Ints,
        records: RecordColumns,
        history: Flags,
        check: DeadlineCheck | None,
    ) -> Flags:
        """`counts` has, by reading, how many its stream had before it, with keep-alives.

        `history` is by row. Returns, by row, the live readings of streams that were excused.
        """
        sources = rows.records[groups.rows]
        timestamps_ms, times_ms = records.timestamps_ms[sources], rows.times_ms[groups.rows]
        is_history = history[groups.rows]
        heard_ms = times_ms.astype(np.int64) if self.goes_by_own_times else timestamps_ms
        learned_s = self._cadences.learn(groups, heard_ms, times_ms, counts + 1)
        if check:
            # A stream may be evicted before its first reading gets here, so that sets no deadline.
            is_exempt = is_history | (timestamps_ms == NO_TIMESTAMP) | (counts == 0)
            timeouts_ms = self._timeouts_ms(groups.slots, counts + 1, learned_s, is_exempt)
            if self.tap:
                streams = list(map(rows.streams.__getitem__, groups.rows.tolist()))
                self.tap(HeardReadings(streams, timestamps_ms, heard_ms, timeouts_ms))
            check.renew(rows, groups, timestamps_ms, timeouts_ms)
        columns = self._seen_offset, self.seen_ms, self._nearby_ms
        for column, by_record in zip(columns, records, strict=True):
            column.by_slot[groups.group_slots] = by_record[sources[groups.lasts]]
        self._died_ms.by_slot[groups.group_slots] = inf
        was_excused = groups.follow(is_history, self._excused.by_slot)
        return groups.by_row(was_excused & ~is_history)

    def report_dead(
        self, streams: list[str], sent_ms: int, check: DeadlineCheck | None, record: int
    ) -> None:
        """They are silent from that record on. None of their readings may be waiting."""
        slots = self._table.slots_of(streams)
        self._died_ms.by_slot[slots] = np.minimum(self._died_ms.by_slot[slots], sent_ms)
        if check:
            for stream in compress(streams, self._are_dead(slots, sent_ms)):
                check.open_now(stream, record)

    def timeouts_ms(self, slots: Ints) -> Floats:
        """How long each may go unheard after its latest reading; inf for ever."""
        readings = self._readings(slots)
        is_exempt = (self._excused.by_slot[slots] > 0) | (
            self.seen_ms.by_slot[slots] == NO_TIMESTAMP
        )
        return self._timeouts_ms(
            slots, readings, self._cadences.timeouts_s(slots, readings), is_exempt
        )

    def are_silent(self, slots: Ints, watermark: Watermark) -> Flags:
        return self._are_dead(slots, watermark.now_ms) | self._are_overdue(slots, watermark)

    def _are_dead(self, slots: Ints, now_ms: float) -> Flags:
        """In maintenance, a death waits for the end of the window and then the usual timeout."""
        died_ms = self._died_ms.by_slot[slots]
        dead: Flags = died_ms < inf
        if dead.any():
            dead &= self._excused.by_slot[slots] == 0
            dead &= self._set_timeouts_s()[self._streams.profile_numbers.by_slot[slots]] != inf
            if maintenance := self._streams.profiles.maintenance:
                streams = self._table.streams_at(slots)
                dead &= ~maintenance.holds(streams, died_ms)
                dead &= ~maintenance.holds(streams, np.full(len(slots), now_ms))
        return dead

    def _are_overdue(self, slots: Ints, watermark: Watermark) -> Flags:
        timeouts_ms = self.timeouts_ms(slots)
        can_be: Flags = timeouts_ms < inf
        slots, timeouts_ms = slots[can_be], timeouts_ms[can_be]
        stamped_ms = self.seen_ms.by_slot[slots]
        if watermark.windows is not None:
            stamped_ms = np.maximum(stamped_ms, self._nearby_ms.by_slot[slots])
        arrived_ms = watermark.arrival_ms(self._seen_offset.by_slot[slots], stamped_ms, timeouts_ms)
        if self._streams.profiles.membership:
            for row in np.flatnonzero(arrived_ms + timeouts_ms < watermark.now_ms).tolist():
                if since_ms := self._waiting_since_ms(self._table.keys[slots[row]]):
                    arrived_ms[row] += max(since_ms - self.seen_ms.by_slot[slots[row]], 0)
        silent_at_ms: Floats = arrived_ms + timeouts_ms
        if maintenance := self._streams.profiles.maintenance:
            streams = self._table.streams_at(slots)
            silent_at_ms = maintenance.postponed(streams, silent_at_ms, timeouts_ms)
        silent = can_be.copy()
        silent[can_be] = silent_at_ms < watermark.now_for(arrived_ms)
        return silent

    def is_silent(self, stream: str, watermark: Watermark) -> bool:
        return bool(self.are_silent(self._table.slots_of([stream]), watermark)[0])

    def heard_ms(self, slots: Ints, watermark: Watermark) -> Floats:
        """When to tell people that each one's latest reading came."""
        return watermark.shown_ms(self._seen_offset.by_slot[slots], self.seen_ms.by_slot[slots])

    def open_episodes(self, watermark: Watermark) -> list[ListedEpisode]:
        zone_for = self._streams.profiles.zone_for
        found = ((zone_for(silence[0]), *silence) for silence in self._silences(watermark))
        return self._listed.made(as_episode, found)

    def was_evicted(self, stream: str) -> bool:
        """Whether it was evicted while silent, and has not come back."""
        return stream in self._evicted

    def keep_evicted(self, stream: str) -> None:
        """Call before a stream is evicted. Its silence stays open, if it was a sensor's."""
        silence, seen_ms = self._deadlines.published.get(stream), self.seen_ms[stream]
        if silence is None:
            if (
                stream in self._eviction.newcomers
                or self._excused[stream]
                or self._is_group[stream]
            ):
                return
            slots = self._table.slots_of([stream])
            learned_s = self._cadences.timeouts_s(slots, self._readings(slots))
            if learned_s[0] == inf or seen_ms == NO_TIMESTAMP:
                return
            silence = Silence(id=None, since_ms=seen_ms, channels=[])
        self.keep_missing(stream, silence, self._streams.profile_numbers[stream])

    def keep_missing(self, stream: str, silence: Silence, profile: int) -> None:
        """List a stream that has no row as silent, until it sends."""
        self._evicted[stream] = silence, profile
        if len(self._evicted) > MOST_EVICTED:
            del self._evicted[next(iter(self._evicted))]

    def evicted(self) -> list[str]:
        """Oldest first."""
        return list(self._evicted)

    def evicted_among(self, streams: Iterable[str]) -> Iterable[str]:
        return filter(self._evicted.__contains__, streams) if self._evicted else ()

    def is_excused(self, stream: str) -> bool:
        return bool(self._excused[stream])

    def is_published(self, stream: str) -> bool:
        return stream in self._deadlines.published

    def silence_of(self, stream: str) -> Silence | None:
        """The one that was published, or that it had when it was evicted."""
        evicted = self._evicted.get(stream)
        return evicted[0] if evicted else self._deadlines.published.get(stream)

    def rename_evicted(self, old: str, new: str | None) -> None:
        """With no new id, it is no longer missed."""
        if (evicted := self._evicted.pop(old, None)) and new is not None:
            self._evicted.setdefault(new, evicted)

    def excuse(self, stream: str) -> None:
        """Do not miss it until it has sent again."""
        self._excused[stream] = 1
        self._deadlines.cancel(stream)

    def await_reading(self, stream: str) -> None:
        """As `excuse`, but that reading still ends a silence that was published."""
        self._excused[stream], self._deadlines.at_ms[stream] = 1, inf

    @contextmanager
    def keeping_last_heard(self, streams: Sequence[str]) -> Iterator[None]:
        """The block may give these streams other rows. They stay missed as they would have been."""
        deadlines = self._deadlines
        columns = self.seen_ms, self._seen_offset, self._nearby_ms, self._excused
        kept: list[Column[Any]] = [*columns, deadlines.at_ms, deadlines.scale, deadlines.timeout_ms]
        before = [column.by_slot[self._table.slots_of(streams)] for column in kept]
        yield
        for column, values in zip(kept, before, strict=True):
            column.by_slot[self._table.slots_of(streams)] = values

    def arrived(self, source: Self, streams: Sequence[str], offset: int) -> None:
        """For the watermark, their latest records count as having come with the next one here."""
        for stream in source.evicted_among(streams):
            self.keep_missing(stream, *source._evicted[stream])
        slots = self._table.slots_of([s for s in streams if not source.was_evicted(s)])
        self._seen_offset.by_slot[slots] = offset
        self._deadlines.take_over(slots, source._deadlines.uptime)

    def added(self, stream: str) -> None:
        self._is_group[stream] = self._streams.group_of(stream) == stream
        # The stream's first reading then ends the silence that was published.
        if (evicted := self._evicted.pop(stream, None)) and evicted[0]["id"]:
            self._deadlines.published[stream] = evicted[0]

    def renamed(self, old: str, successors: Successors) -> None:
        share_out(self._deadlines.published, successors)
        for stream in successors:
            self.added(stream)

    def accept(self, stream: str, watermark: Watermark) -> str | None:
        if not self.is_silent(stream, watermark) and stream not in self._deadlines.published:
            return None
        self.excuse(stream)
        return "It is not missed until it has sent again."

    def reset(self, stream: str) -> None:
        self.excuse(stream)
        self._cadences.forget(stream)

    def reconfigured(self, old: Profiles) -> None:
        """A stream that the new settings call by another id, or leave out, will not come again."""
        new = self._streams.profiles
        for stream, (silence, _) in self._evicted.items():
            self._evicted[stream] = silence, new.number_for(stream, (stream.rpartition("/")[2],))
        for stream, names in () if new.reads_as(old) else self._streams.channels.items():
            if new.renames(old, stream, names) or new.leaves_out(old, stream, names) >= set(names):
                self.excuse(stream)
        if new.deadline_settings() != old.deadline_settings():
            self._restart_deadlines()

    def save(self) -> dict[str, Any]:
        uptime = self._deadlines.uptime
        return {
            "uptime": {**vars(uptime), "elapsed_ms": list(uptime.elapsed_ms)},
            "lost": [[stream, *evicted] for stream, evicted in self._evicted.items()],
        }

    def load(self, saved: dict[str, Any]) -> None:
        self._deadlines.uptime = Uptime(**saved["uptime"])
        self._evicted = {stream: (silence, number) for stream, silence, number in saved["lost"]}

    def _readings(self, slots: Ints) -> Ints:
        readings: Ints = self._streams.readings.by_slot[slots] + self._keep_alives.by_slot[slots]
        return readings

    def _timeouts_ms(self, slots: Ints, readings: Ints, learned_s: Floats, exempt: Flags) -> Floats:
        """By `silent_after_s` where that is set, and else as learned, if it is a sensor."""
        learned_s[self._eviction.newcomers.are_unproven(slots, readings)] = inf
        set_s = self._set_timeouts_s()[self._streams.profile_numbers.by_slot[slots]]
        exempt = exempt | (self._is_group.by_slot[slots] > 0)
        return np.where(exempt, inf, np.where(np.isnan(set_s), learned_s, set_s) * 1e3)

    def _set_timeouts_s(self) -> Floats:
        """By the number of a profile. NaN where none is set."""
        settings_s = (profile.silent_after_s for profile in self._streams.profiles)
        return np.array([nan if set_s is None else set_s or inf for set_s in settings_s])

    def _silences(self, watermark: Watermark) -> Iterator[tuple[str, str | None, float | None]]:
        set_s = self._set_timeouts_s().tolist()
        for stream, (silence, number) in self._evicted.items():
            if set_s[number] != inf:
                yield stream, silence["id"], silence["since_ms"]
        slots = self.are_silent(np.arange(self._table.size), watermark).nonzero()[0]
        last_ms = self.heard_ms(slots, watermark)
        for stream, since_ms in zip(self._table.streams_at(slots), last_ms.tolist(), strict=True):
            published = self._deadlines.published.get(stream)
            yield stream, published["id"] if published else None, since_ms

    def _restart_deadlines(self) -> None:
        """Every stream that is not yet silent has its whole timeout anew."""
        streams, published = self._streams, self._deadlines.published
        watched = [stream for stream in streams.channels if stream not in published]
        if not streams.profiles.publish_silence:
            # No end would be published, so no opening may be remembered.
            watched = []
            published.clear()
            for stream, (silence, number) in self._evicted.items():
                self._evicted[stream] = silence | {"id": None}, number
        slots = self._table.slots_of(watched)
        slots = slots[self._readings(slots) > 1]
        self._deadlines.restart(slots, self.timeouts_ms(slots))
