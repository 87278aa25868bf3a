"""How long each stream may go unheard, learned from the pauses between its readings.

A pause is the longer of two: between the Kafka timestamps, and between the readings' own times.
So neither a gateway that uploads in bursts nor a backfill looks quicker than its sensor is. Each
clock counts whole seconds and only forward, which makes any split into batches exact.
"""

from dataclasses import dataclass, fields
from math import inf
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from okaff_core.arrays import Flags, Floats, Ints
from okaff_service.pipeline.runs import Runs
from okaff_service.pipeline.silence.intervals import MEMORY, PATIENCE, Rhythm, learn_each
from okaff_service.pipeline.streams.table import FactTable, Numbers

# Networks and producers hold messages up for seconds, however quick the sensor is.
LEAST_PAUSE_S = 10
# Until a stream has made so many pauses, it might report only daily. With none, it has no cadence.
_PAUSES_TO_JUDGE = 4
UNKNOWN_LIMIT_S = 25 * 3_600
# Until it has paused so often in Kafka's time, one long pause may well be its way.
_WAITS_TO_TRUST = 8
_LONGEST_PAUSE_S = (2**31 - 1) // MEMORY
_CLOCK_BITS = 32
# Fewer streams than this are quicker one by one.
_MANY_STREAMS = 150
_RHYTHM = [field.name for field in fields(Rhythm)]


@dataclass(frozen=True)
class Pauses:
    """By reading, the pause before it in seconds."""

    sent_s: Ints  # in Kafka's time
    longer_s: Ints


