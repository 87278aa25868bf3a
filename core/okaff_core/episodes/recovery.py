"""Gathers the evidence that a channel on an excursion is back to normal."""

from dataclasses import replace

import numpy as np

from okaff_core.arrays import Flags, Ints
from okaff_core.baseline.robust_summary import SPREAD_A_STEP, RobustSummary, logarithm
from okaff_core.calibrated import tuning
from okaff_core.detectors.candidate import (
    LEVEL_DOWN,
    LEVEL_UP,
    SHAPE,
    SPREAD_DOWN,
    SPREAD_UP,
    STUCK,
    Candidate,
    distance,
)
from okaff_core.detectors.change_dating import readings_since
from okaff_core.detectors.multi_scale_range import MultiScaleRange
from okaff_core.detectors.standstill import Standstill
from okaff_core.episodes.excursions import Excursions
from okaff_core.state.stage import DIM, Stage, StateColumn

_REVERSED = np.array([LEVEL_DOWN, LEVEL_UP, SPREAD_DOWN, SPREAD_UP, SPREAD_UP, SHAPE])


class RecoveryEvidence(Stage):
    prefix = "recovery_"
    evidence = StateColumn(DIM, dtype=np.float32)
    """Blocks that looked like home, less a setback for each that did not."""
    needed = StateColumn(DIM, dtype=np.float32)
    since = StateColumn(DIM, dtype=np.int64)
    """The stream's recorded readings as the latest change began. Earlier ones are no evidence."""
    peak = StateColumn(DIM)
    """The greatest distance from home."""
    crossings = StateColumn(DIM, dtype=np.int32)
    """How often the channel had crossed its range when it left."""

    def leave(
        self, candidate: Candidate, channels: Flags, ranges: MultiScaleRange, scheduled: bool
    ) -> None:
        noise = np.maximum(candidate.usual, candidate.after[:, 1])
        plain = (candidate.distance >= tuning.LARGE * noise) | (candidate.kind == STUCK)
        blocks = np.where(plain, 1, tuning.SMALL_RETURN)
        period = np.minimum(2 * ranges.swing_time / tuning.WATCH, tuning.LONGEST_RETURN)
        self.needed[channels] = 1 if scheduled else np.maximum(blocks, period)[channels]
        self.peak[channels] = candidate.distance[channels]
        self.crossings[channels] = ranges.all_crossings[channels]
        self.move(candidate, channels)

    def move(self, candidate: Candidate, channels: Flags) -> None:
        began = self.table["recorded"][self.slots] - candidate.length
        self.since = np.where(channels, began[:, None], self.since)
        self.forget(channels, "evidence")

    def watch(
        self, block: RobustSummary, excursions: Excursions, surely: Flags, surely_not: Flags
    ) -> Flags:
        """Take in the latest readings. Returns the channels that are back.

        Other stages may know that a channel is `surely` at a normal level, or is `surely_not` home.
        """
        seen = excursions.away & (block.count > 0) & (self.readings >= block.values.shape[-1])
        early = seen & ~excursions.scheduled & (self.readings <= tuning.BACKOFF // 2)
        excursions.take_for_noise(block.roughness * SPREAD_A_STEP, early)
        ranges = MultiScaleRange(self.table, self.slots)
        alike = self._level_is_home(block, excursions, ranges) & _roughness_is_home(
            block, excursions, ranges
        )
        home = (excursions.scheduled | surely | alike) & ~surely_not
        evidence = np.where(home, self.evidence + 1, np.maximum(self.evidence - tuning.SETBACK, 0))
        self.evidence[seen] = evidence[seen]
        far = distance(excursions.home, block.figures)
        self.peak = np.where(seen & ~excursions.scheduled, np.fmax(self.peak, far), self.peak)
        flags: Flags = seen & home & (self.evidence >= self.needed)
        return flags

    def readings_back(self, window: RobustSummary, excursions: Excursions) -> Ints:
        """For how many of the latest readings home has been likelier than where a channel went."""
        lengths = readings_since(window, excursions.found, excursions.home, self.readings - 1)
        # The window may be shorter than the evidence.
        longer: Ints = (self.evidence * tuning.WATCH).astype(np.int64)
        return np.where(lengths < window.values.shape[-1], lengths, np.maximum(lengths, longer))

    def way_back(
        self, block: RobustSummary, excursions: Excursions, back: Flags, lengths: Ints
    ) -> Candidate:
        """The return of the channels that are `back`."""
        out = excursions.as_candidate("recovery", back, self.evidence, self.needed, lengths)
        now = np.where(
            excursions.scheduled[:, None] | np.isnan(block.figures), excursions.home, block.figures
        )
        kind = np.where(back, _REVERSED[out.kind], out.kind)
        return replace(out, kind=kind, before=out.after, after=now).agreeing()

    @property
    def readings(self) -> Ints:
        """Since each channel's latest change began."""
        readings: Ints = self.table["recorded"][self.slots, None] - self.since
        return readings

    def _level_is_home(
        self, block: RobustSummary, excursions: Excursions, ranges: MultiScaleRange
    ) -> Flags:
        level, spread = excursions.home.swapaxes(0, 1)
        shift = np.abs(excursions.found[:, 0] - level)
        moved = excursions.has_been(LEVEL_UP, LEVEL_DOWN) & (
            (excursions.kind <= LEVEL_DOWN) | (shift > spread)
        )
        near = np.where(moved, spread.clip(shift / 4, shift / 2), 2 * np.fmax(spread, block.spread))

        # A channel that swings is home anywhere in its range, unless it was found away within it.
        low, high = ranges.levels.swapaxes(0, 1)
        middle, reach = (low + high) / 2, 0.625 * (high - low)
        left_it = ~excursions.learning & (np.abs(excursions.found[:, 0] - middle) > reach)
        # What a young channel goes on swinging through was its range all along.
        outgrown = excursions.learning & (ranges.all_crossings - self.crossings >= tuning.RUNNING)
        in_range = ranges.usual.swings & (np.abs(block.level - middle) <= reach)
        flags: Flags = (np.abs(block.centre - level) <= near) | (
            in_range & (left_it | outgrown | ~moved)
        )
        return flags


def _roughness_is_home(
    block: RobustSummary, excursions: Excursions, ranges: MultiScaleRange
) -> Flags:
    usual, spread, rest = (
        ranges.usual,
        excursions.home[:, 1],
        Standstill(excursions.table, excursions.slots),
    )
    told = excursions.has_been(SPREAD_UP, SPREAD_DOWN, STUCK)
    # Nearer to home than to where it was found, within what a block of noise can show.
    change = np.abs(logarithm(excursions.found[:, 1]) - logarithm(spread))
    allowed = np.where(told, (change / 2).clip(0.3, 0.9), 1.2)
    at_home = np.where(np.isnan(usual.roughness) | excursions.learning, spread, usual.roughness)
    near = ~(np.abs(logarithm(block.roughness) - logarithm(at_home)) > allowed)

    low, high = ranges.roughnesses.swapaxes(0, 1)
    varies = usual.swings | (logarithm(high) - logarithm(low) > 4 * allowed)
    in_range = varies & (block.roughness >= low / 1.5) & (block.roughness <= high * 1.5)
    resting = block.at_rest & (rest.longest > 0) & (rest.length <= rest.longest)
    beside_the_point = ~told & ~block.at_rest & (block.roughness < excursions.distance / 4)
    flags: Flags = near | in_range | (resting & (excursions.kind != STUCK)) | beside_the_point
    return flags
