"""What is kept of a channel. A stream whose channels are all plain levels keeps nothing."""

from dataclasses import dataclass, fields
from math import inf, nan
from operator import attrgetter

import numpy as np

from okaff_core.arrays import Flags, Floats
from okaff_service.channel_roles import LEVEL

# How far the judging of a channel has come.
SETTLED = 0  # a level, for good
ON_TRIAL = 1  # a level that may yet be a counter
RISING = 2  # a level that has long risen smoothly: only a reset would make it a counter
GUESSED = 3  # a counter, until it falls too often
COUNTING = 4  # a counter by the settings
TURNING = 5  # an angle
LATCHED = 6  # what a counter had reached when it was last reset, which says nothing new


@dataclass(slots=True)
class Cell:
    """One channel. Checkpoints hold these numbers in this order, so add only at the end."""

    standing: float = SETTLED
    role: float = LEVEL  # as the detector has it, which lags `standing` within a batch
    # Of the latest reading that was neither late nor a copy:
    value: float = nan
    time_ms: float = nan
    given: float = nan  # what the detector was given
    readings: float = 0
    rises: float = 0
    late_run: float = 0

    # Counters:
    rate_role: float = LEVEL  # the unit of its rate, once the pace is known
    pace_ms: float = 0  # the sum of the first intervals, and then their mean
    untimed: float = 0  # how many of those were no intervals at all
    peak: float = nan  # the value before a fall, until it rises again
    fell_after: float = -inf  # `rises` at the latest fall
    doubt: float = 0
    pause: float = 0  # readings still to be left out, while a reset is believed or not

    # The trial. A stride is a rise, or several small ones; its span is a time, or else readings.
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
    bearing: float = nan  # an angle's first


NAMES = tuple(field.name for field in fields(Cell))
AT = {name: place for place, name in enumerate(NAMES)}
numbers_of = attrgetter(*NAMES)
PLAIN = np.array(numbers_of(Cell()))


def is_resting(cells: Floats) -> Flags:
    """Whether each is of a channel on trial that has had one value at most."""
    flags: Flags = (cells[..., AT["standing"]] == ON_TRIAL) & (cells[..., AT["readings"]] <= 1)
    return flags
