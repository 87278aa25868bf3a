"""The step from version 3 to 4, which gathers the default rule's models of normal in one baseline.

Version 3 measured blocks of 32 readings, and hours. Version 4 measures periods, which are the
shorter of the two. So each figure is an estimate from its nearest counterpart, and is soon replaced
by what the stream goes on to learn. Version 3 knew no relations between channels: all goes to the
view `ALONE`, and the arrays below are (streams, dim) unless they say otherwise.
"""

import numpy as np

from okaff_core.arrays import Array, Flags, Floats, known, only, or_else
from okaff_core.baseline.baseline import ALONE, Baseline
from okaff_core.baseline.calendar import CONSTANT, DAILY, DAY, WEEKLY
from okaff_core.baseline.period import Streaks
from okaff_core.baseline.robust_summary import SPREAD_A_STEP, logarithm, mean_of_present
from okaff_core.calibrated.tuning import MEMORY_HOURS, REVIEW
from okaff_core.detectors import window_tests as tests
from okaff_core.detectors.candidate import UNCHANGED
from okaff_core.detectors.outlier_bounds import OutlierBounds
from okaff_core.detectors.windows import Windows
from okaff_core.explain import standardise
from okaff_core.state.migration import old_arrays as was
from okaff_core.state.migration.old_arrays import Arrays, Version3, has_default_rule
from okaff_core.state.migration.old_faults import convert_faults
from okaff_core.state.table import Table

_ADDED = (
    *("former_normal", "baseline_", "calendar_", "state_", "relation_", "period_"),
    *("window_", "bounds_", "fault_", "recovery_", "thinned_"),
)
"""The beginnings of the new arrays' names. Version 3's `calendar_` and `recovery_` arrays meant
other things, even those of the same name. Every other array carries over as it is."""
_ESTIMATED_HOURS = 48
"""The baseline's estimated figures count as so many hours at most, so that they soon fade."""
_WEEKLY_GAIN = 0.6
"""The weekly pattern is used if it leaves less than this share of the daily one's squared error."""
_DAILY_GAIN = 0.85
"""The daily pattern is used if it leaves less than this share of a constant's squared error."""
_DUTY_STEP = 4
"""Version 3 timed a duty cycle in steps of so many readings."""
_SPREAD_A_MEDIAN_DISTANCE = 1.48
"""A Gaussian's standard deviation, over its median distance from the middle."""
_RECORD = 3.0
"""A record lies about so many deviations from the centre."""
_WIDE_ROUGHNESS = (2.4, 1.0)
"""The record of a roughness that version 3 did not measure, in logarithms below and above the
usual. The first is that of a period at rest."""
_ROUGHNESS_DEVIATION = 0.75
"""The deviation of that logarithm from one period to the next, as real sensors have it."""
_SMOOTHER_DAY = (2.5, 1.0)
"""Multiply version 3's record of a day's roughness, to give those below and above the usual. It
discounted a fall, and took a mean, which a few quiet hours move less than they do a median."""
_OUTWARD = np.array([-1, 1])


def to_version_4(arrays: Arrays, blank: Table) -> dict[str, Array]:
    if has_default_rule(blank):
        _Conversion(Version3.read(arrays, blank), blank).run()
    return {**arrays, **{name: blank[name] for name in blank.fields if name.startswith(_ADDED)}}


