"""One call of the processor: the readings that wait for the banks, and what they lead to."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from operator import attrgetter, itemgetter
from typing import NamedTuple

import numpy as np

from okaff_core import Alarm, Bank
from okaff_core.arrays import Flags, Floats, Ints
from okaff_core.engine.grouping import Grouping
from okaff_core.engine.pool import Update
from okaff_service.events import AlarmEvent, Event, SilenceEvent
from okaff_service.ingest import Cause, Rejected
from okaff_service.ingest.times import NO_OWN_TIME_MS
from okaff_service.pipeline.alerts.book import RecentAlarm
from okaff_service.pipeline.alerts.bounds import Crossing
from okaff_service.pipeline.alerts.events import AlarmSource, reject_event
from okaff_service.pipeline.alerts.publisher import Publisher
from okaff_service.pipeline.alerts.recheck import READINGS_A_RECHECK
from okaff_service.pipeline.alerts.withheld import WithheldFinding
from okaff_service.pipeline.config import PipelineConfig
from okaff_service.pipeline.groups.forwarding import Outgoing
from okaff_service.pipeline.part import Names, Successors
from okaff_service.pipeline.profiles import Profile
from okaff_service.pipeline.rows import Position, Queue, Rows, Work, marked_before
from okaff_service.pipeline.silence.deadlines import DeadlineCheck
from okaff_service.pipeline.silence.monitor import RecordColumns
from okaff_service.pipeline.silence.record import SilenceEvents
from okaff_service.pipeline.state import PartitionState
from okaff_service.pipeline.streams.backfill import Backfill
from okaff_service.pipeline.streams.clock import Tick
from okaff_service.pipeline.streams.registry import BankKey
from okaff_service.pipeline.transforms.step import detect_transformed
from okaff_service.records import NO_TIMESTAMP, Origin, Record

# Sees readings just after the detector has: their streams (n), times in ms (n) and values
# (n, channels), where NaN marks an absent one. Each stream's readings come in order.
Tap = Callable[[list[str], Floats, Floats], None]


class DetectorFailed(Exception):
    """The detector raised in a processor that is not guarded, whose state is now of no use."""


@dataclass
class Outcome:
    """What one batch of records led to."""

    events: list[Event] = field(default_factory=list)  # in the order of their readings
    readings: int = 0
    skipped_records: int = 0
    absent_values: int = 0
    # Streams whose channels changed, with the new ones.
    relearned: list[tuple[str, Names]] = field(default_factory=list)
    evicted: int = 0
    backward_times: int = 0  # readings dated no later than their stream's previous one
    # What the detector left out and the settings held back, in the order of their readings.
    withheld: list[WithheldFinding] = field(default_factory=list)
    notices: list[tuple[str, str]] = field(default_factory=list)  # (subject, text), for the log
    outgoing: list[Outgoing] = field(default_factory=list)  # for the repartition topic

    @property
    def suppressed(self) -> int:
        """How many alarms the settings held back."""
        return sum(isinstance(each.finding, Alarm) for each in self.withheld)

    def notice(self, subject: str, text: str) -> None:
        if all(subject != given for given, _ in self.notices):
            self.notices.append((subject, text))


class _PlacedAlarm(NamedTuple):
    position: Position
    event: AlarmEvent
    recent: RecentAlarm

    def order(self) -> tuple[Position, bool, str]:
        """An end that makes way for a reading goes before that reading's own alarm."""
        return self.position, self.event.phase != "recovered", self.event.stream


