"""Each stream's timeout, learned from the pauses between its readings.

A pause is the longer of two: between the Kafka timestamps, and between the readings' own times.
So neither a gateway that uploads in bursts nor a backfill looks quicker than its sensor is. Each
clock counts whole seconds and only forward, which makes any split into batches exact.
"""

from dataclasses import fields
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
_UNKNOWN_TIMEOUT_S = 25 * 3_600
"""Until a stream has paused `_PAUSES_TO_JUDGE` times, it might report only once a day."""

_WAITS_TO_TRUST = 8
"""Until it has paused so often by the Kafka timestamps, one long pause may well be its way."""

_READINGS_OF_A_STOPPED_CLOCK = 100
"""A stream with so many readings and no pause between them has a clock that stands still."""

_LONGEST_PAUSE_S = (2**31 - 1) // MEMORY_FACTOR  # so that the estimator's numbers fit 32 bits
_CLOCK_BITS = 32


class Cadences:
    def __init__(self, table: StreamTable) -> None:
        # The newest time on each clock, or 0.
        self._sent_s = table.column("newest_sent_s", "I", 0)
        self._dated_s = table.column("newest_dated_s", "I", 0)
        # The pauses on either clock, and on Kafka's. They count only as far as they matter.
        self._pauses = table.column("pauses", "b", 0)
        self._waits = table.column("waits", "b", 0)
        initial = zip(
            fields(IntervalEstimator), IntervalEstimator(LEAST_PAUSE_S).numbers(), strict=True
        )
        self._estimator = {f.name: table.column(f"pause_{f.name}_s", "i", v) for f, v in initial}

    def forget(self, stream: str) -> None:
        counts = self._sent_s, self._dated_s, self._pauses, self._waits
        for column in (*counts, *self._estimator.values()):
            column.clear(stream)

    def timeouts_s(self, slots: Ints, readings: Ints) -> Floats:
        """Of streams that have had so many readings; inf for one that has shown no cadence."""
        columns = self._estimator["usual"], self._estimator["odd"], self._pauses, self._waits
        return _timeouts_s(readings, *(column.by_slot[slots] for column in columns))

    def learn(
        self, groups: Grouping, timestamps_ms: Ints, times_ms: Floats, readings: Ints | None = None
    ) -> Floats | None:
        """All arrays are by reading.

        Given the stream's count after each reading, it returns the timeout that holds from then on.
        """
        sent_s = _advance(groups, self._sent_s.by_slot, timestamps_ms)
        dated_s = _advance(groups, self._dated_s.by_slot, times_ms)
        pauses_s = np.minimum(np.maximum(sent_s, dated_s), _LONGEST_PAUSE_S)
        counts = (self._pauses.by_slot, pauses_s > 0), (self._waits.by_slot, sent_s > 0)
        timeouts_s = None
        if readings is None:
            self._estimate(groups, pauses_s, None)
        else:
            known = np.stack([self._estimator[n].by_slot[groups.slots] for n in ("usual", "odd")])
            self._estimate(groups, pauses_s, known)
            made = (had[groups.slots] + groups.count_before(new) + new for had, new in counts)
            timeouts_s = _timeouts_s(readings, *known, *made)
        groups.count_up(*counts[0], _PAUSES_TO_JUDGE)
        groups.count_up(*counts[1], _WAITS_TO_TRUST)
        return timeouts_s

    def _estimate(self, groups: Grouping, pauses_s: Ints, after: Ints | None) -> None:
        """`after` is (2, readings), and takes the usual and the odd pause after each reading."""
        columns = [column.by_slot for column in self._estimator.values()]
        irregular = (~self._confirm_regular(groups, pauses_s)).nonzero()[0]
        if not len(irregular):
            return
        slots, learned = groups.group_slots[irregular], []
        estimators = map(IntervalEstimator, *(column[slots].tolist() for column in columns))
        spans = map(slice, groups.starts[irregular].tolist(), groups.ends[irregular].tolist())
        for estimator, span in zip(estimators, spans, strict=True):
            known = []
            for pause_s in pauses_s[span].tolist():
                if pause_s:
                    estimator.learn(pause_s, LEAST_PAUSE_S)
                if after is not None:
                    known.append((estimator.usual, estimator.odd))
            learned.append(estimator.numbers())
            if after is not None:
                after[:, span] = np.array(known).T
        for column, values in zip(columns, zip(*learned, strict=True), strict=True):
            column[slots] = values

    def _confirm_regular(self, groups: Grouping, pauses_s: Ints) -> Flags:
        """By group, whether every pause only confirms the usual one, as most streams' pauses do.

        That needs no estimator: the usual pause is just remembered anew.
        """
        estimator, slots = self._estimator, groups.group_slots
        usual_s = estimator["usual"].by_slot[slots]
        each_s, is_slow = groups.each(usual_s), usual_s > LEAST_PAUSE_S
        is_short = (pauses_s > 0) & (2 * pauses_s < each_s) & (each_s > LEAST_PAUSE_S)
        regular: Flags = groups.total((pauses_s > each_s) | is_short) == 0
        regular &= estimator["odd"].by_slot[slots] == 0
        if is_slow.any():
            confirmed = regular & is_slow & (groups.total(pauses_s) > 0)
            estimator["usual_left"].by_slot[slots[confirmed]] = MEMORY_FACTOR * usual_s[confirmed]
            estimator["runner_up"].by_slot[slots[confirmed]] = 0
        return regular


def _advance(groups: Grouping, newest_s: Array, times_ms: Array) -> Ints:
    """By reading, how far it moves its stream's clock. An unknown time does not."""
    times_s = np.minimum(np.fmax(times_ms, 0) / 1_000, 2**_CLOCK_BITS - 1).astype(np.int64)
    before_s = groups.previous(times_s, newest_s)
    if (times_s < before_s).any():
        # With the slot in the high bits, one running maximum serves all streams.
        apart = groups.slots << _CLOCK_BITS
        times_s = np.maximum.accumulate(np.maximum(times_s, before_s) + apart) - apart
        before_s = groups.previous(times_s, newest_s)
    groups.keep_last(times_s, newest_s)
    moves_s: Ints = (times_s - before_s) * (before_s > 0)
    return moves_s


def _timeouts_s(readings: Ints, *numbers: Ints) -> Floats:
    usual, odd, pauses, waits = numbers
    timeouts_s = float(OVERDUE_FACTOR) * np.maximum(usual, odd * (waits < _WAITS_TO_TRUST))
    floors_s = float(_UNKNOWN_TIMEOUT_S) * (pauses < _PAUSES_TO_JUDGE)
    has_cadence = (pauses > 0) | (readings >= _READINGS_OF_A_STOPPED_CLOCK)
    return np.where(has_cadence, np.maximum(timeouts_s, floors_s), inf)
