"""Each stream's timeout, learned from the pauses between its readings.

A pause is the longer of two: between the Kafka timestamps, and between the readings' own times.
So neither a gateway that uploads in bursts nor a backfill looks quicker than its sensor is. Each
clock counts whole seconds and only forward, which makes any split into batches exact.
"""

from dataclasses import asdict
from math import inf

import numpy as np

from okaff_core.arrays import Array, Flags, Floats, Ints
from okaff_core.engine.grouping import Grouping
from okaff_service.pipeline.silence.intervals import (
    MEMORY_FACTOR,
    OVERDUE_FACTOR,
    IntervalEstimator,
)
from okaff_service.pipeline.streams.table import StreamTable

LEAST_PAUSE_S = 10
"""Networks and producers hold messages up for seconds, however quick the sensor is."""

_PAUSES_TO_JUDGE = 4
"""A stream's usual pause is known once it has paused so often."""

_UNKNOWN_TIMEOUT_S = 25 * 3_600
"""Until then it might report only once a day."""

_WAITS_TO_TRUST = 8
"""Until it has paused so often by the Kafka timestamps, one long pause may well be its way."""

_READINGS_OF_A_STOPPED_CLOCK = 100
"""A stream with so many readings and no pause between them has a clock that stands still."""

_LONGEST_PAUSE_S = 366 * 86_400
"""A clock that moves further at once has been set, and its sensor has not paused."""

_FAR_BEHIND_S = 86_400
_READINGS_BEHIND = 8
"""If so many readings in a row are that far behind a stream's newest time, that time was wrong."""

_LAST_SECOND = 2**32 - 1
"""The latest time that a clock's column can hold."""


class Cadences:
    def __init__(self, table: StreamTable) -> None:
        self._sent, self._dated = _Clock(table, "sent"), _Clock(table, "dated")
        # The pauses on either clock, and on Kafka's. They count only as far as they matter.
        self._pauses = table.column("pauses", "b", 0)
        self._waits = table.column("waits", "b", 0)
        self._estimator = {
            name: table.column(f"pause_{name}_s", "i", initial)
            for name, initial in asdict(IntervalEstimator(LEAST_PAUSE_S)).items()
        }

    def forget(self, stream: str) -> None:
        counts = *self._sent.columns, *self._dated.columns, self._pauses, self._waits
        for column in (*counts, *self._estimator.values()):
            column.clear(stream)

    def timeouts_s(self, slots: Ints, readings: Ints) -> Floats:
        """Of streams that have had so many readings; inf for one that has shown no cadence."""
        columns = self._estimator["usual"], self._estimator["odd"], self._pauses, self._waits
        return _timeouts_s(readings, *(column.by_slot[slots] for column in columns))

    def learn(
        self, groups: Grouping, timestamps_ms: Ints, times_ms: Floats, readings: Ints
    ) -> Floats:
        """By reading, the timeout that holds from then on, when its stream has had `readings`."""
        sent_s = self._sent.advance(groups, timestamps_ms)
        pauses_s = np.maximum(sent_s, self._dated.advance(groups, times_ms))
        pauses = _count(groups, self._pauses.by_slot, pauses_s > 0, _PAUSES_TO_JUDGE)
        waits = _count(groups, self._waits.by_slot, sent_s > 0, _WAITS_TO_TRUST)
        return _timeouts_s(readings, *self._estimate(groups, pauses_s), pauses, waits)

    def _estimate(self, groups: Grouping, pauses_s: Ints) -> tuple[Ints, Ints]:
        """The usual and the odd pause after each reading."""
        usual_s, odd_s = (self._estimator[name].by_slot[groups.slots] for name in ("usual", "odd"))
        is_irregular = ~self._learn_regular(groups, pauses_s)
        if not is_irregular.any():
            return usual_s, odd_s
        columns = [column.by_slot for column in self._estimator.values()]
        slots, at = groups.group_slots[is_irregular], np.flatnonzero(groups.each(is_irregular))
        estimators = map(IntervalEstimator, *(column[slots].tolist() for column in columns))
        own, after = dict(zip(slots.tolist(), estimators, strict=True)), []
        for slot, pause_s in zip(groups.slots[at].tolist(), pauses_s[at].tolist(), strict=True):
            estimator = own[slot]
            if pause_s:
                estimator.learn(pause_s, LEAST_PAUSE_S)
            after.append((estimator.usual, estimator.odd))
        usual_s[at], odd_s[at] = zip(*after, strict=True)
        learned = map(IntervalEstimator.numbers, own.values())
        for column, values in zip(columns, zip(*learned, strict=True), strict=True):
            column[slots] = values
        return usual_s, odd_s

    def _learn_regular(self, groups: Grouping, pauses_s: Ints) -> Flags:
        """Take in the groups whose pauses can change neither the usual nor the odd one.

        Most are such, and need no estimator, since only what is left of the two memories changes.
        Returns those groups.
        """
        columns, slots = [column.by_slot for column in self._estimator.values()], groups.group_slots
        usual_s, usual_left_s, runner_up_s, odd_s, odd_left_s = (each[slots] for each in columns)
        each_s, is_slow = groups.each(usual_s), usual_s > LEAST_PAUSE_S
        odd_left_s = odd_left_s - groups.total(pauses_s) * (odd_s > 0)
        regular: Flags = (groups.total(pauses_s > each_s) == 0) & ((odd_s == 0) | (odd_left_s > 0))
        if is_slow.any():
            confirms, memory_s = 2 * pauses_s >= each_s, MEMORY_FACTOR * usual_s
            short_s, confirmed = pauses_s * ~confirms, groups.total(confirms)
            regular &= ~is_slow | (groups.total(short_s) < np.minimum(usual_left_s, memory_s))
            # Only the short pauses since the usual one was last confirmed count against it.
            short_s *= groups.count_before(confirms) == groups.each(confirmed)
            usual_left_s = np.where(confirmed, memory_s, usual_left_s) - groups.total(short_s)
            longest_s = np.maximum.reduceat(short_s, groups.starts)
            runner_up_s = np.maximum(runner_up_s * (confirmed == 0), longest_s)
            slow = regular & is_slow
            self._estimator["usual_left"].by_slot[slots[slow]] = usual_left_s[slow]
            self._estimator["runner_up"].by_slot[slots[slow]] = runner_up_s[slow]
        self._estimator["odd_left"].by_slot[slots[regular]] = odd_left_s[regular]
        return regular


