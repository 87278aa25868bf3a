"""Tests a stream's last 24 hours against its daily and weekly patterns.

It also learns how large the patterns' errors usually are. A day is learned a day late, so that a
change is tested before it is learned.
"""

from functools import cached_property

import numpy as np

from okaff_core.arrays import Flags, Floats, Ints, median_of_present, total
from okaff_core.baseline.hours import DAY, Hours, at
from okaff_core.baseline.pattern import Pattern, deviation
from okaff_core.baseline.robust_summary import blend, mean_of_present
from okaff_core.calibrated import tuning
from okaff_core.calibrated.tuning import CALENDAR_TESTS, SHORT_HOURS
from okaff_core.detectors.candidate import NOTHING, Candidate, Gauges, kind_of
from okaff_core.state.stage import DIM, Stage, StateColumn

# Places in CALENDAR_TESTS. The first two slices each hold a daily test, then a weekly one.
_LONG, _SHORT, _WEEKLY, _ROUGHNESS, _SWING = slice(0, 4, 2), slice(1, 4, 2), slice(2, 4), 4, 5
_PLACES = np.arange(len(CALENDAR_TESTS))[:, None]
_IS_LEVEL, _IS_SHORT = _PLACES < _ROUGHNESS, np.isin(_PLACES, _PLACES[_SHORT])
_PEAKS, _EDGES, _FLOORS, _FIRST_DAY = (
    np.array([[getattr(test, name)] for test in CALENDAR_TESTS])
    for name in ("peaks", "edges", "floor", "first_day")
)


