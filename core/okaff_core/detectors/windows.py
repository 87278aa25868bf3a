"""Runs the window tests, and keeps the record that each is compared with.

Records are learned late, so that a change is tested before it is learned, and they fade.
"""

from functools import cached_property

import numpy as np

from okaff_core.arrays import Flags, Floats, clipped, known, last, only, or_else, some, total
from okaff_core.baseline.baseline import ALONE, RELATED, Baseline
from okaff_core.baseline.calendar import CONSTANT
from okaff_core.baseline.local_time import HOUR_S
from okaff_core.baseline.period import KEPT_SUMMARIES, NewModel, Period, Summary
from okaff_core.baseline.robust_summary import blend, count_of, mean_of_present, pick, ratio
from okaff_core.calibrated.tuning import MEMORY_HOURS, ODD, REVIEW, ROUNDING
from okaff_core.detectors import window_tests as tests
from okaff_core.detectors.window_tests import LONGEST, TESTS, among, column
from okaff_core.state.stage import DIM, VIEWS, Stage, StateColumn

_FILLED = 0.7
"""The share of a window that must have been filled for it to be tested."""
_DELAY_SHARE = 1 / 6
"""Records are updated after this share of their age, but at least every `LONGEST` periods. What
they take in is from before the update before."""
_FADE_HOURS = 1_200
"""A record moves toward the centre by 2% a day, which is quick enough to follow the seasons."""
_DOUBTFUL_EXAMPLES = 3.0
"""With a record of so few examples, a limit is doubled."""
_WHITE_DOUBT = 2.0
"""Few crossings widen the limits of white noise at most so many times. A drift cancels a young
series' crossings, and would otherwise widen its limits faster than it grew."""
_WITHIN_DAY = np.where(among(tests.LONG_LEVEL, tests.LONG_ROUGHNESS), 0.75, 1)
"""Multiply the least limits where the long window is less than a day, since those allow for the
way in which one whole day may differ from the next."""
_RELATED_FACTORS = np.select([among(tests.LONG_LEVEL), among(tests.LEVEL)], [0.75, 1.2], 1.35)
"""Multiply the limits for what other channels leave unexplained. That has heavy tails, since
channels differ in their timing, but it does not follow the weather."""
_NEARLY_HOURLY = 0.9
"""In hours. Periods this long are those of a stream that sends every two minutes or less often."""
_STILL_BENDS = 10
"""Interpolated values are flat between two equal measurements, so a rest must outlast so many."""
_LEVEL_FLOOR = 0.1
"""In usual variations: the most by which the windows' lowest values differ, if they are a floor."""

_SUMMARIES, _PERIODS = column(lambda test: test.summary), column(lambda test: test.periods)
_MARGINS, _SIDES = column(lambda test: test.margin), column(lambda test: test.sides)
_DEVIATIONS, _LEAST = column(lambda test: test.deviations), column(lambda test: test.least)
_EXAMPLES = column(lambda test: test.example)
_WINDOWED = (_SUMMARIES < KEPT_SUMMARIES).nonzero()[0]
_IN_WINDOW = last(_PERIODS[_WINDOWED], LONGEST)
_FROM, _TO = column(lambda test: test.quantiles)[_WINDOWED].T
_FROM, _TO = np.stack([1 - _TO, _FROM], axis=-1), np.stack([1 - _FROM, _TO], axis=-1)
_OF_RESIDUAL = among(tests.LEVEL, tests.LONG_LEVEL)
_OF_VALUES = among(tests.RANGE, tests.FLOOR)
_OF_READINGS = _OF_VALUES | among(tests.SPELL)
_FROM_ZERO = _OF_RESIDUAL | among(tests.ROUGHNESS, tests.STANDSTILL, tests.SPELL)
_BY_DAY = ~among(tests.STARTS, tests.SPELL)
_OUTWARD = np.array([-1.0, 1.0])


