"""What is kept of a channel. A stream whose channels are all plain levels keeps nothing."""

from dataclasses import dataclass, fields
from math import inf, nan
from operator import attrgetter

import numpy as np

from okaff_core.arrays import Array, Flags, Floats
from okaff_core.engine.grouping import Grouping
from okaff_service.channel_roles import LEVEL

# The values of `Cell.status`, which says what has been decided about a channel.
FINAL_LEVEL = 0  # a level, for good
UNDECIDED = 1  # a level that may yet be a counter
RISING = 2  # a level that has long risen smoothly: only a reset would make it a counter
GUESSED_COUNTER = 3  # until it falls too often
NAMED_COUNTER = 4  # by the setting `counters`
NAMED_ANGLE = 5  # by the setting `angles`
TOTAL_AT_RESET = 6  # what a counter had reached when it was last reset, which says nothing new


@dataclass(slots=True)
class Cell:
    """One channel. Checkpoints hold these numbers in this order, so add only at the end."""

    status: float = FINAL_LEVEL
    role: float = LEVEL  # as the detector has it, which lags `status` within a batch
    # Of the latest reading that was neither late nor a copy:
    value: float = nan
    time_ms: float = nan
    given: float = nan  # what the detector was given
    readings: float = 0
    rises: float = 0
    late_run: float = 0  # the values since then that were both older and lower

    # Counters:
    rate_role: float = LEVEL  # the unit of its rate, once the interval is known
    interval_ms: float = 0  # the sum of the first intervals, and then their mean
    untimed: float = 0  # how many of those were no intervals at all
    peak: float = nan  # the value before a fall, until it rises again
    fell_after: float = -inf  # `rises` at the latest fall
    doubt: float = 0  # recent falls that were no resets
    pause: float = 0  # readings still to be left out, while a reset is believed or not

    # For `counter_guess.py`. A stride's span is in milliseconds, or in readings if it has no times.
    needed: float = 0  # the rises that suffice, if its name speaks for it
    rose_at: float = nan
    step: float = nan
    span: float = nan
    quantum: float = inf
    gathered: float = 0  # of the stride that has begun
    strides: float = 0
    steps: float = 0
    last_step: float = nan
    last_at: float = nan
    even_steps: float = 0
    turns: float = 0
    mean_span: float = 0
    mean_rate: float = 0
    lead: float = 0  # how far it has lately run ahead of its mean rate
    lead_squares: float = 0
    step_squares: float = 0

    # The way in which its rate last moved; for an angle, the way round that it has gone.
    way: float = 0
    first: float = nan  # an angle's first bearing, or where an undecided channel stood at first


_NAMES = [field.name for field in fields(Cell)]
numbers_of = attrgetter(*_NAMES)
_RECORD = np.dtype([(name, np.float64) for name in _NAMES])
PLAIN = np.array(numbers_of(Cell()))


def by_name(numbers: Floats) -> Array:
    """A view of cells (..., numbers) as one row of records, with the fields of `Cell`."""
    return numbers.view(_RECORD).reshape(-1)


def carry_forward(groups: Grouping, values: Floats, marked: Flags, column: Floats) -> Floats:
    """By reading, its group's latest marked value. `column` keeps that from batch to batch."""
    latest = np.maximum.accumulate(np.where(marked, np.arange(len(marked)), -1))
    carried = np.where(latest >= groups.each(groups.starts), values[latest], column[groups.slots])
    groups.keep_last(carried, column)
    return carried
