"""Decides when each stream next has a review, at which the quick tests learn and a period ends.

The quick tests and the outlier bounds see every reading. While they do not fire and no other test
is near its limit, reviews grow rare, and each looks only at the last block of readings before it.
The stream is then *idle*, until any finding wakes it.
"""

from functools import cached_property

import numpy as np

from okaff_core.arrays import Flags, Floats, Ints, all_set, any_of, known, some
from okaff_core.baseline.baseline import ALONE, RELATED
from okaff_core.baseline.local_time import HOUR_S
from okaff_core.baseline.readings import Readings
from okaff_core.calibrated.tuning import LONGEST_BLOCK, REVIEW
from okaff_core.detectors import window_tests as tests
from okaff_core.detectors.quick.layer import QuickLayer
from okaff_core.episodes.tracker import Tracker
from okaff_core.state.stage import Stage, StateColumn

_SETTLED = 1_024
"""A stream is never idle in so many first readings, which fill its windows and its records."""
_LONGEST_IDLE = 4_096
"""In readings. Reviews grow as far apart as the last finding is past, up to this."""
_DRIFTING_SHARE = 1 / 4
"""They are only this share as far apart where a channel may drift."""
_SWING_SHARE = 1 / 16
"""They are at most this share of the time in which a slow channel crosses its range."""
_WATCHED = [tests.LEVEL, tests.LONG_LEVEL, tests.ROUGHNESS, tests.LONG_ROUGHNESS, tests.STANDSTILL]
_STIRRING = 0.4
"""A stream is not idle while one of those tests is at this share of its limit."""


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

    def reach(self) -> Ints:
        """The readings until the next review or full block."""
        reach: Ints = np.minimum(self.due - self.now, LONGEST_BLOCK - self.now % LONGEST_BLOCK)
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


def relax(quick: QuickLayer, tracker: Tracker, readings: Readings, accept_after_s: float) -> None:
    """After a period, put off the next review of streams that can do with a sample of blocks."""
    baseline, windows, faults = tracker.baseline, tracker.windows, tracker.faults
    schedule, step_s = ReviewSchedule(baseline.table, baseline.slots), readings.step_s
    # The turn of each hour brings a review anyway, so a slow stream has nothing to gain.
    slow = (2 * REVIEW * step_s > HOUR_S) & known(readings.hours[:, -1])
    if all_set(slow):
        return
    if not some(free := (schedule.reviewed == schedule.now) & (schedule.now >= _SETTLED) & ~slow):
        return
    slots, white, now = baseline.slots, baseline.is_white[:, ALONE], schedule.now[:, None]
    stirs = (windows.nearness[:, ALONE][..., _WATCHED] >= _STIRRING).any(axis=-1)
    if baseline.has_peers:
        parting = windows.nearness[:, RELATED][..., tests.OF_RELATIONS] >= _STIRRING
        stirs |= any_of(parting, -1) & baseline.relations.has_peers
    # Rests that a sample missed would not be learned as normal.
    stirs |= quick.has_rested(slots) & (baseline.variation[:, ALONE] > 0)
    stirs = np.where(faults.away, tracker.recovery.evidence > 0, stirs) | faults.untold
    steady = white.all(axis=1) & (quick.since_lag(slots) > _LONGEST_IDLE)
    share = np.where(steady, 1, _DRIFTING_SHARE)[:, None]
    most = share * np.minimum(quick.quiet(slots), _LONGEST_IDLE)[:, None]
    most = np.where(faults.away, np.minimum(most, share * faults.length), most)
    swing = now / np.maximum(baseline.crossings[:, ALONE], 1)
    most = np.where(white, most, np.minimum(most, _SWING_SHARE * swing)).min(axis=1)
    left = (1 - tracker.episodes.lasted) * accept_after_s / np.maximum(step_s, 1e-9)
    most = np.where(tracker.episodes.is_open & (left > 0), np.minimum(most, left), most)
    blocks = (most * (free & ~any_of(stirs)) // REVIEW).astype(np.int64)
    with schedule:
        schedule.idle |= blocks > 1
        schedule.due += REVIEW * np.maximum(blocks - 1, 0)


def _whole_blocks(readings: Ints) -> Ints:
    rounded_up: Ints = readings + -readings % REVIEW
    return rounded_up
