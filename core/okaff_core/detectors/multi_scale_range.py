"""Keeps each channel's range at several time scales, and fires when it goes well beyond one.

A range that the channel has crossed only a few times is a small sample of what it can do. So the
margin allowed is a multiple of the range's width, which falls as the crossings add up.
"""

from functools import cached_property

import numpy as np

from okaff_core.arrays import Flags, Floats, clipped, pair
from okaff_core.baseline.channel_stats import ChannelStats
from okaff_core.baseline.robust_summary import (
    ROOT_HALF_PI,
    SPREAD_A_STEP,
    RobustSummary,
    blend,
    logarithm,
    ratio,
)
from okaff_core.calibrated import tuning
from okaff_core.calibrated.tuning import REVIEW, TIME_SCALES
from okaff_core.detectors.candidate import NOTHING, Candidate, Gauges, kind_of
from okaff_core.state.stage import DIM, Stage, StateColumn

_RAW, _BLOCK, _ROUGH = 0, 1, 4
LEVEL_SCALES = slice(_ROUGH)
_IS_LEVEL = np.arange(len(TIME_SCALES))[:, None] < _ROUGH
_SPAN, _RATE, _TICK, _MARGIN, _DOUBT = (
    np.array([[getattr(scale, name)] for scale in TIME_SCALES])
    for name in ("span", "rate", "tick", "margin", "doubt")
)
_OUTWARD: Floats = np.array([-1.0, 1.0])[:, None]


