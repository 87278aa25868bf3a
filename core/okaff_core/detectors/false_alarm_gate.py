"""Decides whether a quick test's candidate counts.

The quick tests keep their false-alarm rate only on a channel that fits their model. So they are
not believed where they have often fired in normal operation, unless a slow test agrees.
"""

import numpy as np

from okaff_core.arrays import Flags
from okaff_core.baseline.robust_summary import RobustSummary
from okaff_core.calibrated import tuning
from okaff_core.calibrated.clock import spans_a_gap
from okaff_core.detectors.candidate import LEVEL_DOWN, LEVEL_UP, Candidate
from okaff_core.detectors.multi_scale_range import MultiScaleRange
from okaff_core.detectors.quick.layer import QuickResult
from okaff_core.detectors.standstill import Standstill
from okaff_core.episodes.habits import Habits
from okaff_core.state.history import History
from okaff_core.state.stage import DIM, Stage, StateColumn


class FalseAlarmGate(Stage):
    prefix = "judge_"
    misfires = StateColumn(DIM, dtype=np.float32)
    """A fading count of quick findings that were, or may have been, normal life."""
    latest = StateColumn(DIM, dtype=np.int64)
    """The stream's recorded readings at the channel's latest quick finding."""

    def believed(self, result: QuickResult, away: Flags, arl: float) -> Flags:
        """The channels whose finding counts. Remembers the finding."""
        found, ranges = result.candidate, MultiScaleRange(self.table, self.slots)
        now = self.table["recorded"][self.slots, None]
        misfires = self.misfires * np.exp((self.latest - now) / (tuning.MISFIRE_SPAN * arl))
        believed = (misfires < tuning.TRUSTED) & self._stands_alone(result, ranges)
        caution = tuning.caution(arl, believed.shape[1])
        believed |= ranges.strayed(found.after[:, 0], caution) > tuning.SECONDED

        small = ~away & (found.distance < tuning.HUGE * found.usual)
        clean = believed & result.white & ~result.gradual
        misfires += np.where(clean, tuning.SMALL_MISFIRE * small, 1)
        self.misfires = np.where(found.named, misfires, self.misfires).astype(np.float32)
        self.latest = np.where(found.named, now, self.latest)
        flags: Flags = believed & found.named
        return flags

    def distrust(self, channels: Flags) -> None:
        now = self.table["recorded"][self.slots, None]
        self.misfires[channels], self.latest = 1, np.where(channels, now, self.latest)

    def _stands_alone(self, result: QuickResult, ranges: MultiScaleRange) -> Flags:
        """Whether nothing in a channel's ordinary ways explains its finding."""
        found, usual, history = result.candidate, ranges.usual, History(self.table)
        now = self.table["recorded"][self.slots, None]
        # A channel with inertia must have proved quiet, and is bound to jump across a gap.
        at_gap = spans_a_gap(history.times(self.slots, history.length), found.length)[:, None]
        proven = result.white | ((now - self.latest >= tuning.YOUNG) & ~at_gap)
        noisy = usual.is_noisy(RobustSummary(history.by_channel(self.slots, tuning.REVIEW)))

        far_out = np.abs(found.after[:, 0] - usual.level) > tuning.BEYOND_A_WAVE * usual.spread
        sudden = (found.length <= tuning.SUDDEN)[:, None] & (usual.learned >= tuning.MATURE)
        no_swing = sudden | (far_out & ranges.is_mature)
        no_drift = ~result.gradual | ((now > tuning.YOUNG) & (~usual.swings | no_swing))

        # A coarse sensor follows a slow wave by resting and stepping.
        coarse = usual.swings & (Standstill(self.table, self.slots).longest > 0)

        # A rise that ends below the long-run level is the end of a dip.
        test = found.test[:, None]
        opposite = np.select([test == "level_up", test == "level_down"], [LEVEL_DOWN, LEVEL_UP], -1)
        rebound = (found.kind == opposite) & (found.rank == found.rank.max(axis=1, keepdims=True))
        flags: Flags = proven & noisy & no_drift & ~rebound & ~coarse
        return flags & ~self._is_second_state(found, ranges)

    def _is_second_state(self, found: Candidate, ranges: MultiScaleRange) -> Flags:
        """Whether a young channel has stepped back to a level that it left unnoticed."""
        never_away = np.isnan(Habits(self.table, self.slots).left)
        levels = ranges.levels
        two_levels = levels[:, 1] - levels[:, 0] > tuning.LARGE * ranges.usual.roughness
        two_levels &= ranges.all_crossings <= 1  # one that wanders has been to and fro
        off = np.abs(levels - found.after[:, :1]).min(axis=1)
        held = (found.kind <= LEVEL_DOWN) & (tuning.LARGE * off < found.distance)
        flags: Flags = held & two_levels & never_away & ~ranges.is_mature
        return flags
