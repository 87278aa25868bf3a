"""Gives the level and spread that are normal at a given time, for charts to show."""

import numpy as np

from okaff_core.arrays import Floats
from okaff_core.baseline.channel_stats import ChannelStats
from okaff_core.baseline.hours import Hours
from okaff_core.baseline.pattern import Pattern, deviation
from okaff_core.baseline.robust_summary import SPREAD_A_STEP
from okaff_core.calibrated import tuning
from okaff_core.episodes.excursions import Excursions
from okaff_core.state.table import Table


def expectation(table: Table, slot: int, hours: Floats) -> tuple[Floats, Floats]:
    """Levels and spreads (times, dim): the pattern's where there is one, else those of home."""
    slots = np.array([slot])
    usual, excursions = ChannelStats(table, slots), Excursions(table, slots)
    long_run = np.stack([usual.level, usual.spread], axis=1)
    home = np.where((excursions.away & ~excursions.scheduled)[:, None], excursions.home, long_run)[
        ..., None
    ]

    pattern, filed = Pattern(table, slots), Hours(table, slots)
    # An hour's level stands at its middle.
    earlier, share = np.divmod(np.nan_to_num(hours - 0.5).clip(-1e15, 1e15), 1)
    first, second = (
        pattern.better(pattern.expected(earlier.astype(np.int64)[None] + step)) for step in (0, 1)
    )
    level = filed.origin[..., None] + filed.scale[..., None] * (first + share * (second - first))
    error = np.sqrt(pattern.better(pattern.errors[..., None]))
    spread = np.hypot(filed.scale[..., None] * error, SPREAD_A_STEP * usual.roughness[..., None])
    swing = np.where(pattern.keeps_the_week, deviation(pattern.weekly), deviation(pattern.daily))
    proven = (pattern.days >= tuning.LEAST_DAYS)[..., None] & (swing[..., None] > error)
    known = proven & ~np.isnan(level + spread + hours)
    return np.where(known, level, home[:, 0])[0].T, np.where(known, spread, home[:, 1])[0].T