@dataclass(frozen=True)
class Cadences:
    sent_s: Numbers[int]  # the newest time on each clock, or 0
    dated_s: Numbers[int]
    pauses: Numbers[int]  # these two count only as far as they matter
    waits: Numbers[int]
    rhythm: dict[str, Numbers[int]]

    @classmethod
    def declared(cls, facts: FactTable) -> Self:
        initial = zip(_RHYTHM, Rhythm(LEAST_PAUSE_S).numbers(), strict=True)
        return cls(
            facts.numbers("newest_sent_s", "I", 0),
            facts.numbers("newest_dated_s", "I", 0),
            facts.numbers("pauses", "b", 0),
            facts.numbers("waits", "b", 0),
            {name: facts.numbers(f"pause_{name}_s", "i", value) for name, value in initial},
        )

    def forget(self, fact_rows: Ints) -> None:
        for column in (self.sent_s, self.dated_s, self.pauses, self.waits, *self.rhythm.values()):
            column.clear(fact_rows)

    def limits_s(self, fact_rows: Ints) -> Floats:
        columns = self.rhythm["usual"], self.rhythm["odd"], self.pauses, self.waits
        return _limits_s(*(column.by_row()[fact_rows] for column in columns))

    def measure(self, runs: Runs, timestamps_ms: Ints, times_ms: Floats) -> Pauses:
        """Move both clocks on. The times are by reading."""
        sent_s = _advance(runs, self.sent_s.by_row(), timestamps_ms)
        dated_s = _advance(runs, self.dated_s.by_row(), times_ms)
        return Pauses(sent_s, np.minimum(np.maximum(sent_s, dated_s), _LONGEST_PAUSE_S))

    def learn(self, runs: Runs, pauses: Pauses) -> None:
        self._learn_rhythms(runs, pauses.longer_s, None)
        self._count(runs, pauses)

    def learn_with_limits(self, runs: Runs, pauses: Pauses) -> Floats:
        """Also returns, by reading, the limit that holds from then on."""
        known = np.stack([self.rhythm[name].by_row()[runs.numbers] for name in ("usual", "odd")])
        self._learn_rhythms(runs, pauses.longer_s, known)
        made, waits = (
            column.by_row()[runs.numbers] + runs.count_before(marked) + marked
            for column, marked in (
                (self.pauses, pauses.longer_s > 0),
                (self.waits, pauses.sent_s > 0),
            )
        )
        self._count(runs, pauses)
        return _limits_s(known[0], known[1], made, waits)

    def _count(self, runs: Runs, pauses: Pauses) -> None:
        runs.count_up(self.pauses.by_row(), pauses.longer_s > 0, _PAUSES_TO_JUDGE)
        runs.count_up(self.waits.by_row(), pauses.sent_s > 0, _WAITS_TO_TRUST)

    def _learn_rhythms(self, runs: Runs, pauses_s: Ints, after: Ints | None) -> None:
        columns = [column.by_row() for column in self.rhythm.values()]
        others = self._learn_the_plain(runs, pauses_s, columns).nonzero()[0]
        done = 0  # readings of each
        while len(others) >= _MANY_STREAMS:
            rows, places = runs.heard[others], runs.starts[others] + done
            numbers = np.array([column[rows] for column in columns], np.int64)
            learn_each(numbers, pauses_s[places], LEAST_PAUSE_S)
            for column, values in zip(columns, numbers, strict=True):
                column[rows] = values
            if after is not None:
                after[:, places] = numbers[[0, 3]]  # usual and odd
            others, done = others[places < runs.lasts[others]], done + 1
        if not len(others):
            return
        rows, learned = runs.heard[others], []
        rhythms = map(Rhythm, *(column[rows].tolist() for column in columns))
        spans = map(slice, (runs.starts[others] + done).tolist(), runs.ends[others].tolist())
        for rhythm, span in zip(rhythms, spans, strict=True):
            known = []
            for pause_s in pauses_s[span].tolist():
                if pause_s:
                    rhythm.learn(pause_s, LEAST_PAUSE_S)
                if after is not None:
                    known.append((rhythm.usual, rhythm.odd))
            learned.append(rhythm.numbers())
            if after is not None:
                after[:, span] = np.array(known).T
        for column, values in zip(columns, zip(*learned, strict=True), strict=True):
            column[rows] = values

    def _learn_the_plain(self, runs: Runs, pauses_s: Ints, columns: list[NDArray[Any]]) -> Flags:
        """Do what `Rhythm.learn` would, where `usual` and `odd` stay. Returns the other runs."""
        usual, left, runner_up, odd, odd_left = columns
        rows = runs.heard
        usual_s, odd_s = usual[rows], odd[rows]
        if max(pauses_s.max(), usual_s.max()) <= LEAST_PAUSE_S and not odd_s.any():
            return np.zeros(0, np.bool_)
        longest_s, total_s = np.maximum.reduceat(pauses_s, runs.starts), runs.total(pauses_s)
        short_s = runs.total(pauses_s * (2 * pauses_s < runs.each(usual_s)))
        slow = usual_s > LEAST_PAUSE_S
        borne_out = slow & (short_s == 0) & (total_s > 0)
        fading = slow & (short_s == total_s) & (total_s < left[rows])
        plain = (longest_s <= usual_s) & (~slow | borne_out | fading)
        plain &= (odd_s == 0) | (total_s < odd_left[rows])

        odd_left[rows] -= np.where(plain & (odd_s > 0), total_s, 0)
        borne_out, fading = plain & borne_out, plain & fading
        left[rows] = np.where(borne_out, MEMORY * usual_s, left[rows] - total_s * fading)
        runner_up[rows] = np.where(borne_out, 0, np.maximum(runner_up[rows], longest_s * fading))
        others: Flags = ~plain
        return others


def _advance(runs: Runs, newest_s: NDArray[Any], times_ms: NDArray[Any]) -> Ints:
    """By reading, how far it moves its stream's clock. An unknown time does not."""
    times_s = np.minimum(np.fmax(times_ms, 0) / 1_000, 2**_CLOCK_BITS - 1).astype(np.int64)
    before_s = runs.previous(times_s, newest_s)
    if (times_s < before_s).any():
        apart = runs.numbers << _CLOCK_BITS
        times_s = np.maximum.accumulate(np.maximum(times_s, before_s) + apart) - apart
        before_s = runs.previous(times_s, newest_s)
    newest_s[runs.heard] = times_s[runs.lasts]
    moves_s: Ints = (times_s - before_s) * (before_s > 0)
    return moves_s


def _limits_s(usual: Ints, odd: Ints, pauses: Ints, waits: Ints) -> Floats:
    limits_s = float(PATIENCE) * np.maximum(usual, odd * (waits < _WAITS_TO_TRUST))
    floors_s = float(UNKNOWN_LIMIT_S) * (pauses < _PAUSES_TO_JUDGE)
    return np.where(pauses > 0, np.maximum(limits_s, floors_s), inf)
