"""Decides, reading by reading, whether one channel is a counter.

It sees a channel only while there is something to decide: in its first readings, while it moves
on trial, and around a fall. For any other reading it would do nothing.
"""

from dataclasses import dataclass, field
from math import isnan, nan

from okaff_service.channel_roles import LEVEL, PER_HOUR, PER_READING, PER_SECOND
from okaff_service.pipeline.transforms import counter_guess
from okaff_service.pipeline.transforms.cells import (
    COUNTING,
    GUESSED,
    ON_TRIAL,
    RISING,
    SETTLED,
    Cell,
)

# Readings closer than this were sent in a burst, and their times say nothing of a rate.
LEAST_INTERVAL_MS = 2.0
PACE_INTERVALS = 8
_HOURLY_FROM_MS = 45_000.0

# On trial, a fall to half or less is a reset only so many rises after the fall before.
_RISES_A_RESET = 8
# After more, a reset is proof, if the channel counts on from it. Meanwhile the detector pauses.
_RISES_FOR_PROOF = 16
_RISES_TO_COUNT_ON = 3
_PAUSE = 8
# A guessed counter is doubted for each fall that is no reset, and forgiven for so many rises.
_MOST_DOUBT = 3
_RISES_A_DOUBT = 8


@dataclass
class Judge:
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
        if 1 < readings <= PACE_INTERVALS + 1:
            self._learn_pace(entry, interval_ms, readings > PACE_INTERVALS)
        if value < before:
            self._fall(entry, before, value, rises)
        elif value > before:
            self._rise(entry, value, value - before, time_ms, readings, rises)
        if cell.pause:
            cell.pause -= 1
            self.blanks.append(entry)

    def _learn_pace(self, entry: int, interval_ms: float, is_last: bool) -> None:
        cell = self.cell
        if interval_ms > LEAST_INTERVAL_MS:
            cell.pace_ms += interval_ms
        elif not interval_ms < 0:
            cell.untimed += 1
        if not is_last:
            return
        cell.pace_ms /= max(PACE_INTERVALS - cell.untimed, 1)
        if 4 * cell.untimed > PACE_INTERVALS:
            cell.rate_role = PER_READING
        else:
            cell.rate_role = PER_SECOND if cell.pace_ms < _HOURLY_FROM_MS else PER_HOUR
        if cell.standing == COUNTING:
            self._become(entry, COUNTING)

    def _fall(self, entry: int, before: float, value: float, rises: float) -> None:
        cell = self.cell
        run, is_reset = rises - cell.fell_after, before > 0 and value <= before / 2
        cell.fell_after, cell.peak, cell.pause = rises, before, 0
        cell.rose_at, cell.gathered = nan, 0
        if cell.standing == GUESSED:
            cell.doubt = max(cell.doubt - run / _RISES_A_DOUBT, 0) + (not is_reset)
            if cell.doubt > _MOST_DOUBT:
                self._become(entry, SETTLED)
        elif cell.standing != COUNTING:
            if not is_reset or run < _RISES_A_RESET:
                cell.standing = SETTLED
            elif min(run, rises) >= _RISES_FOR_PROOF:
                cell.pause = _PAUSE
        if is_reset and cell.standing != SETTLED and rises >= _RISES_A_RESET:
            self.resets.append(entry)

    def _rise(
        self, entry: int, value: float, step: float, time_ms: float, readings: float, rises: float
    ) -> None:
        cell = self.cell
        # A meter that reads 0 for a moment has not counted its whole total again.
        is_back, cell.peak = value >= cell.peak, nan
        if cell.standing in (GUESSED, COUNTING):
            if is_back:
                self.blanks.append(entry)
        elif cell.pause:
            if is_back:
                cell.pause = 0
            elif rises - cell.fell_after >= _RISES_TO_COUNT_ON:
                self._become(entry, GUESSED)
        elif cell.standing == ON_TRIAL and cell.rate_role != LEVEL and not is_back:
            at, pace = (readings, 1.0) if cell.rate_role == PER_READING else (time_ms, cell.pace_ms)
            if not isnan(at) and counter_guess.weigh(cell, value, step, at, pace):
                self._become(entry, GUESSED)
            elif cell.strides >= counter_guess.MOST_STRIDES:
                cell.standing = RISING

    def _become(self, entry: int, standing: int) -> None:
        self.cell.standing, self.cell.pause = standing, 0
        self.roles.append((entry, LEVEL if standing == SETTLED else int(self.cell.rate_role)))
