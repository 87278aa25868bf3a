"""The one model of normal: for each reading and channel, an expected value and a spread.

A stream of one channel is one *series*. In a wider stream each channel is two, on an axis of
*views*: its value, and what is left of that once the other channels have predicted it. Each series
is expected at its running level if it switches off and on, at its calendar's level if a pattern
forecasts it, and otherwise at its mean.

Values are held in `unit`s from `origin`, so that float32 can store those of any channel. Arrays are
(streams, views, dim), and those by reading have a last axis for the readings, oldest first.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from okaff_core.arrays import Flags, Floats, clipped, known, only, or_else, pair, some
from okaff_core.baseline.calendar import CONSTANT, DAY, Calendar
from okaff_core.baseline.operating_state import OperatingState
from okaff_core.baseline.relations import Relations
from okaff_core.baseline.robust_summary import SPREAD_A_STEP, blend, median_or_nan, ratio
from okaff_core.calibrated.tuning import HELD, MEMORY_HOURS, ODD, REVIEW, ROUNDING, SETTLING
from okaff_core.explain import standardise
from okaff_core.state.stage import DIM, VIEWS, Stage, StateColumn

ALONE, RELATED = 0, 1
"""The views."""

_LARGEST = 1e15
"""In units, so that a square fits float32."""
_CROSSING = 0.6
"""In spreads. A series crosses its range when it goes from this far below normal to above it."""
_DOUBTFUL_CROSSINGS = 6.0
"""With so few crossings, limits are doubled: the series has shown little of what it can do."""
_SETTLED_CROSSINGS = 4 * _DOUBTFUL_CROSSINGS
"""After so many it has shown its range."""
_WHITE = 0.6
"""Steps show all the variation of white noise, and less than this share of a slow signal's."""
_INTERPOLATED = 0.25
"""Measurements bend at nearly every move. A smaller share than this shows interpolation."""
_TRENDING = 0.6
"""A series trends if it moves one way in four periods of five."""
_JUMP = 6.0
"""In a channel's usual steps. After its predictors jump so far, it may take a while to follow."""
_LEAST_SCATTER = 0.004
"""Of the distance between its states. A machine whose readings have no noise still needs limits."""
_SCHEDULED = 0.2
"""A pattern that leaves less than this share of the variance knows when a machine runs."""
_RELATED_SPREAD = 0.75
"""A relation is in use where it leaves less than this share of the channel's own spread."""
_OWN_NOISE = 0.5
"""Of a member's usual step: its least variation about its peers, and twice its least spread. In a
small group their median is often its own value, which shows nothing of how far it may stray."""
_LONGEST_LAG_S = 1_800.0
"""A channel follows a jump of its predictors within this time. Where a few readings take longer,
no test can fire meanwhile."""
_SLOPE_DOUBT = 2.0
"""Beyond the range in which it was fitted, a member's slope may be off by this factor."""


class Expected(NamedTuple):
    """By reading."""

    level: Floats
    low: Floats
    high: Floats
    """The range of the levels that would be normal within an hour."""
    spread: Floats
    roughness: Floats
    """As multiples of the series' usual, and so 1 for a series that follows no pattern."""
    running: Flags
    """False while a series that switches is off."""


class Observed(NamedTuple):
    """A period's part in the columns of the same names. NaN teaches nothing."""

    level: Floats
    residual: Floats
    earlier: Floats
    """The residual of a whole window ago, which the variance of a settled series learns from."""
    scatter: Floats
    roughness: Floats
    slope: Floats
    stride: Floats
    bends: Floats


