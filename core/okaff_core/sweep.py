"""Takes a batch through a rule: many streams side by side, each in its own order.

Each stream's readings are cut into runs that stop at the end of its warm-up and at a review; one
that held an alarm is done again, as far as that. Those points depend on the stream alone, so the
batching cannot move them.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from okaff_core.arrays import Array, Floats, Ints
from okaff_core.history import History
from okaff_core.results import Alarm
from okaff_core.rule import LONGEST_RUN, Finding, Rule
from okaff_core.run import Run
from okaff_core.table import Table
from okaff_core.tiles import tiles


class Sweep:
    """One batch on its way through the rule."""

    def __init__(
        self,
        table: Table,
        rule: Rule,
        keys: Sequence[Any],
        row_slots: Ints,
        values: Floats,
        times: Floats,
    ) -> None:
        self._table, self._rule, self._history = table, rule, History(table)
        self._keys, self._values, self._times = keys, values, times
        self._alarms: list[Alarm] = []

        # `_order` lists the rows stream by stream; `_next` and `_ends` point into it.
        self._order, ordered = _sort_by_slot(row_slots)
        self._ends = _ends_of_equals(ordered)
        self._next = np.concatenate([[0], self._ends[:-1]])
        self._slots = ordered[self._next]
        # Rows with no value at all are only counted. If there are none, their order is moot.
        self._blank = np.isnan(values[:, 0])
        if self._blank.any():
            self._blank = np.all(np.isnan(values), axis=1)[self._order]
        self._blank_ends = _ends_of_equals(self._blank)

    def run(self) -> list[Alarm]:
        self._table["last_time"][self._slots] = self._times[self._order[self._ends - 1]]
        with np.errstate(under="ignore"):
            np.setbufsize(self._rule.buffer_size)  # restored on leaving the block
            streams = np.arange(len(self._slots))
            while len(streams):
                self._take_turn(streams)
                streams = streams[self._next[streams] < self._ends[streams]]
        return sorted(self._alarms, key=lambda alarm: alarm.row)

    def _take_turn(self, streams: Ints) -> None:
        """Move each stream up to its next point of rest."""
        table, slots, first = self._table, self._slots[streams], self._next[streams]
        alike_until = self._blank_ends[self._blank_ends.searchsorted(first, side="right")]
        lengths = np.minimum(self._ends[streams], alike_until) - first
        blank, missing = self._blank[first], table["warmup"][slots] - table["age"][slots]
        warming, monitoring = ~blank & (missing > 0), ~blank & (missing <= 0)
        if blank.any():
            table["count"][slots[blank]] += lengths[blank]
            self._next[streams[blank]] += lengths[blank]
        if warming.any():
            self._warm(streams[warming], np.minimum(lengths, missing)[warming])
        if monitoring.any():
            self._monitor(streams[monitoring], lengths[monitoring])

    def _warm(self, streams: Ints, lengths: Ints) -> None:
        for members, run, rows in self._runs(streams, lengths):
            self._record(members, run, rows, self._values.take(rows, axis=0))
        slots = self._slots[streams]
        ready = slots[self._table["age"][slots] == self._table["warmup"][slots]]
        for tile in self._tiles(ready, self._history.length):
            for slot, finding in self._rule.start(tile).items():
                self._report(int(self._slots.searchsorted(slot)), finding)

    def _monitor(self, streams: Ints, lengths: Ints) -> None:
        table, slots = self._table, self._slots[streams]
        if not self._rule.is_reviewed:
            self._scan(streams, np.minimum(lengths, LONGEST_RUN))
            return
        until_review = LONGEST_RUN - table["recorded"][slots] % LONGEST_RUN
        self._scan(streams, np.minimum(lengths, until_review))
        due = slots[table["recorded"][slots] % LONGEST_RUN == 0]
        for tile in self._tiles(due[table["age"][due] >= table["warmup"][due]], 1):
            self._rule.review(tile)

    def _scan(self, streams: Ints, lengths: Ints) -> None:
        """Take in so many readings of each stream, or up to its first alarm."""
        for members, run, rows in self._runs(streams, lengths):
            slots, values = self._slots[members], self._values.take(rows, axis=0)
            firing = self._rule.scan(slots, run, values)
            early = ~run.stands(firing)
            if early.any():
                # The rule has left these as they were, so they go again, as far as the alarm.
                self._scan(members[early], firing[early] + 1)
                if early.all():
                    continue
                taken = run.per_row(~early)
                members, firing, run = members[~early], firing[~early], Run(run.lengths[~early])
                rows, values = rows[taken], values[taken]
            self._record(members, run, rows, values)
            for stream in members[firing < run.lengths].tolist():
                if finding := self._rule.conclude(int(self._slots[stream])):
                    self._report(stream, finding)

    def _runs(self, streams: Ints, lengths: Ints) -> Iterator[tuple[Ints, Run, Ints]]:
        """Tile by tile: some of the streams, their run, and its rows in the batch."""
        # No warm-up is too long for int16, which NumPy sorts in one pass.
        longest_first = (-lengths).astype(np.int16).argsort(kind="stable")
        streams, lengths = streams[longest_first], lengths[longest_first]
        for tile in tiles(self._rule.cache_bytes(lengths)):
            members, run = streams[tile], Run(lengths[tile])
            yield members, run, self._order[run.per_row(self._next[members]) + run.step]

    def _tiles(self, slots: Ints, readings_each: int) -> Iterator[Ints]:
        for tile in tiles(self._rule.cache_bytes(np.full(len(slots), readings_each))):
            yield slots[tile]

    def _record(self, streams: Ints, run: Run, rows: Ints, values: Floats) -> None:
        slots = self._slots[streams]
        self._history.record(slots, run, values, self._times[rows])
        self._table["age"][slots] += run.lengths
        self._next[streams] += run.lengths

    def _report(self, stream: int, finding: Finding) -> None:
        slot, row = int(self._slots[stream]), int(self._order[self._next[stream] - 1])
        index, time = self._history.index_and_time(slot, 0)
        change_index, change_time = self._history.index_and_time(slot, finding.length - 1)
        self._alarms.append(
            Alarm(
                key=self._keys[slot],
                index=index,
                change_index=change_index,
                time=time,
                change_time=change_time,
                statistic=float(self._table["statistic"][slot]),
                forgetting_factor=float(self._table["forgetting_factor"][slot]),
                test=finding.test,
                channels=finding.channels,
                row=row,
            )
        )


def _sort_by_slot(slots: Ints) -> tuple[Ints, Ints]:
    """A stable argsort, and the sorted slots. Sorting numbers that hold both is far quicker."""
    row_bits = len(slots).bit_length()
    both = slots << row_bits | np.arange(len(slots))
    both.sort()
    return both & ((1 << row_bits) - 1), both >> row_bits


def _ends_of_equals(values: Array) -> Ints:
    """Where each stretch of equal values ends."""
    return np.concatenate([values[1:] != values[:-1], [True]]).nonzero()[0] + 1