class MultiScaleRange(Stage):
    """A range is the lowest value with its sign turned, then the highest: its sum is the width."""

    prefix = "ladder_"
    tests = tuple(scale.name for scale in TIME_SCALES[_BLOCK:])
    value = StateColumn(len(TIME_SCALES), DIM, initial=np.nan)
    """Each scale's smoothed level, or the logarithm of its roughness."""
    record = StateColumn(2, len(TIME_SCALES), DIM, initial=np.nan)
    waiting = StateColumn(2, len(TIME_SCALES), DIM, initial=np.nan)
    """What has been seen joins the record late, so that a change is tested before it is learned."""
    fresh = StateColumn(2, len(TIME_SCALES), DIM, initial=np.nan)
    crossings = StateColumn(len(TIME_SCALES), DIM, dtype=np.float32)
    side = StateColumn(len(TIME_SCALES), DIM, dtype=np.int8)
    """The outer third of the record that was visited last, as -1 or 1."""
    all_crossings = StateColumn(DIM, dtype=np.int32)
    """Those of blocks, with none forgotten."""
    rough_blocks = StateColumn(DIM, dtype=np.int8)
    """Blocks running that were too rough, or below 0 too smooth."""
    gauges = StateColumn(2, len(tests), DIM, dtype=np.float32)

    @cached_property
    def usual(self) -> ChannelStats:
        return ChannelStats(self.table, self.slots)

    @property
    def levels(self) -> Floats:
        """The lowest and the highest level of a block, as (streams, 2, dim)."""
        levels: Floats = self._known(_BLOCK) * _OUTWARD
        return levels

    @property
    def roughnesses(self) -> Floats:
        roughnesses: Floats = np.exp(self._known(_ROUGH) * _OUTWARD)
        return roughnesses

    @property
    def swing_time(self) -> Floats:
        """Readings from one end of the range to the other; 0 for a channel that is mostly noise."""
        learned = REVIEW * self.usual.blocks.astype(np.float64)
        return np.where(self.usual.swings, learned / np.maximum(self.crossings[:, _BLOCK], 1), 0)

    @property
    def nearness(self) -> Floats:
        """Of each channel's nearest test, at the latest review."""
        values, limits = self.gauges.swapaxes(0, 1)
        near: Floats = (ratio(values, limits) * (limits > 0)).max(axis=1)
        return near

    @property
    def is_mature(self) -> Flags:
        crossed = ~self.usual.swings | (self.crossings[:, _BLOCK] >= tuning.MATURE_CROSSINGS)
        flags: Flags = crossed & (self.usual.learned >= tuning.MATURE)
        return flags

    def strayed(self, level: Floats, caution: float) -> Floats:
        """How far levels (streams, dim) lie beyond those that readings have held, in margins."""
        excess = np.fmax.reduce(level[:, None] * _OUTWARD - self._known(_RAW), axis=1)
        return ratio(np.fmax(excess, 0), self._margins(caution)[:, _RAW])

    def outlier_bounds(self, step_s: Floats, caution: float) -> Floats:
        """The lowest and highest value that readings may hold, as (streams, 2, dim)."""
        edges = self.record[:, :, _RAW] + self._margins(caution)[:, None, _RAW]
        known, step_s = self._known(_RAW), step_s[:, None]
        width = np.fmax(known.sum(axis=1), self.usual.roughness * tuning.RUNNING)
        sparse = (step_s >= tuning.SPARSE_S) & (width > 0)
        sparse &= self.usual.learned * step_s >= tuning.SPARSE_RECORD_S
        near = known + (tuning.SPARSE_MARGIN * caution * width)[:, None]
        bounds: Floats = np.where(sparse[:, None], np.fmin(edges, near), edges) * _OUTWARD
        return bounds

    def review(
        self, block: RobustSummary, stands_for: Floats, learn: Flags, caution: float
    ) -> Candidate:
        """Test a block that `stands_for` so many, and learn from the channels in `learn`."""
        # Blocks that are mostly still are for the standstill test.
        moving = block.turns[1] >= REVIEW // 4
        roughness = np.where(moving & (block.roughness > 0), logarithm(block.roughness), np.nan)
        now = np.where(_IS_LEVEL, block.level[:, None], roughness[:, None])
        youth = 1 / (self.usual.reviews[:, None] + 1)
        self.value = blend(self.value, now, clipped(_RATE * stands_for[:, None], youth, 1))

        tested = np.where(np.isnan(now), np.nan, self.value)[:, None] * _OUTWARD[..., None]
        # A mean of its first few blocks swings far more widely than it ever will again.
        seen = np.where((youth <= _RATE)[:, None], tested, np.nan)
        # Both halves of a block must be beyond the record, while either one widens it.
        halves = block.medians(REVIEW // 2)[:, None] * _OUTWARD[..., None]
        tested[:, :, _BLOCK] = halves.min(axis=-1)
        seen[:, :, _BLOCK] = np.fmax.reduce(halves, axis=-1)
        seen[:, :, _RAW] = block.held_twice * _OUTWARD
        candidate = self._test(block, tested, self._margins(caution))
        self._learn(np.where(learn[:, None, None], seen, np.nan), learn * stands_for)
        return candidate

    def leave(self, channels: Flags) -> None:
        """Drop what was seen as these channels left normal."""
        self.forget(channels, "waiting", "fresh")

    def come_back(self, channels: Flags) -> None:
        """Let the slow scales start again from normal."""
        self.forget(channels, "rough_blocks")
        level, roughness = self.usual.level[:, None], logarithm(self.usual.roughness)[:, None]
        self.value = np.where(channels[:, None], np.where(_IS_LEVEL, level, roughness), self.value)

    def _known(self, scale: int) -> Floats:
        return np.fmax(self.record[:, :, scale], self.waiting[:, :, scale])

    def _margins(self, caution: float) -> Floats:
        usual = self.usual
        by_chance = usual.roughness[:, None] / np.sqrt(_SPAN)
        least = np.where(_IS_LEVEL, by_chance, tuning.LEAST_ROUGH_RANGE)
        width = np.maximum(self.record.sum(axis=1), np.fmax(least, 0))
        # A slow scale that has not crossed its range has seen only a piece of it.
        unproven = _IS_LEVEL & (_RATE < 1) & (self.crossings < 2)
        width = np.where(unproven, np.maximum(width, width[:, _BLOCK, None] / 2), width)
        # A cycle fills its range to the edges, while a range with long tails has more to show.
        # This is 1 for Gaussian noise, and a third for a sine.
        tails = np.ones_like(width)
        bulk = pair(usual.spread, usual.block_spread) * (3 / ROOT_HALF_PI)
        tails[:, : _BLOCK + 1] = 0.3 + 1.5 * np.fmax(1 - ratio(bulk, width[:, : _BLOCK + 1]), 0)
        share = _MARGIN * tails + _DOUBT / np.maximum(self.crossings, 1)
        share *= 1 + tuning.YOUTH * _TICK / np.maximum(usual.reviews[:, None], 1)
        share *= 1 + tuning.SMOOTH_DOUBT / (1 + usual.turns[:, None])
        margins = np.fmax(share * width, _IS_LEVEL * tuning.LEAST_MARGIN * usual.spread[:, None])
        # A channel that has never moved has no width, and is for the quick tests to judge.
        return np.where(width > 0, margins * caution, np.inf)

    def _test(self, block: RobustSummary, tested: Floats, margins: Floats) -> Candidate:
        below, above = (tested - self.record).swapaxes(0, 1)
        excess, rises = np.fmax(np.fmax(below, above), 0), above > below
        odd = np.where(excess[:, _ROUGH] >= margins[:, _ROUGH], 2 * rises[:, _ROUGH] - 1, 0)
        running = np.where(odd * self.rough_blocks > 0, self.rough_blocks + odd, odd)
        self.rough_blocks = clipped(running, -tuning.RUNNING, tuning.RUNNING).astype(np.int8)
        excess[:, _ROUGH] = np.abs(self.rough_blocks)
        margins[:, _ROUGH] = np.where(margins[:, _ROUGH] < np.inf, tuning.RUNNING, np.inf)
        gauges = Gauges(self.tests, excess[:, _BLOCK:], margins[:, _BLOCK:])
        self.gauges = gauges.shown
        if not gauges.fired:
            return NOTHING

        level, spread = self.usual.level[:, None], self.usual.spread[:, None]
        # A slow scale lags a step, so the latest block may be the better figure.
        latest = np.where(rises, *(f(self.value, block.level[:, None]) for f in (np.fmax, np.fmin)))
        new_level = np.where(_IS_LEVEL, latest, block.level[:, None])
        # A change of roughness is told as the spread of noise that rough.
        steps = self.usual.roughness[:, None], np.exp(np.where(_IS_LEVEL, 0, self.value))
        old_spread = np.where(_IS_LEVEL, spread, steps[0] * SPREAD_A_STEP)
        new_spread = np.where(_IS_LEVEL, block.spread[:, None], steps[1] * SPREAD_A_STEP)
        return gauges.candidate(
            self.slots,
            kind_of(_IS_LEVEL, rises)[:, _BLOCK:],
            _SPAN[_BLOCK:],
            (level, old_spread[:, _BLOCK:]),
            (new_level[:, _BLOCK:], new_spread[:, _BLOCK:]),
        )

    def _learn(self, seen: Floats, blocks: Floats) -> None:
        """`blocks` is 0 for a channel that is not to learn."""
        self.fresh = np.fmax(self.fresh, seen)
        due = ((blocks > 0)[:, None] & ((self.usual.reviews[:, None] + 1) % _TICK == 0))[:, None]
        old_width = self.record.sum(axis=1)
        faded = self.record - old_width[:, None] * (_TICK * REVIEW / tuning.MEMORY / 2)
        self.record = np.where(due, np.fmax(faded, self.waiting), self.record)
        self.waiting = np.where(due, self.fresh, self.waiting)
        self.fresh = np.where(due, np.nan, self.fresh)

        width = self.record.sum(axis=1)
        low, high = (seen >= self.record - width[:, None] / 3).swapaxes(0, 1)
        other_side = np.where(self.side > 0, -1, 1)
        side = np.where(low, np.where(high, other_side, -1), np.where(high, 1, self.side))
        crossed = side * self.side < 0
        # Crossings of a narrower range say less about this one.
        kept = np.fmin(ratio(np.abs(old_width), np.abs(width)), 1)
        kept *= 1 - blocks[:, None] * (REVIEW / tuning.MEMORY)
        self.crossings = (self.crossings * kept + crossed).astype(np.float32)
        self.all_crossings += crossed[:, _BLOCK]
        self.side = side.astype(np.int8)