class Baseline(Stage):
    prefix = "baseline_"
    origin = StateColumn(DIM, initial=np.nan)
    unit = StateColumn(DIM)
    """The channel's first level, and the size of its first moves."""
    context = StateColumn(DIM, dtype=np.bool_)
    """The channel only explains others."""
    since = StateColumn(DIM, dtype=np.int64)
    """The stream's recorded readings when the channel's present normal began."""
    level = StateColumn(VIEWS, DIM, initial=np.nan)
    variance = StateColumn(VIEWS, DIM, dtype=np.float32, initial=np.nan)
    """The mean square of a period's residual."""
    scatter = StateColumn(VIEWS, DIM, dtype=np.float32, initial=np.nan)
    """The standard deviation of the residuals within a period."""
    roughness = StateColumn(VIEWS, DIM, dtype=np.float32, initial=np.nan)
    """The mean step from one reading to the next."""
    stride = StateColumn(VIEWS, DIM, dtype=np.float32, initial=np.nan)
    """The mean of the steps that were not 0, which is a coarse sensor's resolution."""
    bends = StateColumn(VIEWS, DIM, dtype=np.float32, initial=np.nan)
    """The share of those that were unlike the step before."""
    trend = StateColumn(VIEWS, DIM, dtype=np.float32)
    """The share of periods in which the level rose, less the share in which it fell."""
    hours = StateColumn(VIEWS, DIM, dtype=np.float32)
    """The time that all those rest on."""
    crossings = StateColumn(VIEWS, DIM, dtype=np.float32)
    side = StateColumn(VIEWS, DIM, dtype=np.int8)
    """The side of normal that the series was on last, as -1 or 1."""
    switching = StateColumn(VIEWS, DIM, dtype=np.bool_)
    """The operating state gives the expected level."""

    @cached_property
    def calendar(self) -> Calendar:
        return Calendar(self.table, self.slots)

    @cached_property
    def state(self) -> OperatingState:
        return OperatingState(self.table, self.slots)

    @cached_property
    def relations(self) -> Relations:
        return Relations(self.table, self.slots)

    @property
    def has_views(self) -> bool:
        return bool(self.origin.shape[1] > 1)

    @property
    def spread(self) -> Floats:
        """That of a period's level about what was expected."""
        return np.sqrt(self.variance, dtype=np.float64)

    @property
    def variation(self) -> Floats:
        """The spread of one reading about what was expected."""
        return np.hypot(self.spread, self.scatter)

    @property
    def is_constant(self) -> Flags:
        """Whether the series is always expected at its mean."""
        flags: Flags = (self.calendar.pattern == CONSTANT) & ~self.switching
        return flags

    @property
    def is_white(self) -> Flags:
        """Whether each reading seems to owe little to the one before."""
        flags: Flags = ~(SPREAD_A_STEP * self.roughness < _WHITE * self.variation)
        return flags

    @property
    def is_young(self) -> Flags:
        """Whether the series moves slowly, and may so far have shown only a part of its range."""
        flags: Flags = (self.crossings < _DOUBTFUL_CROSSINGS) & ~self.is_white
        return flags

    @property
    def trends(self) -> Flags:
        """Whether the series nearly always moves one way, as a battery does between charges."""
        flags: Flags = np.abs(self.trend) > _TRENDING
        return flags

    @property
    def interpolated(self) -> Flags:
        """Whether the readings lie on lines that were drawn between a few measurements."""
        flags: Flags = self.bends < _INTERPOLATED
        return flags

    @property
    def doubt(self) -> Floats:
        """Widens every limit while the series has seldom crossed its range."""
        doubt: Floats = 1 + (_DOUBTFUL_CROSSINGS / np.maximum(self.crossings, 1)) ** 2
        return doubt

    @property
    def related(self) -> Flags:
        """Whether the other channels predict each (streams, dim) better than it does itself."""
        if not self.has_views:
            return np.zeros(self.origin.shape, np.bool_)
        # The baseline does not learn a channel's faults, but the relations' sample holds them.
        own = np.fmax(self.spread[:, ALONE], self.relations.spreads * self.is_constant[:, ALONE])
        flags: Flags = self.relations.exist & (self.spread[:, RELATED] < _RELATED_SPREAD * own)
        # Any two channels that have only drifted one way so far seem related for a while.
        tried = self.crossings[:, RELATED] >= _DOUBTFUL_CROSSINGS / 2
        tried &= ~self.is_young[:, ALONE] | (self.crossings[:, RELATED] > _SETTLED_CROSSINGS)
        return (flags & tried) | self.relations.follows_peers

    @cached_property
    def has_peers(self) -> bool:
        """Whether any of the streams is a member of a group."""
        return self.has_views and some(self.relations.has_peers)

    @property
    def against_peers(self) -> Flags:
        """The series that are a member's distance from its peers."""
        grouped = self.relations.has_peers
        return pair(np.zeros_like(grouped), grouped)

    @property
    def inverse(self) -> Flags:
        """Whether each channel rests only on one that it predicts better, as wind on power."""
        relations = self.relations
        left = ratio(self.spread[:, RELATED], relations.spreads)
        first = np.arange(len(left))[:, None], relations.predictors[..., 0]
        mutual = relations.predictors[first][..., 0] == np.arange(left.shape[1])
        alone = (relations.predictors[..., 1] < 0) & ~self.context[first]
        flags: Flags = mutual & alone & (left[first] < _RELATED_SPREAD * left)
        return flags

    def save(self, only: Flags | None = None) -> None:
        super().save(only)
        for part in self._parts_in_use:
            part.save(only)

    def reload(self, streams: Flags) -> None:
        super().reload(streams)
        for part in self._parts_in_use:
            part.reload(streams)

    @property
    def _parts_in_use(self) -> list[Stage]:
        return [part for part in map(vars(self).get, ("calendar", "state", "relations")) if part]

    def choose_units(self, raw: Floats) -> None:
        """Give an origin and a unit to any channel without, from (streams, dim, readings)."""
        self.origin = or_else(self.origin, median_or_nan(raw))
        moves = np.abs(raw - self.origin[..., None])
        usual = or_else(median_or_nan(only(moves > 0, moves)), 0)
        self.unit = np.where(self.unit > 0, self.unit, usual)

    def in_units(self, sizes: Floats) -> Floats:
        """Of sizes (streams, dim) in the readings' own units."""
        return standardise(sizes, self.unit, _LARGEST)

    def series(self, raw: Floats, parted: Flags, step_s: Floats) -> tuple[Floats, Floats]:
        """Readings (streams, dim, readings) as series, and the predictions that they *follow*.

        A prediction that has just jumped, or that rests on values never seen before, shows only
        which way its channel will go. Such a reading has no second view, and neither has one with
        a predictor that has `parted` from its own.
        """
        alone = standardise(raw - self.origin[..., None], self.unit[..., None], _LARGEST)
        nothing = np.full(alone.shape, np.nan)
        if not self.has_views:
            return alone[:, None], nothing
        if not some(self.relations.exist):
            return pair(alone, nothing), nothing
        predicted, rough = self.relations.predict(alone, self.scatter[:, ALONE])
        predicted = only(~self.relations.leans_on(parted)[..., None], predicted)
        jumps = np.abs(np.diff(predicted)) > _JUMP * self.roughness[:, ALONE, :, None]
        lately = jumps.cumsum(axis=-1)
        lately[..., SETTLING:] -= lately[..., :-SETTLING].copy()
        lagging = (lately > 0) & (HELD * step_s < _LONGEST_LAG_S)[:, None, None]
        rough[..., 1:] |= lagging
        if self.has_peers:
            grouped = self.relations.has_peers[..., None]
            predicted = np.where(grouped, self._from_peers(alone, predicted, lagging), predicted)
            rough &= ~grouped
        left = only(~rough, clipped(alone - predicted, -_LARGEST, _LARGEST))
        return pair(alone, left), only(rough, predicted)

    def _from_peers(self, values: Floats, predicted: Floats, jumped: Flags) -> Floats:
        """What each member's peers lead one to expect, or NaN where they may mislead.

        They may if the member lags behind a value that has `jumped`, or if it keeps to the course
        that the context gives and they do not, as when most of them fail. Where they have never
        been, a range of slopes is possible, and the one that fits best is taken.
        """
        relations, typical = self.relations, self.relations.of_peers(values)
        start, scale = relations.centres[..., :1], np.maximum(relations.scales[..., :1], 1e-30)
        room = ODD * relations.of_peers(self.scatter[:, ALONE])[..., None]
        seen = clipped(typical, start - room, start + relations.ranges[..., 0, 1:] / scale + room)
        # Members that differ only by an offset move by as much as their peers, whatever their size.
        alike = ratio(relations.of_peers(self.unit), self.unit)[..., None] * (typical - seen)
        edge = relations.on_line(seen)
        moves = np.array([predicted - edge, alike])
        ends = edge + np.concatenate([moves / _SLOPE_DOUBT, moves * _SLOPE_DOUBT])
        nearest = clipped(values, ends.min(axis=0), ends.max(axis=0))
        off, odd = np.abs(values - nearest), ODD * self.variation[:, RELATED, :, None]
        misled = 2 * np.abs(values - relations.on_line(relations.of_peers(predicted))) < off
        if some(jumped):
            low, high = nearest.copy(), nearest.copy()
            for back in range(1, SETTLING + 1):
                before = only(jumped[..., back - 1 :], nearest[..., :-back])
                low[..., back:] = np.fmin(low[..., back:], before)
                high[..., back:] = np.fmax(high[..., back:], before)
            misled |= np.abs(values - clipped(values, low, high)) < odd
        # While all stand still, an ordinary distance stays as it is, and is no lasting shift.
        at_rest = (np.diff(values) == 0) & (np.diff(typical) == 0) & (off < 2 * odd)[..., 1:]
        nearest[..., 1:][at_rest] = values[..., 1:][at_rest]
        return only(~np.where(off > odd, misled, np.ptp(ends, axis=0) > odd), nearest)

    def expect(self, values: Floats, hours: Floats) -> Expected:
        """For series' values, at local `hours` (streams, readings)."""
        ones: Floats = np.ones(values.shape)
        level: Floats = self.level[..., None] * ones
        low, high, switching = level, level, self.switching[..., None]
        spread, roughness, running = ones, ones, ones > 0
        if (forecast := self.calendar.forecast(hours)) is not None:
            told = (only(~switching, each) for each in forecast) if some(switching) else forecast
            level, low, high, spread, roughness = map(or_else, told, (level, low, high, ones, ones))
            low, high = np.minimum(low, level), np.maximum(high, level)
        if some(switching):
            # A value far below the level of off is no rest, and is judged as a running one is.
            running = (
                self.state.is_on(values) | (values < self.state.off_range[..., :1]) | ~switching
            )
            of_state = np.where(running, self.state.levels[..., 1:], self.state.levels[..., :1])
            level, low, high = (np.where(switching, of_state, each) for each in (level, low, high))
        return Expected(level, low, high, spread, roughness, running)

    def normal(self, raw: Floats, hours: Floats, parted: Flags) -> tuple[Floats, Floats]:
        """The expected level and spread of readings (streams, dim, readings), in their units."""
        values, following = self.series(raw, parted, np.zeros(len(raw)))
        expected = self.expect(values, hours)
        spreads = np.hypot(self.spread[..., None] * expected.spread, self.scatter[..., None])
        level, spread = expected.level[:, ALONE], spreads[:, ALONE]
        if self.has_views:
            predicted = (
                or_else(values[:, ALONE] - values[:, RELATED], following)
                + expected.level[:, RELATED]
            )
            used = (self.related | parted)[..., None] & known(predicted)
            level = np.where(used, predicted, level)
            spread = np.where(used, spreads[:, RELATED], spread)
        return self.origin[..., None] + level * self.unit[..., None], spread * self.unit[..., None]

    def learn(self, seen: Observed, hours: Floats) -> None:
        """Take in a period that lasted so many hours."""
        weight = hours * known(seen.scatter)
        self.hours[:] = np.minimum(self.hours + weight, MEMORY_HOURS)
        rate, spread, odd = weight / np.maximum(self.hours, 1e-30), self.spread, ODD * self.doubt
        side = np.where(
            np.abs(seen.residual) > _CROSSING * spread, np.sign(seen.residual), self.side
        )
        # White noise crosses its range within any period, and a day shows much of any series'.
        within_noise = ~(np.abs(seen.residual) > seen.scatter / 2) | (hours >= 1)
        crossed = (side * self.side < 0) | (self.is_white & known(seen.residual) & within_noise)
        self.crossings += crossed + weight / DAY
        self.side[:] = side

        most = np.where(spread > 0, odd * spread, np.inf)
        residual = clipped(seen.residual, -most, most)
        self.level = blend(self.level, seen.level - or_else(seen.residual - residual, 0), rate)
        # The first period has no residual, but its level can be no surer than its readings' mean.
        first = only(~known(self.variance), seen.scatter**2 / REVIEW)
        late = self.crossings > _SETTLED_CROSSINGS
        square = np.fmax(np.where(late, clipped(seen.earlier, -most, most), residual) ** 2, first)
        narrower, self.variance = self.variance, blend(self.variance, square, rate)
        # Crossings of a narrower range say less, if a drift of mere hours has widened it.
        widened = (self.variance > narrower) & (narrower > 0) & (self.hours < DAY)
        if self.has_peers:
            widened &= ~self.against_peers
        self.crossings *= np.where(widened, ratio(narrower, self.variance), 1)
        self.scatter, self.roughness = (
            blend(old, np.where((new > odd * old) & (old > 0), odd * old, new), rate)
            for old, new in ((self.scatter, seen.scatter), (self.roughness, seen.roughness))
        )
        if some(self.switching):
            least = only(self.switching & known(self.scatter), _LEAST_SCATTER * self.state.distance)
            self.scatter[:] = np.fmax(self.scatter, least)
        counts = weight > 0
        self.stride = blend(self.stride, only(counts, seen.stride), rate)
        self.bends = blend(self.bends, only(counts, seen.bends), rate)
        self.trend = blend(self.trend, np.sign(seen.slope), rate)

    def learn_calendar(
        self, values: Floats, roughness: Floats, hours: Floats, frozen: Flags
    ) -> Floats:
        """As `Calendar.gather`. A series that switches takes no notice of a change of pattern."""
        if self.has_peers:
            # What a member does unlike its peers is a fault, at however regular an hour.
            values = only(~self.against_peers[..., None], values)
        scale = self.calendar.gather(values, or_else(roughness, 0), hours, frozen, self.trends)
        scale[self.switching] = 1
        if some(changed := scale != 1):
            self.variance[changed] = np.fmax(self.variance * scale**2, self.calendar.error)[changed]
        return scale

    def choose_state(self, free: Flags) -> Flags:
        """Decide which of the `free` series switch off and on. Returns those that have changed."""
        scheduled = self.calendar.error < _SCHEDULED * self.calendar.errors[..., CONSTANT]
        if self.has_peers:
            free = free & ~self.against_peers
        changed: Flags = free & (self.switching != (self.state.is_clear & ~scheduled))
        if some(changed):
            self.switching ^= changed
            self.forget(changed, "variance", "scatter", "roughness", "stride", "hours", "crossings")
        return changed

    def refit(self, parted: Flags) -> None:
        """Fit the relations. One that a fault has broken is needed as it was, to see that end."""
        relations = self.relations
        relations.refit(parted, kept=parted | relations.leans_on(parted))
        if self.has_peers:
            moved = (self.unit > 0) & relations.of_peers(self.unit > 0)
            relations.refit_lines(
                relations.has_peers & moved & ~parted,
                zeros=self.in_units(-self.origin),
                least=self._least_variation / 2,
            )

    def hold_to_peers(self) -> None:
        """A member is expected on its line, whose spread no fault has widened."""
        following, variance = self.relations.follows_peers, self.relations.errors**2
        least = np.sqrt(np.maximum(self._least_variation**2 - variance, 0))
        self.level[:, RELATED][following] = 0
        self.variance[:, RELATED][following] = variance[following]
        self.scatter[:, RELATED][following] = np.maximum(self.scatter[:, RELATED], least)[following]
        # Each day takes the group through its range and back, whatever the member's distance does.
        crossings = np.maximum(self.crossings[:, RELATED], 2 * self.calendar.days[:, ALONE])
        self.crossings[:, RELATED][following] = crossings[following]

    @property
    def _least_variation(self) -> Floats:
        return _OWN_NOISE * or_else(self.roughness[:, ALONE], 0) + ROUNDING

    def move(self, channels: Flags, offset: Floats) -> None:
        """Expect `channels` (streams, dim) to be higher by `offset` at all times."""
        calendar = self.calendar
        for level in (self.level, calendar.mean, calendar.drift):
            level[:, ALONE][channels] += offset[channels]
        calendar.daily[:, ALONE][channels] += offset[channels][:, None]

    def forget_series(self, series: Flags) -> None:
        self.forget(series, *(name for name in self.columns if getattr(self, name).ndim == 3))
        self.calendar.forget(series)
        self.state.forget(series)

    def relearn(self, channels: Flags, parted: Flags, figures: Floats) -> Flags:
        """Forget what is normal for `channels`, and the relations of those that have `parted`.

        Until its next period, each has the level and spread in `figures` (streams, 2, dim). Returns
        the series that begin again.
        """
        series = channels[:, None]
        if self.has_views:
            parted = channels & parted
            series = np.stack([channels, parted | self.relations.leans_on(parted)], axis=1)
            self.relations.forget_sample(parted)
            self.relations.forget(series[:, RELATED], "predictors", "coefficients")
        self.forget_series(series)
        level, spread = self.in_units(figures[:, 0] - self.origin), self.in_units(figures[:, 1])
        first = level, spread**2, spread, spread / SPREAD_A_STEP
        for column, value in zip(
            (self.level, self.variance, self.scatter, self.roughness), first, strict=True
        ):
            column[:, ALONE][channels] = value[channels]
        return series
