"""Learns what each series does at each hour of the day and of the week.

Each hour is learned as it ends, and is next needed a day later. So a change is tested before it is
learned, and nothing depends on the hour at which a day begins.
"""

from typing import NamedTuple

import numpy as np

from okaff_core.arrays import (
    Flags,
    Floats,
    Ints,
    any_of,
    clipped,
    known,
    only,
    or_else,
    some,
    stacked,
    total,
)
from okaff_core.baseline.robust_summary import blend, mean_of_present, pick, ratio
from okaff_core.calibrated.tuning import MEMORY_HOURS, ODD
from okaff_core.state.stage import DIM, VIEWS, Stage, StateColumn

DAY, WEEK = 24, 168
CONSTANT, DAILY, WEEKLY = range(3)
"""The patterns that a series may follow."""

_HANDICAPS = np.array([1, 1.05, 1.6])
"""A pattern is used where its squared error, times this, is the least. The week's has seen the
fewest examples of each hour, so it must win clearly."""
_FIRST_DAYS = np.array([0, 2, 10])
"""Days of readings before each pattern has made enough forecasts to be judged by them."""
_LOYALTY = 0.85
"""Multiplies the error of the pattern in use, so that two equally good ones do not take turns."""
_WEEKLY_RATE = 0.25
"""The weight of a new week in the weekly pattern, which is quick enough to follow the seasons."""
_YOUNG_DAYS = 14
"""Until a calendar has seen two weekends, a large error may be the week's own, and is learned."""
_LEAST_SPREAD = 0.5
"""Of the day's mean spread. It is added to each hour's own, which rests on few examples."""
_MEAN_SPREAD = np.hypot(1, _LEAST_SPREAD)
_AROUND = np.arange(-1, 2)[:, None, None, None, None]
"""The hour before, the hour itself and the hour after, on an axis before those of the readings."""


class Forecast(NamedTuple):
    """By reading, and NaN where the calendar has nothing to say."""

    level: Floats
    low: Floats
    high: Floats
    """The range of the levels from an hour before to an hour after."""
    spread: Floats
    roughness: Floats
    """Each as a multiple of its mean over the day."""