@dataclass
class Batch:
    origin: Origin
    records: Sequence[Record]
    state: PartitionState
    config: PipelineConfig
    guarded: bool
    tap: Tap | None
    alarm_tap: Callable[[AlarmEvent], None] | None
    outcome: Outcome = field(default_factory=Outcome)
    queues: defaultdict[BankKey, Queue] = field(default_factory=lambda: defaultdict(Queue))
    deadlines: DeadlineCheck | None = None  # under `publish_silence`
    _columns: RecordColumns = field(init=False)
    _backfill: Backfill = field(init=False)
    _alarms: list[_PlacedAlarm] = field(default_factory=list)
    _rejects: dict[int, tuple[int, Rejected]] = field(default_factory=dict)
    _withheld: list[WithheldFinding] = field(default_factory=list)
    _crossings: dict[tuple[str, Position], list[Crossing]] = field(default_factory=dict)
    _findings: int = 0  # published or not, each costs the detector as much

    def begin(self, read: Ints) -> list[Tick]:
        """Move the partition's clock by the records with these numbers, and return its ticks."""
        records, clock, watching = self.records, self.state.clock, self.config.watching
        offsets, timestamps_ms = (
            np.fromiter(map(itemgetter(part), records), np.int64, len(records)) for part in (0, 1)
        )
        self._columns = RecordColumns(offsets, timestamps_ms, timestamps_ms.copy())
        self._columns.nearby_ms[read] = clock.newest_nearby(timestamps_ms[read])
        self._backfill = Backfill.of(records, timestamps_ms, watching.max_alarm_age_s)
        if len(read):
            self.state.alerts.latest_record = records[read[-1]][:2]
        ticks = clock.advance(read, timestamps_ms[read])
        if watching.publish_silence:
            events = SilenceEvents(self.origin, records, self.state.streams.profiles.zone_for)
            self.deadlines = self.state.silence.check_deadlines(ticks, events)
        return ticks

    def reject(self, position: Position, rejected: Rejected) -> None:
        """A record gets one reject, that of its first bad reading, in whatever order they fail."""
        number, place = position
        if number not in self._rejects or place < self._rejects[number][0]:
            self._rejects[number] = place, rejected

    def take_ends(self, position: Position) -> None:
        """Add, at that position, the alarms of episodes that a change of state has just ended."""
        for end in self.state.alerts.take_ends(self.origin, self.records[position[0]][:2]):
            self._alarms.append(_PlacedAlarm(position, *end))

    def rename(self, old: str, successors: Successors, position: Position) -> None:
        """Rename a stream in the state, and in this batch's alarms, which are not yet in it."""
        self.state.rename(old, successors)
        if successors:
            self._alarms = [
                alarm._replace(recent=alarm.recent.renamed(old, successors))
                for alarm in self._alarms
            ]
        self.take_ends(position)

    def finish(self) -> None:
        """Complete the outcome. A record's reject goes before the alarms of its other readings."""
        events: list[tuple[Position, Event]] = []
        if self.deadlines:
            self.deadlines.expire(len(self.records))
            silences = sorted(self.deadlines.events.events, key=lambda placed: placed[1].stream)
            events += [(position, self._capped(event)) for position, event in silences]
        for number, (_, rejected) in self._rejects.items():
            events.append(((number, -1), reject_event(rejected, self.records[number], self.origin)))
        alarms = sorted(self._alarms, key=_PlacedAlarm.order)
        events += [(alarm.position, alarm.event) for alarm in alarms]
        self.outcome.events += [event for _, event in sorted(events, key=itemgetter(0))]
        self.outcome.withheld += sorted(self._withheld, key=attrgetter("position"))
        self.state.alerts.keep_recent(alarm.recent for alarm in alarms)
        self.state.pictures.prune()

    def _capped(self, event: SilenceEvent) -> SilenceEvent:
        severity = self.state.streams.capped(event.stream, event.severity)
        return event.model_copy(update={"severity": severity})

    def detect_all(self) -> Work:
        for key in list(self.queues):
            yield from self.detect(key)

    def detect(self, key: BankKey) -> Work:
        """Take the readings that wait for a bank through every later step."""
        if (queue := self.queues.pop(key, None)) is None:
            return
        rows = queue.gather(key[0])
        self.outcome.readings += len(rows) - len(queue.keep_alives)
        is_reading = np.ones(len(rows), np.bool_)
        is_reading[queue.keep_alives] = False
        is_stamped = self._date_by_timestamps(rows) & is_reading
        if queue.withdrawn:
            withdrawn = np.array(queue.withdrawn)
            for piece in rows.take(withdrawn).pieces(withdrawn, self._finding_count):
                yield from self._detect_isolating_failures(key, piece, known=False)
            kept = np.delete(np.arange(len(rows)), withdrawn)
            rows, is_stamped, is_reading = rows.take(kept), is_stamped[kept], is_reading[kept]
        if not rows:
            return
        state, profile = self.state, self._profile(key)
        slots = state.table.slots_of(rows.streams)
        wanted = is_reading
        if maintenance := state.streams.profiles.maintenance:
            wanted = is_reading & ~maintenance.holds(rows.streams, rows.times_ms)
        rows.rechecks[:] = self._take_in(profile, rows, slots, is_reading, wanted)
        if profile.uses_times and is_stamped.any():
            rows.times_ms[is_stamped] = state.timestamps.in_order(
                slots[is_stamped], rows.times_ms[is_stamped], rows.values[is_stamped]
            )
        if state.streams.profiles.bounds:
            self._check_bounds(rows, wanted)
        if not wanted.all():  # a new stream must join its bank all the same
            bank = state.streams.bank(key)
            for stream in dict.fromkeys(rows.streams):
                if stream not in bank:
                    bank.add(stream)
        detect, notice = partial(self._detect_ready, key), self.outcome.notice
        for some, their_slots in _parts(rows, slots, wanted):
            yield from detect_transformed(
                state, profile, some, their_slots, detect, notice, self.take_ends
            )

    def _check_bounds(self, rows: Rows, wanted: Flags) -> None:
        """Mark each row that crosses a bound for a recheck, which sees the bank as of that row."""
        live = ~self._backfill.among(rows.records, rows.times_ms)
        for row, crossing in self.state.bounds.check(rows, wanted, live, self.outcome.notice):
            rows.rechecks[row] = True
            self._crossings.setdefault((rows.streams[row], rows.position(row)), []).append(crossing)

    def _profile(self, key: BankKey) -> Profile:
        return self.state.streams.profiles[key[1]]

    def _date_by_timestamps(self, rows: Rows) -> Flags:
        """Give readings with no time of their own their records'. Returns those that got one."""
        timestamps_ms = self._columns.timestamps_ms[rows.records]
        undated = rows.times_ms == NO_OWN_TIME_MS
        stamped: Flags = undated & (timestamps_ms != NO_TIMESTAMP)
        rows.times_ms[undated] = np.where(stamped, timestamps_ms, np.nan)[undated]
        return stamped

    def _take_in(
        self, profile: Profile, rows: Rows, slots: Ints, is_reading: Flags, wanted: Flags
    ) -> Flags:
        """Show the rows to the parts that follow every reading, `wanted` by the detector or not.

        Returns the rows after which to recheck their streams' unpublished episodes.
        """
        state, groups = self.state, Grouping(slots)
        are_readings = is_reading[groups.rows]
        counts = groups.count_on(state.streams.readings.by_slot, are_readings)
        messages = counts + state.silence.count_keep_alives(groups, ~are_readings)
        history = self._backfill.among(rows.records, rows.times_ms)
        resumed = state.silence.take_in(
            rows, groups, messages, self._columns, history, self.deadlines
        )
        state.eviction.heard(groups.group_slots)
        backward = state.timestamps.count_backward(groups, rows.times_ms[groups.rows])
        self.outcome.backward_times += backward

        counts, events = groups.by_row(counts), self.deadlines.events if self.deadlines else None
        if wanted.all():
            state.silent_channels.take_in(rows, groups, counts, history, events)
        elif len(kept := wanted.nonzero()[0]):
            some, old = rows.take(kept), history[kept]
            state.silent_channels.take_in(some, Grouping(slots[kept]), counts[kept], old, events)

        rechecks = np.zeros(len(rows), np.bool_)
        if profile.needs_rechecks or state.feedback.has_dismissed:
            rechecks |= counts % READINGS_A_RECHECK == READINGS_A_RECHECK - 1
        if not profile.needs_rechecks and state.feedback.has_dismissed:
            for row in rechecks.nonzero()[0].tolist():
                rechecks[row] = bool(state.feedback.dismissed(rows.streams[row]))
        if profile.has_episodes:
            rechecks |= resumed
        return rechecks & is_reading

    def _detect_ready(self, key: BankKey, rows: Rows, slots: Ints) -> Work:
        for piece in rows.pieces(slots, self._finding_count):
            yield from self._detect_isolating_failures(key, piece, known=True)

    def _finding_count(self) -> int:
        return self._findings

    def _detect_isolating_failures(self, key: BankKey, rows: Rows, *, known: bool) -> Work:
        """While the detector fails, halve the rows until the reading that makes it is alone."""
        if known:
            update = Update(self.state.streams.bank(key), rows.streams, rows.values, rows.times_ms)
            yield None if self.guarded else update
            failure = self._detect_piece(key, rows, update)
        else:
            yield None
            failure = self._detect_withdrawn(key, rows)
        if failure is None:
            return
        if len(rows) > 1:
            for half in rows.halves():
                yield from self._detect_isolating_failures(key, half, known=known)
            return
        (stream,) = rows.streams
        if known:
            self.state.relearn(stream, self.state.streams.channels[stream], "reset")
            self.state.streams.skip_reading(stream)
            self.state.context_channels.mark(stream)
            self.take_ends(rows.position(0))
            if (stream, rows.position(0)) in self._crossings:
                publisher = self._publisher(key, rows)
                publisher.run(self.state.streams.bank(key), [], [], self._rechecks(rows))
                publisher.keep()
                self._publish(rows, publisher.events)
        detail = f"the detector failed on stream {stream!r}, which starts afresh: {failure}"
        self.reject(rows.position(0), Rejected(Cause.DETECTOR_FAILED, detail))

    def _detect_piece(self, key: BankKey, rows: Rows, update: Update) -> str | None:
        """Returns what went wrong, if the detector failed and has been put back as it was."""
        publisher = self._publisher(key, rows)
        try:
            with update.bank.undone_on_error(rows.streams) if self.guarded else nullcontext():
                publisher.run(update.bank, *update.result(), self._rechecks(rows))
        except Exception as error:
            if not self.guarded:
                raise DetectorFailed(_describe_failure(error)) from error
            return _describe_failure(error)
        publisher.keep()
        self.state.pictures.take(rows, *update.result(), publisher.events)
        self._publish(rows, publisher.events)
        self._withheld += publisher.withheld
        self._findings += sum(each.finding.test is not None for each in publisher.withheld)
        for row, channel in publisher.mislearned:
            self.state.start_afresh(rows.streams[row], channel)
            self.take_ends(rows.position(row))
        return None

    def _publisher(self, key: BankKey, rows: Rows) -> Publisher:
        source = AlarmSource(rows, self.origin, self.records, self.state)
        return Publisher(source, self._profile(key), self._backfill)

    def _rechecks(self, rows: Rows) -> dict[int, list[Crossing]]:
        due = rows.rechecks.nonzero()[0].tolist()
        return {
            row: self._crossings.get((rows.streams[row], rows.position(row)), []) for row in due
        }

    def _detect_withdrawn(self, key: BankKey, rows: Rows) -> str | None:
        """An evicted stream's one reading raises no alarm, but it may make the detector fail.

        Under another split into batches, the detector would have seen it before the eviction.
        """
        try:
            bank = Bank(key[0], self._profile(key).detector)
            Update(bank, range(len(rows)), rows.values, rows.times_ms).result()
        except Exception as error:
            return _describe_failure(error)
        return None

    def _publish(self, rows: Rows, events: dict[int, AlarmEvent]) -> None:
        if self.tap is not None:
            self.tap(rows.streams, rows.times_ms, rows.values)
        self._findings += len(events)
        for row, event in events.items():
            position = rows.position(row)
            recent = self.state.alerts.published(event, *self.records[position[0]][:2])
            self._alarms.append(_PlacedAlarm(position, event, recent))
            if self.alarm_tap is not None:
                self.alarm_tap(event)


def _parts(rows: Rows, slots: Ints, wanted: Flags) -> list[tuple[Rows, Ints]]:
    """The wanted rows, cut so that one due a recheck is its stream's last in its part."""
    if wanted.all() and not rows.rechecks.any():
        return [(rows, slots)]
    kept = wanted.nonzero()[0]
    rounds = marked_before(slots, rows.rechecks)[kept]
    parts = np.split(kept[np.argsort(rounds, kind="stable")], np.bincount(rounds).cumsum()[:-1])
    return [(rows.take(part), slots[part]) for part in parts if len(part)]


def _describe_failure(error: Exception) -> str:
    """The error as text for a reject. Lack of memory is no fault of a reading, and is raised."""
    if isinstance(error, MemoryError):
        raise error  # a replay would not agree
    return f"{type(error).__name__}: {error}"[:300]
