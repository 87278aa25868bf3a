"""Fires when several readings in a row lie outside the bounds that `MultiScaleRange` has set."""

import numpy as np

from okaff_core.arrays import Flags, Floats, Ints, any_of, pair, some
from okaff_core.baseline.channel_stats import ChannelStats
from okaff_core.baseline.robust_summary import SPREAD_A_STEP, RobustSummary
from okaff_core.calibrated import tuning
from okaff_core.detectors.candidate import LEVEL_DOWN, LEVEL_UP, SPREAD_UP, Candidate, Gauges
from okaff_core.engine.run import Run
from okaff_core.state.stage import DIM, Stage, StateColumn


class OutlierBounds(Stage):
    prefix = "fence_"
    tests = ("range",)
    bounds = StateColumn(2, DIM, initial=np.nan)
    """The lowest and the highest value that is inside."""
    outside = StateColumn(DIM, dtype=np.float32)
    """Readings running that were not."""
    needed = StateColumn(DIM, dtype=np.float32, initial=tuning.RUNNING)

    @property
    def gauges(self) -> Floats:
        limit = self.needed * np.isfinite(self.bounds[:, 0])
        return pair(np.minimum(self.outside, self.needed), limit)[:, :, None]

    def set(self, bounds: Floats, sparse: Flags) -> None:
        self.bounds = bounds
        self.needed[:] = np.where(sparse, 2, tuning.RUNNING)[:, None]

    def scan(self, run: Run, values: Floats) -> Ints:
        """Take in values (rows, dim). Returns each stream's first firing step, or its length."""
        bounds = run.per_row(self.bounds)
        outside = (values < bounds[:, 0]) | (values > bounds[:, 1])
        if not (some(outside) or some(self.outside)):
            return run.lengths
        counts = run.streaks(self.outside, outside, outside | np.isnan(values))
        self.outside = run.latest(counts)
        # Once only, until it has come back inside.
        fires = outside & (counts == run.per_row(self.needed))
        return run.reaching(fires, np.ones_like(self.outside))

    def breach(self, block: RobustSummary, usual: ChannelStats) -> Candidate:
        """Of the streams in which the latest reading has fired."""
        lately = np.arange(tuning.RUNNING, 0, -1) <= self.needed[..., None]
        newest = RobustSummary(np.where(lately, block.packed[..., -tuning.RUNNING :], np.nan))
        fired = (self.outside == self.needed) & ~np.isnan(block.values[..., -1])
        gauges = Gauges(self.tests, (self.outside * fired)[:, None], self.needed[:, None])
        recent = RobustSummary(block.values[..., -tuning.WATCH :])
        low, high = self.bounds[..., None].swapaxes(0, 1)
        both_sides = any_of(recent.values < low, -1) & any_of(recent.values > high, -1)
        rises = newest.level > usual.level
        kind = np.select([both_sides, rises], [SPREAD_UP, LEVEL_UP], LEVEL_DOWN)[:, None]
        level = np.where(both_sides, usual.level, newest.level)
        # So few readings may happen to lie close together.
        spread = np.fmax(newest.spread, recent.roughness * SPREAD_A_STEP * (newest.spread > 0))
        before = usual.level[:, None], usual.spread[:, None]
        after = level[:, None], spread[:, None]
        return gauges.candidate(self.slots, kind, gauges.limit, before, after)
