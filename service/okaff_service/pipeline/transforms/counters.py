"""The rates of counters, and the levels of channels that may yet turn out to be counters.

`counter_rule.py` takes one reading at a time. Most batches give it nothing to decide, and those
channels are moved on as arrays. Each array is by reading, with a group for each cell.
"""

from itertools import groupby
from operator import itemgetter

import numpy as np

from okaff_core.arrays import Array, Flags, Floats, Ints
from okaff_core.engine.grouping import Grouping
from okaff_service.channel_roles import LEVEL, PER_HOUR, PER_READING, PERIOD_TOTAL
from okaff_service.pipeline.transforms.cells import UNDECIDED, Cell, carry_forward, numbers_of
from okaff_service.pipeline.transforms.counter_rule import (
    BLANK,
    FIRST_INTERVALS,
    LEAST_INTERVAL_MS,
    STALE,
    take_reading,
)

# By a value's binary exponent, the power of ten that keeps 13 digits of it, and all whole ones.
_SCALES = np.array([float(10 ** max(14 - len(str(2**exponent)), 0)) for exponent in range(48)])


def rates(
    cells: Array, groups: Grouping, rows: Ints, values: Floats, times_ms: Floats
) -> tuple[Floats, Floats]:
    """What the detector is given of each value, and the channel's role from that value on."""
    before = groups.previous(values, cells["value"])
    before_ms = groups.previous(times_ms, cells["time_ms"])
    roles, verdicts = cells["role"][groups.slots], np.zeros(len(values))
    is_in_order = ~(times_ms < before_ms) & ((times_ms != before_ms) | (values != before))
    rises = groups.total(values > before)
    unsure = groups.total((values < before) | ~is_in_order) > 0
    unsure |= _is_deciding(cells, groups.group_slots, rises > 0)

    slots, lasts = groups.group_slots[~unsure], groups.lasts[~unsure]
    cells["value"][slots], cells["time_ms"][slots] = values[lasts], times_ms[lasts]
    cells["readings"][slots] += (groups.ends - groups.starts)[~unsure]
    cells["rises"][slots] += rises[~unsure]
    if unsure.any():
        at = np.flatnonzero(groups.each(unsure))
        at = at[np.argsort(groups.rows[at])]
        found = _one_by_one(cells, rows[at], groups.slots[at], values[at], times_ms[at])
        before[at], before_ms[at], roles[at], verdicts[at] = found.T

    given = np.where(roles == LEVEL, values, _rates(values, before, times_ms - before_ms, roles))
    given[verdicts == BLANK] = np.nan
    # A copy must stay one, and a late reading must keep a value, for the detector to count them.
    given = carry_forward(groups, given, verdicts != STALE, cells["given"])
    return np.where((roles == LEVEL) & ~np.isnan(given), values, given), roles


def _is_deciding(cells: Array, slots: Ints, has_risen: Flags) -> Flags:
    """Whether the rule must see each channel's readings, though they are in order and none fell."""
    deciding: Flags = cells["readings"][slots] <= FIRST_INTERVALS
    deciding |= (cells["pause"][slots] > 0) | (cells["late_run"][slots] > 0)
    heeds_a_rise = (cells["status"][slots] == UNDECIDED) | ~np.isnan(cells["peak"][slots])
    deciding |= has_risen & heeds_a_rise
    return deciding


def _one_by_one(cells: Array, rows: Ints, slots: Ints, values: Floats, times_ms: Floats) -> Floats:
    """Take the values through the rule, in the order of their rows. Returns its results."""
    used = np.unique(slots)
    own = {
        slot: Cell(*each) for slot, each in zip(used.tolist(), cells[used].tolist(), strict=True)
    }
    owners = map(own.__getitem__, slots.tolist())
    entries = zip(rows.tolist(), owners, values.tolist(), times_ms.tolist(), strict=True)
    found = []
    for _, reading in groupby(entries, itemgetter(0)):
        found += take_reading(reading)
    roles = cells["role"][used]  # They change only when the detector has got that far.
    cells[used] = list(map(numbers_of, own.values()))
    cells["role"][used] = roles
    return np.array(found)


def _rates(values: Floats, before: Floats, intervals_ms: Floats, roles: Floats) -> Floats:
    """NaN at a reset or a wrap, since what was counted across it is not known."""
    # Equal steps must give equal rates, or the detector would learn the subtraction's error.
    scales = _SCALES[np.clip(np.frexp(values)[1], 0, len(_SCALES) - 1)]
    steps = values - before
    np.copyto(steps, np.rint(steps * scales) / scales, where=steps * scales > 1)
    units_ms = np.where(roles == PER_HOUR, 3_600_000.0, 1_000.0)
    timed = np.where(intervals_ms > LEAST_INTERVAL_MS, units_ms / intervals_ms, np.nan)
    rates = steps * np.where(roles == PER_READING, 1.0, timed)
    return np.where((rates >= 0) & (rates < np.inf) & (roles != PERIOD_TOTAL), rates, np.nan)
