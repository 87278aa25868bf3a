"""Learns the faults that a channel has regularly, so that they raise no alarm.

One that goes farther or lasts longer than those before it is still told.
"""

import numpy as np

from okaff_core.arrays import Flags, Floats, some
from okaff_core.baseline.calendar import DAY
from okaff_core.calibrated.tuning import FAIR_SHARE, ODD
from okaff_core.detectors.candidate import LEVEL_DOWN, SPREAD_UP, TEST_NAMES
from okaff_core.episodes.faults import Faults
from okaff_core.state.stage import DIM, Stage, StateColumn

_HABIT = 2
"""So many regular repeats of a fault make it normal life."""
_ALIKE = 1.6
"""The largest ratio between the sizes of faults that are one habit."""
_OVERSTAY = 2.0
"""A habit may last this many times as long as it took to recover the time before."""
_LAPSE = 4.0
"""After so many of its usual gaps a habit has stopped, or the baseline has learned it."""


class Habits(Stage):
    prefix = "recovery_"
    left = StateColumn(DIM, initial=np.nan)
    left_hour = StateColumn(DIM, initial=np.nan)
    """The stream's recorded readings, and the local time, as the channel last left normal."""
    gap = StateColumn(DIM, dtype=np.float32, initial=np.nan)
    """The readings between its latest departures."""
    regular = StateColumn(DIM, dtype=np.bool_)
    """It left soon after the time before, or at the same hour of the day."""
    length = StateColumn(DIM, dtype=np.float32)
    size = StateColumn(DIM, dtype=np.float32)
    kind = StateColumn(DIM, dtype=np.int8)
    """Of the latest fault that is over."""
    repeats = StateColumn(DIM, dtype=np.int8)
    """The faults in a row that were regular, and like the one before."""

    def leave(self, channels: Flags, faults: Faults, hour: Floats) -> None:
        elapsed = hour[:, None] - self.left_hour
        same_hour = (elapsed > DAY / 2) & ((elapsed + 1) % DAY <= 2)
        gap = faults.began - self.left
        regular = same_hour | ((self.length >= FAIR_SHARE * gap) & ~(gap > _LAPSE * self.gap))
        self.gap[channels] = np.fmax(gap, self.gap / 2)[channels]
        self.regular[channels], self.left[channels] = regular[channels], faults.began[channels]
        self.left_hour = np.where(channels, hour[:, None], self.left_hour)

    def had(self, faults: Faults) -> Flags:
        """Whether each channel's fault is of the same kind as its last."""
        flags: Flags = (self.length > 0) & (self.kind == faults.kind)
        return flags

    def excuses(self, faults: Faults) -> Flags:
        """Whether each channel's fault is so far what it regularly does."""
        flags: Flags = self._is_alike(faults) & (self._stay <= _OVERSTAY * self.length)
        return flags

    def mark_overstays(self, faults: Faults) -> None:
        """Give the untold faults that were excused until now that reason for their alarm."""
        patience = _OVERSTAY * self.length
        if some(overstays := faults.untold & self._is_alike(faults) & (self._stay > patience)):
            faults.test[overstays] = TEST_NAMES.index("overstay")
            faults.value[overstays] = self._stay[overstays]
            faults.limit[overstays] = patience[overstays]

    def come_back(self, channels: Flags, faults: Faults) -> None:
        alike = np.maximum(faults.size, self.size) <= _ALIKE * np.minimum(faults.size, self.size)
        excused = faults.untold & self.excuses(faults)
        repeats = np.minimum(self.repeats + 1, _HABIT) * (excused | (alike & self.regular))
        self.repeats[channels], self.length[channels] = repeats[channels], self._stay[channels]
        told = channels & ~excused
        self.size[told], self.kind[told] = faults.size[told], faults.kind[told]

    @property
    def _stay(self) -> Floats:
        readings: Floats = self.table["recorded"][self.slots, None] - self.left
        return readings

    def _is_alike(self, faults: Faults) -> Flags:
        # A fault's first few readings give rough figures, so it is allowed the ratio twice. Those
        # of a level are off by no more than a few variations.
        alike = faults.size <= _ALIKE**2 * self.size
        alike &= (self.kind > LEVEL_DOWN) | (faults.size <= _ALIKE * self.size + ODD)
        # They may also make wide noise look like a level.
        alike &= (faults.kind == self.kind) | (
            (self.kind == SPREAD_UP) & (faults.kind <= LEVEL_DOWN)
        )
        flags: Flags = (self.repeats >= _HABIT) & self.regular & alike
        return flags