class Windows(Stage):
    """After the axes of the series comes one for the tests. An axis of 2 is for low, then high."""

    prefix = "window_"
    summaries = StateColumn(VIEWS, DIM, KEPT_SUMMARIES, LONGEST, dtype=np.float32, initial=np.nan)
    """The latest values of each summary, oldest first. A period that has none takes no place."""
    centre = StateColumn(VIEWS, DIM, len(TESTS), dtype=np.float32, initial=np.nan)
    variance = StateColumn(VIEWS, DIM, len(TESTS), dtype=np.float32, initial=np.nan)
    """The mean square of one period's summary about the centre."""
    samples = StateColumn(VIEWS, DIM, len(TESTS), dtype=np.float32)
    record = StateColumn(VIEWS, DIM, len(TESTS), 2, dtype=np.float32, initial=np.nan)
    waiting = StateColumn(VIEWS, DIM, len(TESTS), 2, dtype=np.float32, initial=np.nan)
    fresh = StateColumn(VIEWS, DIM, len(TESTS), 2, dtype=np.float32, initial=np.nan)
    """The extremes: those learned, those since the update before last, and those since the last.
    The low ones are negated."""
    periods = StateColumn(VIEWS, DIM, dtype=np.int32)
    updated = StateColumn(VIEWS, DIM, dtype=np.int32)
    """The periods that have been learned from, now and at the latest update of the records."""
    value = StateColumn(VIEWS, DIM, len(TESTS), dtype=np.float32)
    limit = StateColumn(VIEWS, DIM, len(TESTS), dtype=np.float32, initial=np.inf)
    """As of the latest period. The value has a sign, and the limit is that of its side."""

    @property
    def nearness(self) -> Floats:
        return ratio(np.abs(self.value), self.limit)

    @cached_property
    def deviation(self) -> Floats:
        return np.sqrt(self.variance, dtype=np.float64)

    def reach(self) -> Floats:
        """How far from the centre each side's record lets a summary go, before any doubt."""
        reach: Floats = _MARGINS[:, None] * (self.record - self._centre[..., None] * _OUTWARD)
        return reach

    def test(self, period: Period, caution: Floats) -> None:
        """Take in a period's summaries, and set `value` and `limit`. `caution` is by stream."""
        baseline = period.readings.baseline
        new = period.tested[..., :KEPT_SUMMARIES, None].astype(np.float32)
        shifted = np.concatenate([self.summaries[..., 1:], new], axis=-1)
        self.summaries = np.where(known(new), shifted, self.summaries)
        if some(daily := (period.hours >= 1 / 2) & ~baseline.is_constant & ~baseline.switching):
            period.tested[..., Summary.SWING] = only(daily, self._swing(baseline))

        self._latest = period.tested[..., _SUMMARIES]
        shared = self._shared()
        shared[..., tests.RANGE, :] = period.seen[..., Summary.HELD, :]
        off = (shared - self._centre[..., None]) * _SIDES
        self.value[:] = np.fmin(off[..., 0], 0) + np.fmax(off[..., 1], 0)
        self.limits = self._limits(period, baseline) * caution[:, None, None, None, None]
        """Those of both sides."""
        self.limit[:] = np.where(self.value < 0, self.limits[..., 0], self.limits[..., 1])

        self._seen = shared
        for test in (tests.STANDSTILL, tests.SPELL):
            self._seen[..., test, :] = period.seen[..., _SUMMARIES[test], :]
        self.fresh[:] = np.fmax(self.fresh, self._seen * _OUTWARD)

    def learn(self, period: Period, cautious: Flags) -> None:
        """From the period just tested.

        What a `cautious` series shows is only gathered, until `keep` or `drop` decides on it.
        """
        learning = ~cautious & (period.present > 0)
        middle = only(learning[..., None], mean_of_present(self._seen))
        self.samples += known(middle)
        rate = np.maximum(1 / np.maximum(self.samples, 1), period.hours[..., None] / MEMORY_HOURS)
        centre = self._centre
        tamed = clipped(middle, centre - self.limits[..., 0], centre + self.limits[..., 1])
        self.centre = blend(self.centre, or_else(tamed, middle), rate)
        off = only(known(middle), np.abs(self._latest - self._centre))
        # The fewer the samples, the farther one may lie from them without being odd.
        most = np.where(
            self.variance > 0, ODD * self.deviation * (1 + ODD * LONGEST * rate), np.inf
        )
        self.variance = blend(self.variance, np.minimum(off, most) ** 2, rate)

        self.periods += learning
        waited = self.periods - self.updated
        if some(due := waited >= clipped(self.periods * _DELAY_SHARE, 2, LONGEST)):
            centre = self._centre[..., None] * _OUTWARD
            kept = 1 - (waited * period.hours / _FADE_HOURS)[..., None, None]
            self.record[due] = np.fmax(centre + (self.record - centre) * kept, self.waiting)[due]
            self.waiting[due], self.fresh[due] = self.fresh[due], np.nan
            self.updated[due] = self.periods[due]

    def follow(self, model: NewModel) -> None:
        """Bring the records in line with the way in which each series is expected from now on."""
        if not some(changed := model.restarted | (model.scale != 1)):
            return
        factors = np.where(_OF_RESIDUAL, model.scale[..., None], 1).astype(np.float32)
        self.variance *= factors**2
        for extremes in (self.record, self.waiting, self.fresh):
            extremes *= factors[..., None]
        self.summaries[changed] = np.nan
        # A machine's range is that of its running state alone.
        useless = model.restarted[..., None] & ~_OF_READINGS
        useless[..., tests.RANGE] = model.switched
        for name in ("centre", "variance", "samples", "record", "waiting", "fresh"):
            getattr(self, name)[useless] = self.columns[name].initial
        self.forget(model.restarted, "periods", "updated")

    def offset(self, baseline: Baseline) -> Floats:
        """By channel, the residual of a whole window if it is otherwise as usual, or else NaN."""
        residuals = self.summaries[:, ALONE, :, Summary.RESIDUAL].astype(np.float64)
        offset = total(residuals) / LONGEST
        steady = (
            total((residuals - offset[..., None]) ** 2) / LONGEST < 2 * baseline.variance[:, ALONE]
        )
        steady &= self.nearness[:, ALONE, :, tests.LONG_ROUGHNESS] < 1
        return only(steady & ~baseline.switching[:, ALONE], offset)

    def move(self, channels: Flags, offset: Floats) -> None:
        """These channels' normal is higher by `offset` from now on."""
        added = (offset[..., None] * _OF_VALUES)[channels]
        self.centre[:, ALONE][channels] += added
        self.record[:, ALONE][channels] += added[..., None] * _OUTWARD
        self.forget(channels, "summaries", "waiting", "fresh", "value")

    def hold_within(self, most: Floats) -> None:
        """Where `most` is known, a series lies around 0, and nothing farther out is a record."""
        most = only(tests.OF_RELATIONS, most[..., None])
        self.centre[known(most)] = 0
        self.record[:] = np.minimum(self.record, or_else(most, np.inf)[..., None])

    def keep(self, series: Flags) -> None:
        """What these have shown lately is normal life."""
        self.record[series] = np.fmax(self.record, np.fmax(self.waiting, self.fresh))[series]

    def drop(self, series: Flags) -> None:
        """What these have shown lately was a fault, or may have been its beginning."""
        self.forget(series, "waiting", "fresh")

    @property
    def _centre(self) -> Floats:
        return np.where(_FROM_ZERO, 0, self.centre)

    def _shared(self) -> Floats:
        """Each test's summary over its window: that which shows a fall, and then a rise."""
        windows = np.sort(only(_IN_WINDOW, self.summaries[..., _SUMMARIES[_WINDOWED], :]))
        count = count_of(windows)[..., None]
        first, final = (
            np.rint(q * np.maximum(count - 1, 0)).astype(np.int64) for q in (_FROM, _TO)
        )
        sums = windows.cumsum(axis=-1, dtype=np.float64)
        means = (pick(sums, final) - pick(sums, first) + pick(windows, first)) / (final - first + 1)
        shared = np.repeat(self._latest[..., None], 2, axis=-1)
        filled = known(shared[..., _WINDOWED, :]) & (count >= _FILLED * _PERIODS[_WINDOWED, None])
        shared[..., _WINDOWED, :] = only(filled, means)
        # Both ends of the floor's record are of the windows' lowest values.
        shared[..., tests.FLOOR, 0] = shared[..., tests.FLOOR, 1]
        return shared

    def _swing(self, baseline: Baseline) -> Floats:
        levels = self.summaries[..., Summary.VALUE, :].astype(np.float64)
        both = np.array([levels, levels - self.summaries[..., Summary.RESIDUAL, :]])
        seen, expected = mean_of_present((both - mean_of_present(both)[..., None]) ** 2)
        swing = np.log(np.maximum(ratio(seen, expected + baseline.variance / 4), 1e-4)) / 2
        # A day that the calendar expects to be quiet, such as a Sunday, has no swing to lose.
        usual = baseline.calendar.errors[..., CONSTANT] - baseline.calendar.error
        return only((count_of(levels) == LONGEST) & (4 * expected >= usual), swing)

    def _limits(self, period: Period, baseline: Baseline) -> Floats:
        usual, examples = baseline.variation, np.maximum(self.samples / _EXAMPLES, 1e-3)
        # The hours of one day are one example of what a day may bring.
        days = baseline.calendar.days
        by_day = (baseline.calendar.pattern != CONSTANT) | (
            (period.hours > _NEARLY_HOURLY) & (days > 0)
        )
        examples = np.minimum(
            examples, np.where(by_day[..., None] & _BY_DAY, days[..., None], np.inf)
        )
        # A relation is fitted anew twice in a window, and each fit is one example of its errors.
        if baseline.has_views:
            fits = self.samples[:, RELATED] / (LONGEST / 2) + 1e-3
            fitted = ~baseline.relations.has_peers[..., None]
            examples[:, RELATED] = np.fmin(examples[:, RELATED], only(fitted, fits))
        units = np.where(tests.IN_UNITS, usual[..., None], 1)
        units[..., tests.RANGE] = np.fmax(baseline.scatter, baseline.stride / 2)
        between_bends = baseline.interpolated / np.maximum(baseline.bends, 1e-3)
        units[..., tests.STANDSTILL] = np.fmax(
            np.maximum(period.present, 2), _STILL_BENDS * between_bends
        )
        deviation = np.where(tests.OF_RELATIONS, baseline.spread[..., None], self.deviation)
        # A long window's level may vary far less than one period's does, or hardly less. Within a
        # day, a record on one side alone is that of a drift, which must not widen its own limit.
        low, high = np.maximum(self.record[..., tests.LONG_LEVEL, :], 0).transpose(3, 0, 1, 2)
        hourly = period.readings.step_s[:, None, None] * REVIEW > _NEARLY_HOURLY * HOUR_S
        of_windows = np.where(hourly, np.maximum(low, high), np.minimum(low, high)) / 2
        units *= np.where(hourly[..., None], 1, _WITHIN_DAY)
        deviation[..., tests.LONG_LEVEL] = np.sqrt(baseline.spread * of_windows)
        least = np.fmax(_LEAST * units, _DEVIATIONS * deviation)
        least[..., tests.SLOPE] = np.fmax(least, np.abs(self.centre))[..., tests.SLOPE]

        unseen = np.minimum(baseline.doubt, np.where(baseline.is_white, _WHITE_DOUBT, np.inf))
        doubt = np.maximum(1 + (_DOUBTFUL_EXAMPLES / examples) ** 2, unseen[..., None])
        # Every spell that has ended is an example of its own, however smooth the series is.
        doubt[..., tests.SPELL] = 1 + 1 / examples[..., tests.SPELL]
        if baseline.has_views:
            # No limit is narrowed for a member, whose peers' median moves as others fail or leave.
            doubt[:, RELATED] *= np.maximum(
                _RELATED_FACTORS, baseline.relations.has_peers[..., None]
            )
        limits = np.maximum(self.reach(), least[..., None]) * doubt[..., None]

        # A series that has never moved has no limits, and is for the quick tests to judge.
        moves = usual > ROUNDING * (1 + np.abs(baseline.level))
        in_force = np.repeat(moves[..., None], len(TESTS), axis=-1)
        proven = examples / _DOUBTFUL_EXAMPLES
        # Only a series that has come down to the same level day after day has a floor.
        level_floor = self.record[..., tests.FLOOR, :].sum(axis=-1) < _LEVEL_FLOOR * usual
        in_force[..., tests.FLOOR] &= level_floor & (proven[..., tests.FLOOR] > 2)
        in_force[..., tests.SLOPE] &= baseline.trends & (proven[..., tests.SLOPE] > 1)
        in_force[..., tests.SPELL] &= proven[..., tests.SPELL] > 1
        return np.where(in_force[..., None] & (limits > 0), np.minimum(limits, 1e30), np.inf)
