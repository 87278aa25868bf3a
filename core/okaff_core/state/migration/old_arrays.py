"""The default rule's arrays in earlier versions, as far as a migration reads them.

They are declared, so that one of another shape is refused and is not spread over the streams.
"""

from collections.abc import Mapping
from typing import Self

import numpy as np

from okaff_core.arrays import Array, Floats
from okaff_core.detectors.candidate import UNCHANGED
from okaff_core.state.stage import DIM, Stage, StateColumn
from okaff_core.state.table import Table

Arrays = Mapping[str, Array]

RAW, BLOCK, EIGHT_BLOCKS, _, BLOCK_ROUGHNESS, _ = range(6)
"""Version 3's time scales. A block was 32 readings."""
DAILY_LEVEL, DAILY_HOURS, WEEKLY_LEVEL, WEEKLY_HOURS, DAILY_ROUGHNESS, DAILY_SWING = range(6)
"""Version 3's calendar tests. Those of `HOURS` looked at three hours, and the others at a day."""


def has_default_rule(table: Table) -> bool:
    return "judge_misfires" in table.fields


class OldArrays(Stage):
    @classmethod
    def blank(cls, like: Table) -> Self:
        """For as many new streams as `like` holds, with as many channels."""
        _, dim = like.fields["recent_values"].shape
        table = Table(cls.fields(dim, 0))
        table.grow(like.size)
        return cls(table, np.arange(like.size))

    @classmethod
    def read(cls, arrays: Arrays, like: Table) -> Self:
        old = cls.blank(like)
        for name in cls.columns:
            saved, blank = arrays[name], old.table[name]
            if (saved.shape, saved.dtype.name) != (blank.shape, blank.dtype.name):
                raise ValueError(
                    f"{name} is {saved.dtype}{saved.shape}, not {blank.dtype}{blank.shape}"
                )
            setattr(old, name, saved)
        return old

    def arrays(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in self.columns}


class Version2(OldArrays):
    recorded = StateColumn(dtype=np.int64)
    weight = StateColumn()
    noise = StateColumn(DIM)
    restless = StateColumn(DIM, dtype=np.float32)
    past_changes = StateColumn(DIM, 8, 6)
    """Of each change's six figures, the second is its level and the fifth how often it came."""
    extremes = StateColumn(2, DIM)
    swings = StateColumn(DIM, dtype=np.float32)


