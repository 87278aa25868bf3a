"""Follows each stream's timestamps, to find late readings, copies, and the end of each hour."""

import math
from dataclasses import astuple, dataclass

import numpy as np

from okaff_core.arrays import Flags, Floats, Ints, all_set, any_of, some
from okaff_core.calibrated import tuning
from okaff_core.engine.batch import SortedBatch
from okaff_core.engine.rule import Admission
from okaff_core.results import Reason
from okaff_core.state.history import History
from okaff_core.state.stage import DIM, Stage, StateColumn

HOUR = 3_600.0


@dataclass
class _ClockState:
    """One stream's clock, in seconds."""

    now: float
    step: float
    leap: float
    gap_start: float
    gap_end: float
    late_run: float
    copy_run: float


class Clock(Stage):
    prefix = "clock_"
    now = StateColumn(initial=np.nan)
    """The newest time that is believed."""
    step = StateColumn(initial=np.inf)
    """The latest time between two readings that was not 0."""
    leap = StateColumn(initial=np.nan)
    """A time far ahead, which the next reading will bear out or not."""
    gap_start = StateColumn(initial=np.nan)
    gap_end = StateColumn(initial=np.nan)
    """The ends of the latest time jump, whose readings may still come as a backlog."""
    late_run = StateColumn(dtype=np.float32)
    copy_run = StateColumn(dtype=np.float32)
    """How many of the latest readings in a row were late, and how many were copies."""
    newest = StateColumn(DIM, initial=-np.inf)
    """Each channel's own newest time, since one channel may always lag another."""

    def admit(self, batch: SortedBatch, units_per_second: float) -> Admission:
        """The stage holds the batch's streams."""
        history, times = History(self.table), batch.times / units_per_second
        previous = _shifted(batch, history.times(self.slots, 1)[:, 0], batch.times)
        repeats = batch.times == previous
        if some(repeats):
            earlier = _shifted(batch, history.latest(self.slots, 1)[0], batch.values)
            blank = np.isnan(batch.values) & np.isnan(earlier)
            repeats &= ((batch.values == earlier) | blank).all(axis=1)
        stops, odd = self._admit_orderly(batch, times, repeats)
        left_out: dict[Reason, list[int]] = {"late": [], "copy": []}
        for stream in odd.nonzero()[0].tolist():
            self._admit_odd(stream, batch, units_per_second, stops, left_out)
        return Admission({why: np.array(at) for why, at in left_out.items() if at}, stops)

    def _admit_orderly(
        self, batch: SortedBatch, times: Floats, repeats: Flags
    ) -> tuple[Flags, Flags]:
        """Move on the streams whose times only rise. Returns the stops, and the other streams."""
        new, last = np.isnan(self.now), batch.ends - 1
        before = _shifted(batch, np.where(new, times[batch.starts], self.now), times)
        moves = times - before
        steps = moves
        if not all_set(moves):
            steps = moves.copy()
            steps[batch.starts] = np.where(moves[batch.starts] > 0, moves[batch.starts], self.step)
            steps = steps[np.maximum.accumulate(np.where(steps != 0, np.arange(len(steps)), 0))]
        longest = np.maximum(tuning.GAP_STEPS * _shifted(batch, self.step, steps), tuning.GAP_S)
        orderly = (moves >= 0) & (moves <= longest) & ~repeats
        odd = ~np.logical_and.reduceat(orderly, batch.starts)
        odd |= ~np.isnan(self.leap) | (self.late_run > 0) | (self.copy_run > 0)
        stops = np.floor(times / HOUR) != np.floor(before / HOUR)
        stops[batch.starts] |= new

        dated = np.where(np.isnan(batch.values), -np.inf, times[:, None])
        newest = np.maximum(self.newest, np.maximum.reduceat(dated, batch.starts))
        self.newest = np.where(odd[:, None], self.newest, newest)
        self.now = np.where(odd, self.now, times[last])
        self.step = np.where(odd, self.step, steps[last])
        return stops, odd

    def _admit_odd(
        self,
        stream: int,
        batch: SortedBatch,
        units_per_second: float,
        stops: Flags,
        left_out: dict[Reason, list[int]],
    ) -> None:
        """Take one stream's readings one at a time."""
        columns = [getattr(self, name) for name in _ClockState.__dataclass_fields__]
        clock = _ClockState(*(float(column[stream]) for column in columns))
        newest, history, slot = self.newest[stream], History(self.table), self.slots[[stream]]
        kept_time, kept_values = history.times(slot, 1)[0, 0], history.latest(slot, 1)[0, 0]
        for place in range(batch.starts[stream], batch.ends[stream]):
            stamp, values = batch.times[place], batch.values[place]
            time, present, stops[place] = stamp / units_per_second, ~np.isnan(values), False
            if not math.isnan(time):
                repeats = stamp == kept_time and np.array_equal(values, kept_values, equal_nan=True)
                clock.copy_run = min(clock.copy_run + 1, tuning.MOST_COPIES + 1) if repeats else 0
                if 0 < clock.copy_run <= tuning.MOST_COPIES:
                    left_out["copy"].append(place)
                    continue
                if time < clock.now and time < newest[present].min():
                    # A stream's first few times are too few to say that a later one is wrong.
                    if batch.indexes[place] > 2 and _is_still_late(clock, time):
                        left_out["late"].append(place)
                        continue
                    clock.now, newest[:] = math.nan, -np.inf
                stops[place] = _move(clock, time)
                newest[present] = np.maximum(newest[present], min(time, clock.now))
            kept_time, kept_values = stamp, values
        for column, value in zip(columns, astuple(clock), strict=True):
            column[stream] = value


def _is_still_late(clock: _ClockState, time: float) -> bool:
    """Count a late reading. Too many running mean that the clock has been set back."""
    clock.late_run += 1
    backlog = clock.gap_start <= time <= clock.gap_end
    return clock.late_run <= (tuning.LONGEST_BACKLOG if backlog else tuning.MOST_LATE)


def _move(clock: _ClockState, time: float) -> bool:
    """Take in the time of a reading that counts. Returns whether it begins a new period."""
    leap, clock.leap = clock.leap, math.nan
    if math.isnan(clock.now):
        # The run of late readings is not reset yet, since the times may be running backward.
        clock.now = time
        return clock.late_run == 0
    clock.late_run = 0
    if time <= clock.now:
        return False
    move = time - clock.now
    if move > max(tuning.GAP_STEPS * clock.step, tuning.GAP_S):
        if not abs(time - leap) < move / 2 and not time > leap:
            clock.leap = time
            return False
        if move < tuning.LONGEST_GAP_S:
            clock.gap_start, clock.gap_end = clock.now, leap
        clock.now, clock.step = time, abs(time - leap) or clock.step
        return True
    begins = np.floor(time / HOUR) != np.floor(clock.now / HOUR)
    clock.now, clock.step = time, move
    return bool(begins)


def _shifted(batch: SortedBatch, initial: Floats, by_row: Floats) -> Floats:
    """At each row, the value at its stream's reading before; `initial` at the first."""
    earlier = np.empty_like(by_row)
    earlier[1:], earlier[batch.starts] = by_row[:-1], initial
    return earlier


def spans_a_gap(times: Floats, lengths: Ints) -> Flags:
    """Whether a gap lies in or just before the last `lengths` of times (streams, steps)."""
    moves = np.diff(times, axis=1)
    gaps = (moves[:, 1:] > tuning.GAP_STEPS * moves[:, :-1]) & (moves[:, :-1] > 0)
    near = np.arange(gaps.shape[1], 0, -1) <= lengths[:, None] + tuning.SETTLING
    return any_of(gaps & near)
