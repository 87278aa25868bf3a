"""Decides whether a quick test's candidate counts.

The quick tests compare a channel with its latest readings alone, and keep their false-alarm rate
only where it fits their model. So a candidate must also be abnormal by the baseline, and the tests
are not believed on a channel where they have often fired in normal life.
"""

from dataclasses import replace

import numpy as np

from okaff_core.arrays import Flags, known, only, pair, select
from okaff_core.baseline.baseline import ALONE, Baseline
from okaff_core.baseline.calendar import CONSTANT
from okaff_core.baseline.period import Streaks
from okaff_core.baseline.readings import Figures, Readings
from okaff_core.baseline.robust_summary import logarithm
from okaff_core.calibrated.clock import spans_a_gap
from okaff_core.calibrated.tuning import HELD, MISFIRE_SPAN
from okaff_core.detectors.candidate import (
    LEVEL_DOWN,
    LEVEL_UP,
    SPREAD_DOWN,
    SPREAD_UP,
    STUCK,
    Candidate,
    distance,
)
from okaff_core.detectors.quick.layer import QuickResult
from okaff_core.detectors.window_tests import RANGE, STANDSTILL
from okaff_core.detectors.windows import Windows
from okaff_core.explain import MAJOR_SIZE, size_of
from okaff_core.state.history import History
from okaff_core.state.stage import DIM, Stage, StateColumn

_ABNORMAL = 2.0
"""In spreads of a period. A sine never goes farther than 1.41 from its mean."""
_ROUGHER = 0.3
"""In the logarithm of a spread. A smaller change from the baseline's is none."""
_HELD_MARGIN = 1.25
"""A level within this many times the farthest that a channel has held is much the same as that."""
_TRUSTED = 0.5
"""The count of misfires below which the tests are believed."""
_SMALL_MISFIRE = 0.3
"""A believed change may be a false alarm all the same, and counts as this much of one."""
_HUGE = 8.0
"""In usual variations. A change this large is not made by noise."""
_PROVEN = 128
"""A channel that is not white noise must have gone so many readings without a finding."""


_ACQUAINTED = 512
"""After so many readings, a level that a channel has never held says something by itself. One that
has had no noise needs twice as many, since it may be a machine that has yet to show its states."""


class FalseAlarmGate(Stage):
    prefix = "judge_"
    misfires = StateColumn(DIM, dtype=np.float32)
    """A fading count of quick findings that were, or may have been, normal life."""
    latest = StateColumn(DIM, dtype=np.int64)
    """The stream's recorded readings at the channel's latest quick finding."""

    def believed(
        self, result: QuickResult, readings: Readings, away: Flags, arl: float
    ) -> Candidate:
        """The channels whose finding counts, measured from the baseline. Remembers the finding."""
        baseline, quick = readings.baseline, result.candidate.agreeing()
        figures = Figures(*(each[:, ALONE] for each in readings.figures(quick.length)))
        found = _measured(quick, figures, baseline, away)
        now, history = self.table["recorded"][self.slots, None], History(self.table)
        # A channel with inertia is bound to jump across a gap.
        at_gap = spans_a_gap(history.times(self.slots, history.length), found.length[:, 0])[:, None]
        proven = result.white | ((now - self.latest >= _PROVEN) & ~at_gap)
        unprecedented = ~_has_held(found, figures, baseline)
        plain = (unprecedented & (found.size >= MAJOR_SIZE)) | (baseline.crossings[:, ALONE] >= 2)
        known_range = ~baseline.is_young[:, ALONE] | (plain & (now > _ACQUAINTED))
        proven &= ~result.gradual | (known_range & (now > _PROVEN))
        misfires = self.misfires * np.exp((self.latest - now) / (MISFIRE_SPAN * arl))
        step = result.white & ~result.gradual
        # No false alarm makes plain noise likelier to repeat a value, or to take a huge step.
        trusted = (misfires < _TRUSTED) | ((found.kind == STUCK) & baseline.is_white[:, ALONE])
        huge = step & (found.kind <= LEVEL_DOWN) & (quick.size >= _HUGE)
        trusted |= huge & unprecedented & ((quick.before[:, 1] > 0) | (now > 2 * _ACQUAINTED))
        believed = proven & trusted & ~baseline.interpolated[:, ALONE]
        believed &= found.named & ~_is_normal(found, figures, readings)

        misfire = np.where(believed & step, _SMALL_MISFIRE, 1)
        misfires += misfire * ~(away | (step & (quick.size >= _HUGE)))
        self.misfires[found.named] = misfires[found.named]
        self.latest = np.where(found.named, now, self.latest)
        return found.agreeing().naming(believed)


