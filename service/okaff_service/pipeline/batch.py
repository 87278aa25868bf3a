"""One call of the processor: the readings that wait for the banks, and what they lead to."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import compress
from operator import attrgetter, itemgetter

import numpy as np

from okaff_core import Alarm, Bank, Withheld
from okaff_core.arrays import Flags, Floats, Ints
from okaff_core.engine.pool import Update
from okaff_service.events import AlarmEvent, Event, Source, source_of
from okaff_service.ingest import Cause, Rejected
from okaff_service.ingest.times import NO_OWN_TIME_MS
from okaff_service.pipeline.alerts.events import Telling, alarm_event, reject_event
from okaff_service.pipeline.alerts.publisher import Publisher
from okaff_service.pipeline.alerts.recent import KeptAlarm
from okaff_service.pipeline.alerts.withheld import Trace, Why
from okaff_service.pipeline.intake import Intake, RecordColumns, take_in
from okaff_service.pipeline.profiles import Profiles
from okaff_service.pipeline.rows import Position, Queue, Rows, Work
from okaff_service.pipeline.runs import Runs
from okaff_service.pipeline.settings import WatchSettings
from okaff_service.pipeline.silence.events import Herald
from okaff_service.pipeline.state import BankKey, Names, Streams, dim_and_profile
from okaff_service.pipeline.streams import timestamps as stamps
from okaff_service.pipeline.streams.backfill import Backfill
from okaff_service.pipeline.streams.clock import Tick
from okaff_service.pipeline.transforming import detect_prepared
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
    suppressed: int = 0  # alarms that a setting held back
    withheld: list[Trace] = field(default_factory=list)  # those too; in the order of their readings
    notices: list[tuple[str, str]] = field(default_factory=list)  # (subject, text), for the log

    def notice(self, subject: str, text: str) -> None:
        if all(subject != given for given, _ in self.notices):
            self.notices.append((subject, text))


@dataclass
class Batch:
    origin: Origin
    records: Sequence[Record]
    streams: Streams
    watching: WatchSettings
    profiles: Profiles
    guarded: bool
    tap: Tap | None
    alarm_tap: Callable[[AlarmEvent], None] | None
    outcome: Outcome = field(default_factory=Outcome)
    queues: defaultdict[BankKey, Queue] = field(default_factory=lambda: defaultdict(Queue))
    herald: Herald | None = None
    _nearby_ms: Ints = field(init=False)  # by record, the newest timestamp near it
    _alarms: dict[Position, tuple[AlarmEvent, KeptAlarm]] = field(default_factory=dict)
    _rejects: dict[int, tuple[int, Rejected]] = field(default_factory=dict)
    _findings: int = 0  # published or not, each costs the detector as much
    # By record, the places of the readings after which to look at their streams' episodes.
    _looks: defaultdict[int, set[int]] = field(default_factory=lambda: defaultdict(set))

    @cached_property
    def timestamps_ms(self) -> Ints:
        return np.fromiter(map(itemgetter(1), self.records), np.int64, len(self.records))

    @cached_property
    def _offsets(self) -> Ints:
        return np.fromiter(map(itemgetter(0), self.records), np.int64, len(self.records))

    @cached_property
    def _backfill(self) -> Backfill | None:
        return Backfill.of(self.records, self.timestamps_ms, self.watching.max_alarm_age_s)

    def begin(self, read: Ints) -> list[Tick]:
        """Move the partition's clock by the records with these numbers, and return its ticks."""
        clock, timestamps_ms = self.streams.clock, self.timestamps_ms[read]
        self._nearby_ms = self.timestamps_ms.copy()
        self._nearby_ms[read] = clock.newest_nearby(timestamps_ms)
        ticks = clock.advance(read, timestamps_ms)
        if self.watching.publish_silence:
            self.herald = Herald(self.origin, self.records, self.streams, ticks)
        return ticks

    def reject(self, position: Position, rejected: Rejected) -> None:
        """A record gets one reject, that of its first bad reading, in whatever order they fail."""
        number, place = position
        if number not in self._rejects or place < self._rejects[number][0]:
            self._rejects[number] = place, rejected

    def finish(self) -> None:
        """Complete the outcome. A record's reject goes before the alarms of its other readings."""
        events: list[tuple[Position, Event]] = []
        if self.herald:
            self.herald.sweep(len(self.records))
            events += sorted(self.herald.events, key=lambda told: told[1].stream)
        for number, (_, rejected) in self._rejects.items():
            events.append(((number, -1), reject_event(rejected, self.records[number], self.origin)))
        alarms = sorted(self._alarms.items(), key=itemgetter(0))
        events += [(position, event) for position, (event, _) in alarms]
        self.outcome.events = [event for _, event in sorted(events, key=itemgetter(0))]
        self.outcome.withheld.sort(key=attrgetter("position"))
        self.streams.recent_alarms.extend(kept for _, (_, kept) in alarms)

    def detect_all(self) -> Work:
        for key in list(self.queues):
            yield from self.detect(key)

    def detect(self, key: BankKey) -> Work:
        """Give a bank the readings that wait for it."""
        if (queue := self.queues.pop(key, None)) is None:
            return
        rows = queue.gather(dim_and_profile(key)[0])
        self.outcome.readings += len(rows) - len(queue.keep_alives)
        keep_alives = np.zeros(len(rows), np.bool_)
        keep_alives[queue.keep_alives] = True
        timestamps_ms = self.timestamps_ms[rows.records]
        undated = rows.times_ms == NO_OWN_TIME_MS
        stamped = undated & (timestamps_ms != NO_TIMESTAMP)
        rows.times_ms[undated] = np.where(stamped, timestamps_ms, np.nan)[undated]
        if queue.withdrawn:
            withdrawn = np.array(queue.withdrawn)
            for piece in rows.take(withdrawn).pieces(withdrawn, self._raised):
                yield from self._isolating(key, piece, known=False)
            kept = np.delete(np.arange(len(rows)), withdrawn)
            rows, stamped, keep_alives = rows.take(kept), stamped[kept], keep_alives[kept]
        if not rows:
            return
        streams, profile = self.streams, self.profiles[dim_and_profile(key)[1]]
        numbers = streams.facts.rows_of(rows.streams)
        records = RecordColumns(self._offsets, self.timestamps_ms, self._nearby_ms)
        intake = take_in(
            streams, profile, rows, numbers, keep_alives, records, self._backfill, self.herald
        )
        self.outcome.backward_times += intake.backward_times
        stamped &= ~keep_alives
        if profile.uses_times and stamped.any():
            self._order_stamps(rows, numbers, stamped)
        if intake.undetected is not None:
            bank = streams.bank(key, profile.detector)
            for stream in dict.fromkeys(rows.streams):
                if stream not in bank:
                    bank.add(stream)
        detect, notice = partial(self._detect_ready, key), self.outcome.notice
        for some, their_numbers in self._parts(rows, numbers, intake):
            yield from detect_prepared(streams, profile, some, their_numbers, detect, notice)

    def _detect_ready(self, key: BankKey, rows: Rows, numbers: Ints) -> Work:
        for piece in rows.pieces(numbers, self._raised):
            yield from self._isolating(key, piece, known=True)

    def _order_stamps(self, rows: Rows, numbers: Ints, stamped: Flags) -> None:
        rows.times_ms[stamped] = stamps.in_order(
            self.streams, numbers[stamped], rows.times_ms[stamped], rows.values[stamped]
        )

    def _parts(self, rows: Rows, numbers: Ints, intake: Intake) -> list[tuple[Rows, Ints]]:
        """The rows to detect, cut so that one due a look is its stream's last in its part."""
        muted, looks = intake.undetected, intake.looks
        if muted is None and (looks is None or not looks.any()):
            return [(rows, numbers)]
        rounds = np.zeros(len(rows), np.int64)
        if looks is not None:
            for record, place in map(rows.position, looks.nonzero()[0].tolist()):
                self._looks[record].add(place)
            runs = Runs(numbers)
            rounds = runs.by_row(runs.count_before(looks[runs.order]))
        kept = np.arange(len(rows)) if muted is None else (~muted).nonzero()[0]
        rounds = rounds[kept]
        parts = np.split(kept[np.argsort(rounds, kind="stable")], np.bincount(rounds).cumsum()[:-1])
        return [(rows.take(part), numbers[part]) for part in parts if len(part)]

    def _raised(self) -> int:
        return self._findings

    def _isolating(self, key: BankKey, rows: Rows, *, known: bool) -> Work:
        """While the attempt gives a failure, halve the rows until the guilty reading is alone."""
        if known:
            bank = self.streams.bank(key, self.profiles[dim_and_profile(key)[1]].detector)
            update = Update(bank, rows.streams, rows.values, rows.times_ms)
            yield None if self.guarded else update
            failure = self._detect_piece(key, rows, update)
        else:
            yield None
            failure = self._try_aside(key, rows)
        if failure is None:
            return
        if len(rows) > 1:
            for half in rows.halves():
                yield from self._isolating(key, half, known=known)
            return
        (stream,) = rows.streams
        if known:
            self.streams.start_afresh(stream)
        detail = f"the detector failed on stream {stream!r}, which starts afresh: {failure}"
        self.reject(rows.position(0), Rejected(Cause.DETECTOR_FAILED, detail))

    def _detect_piece(self, key: BankKey, rows: Rows, update: Update) -> str | None:
        profile, bank = self.profiles[dim_and_profile(key)[1]], update.bank
        publisher = Publisher(
            self.streams,
            profile,
            rows,
            self._backfill,
            partial(self._event, rows),
            partial(self._source, rows),
        )
        try:
            with bank.undone_on_error(rows.streams) if self.guarded else nullcontext():
                alarms, withheld = update.result()
                publisher.run(bank, alarms, self._due_a_look(rows))
        except Exception as error:
            if not self.guarded:
                raise DetectorFailed(_blamed(error)) from error
            return _blamed(error)
        publisher.keep()
        self._publish(rows, publisher.events)
        self._trace(rows, [*((found, found.reason) for found in withheld), *publisher.held])
        self.outcome.suppressed += len(publisher.held)
        return None

    def _due_a_look(self, rows: Rows) -> list[int]:
        if not self._looks:
            return []
        records = rows.records.tolist()
        near = compress(range(len(rows)), map(self._looks.__contains__, records))
        return [row for row in near if rows.places[row] in self._looks[records[row]]]

    def _try_aside(self, key: BankKey, rows: Rows) -> str | None:
        """An evicted stream's one reading raises no alarm, but it may make the detector fail.

        Under another split into batches, the detector would have seen it before the eviction.
        """
        dim, profile = dim_and_profile(key)
        try:
            bank = Bank(dim, self.profiles[profile].detector)
            Update(bank, range(len(rows)), rows.values, rows.times_ms).result()
        except Exception as error:
            return _blamed(error)
        return None

    def _event(self, rows: Rows, telling: Telling) -> AlarmEvent:
        number, place = rows.position(telling.alarm.row)
        names, offset = self.streams.channels[telling.alarm.key], self.records[number][0]
        roles = self.streams.roles(telling.alarm.key)
        states = self.streams.past.state_names.get(telling.alarm.key)
        return alarm_event(telling, names, self.origin, offset, place, roles, states)

    def _source(self, rows: Rows, row: int) -> Source:
        return source_of(self.origin, self.records[rows.position(row)[0]][0])

    def _trace(self, rows: Rows, findings: list[tuple[Alarm | Withheld, Why]]) -> None:
        for finding, why in findings:
            position, names = rows.position(finding.row), self.streams.channels[finding.key]
            offset = self.records[position[0]][0]
            roles = self.streams.roles(finding.key) if finding.channels else ()
            self.outcome.withheld.append(Trace(position, offset, why, finding, names, roles))
            self._findings += finding.test is not None

    def _publish(self, rows: Rows, events: dict[int, AlarmEvent]) -> None:
        if self.tap is not None:
            self.tap(rows.streams, rows.times_ms, rows.values)
        self._findings += len(events)
        for row, event in events.items():
            position, stream = rows.position(row), event.stream
            text = self.streams.last_alarm[stream] = event.model_dump_json()
            timestamp_ms = self.records[position[0]][1]
            self.streams.last_alarm_ms[stream] = timestamp_ms
            raised_ms = None if timestamp_ms == NO_TIMESTAMP else timestamp_ms
            self._alarms[position] = event, KeptAlarm(raised_ms, stream, text)
            if self.alarm_tap is not None:
                self.alarm_tap(event)


def _blamed(error: Exception) -> str:
    """The error in words, if the readings are to blame for it."""
    if isinstance(error, MemoryError):
        raise error  # a replay would not agree
    return f"{type(error).__name__}: {error}"[:300]
