"""Decides when each stream next has a review, at which the slow tests run and baselines learn.

The quick tests and the outlier bounds see every reading. While they do not fire and no slow test is
near its limit, reviews grow rare, and each looks only at the last block of readings before it. The
stream is then *idle*, until any finding wakes it.
"""

from functools import cached_property

import numpy as np

from okaff_core.arrays import Flags, Floats, Ints, some
from okaff_core.calibrated import tuning
from okaff_core.calibrated.clock import HOUR
from okaff_core.calibrated.tuning import LONGEST_BLOCK, REVIEW, WATCH
from okaff_core.state.stage import Stage, StateColumn


class ReviewSchedule(Stage):
    prefix = "pace_"
    reviewed = StateColumn(dtype=np.int64)
    due = StateColumn(dtype=np.int64, initial=REVIEW)
    """The stream's recorded readings at the latest review, and at the next."""
    idle = StateColumn(dtype=np.bool_)

    @cached_property
    def now(self) -> Ints:
        recorded: Ints = self.table["recorded"][self.slots]
        return recorded

    def reach(self, away: Flags) -> Ints:
        """The readings until the next review, full block, or look at a channel that is `away`."""
        now = self.now
        reach: Ints = np.minimum(self.due - now, LONGEST_BLOCK - now % LONGEST_BLOCK)
        if some(away):
            return np.where(away & ~self.idle, np.minimum(WATCH - now % WATCH, reach), reach)
        return reach

    def wake(self, streams: Flags) -> None:
        """Review these once another block has ended."""
        soonest = _whole_blocks(np.maximum(self.now + 1, self.reviewed + REVIEW))
        self.due = np.where(streams, np.minimum(self.due, soonest), self.due)
        self.idle &= ~streams

    def is_due(self, stopped: Flags) -> Flags:
        """An idle stream is also due when it has `stopped` at a new hour, as all live ones do."""
        now = self.now
        flags: Flags = (now >= self.due) | (stopped & self.idle & (now - self.reviewed >= REVIEW))
        return flags

    def begin_reviews(self, reviewed: Flags) -> Floats:
        """Returns the blocks that each stream has had since its review before."""
        now = self.now
        blocks: Floats = (now - self.reviewed) / REVIEW
        self.reviewed = np.where(reviewed, now, self.reviewed)
        self.due = np.where(reviewed, _whole_blocks(now) + REVIEW, self.due)
        self.idle &= ~reviewed
        return blocks

    def relax(self, most: Floats, step_s: Floats, swing_time: Floats) -> None:
        """After a review, put the next one off, to at `most` so many readings from now."""
        # The turn of each hour brings a review anyway, so a slow stream has nothing to gain.
        longest = most * ~(2 * REVIEW * step_s > HOUR)
        swinging = np.where(swing_time > 0, tuning.IDLE_SWING * swing_time, np.inf).min(axis=1)
        blocks = (np.minimum(longest, swinging) // REVIEW).astype(np.int64)
        self.idle = blocks > 1
        self.due += REVIEW * (blocks - 1) * self.idle


def _whole_blocks(readings: Ints) -> Ints:
    rounded_up: Ints = readings + -readings % REVIEW
    return rounded_up