class _Conversion:
    """Fills the new stages of a table of blank streams."""

    def __init__(self, old: Version3, table: Table) -> None:
        self.old, self.table, self.slots = old, table, old.slots
        self.baseline, self.windows = Baseline(table, old.slots), Windows(table, old.slots)
        # In the calendar's own units, its patterns need no conversion.
        timed = old.hours_scale > 0
        self.baseline.origin = np.where(timed, old.hours_origin, old.usual_level)
        self.baseline.unit = np.where(timed, old.hours_scale, np.fmax(old.usual_spread, 0))

        hourly = old.hourly_readings()
        self.period_readings = np.minimum(hourly, REVIEW)
        self.period_hours = self.period_readings / hourly
        self.periods = old.usual_reviews * REVIEW / self.period_readings
        """Those that each channel has learned from."""
        self.windows.periods[:, ALONE] = self.windows.updated[:, ALONE] = self.periods
        steps = np.maximum((REVIEW - 2) * old.usual_reviews, 1)
        self.ties = np.maximum(1 - old.usual_moves / steps, 0)
        """The share of readings that repeat the one before."""
        self.ranges = np.moveaxis(np.fmax(old.ladder_record, old.ladder_waiting), 1, -1)
        """As (streams, time scales, dim, 2)."""
        self.edges = only(old.calendar_edge > 0, old.calendar_edge).swapaxes(0, 1)
        """As (calendar tests, streams, dim)."""

    def run(self) -> None:
        with self.baseline, self.windows:
            self._long_run_figures()
            self._calendar()
            self._level_records()
            self._movement_records()
            self._duty_cycles()
            self._tests_under_way()
            convert_faults(self.old, self.baseline, self.windows)

    def _long_run_figures(self) -> None:
        old, baseline = self.old, self.baseline
        # A channel in its first days has learned from its fault, but knows the level that it left.
        misled = (old.away_kind != UNCHANGED) & old.away_learning & ~old.away_scheduled
        misled &= old.pattern_days == 0
        level, spread = np.where(
            misled, old.away_home.swapaxes(0, 1), [old.usual_level, old.usual_spread]
        )
        whole = self._size(spread) ** 2
        between = np.minimum(self._size(old.usual_block_spread) ** 2, whole)
        # A period that is shorter than a block shows more of the variance in its level.
        between += (whole - between) * (1 / self.period_readings - 1 / REVIEW) / (1 - 1 / REVIEW)
        baseline.level[:, ALONE] = self._level(level)
        baseline.variance[:, ALONE] = between
        baseline.scatter[:, ALONE] = np.sqrt(np.maximum(whole - between, 0))
        baseline.roughness[:, ALONE] = self._size(old.usual_roughness)
        moves = only(self.ties < 1, 1 - self.ties)
        baseline.stride[:, ALONE] = baseline.roughness[:, ALONE] / moves
        baseline.hours[:, ALONE] = np.minimum(self.periods * self.period_hours, _ESTIMATED_HOURS)
        moved = only(old.usual_moves > 0, old.usual_moves)
        baseline.bends[:, ALONE] = np.minimum(old.rest_evidence / moved, 1)

    def _calendar(self) -> None:
        old, baseline, calendar = self.old, self.baseline, self.baseline.calendar
        for name in ("days", "daily", "weekly", "drift", "roughness"):
            getattr(calendar, name)[:, ALONE] = getattr(old, f"pattern_{name}")
        calendar.mean[:, ALONE] = mean = mean_of_present(old.pattern_daily)
        of_daily, of_weekly = old.pattern_errors.swapaxes(0, 1)
        of_mean = mean_of_present((old.pattern_daily - mean[..., None]) ** 2) + of_daily
        calendar.errors[:, ALONE] = errors = np.stack([of_mean, of_daily, of_weekly], axis=-1)
        hours = np.minimum(DAY * old.pattern_days, MEMORY_HOURS)
        calendar.scored[:, ALONE] = hours[..., None] * known(errors)
        calendar.pattern[:, ALONE] = np.select(
            [of_weekly < _WEEKLY_GAIN * of_daily, of_daily < _DAILY_GAIN * of_mean],
            [WEEKLY, DAILY],
            CONSTANT,
        )
        # Version 3 had one spread for all hours.
        error = calendar.error[:, ALONE]
        calendar.spread[:, ALONE] = np.sqrt(error)[..., None]

        # What a pattern leaves is its own error, and the noise within a period.
        follows, noise = self._follows_pattern, SPREAD_A_STEP * baseline.roughness[:, ALONE]
        variance, scatter = baseline.variance[:, ALONE], baseline.scatter[:, ALONE]
        left = error + (1 - self.period_hours) * noise**2 / REVIEW
        variance[:] = np.where(follows, left, np.fmax(variance, error))
        scatter[follows] = np.fmin(noise, scatter)[follows]
        # Whether a series is white noise depends on what its pattern leaves.
        baseline.crossings[:, ALONE] = np.where(
            baseline.is_white[:, ALONE], self.periods, old.ladder_all_crossings + old.pattern_days
        )

    def _level_records(self) -> None:
        """Give each window test the record of the test that looked at about as long a time."""
        level, follows, ranges = self.baseline.level[:, ALONE], self._follows_pattern, self.ranges
        raw, block, eight_blocks = (
            self._level(ranges[:, scale] * _OUTWARD) * _OUTWARD
            for scale in (was.RAW, was.BLOCK, was.EIGHT_BLOCKS)
        )
        self._seed(tests.RANGE, raw, centre=level)

        weekly = self.baseline.calendar.pattern[:, ALONE] == WEEKLY
        spread = self.baseline.spread[:, ALONE]
        for test, finer, coarser, by_day, by_week in (
            (tests.LEVEL, raw, block, was.DAILY_HOURS, was.WEEKLY_HOURS),
            (tests.LONG_LEVEL, block, eight_blocks, was.DAILY_LEVEL, was.WEEKLY_LEVEL),
        ):
            # The finer scale is the wider, and serves where periods are only a few readings long.
            few = (self.period_readings < REVIEW / 8)[..., None] | np.isnan(coarser)
            off_level = np.where(few, finer, coarser) - level[..., None] * _OUTWARD
            off_pattern = or_else(np.where(weekly, self.edges[by_week], self.edges[by_day]), spread)
            record = np.where(follows[..., None], off_pattern[..., None], off_level)
            self._seed(test, record, deviation=np.fmin(spread, record.max(axis=-1) / _RECORD))

    def _movement_records(self) -> None:
        old, follows, edges = self.old, self._follows_pattern, self.edges
        usual = logarithm(old.usual_roughness)[..., None]
        # Version 3 measured the roughness of blocks, and left out those that were mostly at rest.
        alike = (self.period_readings == REVIEW) & ~follows & (old.rest_longest == 0)
        rougher = self.ranges[:, was.BLOCK_ROUGHNESS] - usual * _OUTWARD
        rougher = np.where(alike[..., None], rougher, _WIDE_ROUGHNESS)
        # One burst widens the record on its own side alone.
        deviation = np.where(alike, np.abs(rougher).min(axis=-1) / _RECORD, _ROUGHNESS_DEVIATION)
        # A coarse sensor's periods are often at rest, which widens the deviation.
        self._seed(tests.ROUGHNESS, rougher, deviation=deviation + np.sqrt(self.ties) / 2)
        rougher, swing = edges[was.DAILY_ROUGHNESS], edges[was.DAILY_SWING]
        self._seed(tests.LONG_ROUGHNESS, rougher[..., None] * _SMOOTHER_DAY, 0, deviation)
        self._seed(tests.SWING, swing[..., None], 0, swing / _RECORD)

        # A rest that filled no whole block went unnoticed, and is longer the more readings tie.
        longest = np.maximum(old.rest_longest + REVIEW * self.ties, old.longest_run)
        self._seed(tests.STANDSTILL, np.stack([0 * longest, longest], axis=-1))

    def _duty_cycles(self) -> None:
        old, baseline, state = self.old, self.baseline, self.baseline.state
        spells = old.duty_spells.swapaxes(1, 2)
        state.levels[:, ALONE] = self._level(old.duty_levels.swapaxes(1, 2))
        # Version 3 took the scatter of the medians of four readings, which is about half.
        state.scatter[:, ALONE] = 2 * self._size(old.duty_scatter.swapaxes(1, 2))
        state.readings[:, ALONE] = _DUTY_STEP * old.duty_time.swapaxes(1, 2)
        state.switches[:, ALONE] = spells.sum(axis=-1)
        state.side[:, ALONE], state.spell[:, ALONE] = old.duty_side, _DUTY_STEP * old.duty_spell
        baseline.choose_state(np.ones(baseline.switching.shape, np.bool_))
        switching = baseline.switching[:, ALONE]
        self.windows.forget(baseline.switching)

        # From now on, these series' figures are of the time in which they are on.
        level = state.levels[:, ALONE, :, 1]
        noise = _SPREAD_A_MEDIAN_DISTANCE * state.scatter[:, ALONE, :, 1]
        farthest = np.fmax(self._size(old.duty_farthest), 2 * noise)
        for column, figure in (
            (baseline.level, level),
            (baseline.variance, (farthest / 4) ** 2),
            (baseline.scatter, noise),
            (baseline.roughness, noise / SPREAD_A_STEP),
            (baseline.stride, noise),
            (baseline.hours, self.period_hours + 0 * level),
            (baseline.crossings, state.switches[:, ALONE]),
        ):
            column[:, ALONE][switching] = figure[switching]
        held = level[..., None] * _OUTWARD + farthest[..., None]
        self._seed(tests.RANGE, held, centre=level, series=switching)
        longest = _DUTY_STEP * old.duty_longest.swapaxes(1, 2)
        self._seed(tests.SPELL, longest, samples=state.switches[:, ALONE], series=switching)

    def _tests_under_way(self) -> None:
        """Until the first period ends and sets new bounds, the old ones test each reading."""
        old = self.old
        with OutlierBounds(self.table, self.slots) as bounds:
            bounds.edges[:, :2, ALONE] = old.fence_bounds
            bounds.outside[:, ALONE] = old.fence_outside
            bounds.needed[:] = old.fence_needed.max(axis=1)
        with Streaks(self.table, self.slots) as streaks:
            streaks.ended[:] = np.maximum(
                old.pace_reviewed, old.recorded - self.period_readings[:, 0]
            )
            streaks.still[:, ALONE] = old.rest_length

    @property
    def _follows_pattern(self) -> Flags:
        flags: Flags = self.baseline.calendar.pattern[:, ALONE] != CONSTANT
        return flags

    def _seed(
        self,
        test: int,
        record: Floats,
        centre: Floats | float = np.nan,
        deviation: Floats | float = np.nan,
        samples: Floats | None = None,
        series: Flags | bool = True,
    ) -> None:
        """Give a test its `record` (streams, dim, 2). Where that is NaN, it starts afresh."""
        windows, samples = self.windows, self.periods if samples is None else samples
        chosen: Flags = (samples > 0) & known(record).all(axis=-1) & series
        np.copyto(windows.record[:, ALONE, :, test], record, where=chosen[..., None])
        for column, figure in (
            (windows.centre, centre),
            (windows.variance, np.square(deviation)),
            (windows.samples, samples),
        ):
            np.copyto(column[:, ALONE, :, test], figure, where=chosen)

    def _level(self, values: Floats) -> Floats:
        """Values (streams, dim, ...) in the baseline's units, from its origin."""
        return self._size((values.T - self.baseline.origin.T).T)

    def _size(self, sizes: Floats) -> Floats:
        """Distances (streams, dim, ...) in the baseline's units."""
        return standardise(sizes.T, self.baseline.unit.T, 1e15).T
