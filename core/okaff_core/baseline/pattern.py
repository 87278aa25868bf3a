"""Learns each channel's usual value at each hour of the day and week, in the units of `Hours`."""

import numpy as np

from okaff_core.arrays import Flags, Floats, Ints, median_of_present
from okaff_core.baseline.hours import DAY, WEEK, at
from okaff_core.baseline.robust_summary import blend, mean_of_present
from okaff_core.calibrated import tuning
from okaff_core.state.stage import DIM, Stage, StateColumn


class Pattern(Stage):
    """An axis of 2 is for the daily pattern, then the weekly one."""

    prefix = "pattern_"
    days = StateColumn(DIM, dtype=np.float32)
    """Those that the channel has learned."""
    daily = StateColumn(DIM, DAY, dtype=np.float32, initial=np.nan)
    roughness = StateColumn(DIM, DAY, dtype=np.float32, initial=np.nan)
    weekly = StateColumn(DIM, WEEK, dtype=np.float32, initial=np.nan)
    drift = StateColumn(DIM, dtype=np.float32)
    """Added to every hour of the week, each of which is itself learned only once a week."""
    errors = StateColumn(2, DIM, dtype=np.float32, initial=np.nan)
    """The mean square of an hour's error."""
    wobble = StateColumn(DIM, dtype=np.float32, initial=np.nan)
    """The deviation of one day's errors from each other."""

    @property
    def keeps_the_week(self) -> Flags:
        flags: Flags = self.errors[:, 1] < tuning.WEEKLY_GAIN * self.errors[:, 0]
        return flags

    def better(self, both: Floats) -> Floats:
        """Of (streams, 2, dim, hours), what belongs to the pattern that has proved better."""
        return np.where(self.keeps_the_week[..., None], both[:, 1], both[:, 0])

    def expected(self, hours: Ints) -> Floats:
        """The level in hours (streams, n), as (streams, 2, dim, n)."""
        weekly = at(self.weekly, hours % WEEK) + self.drift[..., None]
        return np.stack([at(self.daily, hours % DAY), weekly], axis=1)

    def learn(self, day: Ints, level: Floats, roughness: Floats) -> None:
        """Take in one day's hours (streams, dim, 24), which are NaN where there is nothing."""
        self.days += ~np.isnan(level).all(axis=-1)
        days, hours = np.maximum(self.days, 1), day[:, None] * DAY + np.arange(DAY)
        rates = np.maximum(1 / np.stack([days, np.maximum(days - 7, 1)], axis=1), tuning.DAILY_RATE)
        rate = rates[:, 0, :, None]

        errors = level[:, None] - self.expected(hours)
        # Until it has seen two weekends, a large error may be the week's own.
        known = (days > 14)[:, None] & (self.errors > 0)
        bound = np.where(known, tuning.ERROR_CLIP * np.sqrt(self.errors), np.inf)[..., None]
        errors = errors.clip(-bound, bound)
        self.errors = blend(self.errors, mean_of_present(errors**2), rates)
        self.wobble = blend(self.wobble, deviation(self.better(errors)), rate[..., 0])

        daily = np.where(np.isnan(self.daily), level, self.daily + errors[:, 0])
        self.daily = blend(self.daily, daily, rate)
        old = at(self.weekly, hours % WEEK)
        weekly = np.where(np.isnan(old), level - self.drift[..., None], old + errors[:, 1])
        weekly = blend(
            old, weekly, np.maximum(1 / np.ceil(days / 7), tuning.WEEKLY_RATE)[..., None]
        )
        places = np.broadcast_to(hours[:, None] % WEEK, weekly.shape)
        np.put_along_axis(self.weekly, places, weekly, axis=-1)
        self.drift += (tuning.DAILY_RATE * median_of_present(errors[:, 1])).astype(np.float32)

        most = tuning.ERROR_CLIP * np.fmax(
            self.roughness, mean_of_present(self.roughness)[..., None]
        )
        roughness = np.where((roughness > most) & (most > 0), most, roughness)
        self.roughness = blend(self.roughness, roughness, rate)


def deviation(values: Floats) -> Floats:
    """The standard deviation along the last axis, leaving NaN out."""
    return np.sqrt(mean_of_present((values - mean_of_present(values)[..., None]) ** 2))
