"""Fires when a channel's value has stayed the same for far longer than it ever has."""

import numpy as np

from okaff_core.arrays import Flags, Floats
from okaff_core.baseline.channel_stats import ChannelStats
from okaff_core.baseline.robust_summary import RobustSummary
from okaff_core.calibrated import tuning
from okaff_core.detectors.candidate import STUCK, Candidate, Gauges
from okaff_core.state.stage import DIM, Stage, StateColumn


class Standstill(Stage):
    prefix = "rest_"
    tests = ("standstill",)
    length = StateColumn(DIM, dtype=np.float32)
    """Readings since the value last moved, in whole blocks."""
    longest = StateColumn(DIM, dtype=np.float32)
    evidence = StateColumn(DIM, dtype=np.float32)
    """What shows how long it rests: the rests that have ended, and the bends between."""
    gauges = StateColumn(2, 1, DIM, dtype=np.float32)

    def review(
        self,
        block: RobustSummary,
        blocks: Floats,
        usual: ChannelStats,
        learn: Flags,
        caution: float,
    ) -> Candidate:
        # A rest is learned when it ends, for until then it may be the fault.
        ended = ~block.at_rest & (block.count > 1)
        self.longest = np.maximum(self.longest, self.length * (ended & learn))
        worth = np.maximum(block.bends, block.turns[0])
        self.evidence += learn * (worth + tuning.REST_WORTH * (ended & (self.length > 0)))
        # A rest that was seen before an idle spell, and after it, has lasted through it.
        rested = block.count * block.at_rest * np.where(self.length > 0, blocks[:, None], 1)
        self.length = (self.length + rested).astype(np.float32) * ~ended

        known = 1 + self.evidence
        patience = np.maximum(tuning.REST_FACTOR * self.longest, tuning.REVIEW)
        patience = np.maximum(patience, tuning.REST_BENDS * usual.learned / known)
        patience *= caution * (1 + tuning.REST_DOUBT / known)
        patience = np.where(usual.spread > 0, patience, np.inf)
        gauges = Gauges(self.tests, self.length[:, None], patience[:, None])
        self.gauges = gauges.shown
        before = usual.level[:, None], usual.spread[:, None]
        after = block.level[:, None], block.spread[:, None]
        return gauges.candidate(self.slots, np.array(STUCK), gauges.value, before, after)