def _measured(found: Candidate, figures: Figures, baseline: Baseline, away: Flags) -> Candidate:
    """With the baseline's figures as `before`, where those say more than the latest readings'."""
    # A smooth channel that leaves its range fires a test of spread, since it moves faster.
    left_range = _is_as_rough(found, figures, baseline) & _is_beyond(figures)
    left_range &= 2 * np.abs(figures.shift) > figures.spread
    kind = np.where(left_range, np.where(figures.shift > 0, LEVEL_UP, LEVEL_DOWN), found.kind)
    usual = figures.usual * baseline.unit
    expected = pair(found.after[:, 0] - figures.shift * baseline.unit, usual)
    better = away | left_range | ((kind <= LEVEL_DOWN) & ~baseline.is_young[:, ALONE])
    better &= known(expected).all(axis=1) & (baseline.unit > 0)
    before = np.where(better[:, None], expected, found.before)
    size = size_of(distance(before, found.after), np.fmax(before[:, 1], usual))
    return replace(found, kind=kind, before=before, size=size)


def _is_normal(found: Candidate, figures: Figures, readings: Readings) -> Flags:
    """Whether the baseline knows what each channel is doing as normal life."""
    baseline, kind = readings.baseline, found.kind
    windows = Windows(baseline.table, baseline.slots)
    longest_rest = windows.reach()[:, ALONE, :, STANDSTILL, 1]
    outward = (kind == LEVEL_UP) == (figures.excess > 0)
    normal: Flags = select(
        [kind <= LEVEL_DOWN, kind <= SPREAD_DOWN, kind == STUCK],
        [
            known(figures.excess) & ~(outward & _is_beyond(figures)),
            _is_as_rough(found, figures, baseline),
            (found.length < longest_rest) | (baseline.calendar.pattern[:, ALONE] != CONSTANT),
        ],
        ~found.is_joint,
    )
    # A level far from a constant baseline may be one that the channel has held before.
    far = np.abs(figures.shift) > _HUGE * figures.usual
    normal |= far & baseline.is_constant[:, ALONE] & _has_held(found, figures, baseline)
    # A machine that has switched off has no figures, and one that was just made out has no spread.
    measurable = readings.expected.running[:, ALONE, :, -1] & (figures.usual > 0)
    # The quick tests learn each of its runs afresh, from too few readings to judge a small change.
    normal |= baseline.switching[:, ALONE] & ~(measurable & (found.size >= MAJOR_SIZE))
    return normal


def _has_held(found: Candidate, figures: Figures, baseline: Baseline) -> Flags:
    """Whether each channel has been at much the same level before, or farther out."""
    windows = Windows(baseline.table, baseline.slots)
    centre = windows.centre[:, ALONE, :, RANGE]
    # What has only just begun to wait may be the beginning of this very change.
    own = found.length - Streaks(baseline.table, baseline.slots).count[:, None] >= HELD
    own &= (windows.periods == windows.updated)[:, ALONE]
    earlier = only(~own[..., None], windows.waiting[:, ALONE, :, RANGE])
    low, high = np.moveaxis(np.fmax(windows.record[:, ALONE, :, RANGE], earlier), -1, 0)
    farthest = np.where(figures.level > centre, high - centre, low + centre)
    flags: Flags = np.abs(figures.level - centre) < _HELD_MARGIN * farthest
    return flags


def _is_beyond(figures: Figures) -> Flags:
    margin = np.fmax(_ABNORMAL * figures.period_spread, np.abs(figures.shift) / 2)
    flags: Flags = np.abs(figures.excess) > margin
    return flags


def _is_as_rough(found: Candidate, figures: Figures, baseline: Baseline) -> Flags:
    """Whether a change of spread has led to no other roughness than the baseline's."""
    rougher = logarithm(found.after[:, 1]) - logarithm(figures.usual_noise * baseline.unit)
    up, down = found.kind == SPREAD_UP, found.kind == SPREAD_DOWN
    flags: Flags = (up & (rougher < _ROUGHER)) | (down & (rougher > -_ROUGHER))
    return flags
