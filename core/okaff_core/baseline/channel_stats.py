"""Each channel's long-run level, spread and roughness, which the other stages compare with."""

import numpy as np

from okaff_core.arrays import Flags, Floats, Ints, clipped
from okaff_core.baseline.robust_summary import ROOT_HALF_PI, RobustSummary, blend
from okaff_core.calibrated import tuning
from okaff_core.state.stage import DIM, Stage, StateColumn

_MOST_BLOCKS = tuning.MEMORY / tuning.REVIEW


class ChannelStats(Stage):
    prefix = "usual_"
    reviews = StateColumn(DIM, dtype=np.int64)
    """Those that the channel has learned from."""
    blocks = StateColumn(DIM, dtype=np.float32)
    """What those stood for, up to the memory of a record."""
    level = StateColumn(DIM, initial=np.nan)
    spread = StateColumn(DIM, initial=np.nan)
    block_spread = StateColumn(DIM, initial=np.nan)
    """That of the blocks' levels."""
    roughness = StateColumn(DIM, initial=np.nan)
    """The mean step from one reading to the next."""
    turns = StateColumn(DIM, dtype=np.float32)
    """Changes of direction. The readings between two turns may be a single measurement."""
    moves = StateColumn(DIM, dtype=np.float32)
    """Those that could have been seen to be one."""

    @property
    def learned(self) -> Ints:
        """In readings."""
        readings: Ints = self.reviews * tuning.REVIEW
        return readings

    @property
    def swings(self) -> Flags:
        """Whether it is more wave or wandering than noise, and so smooth for its spread."""
        flags: Flags = self.block_spread > tuning.SWINGING * self.spread
        return flags & (self.roughness < self.spread)

    @property
    def is_white(self) -> Flags:
        """Whether each reading seems to owe nothing to the one before, and few to repeat it."""
        flags: Flags = (self.roughness > self.spread) & (4 * self.moves > 3 * self.learned)
        return flags

    def is_noisy(self, latest: RobustSummary) -> Flags:
        """Whether its readings are measurements, and not points on lines drawn between a few."""
        turns, moves = latest.turns
        flags: Flags = self.turns + turns + 0.5 >= tuning.NOISY * (self.moves + _could_turn(moves))
        flags |= (self.spread == 0) & (self.learned >= tuning.CONSTANT)
        return flags

    def learn(
        self, block: RobustSummary, stands_for: Floats, channels: Flags, known: Floats
    ) -> None:
        """`known` is the range of blocks' levels so far, as (streams, 2, dim)."""
        self.reviews += channels
        self.blocks[:] = np.minimum(self.blocks + stands_for * channels, _MOST_BLOCKS)
        turns, moves = block.turns
        self.turns += turns * channels
        self.moves += _could_turn(moves) * channels
        # The first block of a change must not drag the figures that it will be measured in.
        room = np.where(self.learned > tuning.MATURE, known[:, 1] - known[:, 0], np.nan)
        level = np.fmin(np.fmax(block.level, known[:, 0] - room), known[:, 1] + room)
        off = np.fmax(np.abs(level - self.level), 0) * ROOT_HALF_PI
        rate = 1 / clipped(self.reviews, 1, tuning.STATS_MEMORY / tuning.REVIEW / stands_for)
        self.level, self.block_spread, self.spread, self.roughness = (
            blend(mean, np.where(channels, value, np.nan), rate)
            for mean, value in (
                (self.level, level),
                (self.block_spread, off),
                (self.spread, np.hypot(off, block.spread)),
                (self.roughness, block.roughness),
            )
        )


def _could_turn(moves: Ints) -> Ints:
    """A block's first move has none before it to turn from."""
    return np.maximum(moves - 1, 0)
