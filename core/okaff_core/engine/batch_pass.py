"""Takes a batch through a rule: many streams side by side, each in its own order.

The streams advance in *turns*. In each, a stream takes readings up to the end of its warm-up, the
next point at which the rule asks to stop, or its first alarm, and then the rule *settles* it: it
learns, and explains any alarm. Those points depend on the stream alone, so the way in which
readings are split into batches cannot move them.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from okaff_core.arrays import Flags, Ints, all_set, any_of, some
from okaff_core.engine.batch import SortedBatch
from okaff_core.engine.rule import Finding, Rule, Turn
from okaff_core.engine.run import Run, even_run
from okaff_core.engine.working_memory import split_by_memory
from okaff_core.results import REASONS, Alarm, Evidence, Reason, Withheld
from okaff_core.state.history import History
from okaff_core.state.table import Table


class BatchPass:
    """One batch on its way through the rule. What raises no alarm is added to `withheld`."""

    def __init__(
        self,
        table: Table,
        rule: Rule,
        withheld: list[Withheld] | None,
        gather_evidence: Callable[[Ints], list[Evidence]] | None,
    ) -> None:
        self._gather_evidence = gather_evidence
        self._table, self._rule, self._history = table, rule, History(table)
        self._alarms: list[Alarm] = []
        self._withheld: list[Withheld] = []
        self._wanted = withheld

    def run(self, batch: SortedBatch) -> list[Alarm]:
        table = self._table
        table["last_time"][batch.slots] = batch.times[batch.ends - 1]
        with np.errstate(under="ignore"):
            np.setbufsize(self._rule.buffer_size)  # restored on leaving the block
            self._admit(batch)
            streams = np.arange(len(self._next))
            while len(streams):
                self._take_turn(streams)
                streams = streams[self._next[streams] < self._batch.ends[streams]]
        table["count"][batch.slots] = batch.indexes[batch.ends - 1] + 1
        if self._wanted is not None:
            self._wanted += sorted(self._withheld, key=lambda withheld: withheld.row)
        return sorted(self._alarms, key=lambda alarm: alarm.row)

    def _admit(self, batch: SortedBatch) -> None:
        """Drop the readings that have no value, or that the rule leaves out. They still count."""
        if some(np.isnan(batch.values[:, 0])):
            batch = batch.only(any_of(~np.isnan(batch.values)))
        self._stops: Flags = np.zeros(len(batch.rows), np.bool_)
        if len(batch.rows) and (admission := self._rule.admit(batch)):
            self._stops = admission.stops
            if admission.left_out:
                kept = np.ones_like(self._stops)
                for reason, places in admission.left_out.items():
                    kept[places] = False
                    self._leave_out(batch, places, reason)
                batch, self._stops = batch.only(kept), self._stops[kept]
        self._batch, self._next = batch, batch.starts.copy()
        self._stop_places = np.concatenate((self._stops, [True])).nonzero()[0]

    def _take_turn(self, streams: Ints) -> None:
        """Advance each stream to the next point at which it must be settled, and settle it."""
        table, slots, first = self._table, self._batch.slots[streams], self._next[streams]
        until_stop = self._stop_places[self._stop_places.searchsorted(first)] + 1
        lengths = np.minimum(self._batch.ends[streams], until_stop) - first
        lengths = np.minimum(lengths, self._rule.reach(slots))
        missing = table["warmup"][slots] - table["age"][slots]
        warming = missing > 0
        self._fired = np.zeros(len(self._next), np.bool_)
        lengths = np.minimum(
            np.where(warming, np.minimum(lengths, missing), lengths), self._rule.longest_run
        )
        for alike in (warming, ~warming):
            if some(alike):
                self._scan(streams[alike], lengths[alike], warming=alike is warming)
        turn = Turn(slots, warming, self._fired[streams], self._stops[self._next[streams] - 1])
        findings, evidence = self._rule.settle(turn), {}
        if self._gather_evidence and (alarmed := [f.slot for f in findings if not f.withheld]):
            evidence = dict(zip(alarmed, self._gather_evidence(np.array(alarmed)), strict=True))
        for finding in findings:
            self._report(finding, evidence.get(finding.slot))

    def _scan(self, streams: Ints, lengths: Ints, warming: bool) -> None:
        """Take in so many readings of each stream, or up to its first alarm."""
        for members, run, places in self._runs(streams, lengths):
            values = self._batch.values.take(places, axis=0)
            firing = self._rule.scan(self._batch.slots[members], run, values, warming)
            early = ~run.stands(firing)
            if some(early):
                # The rule has left these as they were, so they go again, as far as the alarm.
                self._scan(members[early], firing[early] + 1, warming)
                if all_set(early):
                    continue
                places = places[run.per_row(~early)]
                members, firing, run = members[~early], firing[~early], Run(run.lengths[~early])
            self._record(members, run, places)
            self._fired[members] = firing < run.lengths

    def _runs(self, streams: Ints, lengths: Ints) -> Iterator[tuple[Ints, Run, Ints]]:
        """The streams in parts that fit the cache, each with its run and places in the batch."""
        if len(streams) == 1:
            run = even_run(lengths.item(), 1)
            yield streams, run, self._next[streams] + run.step
            return
        # NumPy sorts int16 in linear time, and no run is too long for it.
        longest_first = (-lengths).astype(np.int16).argsort(kind="stable")
        streams, lengths = streams[longest_first], lengths[longest_first]
        for part in split_by_memory(self._rule.cache_bytes(lengths)):
            members, run = streams[part], Run(lengths[part])
            yield members, run, run.per_row(self._next[members]) + run.step

    def _record(self, streams: Ints, run: Run, places: Ints) -> None:
        batch, slots = self._batch, self._batch.slots[streams]
        values, times = batch.values.take(places, axis=0), batch.times[places]
        self._history.record(slots, run, values, times, batch.indexes[places])
        self._table["age"][slots] += run.lengths
        self._next[streams] += run.lengths

    def _leave_out(self, batch: SortedBatch, places: Ints, reason: Reason) -> None:
        slots = batch.slots[batch.ends.searchsorted(places, side="right")]
        np.add.at(self._table["withheld"][:, REASONS.index(reason)], slots, 1)
        if self._wanted is not None:
            facts = (slots, batch.indexes[places], batch.times[places], batch.rows[places])
            self._withheld += (
                Withheld(
                    self._table.keys[slot],
                    index,
                    None if math.isnan(time) else time,
                    reason,
                    None,
                    (),
                    row,
                )
                for slot, index, time, row in zip(*(fact.tolist() for fact in facts), strict=True)
            )

    def _report(self, finding: Finding, evidence: Evidence | None) -> None:
        slot, key = finding.slot, self._table.keys[finding.slot]
        row = int(self._batch.rows[self._next[self._batch.slots.searchsorted(slot)] - 1])
        if reason := finding.withheld:
            index, time = self._history.index_and_time(slot, 0)
            self._table["withheld"][slot, REASONS.index(reason)] += 1
            self._withheld.append(
                Withheld(key, index, time, reason, finding.test, finding.channels, row)
            )
        else:
            self._alarms.append(alarm_of(finding, self._table, row, evidence))


def alarm_of(finding: Finding, table: Table, row: int, evidence: Evidence | None = None) -> Alarm:
    """At its stream's latest reading."""
    slot, history = finding.slot, History(table)
    index, time = history.index_and_time(slot, 0)
    change_index, change_time = history.index_and_time(slot, finding.length - 1)
    return Alarm(
        key=table.keys[slot],
        index=index,
        change_index=change_index,
        time=time,
        change_time=change_time,
        statistic=float(table["statistic"][slot]),
        forgetting_factor=float(table["forgetting_factor"][slot]),
        test=finding.test,
        channels=finding.channels,
        row=row,
        phase=finding.phase,
        occurrence=finding.occurrence,
        severity=finding.severity,
        episode_index=index if finding.episode_index is None else finding.episode_index,
        ended_by=finding.ended_by,
        evidence=evidence,
    )
