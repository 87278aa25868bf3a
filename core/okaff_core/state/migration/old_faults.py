"""Converts version 3's faults, so that an open episode ends when its readings recover."""

import numpy as np

from okaff_core.arrays import Floats, Ints, only
from okaff_core.baseline.baseline import ALONE, Baseline
from okaff_core.baseline.calendar import CONSTANT, DAY
from okaff_core.baseline.local_time import HOUR_S
from okaff_core.baseline.period import Summary
from okaff_core.baseline.robust_summary import (
    SPREAD_A_STEP,
    logarithm,
    mean_of_present,
    pick,
    ratio,
)
from okaff_core.calibrated.tuning import REVIEW
from okaff_core.detectors import window_tests as tests
from okaff_core.detectors.candidate import (
    LEVEL_DOWN,
    SHAPE,
    SPREAD_DOWN,
    SPREAD_UP,
    STUCK,
    TEST_NAMES,
    distance,
)
from okaff_core.detectors.windows import Windows
from okaff_core.episodes.faults import Faults
from okaff_core.episodes.habits import Habits
from okaff_core.episodes.lifecycle import CLOSED
from okaff_core.episodes.recovery import Recovery
from okaff_core.explain import size_of
from okaff_core.state.migration.old_arrays import DAILY_ROUGHNESS, DAILY_SWING, Version3

_MOST_WORSENINGS = 20
"""As many as a channel's fault counts."""
_PATIENCE = 1.25
"""Version 3 let a habit last this many times as long as version 4 does."""
_RECOVERY = 2 * REVIEW
"""A habit's length now includes the readings that show its end, which are about so many."""
_AT_REST = 0.1
"""The roughness of an hour at rest counts as this share of the usual, to have a logarithm."""


def convert_faults(old: Version3, baseline: Baseline, windows: Windows) -> None:
    """`baseline` and `windows` have been converted already."""
    table, slots = baseline.table, baseline.slots
    hours, levels, steps = _last_day(old)
    with Faults(table, slots) as faults, Recovery(table, slots) as recovery:
        faults.kind[:], faults.began[:] = old.away_kind, old.recovery_since
        faults.before[:], faults.after[:] = old.away_home, old.away_found
        faults.test[faults.away] = _likeliest_test(old, baseline)[faults.away]
        faults.learning[:] = old.away_learning & baseline.is_young[:, ALONE]
        # The calendar's figures were means over a day that the fault had only begun to fill.
        # Its full size is no news, so it is measured again, and must grow more to be worse.
        noisy = old.away_scheduled & (faults.kind == SPREAD_UP)
        noise = SPREAD_A_STEP * baseline.unit * mean_of_present(steps[..., DAY // 2 :])
        faults.after[:, 1][noisy] = np.fmax(faults.after[:, 1], noise)[noisy]
        # Version 3 may have told a sensor that stands still as a change of level.
        stands = ((steps == 0).sum(axis=-1) > DAY / 2) & ~(steps > 0).any(axis=-1)
        stands |= old.rest_length > 2 * old.rest_longest + REVIEW
        stands &= faults.away & (faults.before[:, 1] > 0)
        faults.after[:, 1][stands] = 0
        worsenings = old.episode_worsenings[:, None] + old.away_scheduled
        faults.worsenings[:] = worsenings.clip(0, _MOST_WORSENINGS)
        faults.size[:] = size_of(distance(faults.before, faults.after), old.away_usual)
        faults.value[:] = faults.limit[:] = faults.size
        # A channel that was away with no open episode was keeping to a habit.
        faults.untold[:] = faults.away & (old.episode_index == CLOSED)[:, None]

        recovery.expect(faults.away, faults, baseline)
        recovery.still[:] = stands

    with Habits(table, slots) as habits:
        habits.left[:], habits.left_hour[:] = old.habit_left, old.habit_left_s / HOUR_S
        habits.regular[:], habits.repeats[:] = old.habit_regular, old.habit_repeats
        habits.length[:] = _PATIENCE * old.habit_length + _RECOVERY * (old.habit_length > 0)
        # Wide noise may at first have been told as a level, so it counts before any other kind.
        seen = np.unpackbits(old.away_kinds[..., None], axis=-1, bitorder="little")
        habits.kind[:] = np.where(seen[..., SPREAD_UP], SPREAD_UP, seen.argmax(axis=-1))
        habits.size[:] = size_of(old.habit_peak, old.away_usual)

    # These tests would see nothing wrong in an empty window, and so end the fault at once.
    by_day = faults.away & np.isin(faults.test, [tests.LONG_ROUGHNESS, tests.SWING])
    for summary, by_hour in _summaries(baseline, hours, levels, steps).items():
        windows.summaries[:, ALONE, :, summary][by_day] = by_hour[by_day]


def _likeliest_test(old: Version3, baseline: Baseline) -> Ints:
    """Version 3 did not keep which test had found a fault, and that now decides how it ends."""
    kind = old.away_kind
    off_both = np.abs(old.duty_levels - old.away_found[:, :1]).min(axis=1)
    stalled = baseline.switching[:, ALONE] & (off_both <= 3 * old.duty_scatter.max(axis=1))
    nearness = ratio(*old.calendar_gauges.swapaxes(0, 1))
    flat = (kind == SPREAD_DOWN) & (nearness[:, DAILY_SWING] > nearness[:, DAILY_ROUGHNESS])
    by_day = old.away_scheduled & (old.hourly_readings() <= 2 * REVIEW)
    cases = {
        TEST_NAMES.index("kernel_shape"): kind == SHAPE,
        tests.STANDSTILL: kind == STUCK,
        tests.SPELL: (kind <= LEVEL_DOWN) & stalled,
        tests.LEVEL: kind <= LEVEL_DOWN,
        tests.SWING: by_day & flat & (baseline.calendar.pattern[:, ALONE] != CONSTANT),
        tests.LONG_ROUGHNESS: by_day,
    }
    test: Ints = np.select([*cases.values()], [*cases], tests.ROUGHNESS)
    return test


def _last_day(old: Version3) -> tuple[Floats, Floats, Floats]:
    """The last 24 whole hours' middles, and their mean levels and steps (streams, dim, 24)."""
    now = np.nan_to_num(old.hours_hour).clip(-1e15, 1e15)[:, None]
    places = (now % DAY + np.arange(DAY)).astype(np.int64)[:, None]
    count = pick(only(old.hours_count > 0, old.hours_count), places)
    levels, steps = (pick(sums, places) / count for sums in (old.hours_level, old.hours_travel))
    return now + np.arange(-DAY, 0) + 0.5, levels, steps


def _summaries(
    baseline: Baseline, hours: Floats, levels: Floats, steps: Floats
) -> dict[Summary, Floats]:
    expected = baseline.expect(np.stack([levels] * baseline.level.shape[1], axis=1), hours)
    usual = baseline.roughness[:, ALONE, :, None]
    least = _AT_REST * usual
    rougher = ratio(steps + least, expected.roughness[:, ALONE] * usual + least)
    return {
        Summary.VALUE: levels,
        Summary.RESIDUAL: levels - expected.level[:, ALONE],
        Summary.ROUGHNESS: logarithm(rougher),
    }