class _Clock:
    """For each stream, the newest of one kind of time, in whole seconds; 0 if it has had none."""

    def __init__(self, table: StreamTable, kind: str) -> None:
        self.columns = (
            table.column(f"newest_{kind}_s", "I", 0),
            table.column(f"behind_{kind}", "b", 0),
        )

    def advance(self, groups: Grouping, times_ms: Array) -> Ints:
        """By reading, how far it moves its stream's clock. An unknown time does not."""
        newest_s, behind = (column.by_slot for column in self.columns)
        times_s = np.minimum(np.fmax(times_ms, 0) / 1_000, _LAST_SECOND).astype(np.int64)
        goes_back = groups.total(times_s < groups.previous(times_s, newest_s)) > 0
        for group in np.flatnonzero(goes_back | (behind[groups.group_slots] > 0)).tolist():
            span, slot = groups.span(group), groups.group_slots[group]
            own = int(newest_s[slot]), int(behind[slot]), times_s[span].tolist()
            times_s[span], behind[slot] = _newest_times(*own)
        before_s = groups.follow(times_s, newest_s)
        moves_s = times_s - before_s
        pauses_s: Ints = moves_s * ((before_s > 0) & (moves_s > 0) & (moves_s <= _LONGEST_PAUSE_S))
        return pauses_s


def _newest_times(newest_s: int, behind: int, times_s: list[int]) -> tuple[list[int], int]:
    """The clock after each of one stream's times, and how many in a row are then far behind it."""
    clock_s = []
    for time_s in times_s:
        if time_s:
            behind = behind + 1 if time_s < newest_s - _FAR_BEHIND_S else 0
            if time_s > newest_s or behind == _READINGS_BEHIND:
                newest_s, behind = time_s, 0
        clock_s.append(newest_s)
    return clock_s, behind


def _count(groups: Grouping, column: Array, marked: Flags, most: int) -> Ints:
    """By reading, its stream's count of marked ones up to and with it, which stops at `most`."""
    counts: Ints = np.minimum(column[groups.slots] + groups.count_before(marked) + marked, most)
    groups.keep_last(counts, column)
    return counts


def _timeouts_s(readings: Ints, usual: Ints, odd: Ints, pauses: Ints, waits: Ints) -> Floats:
    timeouts_s = float(OVERDUE_FACTOR) * np.maximum(usual, odd * (waits < _WAITS_TO_TRUST))
    floors_s = float(_UNKNOWN_TIMEOUT_S) * (pauses < _PAUSES_TO_JUDGE)
    has_cadence = (pauses > 0) | (readings >= _READINGS_OF_A_STOPPED_CLOCK)
    return np.where(has_cadence, np.maximum(timeouts_s, floors_s), inf)