class Calendar(Stage):
    prefix = "calendar_"
    pattern = StateColumn(VIEWS, DIM, dtype=np.int8)
    days = StateColumn(VIEWS, DIM, dtype=np.float32)
    mean = StateColumn(VIEWS, DIM, dtype=np.float32, initial=np.nan)
    daily = StateColumn(VIEWS, DIM, DAY, dtype=np.float32, initial=np.nan)
    weekly = StateColumn(VIEWS, DIM, WEEK, dtype=np.float32, initial=np.nan)
    drift = StateColumn(VIEWS, DIM, dtype=np.float32)
    """Added to every hour of the week, each of which is itself learned only once a week."""
    spread = StateColumn(VIEWS, DIM, DAY, dtype=np.float32, initial=np.nan)
    """The mean size of each hour's error."""
    roughness = StateColumn(VIEWS, DIM, DAY, dtype=np.float32, initial=np.nan)
    errors = StateColumn(VIEWS, DIM, 3, dtype=np.float32, initial=np.nan)
    """Each pattern's mean squared error."""
    scored = StateColumn(VIEWS, DIM, 3, dtype=np.float32)
    """The hours that those rest on."""
    hour = StateColumn(initial=np.nan)
    """The hour that is being gathered."""
    sums = StateColumn(VIEWS, DIM, 3)
    """Its number of readings, and the sums of their values and of the steps that led to them."""
    phase = StateColumn(dtype=np.float32, initial=np.nan)
    """How far into their hours the readings are on average, which is where an hour's mean holds."""

    def forecast(self, hours: Floats) -> Forecast | None:
        """For local `hours` (streams, readings). None if the calendar knows of no pattern."""
        pattern, days = self.pattern[..., None], self.days[..., None]
        # Until a pattern can be judged, what happened a day or a week ago may happen again.
        may_be_daily = (days >= 0.5) & (days < _FIRST_DAYS[DAILY] + 1)
        if not some(may_be_daily | (pattern != CONSTANT)):
            return None
        whole = np.floor(or_else(hours, 0))
        into = (hours - whole - or_else(self.phase, 1 / 2)[:, None])[:, None, None]
        places = whole.astype(np.int64)[:, None, None]
        around = places + _AROUND
        of_day = around % DAY
        chosen = daily = pick(self.daily, of_day)
        possible = []
        if some(may_be_daily):
            possible.append(only(may_be_daily, daily))
        may_be_weekly = (pattern == DAILY) & (days < _YOUNG_DAYS + 1) & ~may_be_daily
        if some(may_be_weekly | (pattern == WEEKLY)):
            weekly = pick(self.weekly, around % WEEK) + self.drift[..., None]
            chosen = np.where((pattern == WEEKLY) & known(weekly), weekly, daily)
            possible.append(only(may_be_weekly, weekly))
        before, level, after = chosen = only(pattern != CONSTANT, chosen)
        # The lesser slope of the two sides follows a curve, and leaves a sharp edge sharp.
        rise, next_rise = level - before, after - level
        slope = np.fmax(np.minimum(rise, next_rise), 0) + np.fmin(np.maximum(rise, next_rise), 0)
        level = level + slope * into
        levels = only(known(into), np.concatenate([chosen, *possible]))
        by_hour = np.array([self.spread, self.roughness])
        shares = ratio(pick(by_hour, of_day[1]), mean_of_present(by_hour)[..., None])
        spread, roughness = only(known(level), shares)
        spread = np.hypot(spread, _LEAST_SPREAD) / _MEAN_SPREAD
        return Forecast(level, np.fmin.reduce(levels), np.fmax.reduce(levels), spread, roughness)

    def gather(
        self, values: Floats, roughness: Floats, hours: Floats, frozen: Flags, trends: Flags
    ) -> Floats:
        """Take in a period's values, and learn the hour before if the newest begins another.

        Returns the factor by which a change of pattern has scaled each series' errors, or 1.
        """
        whole = np.floor(hours)
        scale: Floats = np.ones(self.pattern.shape)
        self.phase = blend(self.phase, mean_of_present(hours - whole), 1 / DAY)
        self._add(values, roughness, whole == self.hour[:, None])
        newest = whole[:, -1]
        # A period can hold all of one hour, and the ends of those on either side.
        spans_one = newest - self.hour == 2
        for hour in (only(spans_one, newest - 1), newest) if some(spans_one) else (newest,):
            within = (whole == hour[:, None]) & (hour != self.hour)[:, None]
            if some(turning := any_of(within)):
                ended = turning[:, None, None]
                scale *= self._choose(
                    self._learn_hour(ended, np.abs(hour - self.hour), frozen), trends
                )
                self.sums = self.sums * ~ended[..., None]
                self.hour = np.where(turning, hour, self.hour)
                self._add(values, roughness, within)
        return scale

    @property
    def is_young(self) -> Flags:
        flags: Flags = self.days <= _YOUNG_DAYS
        return flags

    @property
    def in_first_week(self) -> Flags:
        """Whether each series follows a pattern, for which any day may be the first of its kind."""
        flags: Flags = (self.pattern != CONSTANT) & (self.days < WEEK / DAY)
        return flags

    @property
    def error(self) -> Floats:
        """The mean squared error of the pattern in use."""
        return pick(self.errors, self.pattern[..., None])[..., 0]

    def shift(self, hours: Floats) -> None:
        """The streams' clocks now read so many hours later, as they do in another zone."""
        whole, part = np.divmod(hours[:, None, None, None], 1)
        for name in ("daily", "weekly", "spread", "roughness"):
            by_hour = getattr(self, name)
            places = np.arange(by_hour.shape[-1]) - whole.astype(np.int64)
            first, second = (pick(by_hour, (places - n) % by_hour.shape[-1]) for n in (0, 1))
            setattr(self, name, np.where(part > 0, blend(first, second, part), first))
        self.hour, self.phase[:] = np.floor(self.hour + hours), np.nan

    def _add(self, values: Floats, roughness: Floats, chosen: Flags) -> None:
        counted = known(values) & chosen[:, None, None]
        count = np.add.reduce(counted, -1)
        self.sums[..., 0] += count
        self.sums[..., 1] += total(np.where(counted, values, 0))
        self.sums[..., 2] += np.where(count > 0, count * roughness, 0)

    def _learn_hour(self, streams: Flags, passed: Floats, frozen: Flags) -> Flags:
        """The hour being gathered has ended in `streams`. Returns the series that learn it."""
        count = np.where(streams & (self.sums[..., 0] > 0), self.sums[..., 0], np.nan)
        seen, roughness = self.sums[..., 1] / count, self.sums[..., 2] / count
        hour = or_else(self.hour, 0).astype(np.int64)
        rows, of_day, of_week = np.arange(len(hour)), hour % DAY, hour % WEEK
        daily, weekly = self.daily[rows, :, :, of_day], self.weekly[rows, :, :, of_week]
        self.days += np.where(known(seen), np.fmin(passed, DAY)[:, None, None] / DAY, 0)
        days = np.maximum(np.ceil(self.days), 1)
        level, young = only(~frozen, seen), self.is_young

        errors = level[..., None] - stacked(self.mean, daily, weekly + self.drift)
        most = np.where(~young[..., None] & (self.errors > 0), ODD * self.errors**0.5, np.inf)
        errors = clipped(errors, -most, most)
        self.scored = np.minimum(self.scored + known(errors), MEMORY_HOURS)
        self.errors = blend(self.errors, errors * errors, 1 / np.maximum(self.scored, 1))
        of_mean, of_daily, of_weekly = errors.transpose(3, 0, 1, 2)

        def moved(
            old: Floats, error: Floats, rate: Floats | float, first: Floats | float
        ) -> Floats:
            # An hour that has never been seen is noted even if it looks like a fault, as a first
            # Sunday does. It is believed only if it happens again.
            return or_else(old + rate * or_else(error, 0), first)

        rate = np.maximum(1 / days, DAY / MEMORY_HOURS)
        weekly_rate = np.maximum(1 / np.ceil(days / 7), _WEEKLY_RATE)
        self.mean[:] = moved(self.mean, of_mean, 1 / (self.scored[..., CONSTANT] + 1), level)
        self.daily[rows, :, :, of_day] = moved(daily, of_daily, rate, seen)
        self.weekly[rows, :, :, of_week] = moved(weekly, of_weekly, weekly_rate, seen - self.drift)
        self.drift[:] = moved(self.drift, of_weekly, 1 / MEMORY_HOURS, 0)

        error = np.abs(np.where(self.pattern == WEEKLY, of_weekly, of_daily))
        self.spread[rows, :, :, of_day] = blend(self.spread[rows, :, :, of_day], error, rate)
        old = self.roughness[rows, :, :, of_day]
        most = ODD * np.fmax(old, mean_of_present(self.roughness))
        roughness = np.where((roughness > most) & (most > 0) & ~young, most, roughness)
        self.roughness[rows, :, :, of_day] = blend(old, only(known(level), roughness), rate)
        return known(level)

    def _choose(self, series: Flags, trends: Flags) -> Floats:
        """Give these the pattern that has forecast best. Returns what `gather` does."""
        in_use = self.pattern[..., None] == np.arange(3)
        errors = np.where(self.days[..., None] >= _FIRST_DAYS, self.errors, np.nan)
        costs = errors * _HANDICAPS * np.where(in_use, _LOYALTY, 1)
        best: Ints = or_else(costs, np.inf).argmin(axis=-1)
        # A battery that is charged about once a week only seems to keep to the week.
        best[trends] = CONSTANT
        changed = series & (best != self.pattern)
        if not some(changed):
            return np.ones(changed.shape)
        old = self.error
        self.pattern[changed] = best[changed]
        return np.where(changed, clipped(np.sqrt(ratio(self.error, old)), 1e-3, 0.999), 1)
