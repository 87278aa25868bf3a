"""Learns the excursions that a channel makes regularly, so that they raise no alarm.

One that goes farther or lasts longer than those before it is still reported.
"""

import numpy as np

from okaff_core.arrays import Flags, Floats, Ints
from okaff_core.calibrated import tuning
from okaff_core.calibrated.clock import HOUR
from okaff_core.state.stage import DIM, Stage, StateColumn

_DAY = 24 * HOUR


class Habits(Stage):
    prefix = "habit_"
    left = StateColumn(DIM, initial=np.nan)
    """The stream's recorded readings as the channel last left normal."""
    left_s = StateColumn(DIM, initial=np.nan)
    regular = StateColumn(DIM, dtype=np.bool_)
    """It left soon after the time before, or at the same hour."""
    peak = StateColumn(DIM)
    """Of the latest excursion that is over: its greatest distance from normal."""
    length = StateColumn(DIM, dtype=np.float32)
    repeats = StateColumn(DIM, dtype=np.int8)
    """Excursions running that were regular, and like the one before."""

    @property
    def formed(self) -> Flags:
        flags: Flags = self.repeats >= tuning.HABIT
        return flags

    @property
    def since_leaving(self) -> Floats:
        readings: Floats = self.table["recorded"][self.slots, None] - self.left
        return readings

    @property
    def patience(self) -> Floats:
        readings: Floats = tuning.OVERSTAY * self.length + tuning.REVIEW
        return readings

    def excuse(self, distance: Floats) -> Flags:
        """Whether channels that are away, by so far, are doing what they always do."""
        alike = (distance <= tuning.ALIKE * self.peak) & (self.since_leaving <= self.patience)
        flags: Flags = self.formed & alike
        return flags

    def leave(self, channels: Flags, lengths: Ints, seconds: Floats) -> None:
        left, seconds = (
            self.table["recorded"][self.slots, None] - lengths[:, None],
            seconds[:, None],
        )
        elapsed = seconds - self.left_s
        same_hour = (elapsed > _DAY / 2) & ((elapsed + HOUR) % _DAY <= 2 * HOUR)
        regular = same_hour | (self.length >= tuning.FAIR_SHARE * (left - self.left))
        self.regular = np.where(channels, regular, self.regular)
        self.repeats *= regular | ~channels
        self.left = np.where(channels, left, self.left)
        self.left_s = np.where(channels, seconds, self.left_s)

    def come_back(self, channels: Flags, peak: Floats, readings_back: Ints) -> None:
        alike = np.maximum(peak, self.peak) <= tuning.ALIKE * np.minimum(peak, self.peak)
        repeats = np.minimum(self.repeats + 1, tuning.HABIT) * (alike & self.regular)
        self.repeats[channels] = repeats[channels]
        self.length[channels] = (self.since_leaving - readings_back)[channels]
        self.peak[channels] = peak[channels]