class Version3(OldArrays):
    recorded = StateColumn(dtype=np.int64)
    pace_reviewed = StateColumn(dtype=np.int64)
    episode_index = StateColumn(dtype=np.int64, initial=-1)
    episode_worsenings = StateColumn(dtype=np.int32)

    # These long-run figures are in the readings' units.
    usual_reviews = StateColumn(DIM, dtype=np.int64)
    """The blocks that they were learned from."""
    usual_level = StateColumn(DIM, initial=np.nan)
    usual_spread = StateColumn(DIM, initial=np.nan)
    usual_block_spread = StateColumn(DIM, initial=np.nan)
    usual_roughness = StateColumn(DIM, initial=np.nan)
    usual_moves = StateColumn(DIM, dtype=np.float32)
    """The steps that were not 0, less one in each block."""

    # Each time scale has a range: the lowest value, negated, and then the highest.
    ladder_record = StateColumn(2, 6, DIM, initial=np.nan)
    ladder_waiting = StateColumn(2, 6, DIM, initial=np.nan)
    """The range that was about to be learned."""
    ladder_all_crossings = StateColumn(DIM, dtype=np.int32)
    fence_bounds = StateColumn(2, DIM, initial=np.nan)
    """The `range` test's lowest and highest normal value."""
    fence_outside = StateColumn(DIM, dtype=np.float32)
    fence_needed = StateColumn(DIM, dtype=np.float32, initial=4)

    # A rest is a run of equal readings.
    rest_length = StateColumn(DIM, dtype=np.float32)
    rest_longest = StateColumn(DIM, dtype=np.float32)
    """These count only whole blocks."""
    rest_evidence = StateColumn(DIM, dtype=np.float32)
    """Mostly a count of the steps that were unlike the one before."""
    longest_run = StateColumn(DIM, dtype=np.float32)
    """The quick tests' longest rest. They count each reading, but forget when they relearn."""

    # The calendar's values are in units of `hours_scale` from `hours_origin`, and its hours in UTC.
    hours_origin = StateColumn(DIM, initial=np.nan)
    hours_scale = StateColumn(DIM)
    """0 for a channel that has had no times, or has never moved."""
    hours_count = StateColumn(DIM, 48, dtype=np.float32)
    hours_level = StateColumn(DIM, 48, dtype=np.float32)
    hours_travel = StateColumn(DIM, 48, dtype=np.float32)
    """For each hour of yesterday and today: the readings, their sum, and the sum of their steps."""
    hours_hour = StateColumn(initial=np.nan)
    """The latest that has a reading."""
    pattern_days = StateColumn(DIM, dtype=np.float32)
    pattern_daily = StateColumn(DIM, 24, dtype=np.float32, initial=np.nan)
    pattern_roughness = StateColumn(DIM, 24, dtype=np.float32, initial=np.nan)
    pattern_weekly = StateColumn(DIM, 168, dtype=np.float32, initial=np.nan)
    pattern_drift = StateColumn(DIM, dtype=np.float32)
    pattern_errors = StateColumn(2, DIM, dtype=np.float32, initial=np.nan)
    """The mean square of an hour's error, by the daily pattern and by the weekly one."""
    calendar_edge = StateColumn(6, DIM, dtype=np.float32)
    """Each calendar test's highest value, or 0."""
    calendar_gauges = StateColumn(2, 6, DIM, dtype=np.float32)
    """Its latest value, and its limit."""

    # An axis of 2 is for off and on, and time is counted in steps of four readings.
    duty_levels = StateColumn(2, DIM, initial=np.nan)
    duty_scatter = StateColumn(2, DIM, initial=np.nan)
    duty_time = StateColumn(2, DIM, dtype=np.float32)
    duty_spells = StateColumn(2, DIM, dtype=np.float32)
    duty_longest = StateColumn(2, DIM, dtype=np.float32)
    duty_farthest = StateColumn(DIM)
    """The greatest distance from both levels that has lasted."""
    duty_side = StateColumn(DIM, dtype=np.int8)
    duty_spell = StateColumn(DIM, dtype=np.float32)

    # These describe a channel's fault. An axis of 2 is for a level and a spread.
    away_kind = StateColumn(DIM, dtype=np.int8, initial=UNCHANGED)
    away_kinds = StateColumn(DIM, dtype=np.uint8)
    """A bit for each kind that the latest fault has had, even if it is over."""
    away_home = StateColumn(2, DIM)
    away_found = StateColumn(2, DIM)
    away_usual = StateColumn(DIM)
    """The variation in which its size was measured."""
    away_scheduled = StateColumn(DIM, dtype=np.bool_)
    """The calendar or the duty cycle found it, so `away_home` holds only for that time."""
    away_learning = StateColumn(DIM, dtype=np.bool_)
    """The long-run figures went on learning during it."""
    recovery_since = StateColumn(DIM, dtype=np.int64)

    # These describe the faults before it, which may be a habit.
    habit_left = StateColumn(DIM, initial=np.nan)
    habit_left_s = StateColumn(DIM, initial=np.nan)
    habit_regular = StateColumn(DIM, dtype=np.bool_)
    habit_peak = StateColumn(DIM)
    habit_length = StateColumn(DIM, dtype=np.float32)
    habit_repeats = StateColumn(DIM, dtype=np.int8)

    def hourly_readings(self) -> Floats:
        """How many readings each stream has in an hour, as (streams, 1). Without times, 60."""
        most = self.hours_count.max(axis=(1, 2))[:, None].astype(np.float64)
        return np.where(most > 0, most, 60)
