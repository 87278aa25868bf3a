"""Decide, reading by reading, whether one channel is a counter, and where it was reset.

It sees a channel only while there is something to decide: in its first readings, while it is
undecided and moves, and around a fall. For any other reading it would do nothing.
"""

from dataclasses import dataclass, field
from math import isnan, nan

from okaff_service.channel_roles import LEVEL, PER_HOUR, PER_READING, PER_SECOND
from okaff_service.pipeline.transforms import counter_guess
from okaff_service.pipeline.transforms.cells import (
    FINAL_LEVEL,
    GUESSED_COUNTER,
    NAMED_COUNTER,
    RISING,
    UNDECIDED,
    Cell,
)

LEAST_INTERVAL_MS = 2.0
"""Readings closer than this were sent in a burst, and their times say nothing of a rate."""

FIRST_INTERVALS = 8
"""So many of a channel's first intervals decide the unit of its rate."""

_HOURLY_FROM_MS = 45_000.0
"""A counter that is read this seldom has its rate per hour, and a quicker one per second."""

_RISES_A_RESET = 8
"""An undecided channel's fall to half or less is a reset only so many rises after the last fall."""

_RISES_FOR_PROOF = 16
"""A reset after so many rises proves a counter, provided that the channel counts on from it."""

_RISES_TO_COUNT_ON = 3
"""It has counted on once it has risen so often since the reset."""

_PAUSE = 8
"""Until then the detector is given nothing of it, for so many readings at most."""

_MOST_DOUBT = 3
"""A guessed counter becomes a level again after more falls than this that were no resets."""

_RISES_A_DOUBT = 8
"""So many rises cancel one such fall."""


@dataclass
class CounterClassifier:
    """An *entry* is a place in the `ChannelReadings` that are being classified."""

    cell: Cell
    blanks: list[int] = field(default_factory=list)  # entries of which the detector gets nothing
    roles: list[tuple[int, int]] = field(default_factory=list)  # from which entry on
    resets: list[int] = field(default_factory=list)

    def take(
        self,
        entry: int,
        before: float,
        value: float,
        time_ms: float,
        interval_ms: float,
        readings: float,
        rises: float,
    ) -> None:
        """`readings` and `rises` count this one too."""
        cell = self.cell
        if 1 < readings <= FIRST_INTERVALS + 1:
            self._learn_interval(entry, interval_ms, readings > FIRST_INTERVALS)
        if value < before:
            self._fall(entry, before, value, rises)
        elif value > before:
            self._rise(entry, value, value - before, time_ms, readings, rises)
        if cell.pause:
            cell.pause -= 1
            self.blanks.append(entry)

    def _learn_interval(self, entry: int, interval_ms: float, is_last: bool) -> None:
        cell = self.cell
        if interval_ms > LEAST_INTERVAL_MS:
            cell.interval_ms += interval_ms
        elif not interval_ms < 0:
            cell.untimed += 1
        if not is_last:
            return
        cell.interval_ms /= max(FIRST_INTERVALS - cell.untimed, 1)
        if 4 * cell.untimed > FIRST_INTERVALS:
            cell.rate_role = PER_READING
        else:
            cell.rate_role = PER_SECOND if cell.interval_ms < _HOURLY_FROM_MS else PER_HOUR
        if cell.status == NAMED_COUNTER:
            self._become(entry, NAMED_COUNTER)

    def _fall(self, entry: int, before: float, value: float, rises: float) -> None:
        cell = self.cell
        run, is_reset = rises - cell.fell_after, before > 0 and value <= before / 2
        cell.fell_after, cell.peak, cell.pause = rises, before, 0
        cell.rose_at, cell.gathered = nan, 0
        if cell.status == GUESSED_COUNTER:
            cell.doubt = max(cell.doubt - run / _RISES_A_DOUBT, 0) + (not is_reset)
            if cell.doubt > _MOST_DOUBT:
                self._become(entry, FINAL_LEVEL)
        elif cell.status != NAMED_COUNTER:
            if not is_reset or run < _RISES_A_RESET:
                cell.status = FINAL_LEVEL
            elif min(run, rises) >= _RISES_FOR_PROOF:
                cell.pause = _PAUSE
        if is_reset and cell.status != FINAL_LEVEL and rises >= _RISES_A_RESET:
            self.resets.append(entry)

    def _rise(
        self, entry: int, value: float, step: float, time_ms: float, readings: float, rises: float
    ) -> None:
        cell = self.cell
        # A meter that reads 0 for a moment has not counted its whole total again.
        is_back, cell.peak = value >= cell.peak, nan
        if cell.status in (GUESSED_COUNTER, NAMED_COUNTER):
            if is_back:
                self.blanks.append(entry)
        elif cell.pause:
            if is_back:
                cell.pause = 0
            elif rises - cell.fell_after >= _RISES_TO_COUNT_ON:
                self._become(entry, GUESSED_COUNTER)
        elif cell.status == UNDECIDED and cell.rate_role != LEVEL and not is_back:
            at, interval = (
                (readings, 1.0) if cell.rate_role == PER_READING else (time_ms, cell.interval_ms)
            )
            if not isnan(at) and counter_guess.proves_counter(cell, value, step, at, interval):
                self._become(entry, GUESSED_COUNTER)
            elif cell.strides >= counter_guess.MOST_STRIDES:
                cell.status = RISING

    def _become(self, entry: int, status: int) -> None:
        self.cell.status, self.cell.pause = status, 0
        self.roles.append((entry, LEVEL if status == FINAL_LEVEL else int(self.cell.rate_role)))