class _LastDay:
    """The 24 hours up to a stream's latest, and what was expected of them."""

    def __init__(self, hours: Hours, pattern: Pattern) -> None:
        # With an hour to spare at each end.
        around = np.nan_to_num(hours.hour).clip(-1e15, 1e15).astype(np.int64)[:, None] + np.arange(
            -DAY, 2
        )
        last = around[:, 1:-1]
        self.count, level, roughness = hours.means(last - last[:, -1:] // DAY * DAY + DAY)
        self.expected = pattern.expected(around)
        best = pattern.better(self.expected)[..., 1:-1]
        known = ~np.isnan(level + best)
        self.level, self.best = np.where(known, level, np.nan), np.where(known, best, np.nan)
        usual_steps = np.where(known, at(pattern.roughness, last % DAY), np.nan)
        self.steps = mean_of_present(usual_steps), mean_of_present(roughness)
        self.swings = np.hypot(deviation(self.best), pattern.wobble), deviation(self.level)
        used = np.count_nonzero(~np.isnan(pattern.daily), axis=-1)
        self.sparse = used < tuning.LEAST_HOURS
        self.whole = (known.sum(axis=-1) >= tuning.WHOLE_DAY * used) & ~self.sparse

    def errors(self) -> Floats:
        """Each test's signed value, as (streams, tests, dim)."""
        errors = np.empty((len(self.level), len(CALENDAR_TESTS), self.level.shape[1]))
        errors[:, _LONG] = median_of_present(self.level[:, None] - self.expected[..., 1:-1])
        errors[:, _SHORT] = self._shared_error()
        rougher = _log_ratio(*self.steps)
        errors[:, _ROUGHNESS] = np.where(rougher < 0, rougher / tuning.SMOOTHER, rougher)
        errors[:, _SWING] = np.minimum(_log_ratio(*self.swings), 0)
        return np.where((_IS_SHORT | self.whole[:, None]) & ~np.isnan(errors), errors, 0)

    def _shared_error(self) -> Floats:
        """What the last few hours have in common, if each may be an hour early or late."""
        level, around = (
            self.level[:, None, :, -SHORT_HOURS:],
            self.expected[..., -SHORT_HOURS - 2 :],
        )
        near = np.stack([around[..., shift : shift + SHORT_HOURS] for shift in range(3)])
        errors = level - level.clip(np.fmin.reduce(near), np.fmax.reduce(near))
        least, most = np.fmin.reduce(errors, axis=-1), np.fmax.reduce(errors, axis=-1)
        shared: Floats = np.fmax(least, 0) + np.fmin(most, 0)
        return shared


class Calendar(Stage):
    """An axis of 2 is for yesterday, then today."""

    prefix = "calendar_"
    tests = tuple(test.name for test in CALENDAR_TESTS)
    peak = StateColumn(2, len(tests), DIM, dtype=np.float32)
    """Each test's highest value."""
    usual_peak = StateColumn(len(tests), DIM, dtype=np.float32, initial=np.nan)
    """The mean square of a day's."""
    edge = StateColumn(len(tests), DIM, dtype=np.float32)
    """The highest, fading."""
    odd_days = StateColumn(2, DIM, dtype=np.bool_)
    """The channel was away from normal, so the day is not to be learned."""
    owed = StateColumn(DIM, dtype=np.float32)
    """After a finding, the calm hours that must pass for the channel to be back to normal."""
    failed_on = StateColumn(DIM, dtype=np.float32)
    """What the week's pattern added to the day's, on the day of that finding."""
    gauges = StateColumn(2, len(tests), DIM, dtype=np.float32)

    @cached_property
    def pattern(self) -> Pattern:
        return Pattern(self.table, self.slots)

    def look(self, hours: Hours, now: Floats, caution: float) -> Candidate:
        """Test the day that ends with the latest hour filed. The next reading's hour is `now`."""
        day = _LastDay(hours, self.pattern)
        errors = day.errors()
        self.peak[:, 1] = np.maximum(self.peak[:, 1], np.abs(errors))
        units = np.where(_IS_LEVEL, np.maximum(hours.scale, 1e-150)[:, None], 1)
        gauges = Gauges(self.tests, np.abs(errors) * units, self._limits(day, caution) * units)
        self.gauges = gauges.shown
        self._count_calm(gauges.nearness, day, np.fmax(now - hours.hour, 0))
        if not gauges.fired:
            return NOTHING

        def by_test(of_hours: Floats, of_day: Floats) -> Floats:
            return np.where(_IS_SHORT, of_hours[:, None], of_day[:, None])

        level, foreseen = (
            by_test(mean_of_present(levels[..., -SHORT_HOURS:]), mean_of_present(levels))
            for levels in (day.level, day.best)
        )
        noise = np.sqrt(self.pattern.better(self.pattern.errors[..., None])[..., 0])
        usual, spread = (
            np.stack([*[noise] * _ROUGHNESS, step, swing], axis=1)
            for step, swing in zip(day.steps, day.swings, strict=True)
        )
        return gauges.candidate(
            self.slots,
            kind_of(_IS_LEVEL, errors > 0),
            by_test(total(day.count[..., -SHORT_HOURS:]), total(day.count[..., DAY // 2 :])) + 1,
            hours.in_units(np.where(_IS_LEVEL, level - errors, foreseen), usual),
            hours.in_units(level, spread),
        )

    def move_on(self, hours: Hours, now: Floats, away: Flags, leaving: Flags) -> None:
        """Turn to the hour `now`, and learn any day that has become the day before yesterday."""
        with self.pattern as pattern:
            # A pattern of less than a week has yet to see all that is normal.
            odd = np.stack([leaving, away | leaving], axis=1)
            self.odd_days |= odd & (pattern.days >= 7)[:, None]
            # A clock that is set back by more than summer time may mean anything.
            if (afresh := ~(now >= hours.hour - 2)).any():
                channels = np.broadcast_to(afresh[:, None], away.shape)
                hours.forget(channels, "count", "level", "travel")
                pattern.forget(channels)
                self.forget(channels)
                hours.hour = np.where(afresh, now, hours.hour)
            today = hours.hour // DAY
            for day in (today - 1, today):
                if (turning := now // DAY > day + 1).any():
                    self._learn_yesterday(hours, (day % 7).astype(np.int64), turning)
                    hours.turn_day(turning)
        hours.hour = np.maximum(now, hours.hour)

    def _learn_yesterday(self, hours: Hours, weekday: Ints, streams: Flags) -> None:
        _, level, roughness = hours.means(np.tile(np.arange(DAY), (len(weekday), 1)))
        seen = streams[:, None] & ~np.isnan(level).all(axis=-1)
        learn = seen & ~self.odd_days[:, 0]
        self.pattern.learn(
            weekday, *(np.where(learn[..., None], x, np.nan) for x in (level, roughness))
        )

        counted = self.pattern.days[:, None] - _FIRST_DAY
        learn = learn[:, None].repeat(len(self.tests), axis=1)
        # A dull day that has passed was weather, even if it was told. A dead one was not.
        learn[:, _SWING] |= seen & (self.peak[:, 0, _SWING] < tuning.DEAD_SWING)
        learn &= counted > 0
        peak = np.where(learn, self.peak[:, 0], np.nan)
        rate = np.maximum(1 / np.maximum(counted, 1), tuning.DAILY_RATE)
        self.usual_peak = blend(self.usual_peak, peak**2, rate)
        self.edge = np.where(learn, np.maximum(self.edge * tuning.EDGE_KEPT, peak), self.edge)
        for by_day in (self.peak, self.odd_days):
            by_day[streams, 0], by_day[streams, 1] = by_day[streams, 1], 0

    def _limits(self, day: _LastDay, caution: float) -> Floats:
        pattern, floors = self.pattern, np.ones(self.edge.shape)
        floors[:, _LONG] = np.sqrt(pattern.errors)
        floors[:, _SHORT] = np.fmax(floors[:, _LONG], tuning.SHORT_SWING * day.swings[0][:, None])
        record = np.maximum(_PEAKS * np.sqrt(self.usual_peak), _EDGES * self.edge)
        limits = np.maximum(record, _FLOORS * floors)
        # By then the weekly pattern expects any day that is dead every week.
        dead = np.where(pattern.days > 21, tuning.DEAD_SWING, np.inf)
        limits[:, _SWING] = np.minimum(limits[:, _SWING], dead)
        counted = pattern.days[:, None] - _FIRST_DAY
        limits *= 1 + (tuning.CALENDAR_DOUBT / np.maximum(counted, 1)) ** 2
        # The last tests are logarithms already.
        limits *= np.where(_IS_LEVEL, caution, caution**0.5)
        in_force = (counted >= tuning.LEAST_DAYS) & (limits > 0)
        in_force[:, _WEEKLY] &= pattern.keeps_the_week[:, None]
        return np.where(in_force, limits, np.inf)

    def _count_calm(self, nearness: Floats, day: _LastDay, passed: Floats) -> None:
        nearest = nearness.max(axis=1)
        extra = np.nan_to_num(mean_of_present(day.best - day.expected[:, 0, :, 1:-1]))
        self.failed_on[nearest >= 1] = extra[nearest >= 1]
        # A quiet Sunday is no sign that the weekdays are back.
        unlike = np.abs(extra - self.failed_on) > np.sqrt(self.pattern.errors[:, 0])
        calm = (nearest < tuning.CALM) & ~(unlike & self.pattern.keeps_the_week)
        # Nor is a day with too many hours missing to test.
        calm &= day.whole | day.sparse
        owed = np.maximum(self.owed - calm * passed[:, None], SHORT_HOURS * (nearest >= 1))
        # What went wrong for a few hours must go right at that time of the next day.
        briefly = nearness[:, _SHORT].max(axis=1) >= np.where(self.owed > 0, tuning.CALM, 1)
        self.owed[:] = np.where(briefly, DAY, owed)


def _log_ratio(usual: Floats, value: Floats) -> Floats:
    usual = np.where(usual > 0, usual, np.nan)
    ratio: Floats = value.clip(usual * tuning.LEAST_RATIO, usual / tuning.LEAST_RATIO) / usual
    return np.log(ratio)
