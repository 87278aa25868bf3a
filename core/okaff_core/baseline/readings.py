"""A stream's latest readings beside what the baseline expected of them."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from okaff_core.arrays import (
    Flags,
    Floats,
    Ints,
    all_set,
    clipped,
    known,
    last,
    only,
    or_else,
    some,
)
from okaff_core.baseline.baseline import ALONE, RELATED, Baseline
from okaff_core.baseline.calendar import CONSTANT
from okaff_core.baseline.local_time import HOUR_S, local_hours
from okaff_core.baseline.robust_summary import (
    SPREAD_A_STEP,
    level_and_spread,
    mean_of_present,
    median_or_nan,
    packed,
    ratio,
    roughness_of,
)
from okaff_core.calibrated.tuning import GAP_S, GAP_STEPS, ODD, REVIEW, SETTLING
from okaff_core.config import Config
from okaff_core.state.history import History

_FIRST_DAYS = 3
"""A slow stream's faults in so many first days may be normal life."""
_NOISIER = 1.5
"""A few readings of the usual noise seldom look so many times noisier."""
_UNTIMED_STEP_S = 60.0
"""Where there are no times, each reading counts as a minute."""


class Levels(NamedTuple):
    """What some readings of each series come to, in the baseline's units."""

    level: Floats
    shift: Floats
    """That less what was expected."""
    excess: Floats
    """That less the nearest level that would have been normal within an hour."""
    scatter: Floats
    """The standard deviation of the residuals."""
    spread_share: Floats
    roughness_share: Floats
    """What the calendar expected of those two, as multiples of the series' usual."""


class Figures(NamedTuple):
    """The same as an alarm gives them, each beside its value in normal life at that time."""

    level: Floats
    shift: Floats
    excess: Floats
    period_spread: Floats
    """The usual size of a period's shift."""
    spread: Floats
    usual: Floats
    """The standard deviation of one reading's residual."""
    noise: Floats
    usual_noise: Floats
    """The standard deviation that the steps between the readings suggest."""


class Readings:
    """Arrays by reading are (streams, views, dim, readings), with the newest last."""

    def __init__(
        self, baseline: Baseline, config: Config, parted: Flags, counts: Ints | None = None
    ) -> None:
        """All that the history holds, or each stream's last `counts`, up to a block.

        A channel that has `parted` from its predictors is not believed as a predictor itself.
        """
        history, slots = History(baseline.table), baseline.slots
        # NumPy adds in groups of eight, so padding by eights changes no stream's rounding.
        width = history.length if counts is None else min(-(-int(counts.max()) // 8) * 8, REVIEW)
        if not all_set(baseline.unit):
            baseline.choose_units(history.by_channel(slots, REVIEW))
        raw = history.by_channel(slots, min(width + SETTLING * baseline.has_views, history.length))
        if some(baseline.since):
            recorded = baseline.table["recorded"][slots, None]
            raw = only(last(recorded - baseline.since, raw.shape[-1]), raw)
        seconds = history.times(slots, max(width, REVIEW + 1)) / config.units_per_second
        self.step_s = _mean_step_s(seconds[:, -REVIEW - 1 :])
        values, following = baseline.series(raw, parted, self.step_s)

        self.baseline, self.values = baseline, values[..., -width:]
        self.hours = local_hours(seconds[:, -width:], config.timezone)
        """The local times, as (streams, readings)."""
        self.following = following[..., -1]
        """By channel, as `Baseline.series` gives it for the newest reading."""
        if counts is not None:
            new = last(counts, width)
            self.values, self.hours = only(new[:, None, None], self.values), only(new, self.hours)
        self.expected = baseline.expect(self.values, self.hours)

    @cached_property
    def running(self) -> Floats:
        """The values, without those of a machine that was off."""
        running = self.expected.running
        return self.values if all_set(running) else only(running, self.values)

    @cached_property
    def residuals(self) -> Floats:
        residuals: Floats = self.running - self.expected.level
        return residuals

    @property
    def is_unproven(self) -> Flags:
        """Whether each series' spread may well be too narrow, since it has seen so little."""
        baseline, calendar = self.baseline, self.baseline.calendar
        # A slow stream's first days are few readings, and may have been calm ones.
        slow = (REVIEW * self.step_s > HOUR_S)[:, None, None] & (calendar.days < _FIRST_DAYS)
        flags: Flags = (
            baseline.is_young | slow | ((calendar.pattern != CONSTANT) & calendar.is_young)
        )
        if baseline.has_views:
            flags[:, RELATED] |= baseline.relations.is_young[:, None]
            flags[:, RELATED] &= ~baseline.relations.has_peers
        return flags

    @property
    def unrest(self) -> Floats:
        """By channel, how many times noisier than usual its peers are, if that is plain, or else 1.

        Their members then stray so much farther from them.
        """
        baseline = self.baseline
        figures = self.figures(np.full(baseline.unit.shape, SETTLING))
        usual = np.fmax(figures.usual_noise, SPREAD_A_STEP * baseline.roughness)
        factors = baseline.relations.of_peers(ratio(figures.noise, usual)[:, ALONE])
        return np.where(factors > _NOISIER, np.minimum(factors, ODD), 1)

    def newest(self, spans: Ints) -> Floats:
        """Of the running values, each channel's last `spans` (streams, dim)."""
        return only(last(spans, self.values.shape[-1])[:, None], self.running)

    def levels(self, values: Floats) -> Levels:
        """Of some of the running values, with NaN in place of the others."""
        expected = only(known(values), np.array(self.expected[:5]))
        usual, low, high, spread_share, roughness_share = mean_of_present(expected)
        # A series has no expected level until its first period has ended.
        residual, scatter = level_and_spread(values - or_else(self.expected.level, 0))
        level = residual + or_else(usual, 0)
        excess = level - clipped(level, low, high)
        return Levels(level, level - usual, excess, scatter, spread_share, roughness_share)

    def figures(self, spans: Ints) -> Figures:
        """Of each channel's last `spans` (streams, dim) readings."""
        baseline, values = self.baseline, self.newest(spans)
        levels = self.levels(values)
        noise = SPREAD_A_STEP * roughness_of(np.diff(packed(values)))
        period_spread = baseline.spread * levels.spread_share
        return Figures(
            # The residuals of a value that stands still vary only because the calendar moves on.
            level=np.where(noise == 0, np.fmax.reduce(values, axis=-1), levels.level),
            shift=levels.shift,
            excess=levels.excess,
            period_spread=period_spread,
            spread=np.where(noise == 0, 0, levels.scatter),
            usual=np.hypot(period_spread, baseline.scatter),
            noise=noise,
            usual_noise=SPREAD_A_STEP * baseline.roughness * levels.roughness_share,
        )


def _mean_step_s(seconds: Floats) -> Floats:
    """The time from each of a stream's readings to the next, leaving out any gap."""
    newest = np.fmax.accumulate(seconds, axis=1)
    steps = newest[:, 1:] - newest[:, :-1]
    # The shortest step is cheaper to find than the usual one, and mostly rules out any gap.
    if some(steps > np.maximum(GAP_STEPS * np.fmin.reduce(steps, 1, keepdims=True), GAP_S)):
        usual = median_or_nan(only(steps > 0, steps))[:, None]
        steps = only(~(steps > np.maximum(GAP_STEPS * usual, GAP_S)), steps)
    return or_else(mean_of_present(steps), _UNTIMED_STEP_S)
