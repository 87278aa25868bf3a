"""CUSUM tests that keep their false-alarm rate whatever the readings' distribution.

A test adds up `score - log(mean(exp(score)))`, with the mean learned from the stream itself.
For independent readings the exponential of that sum is a martingale, so it passes `limit` about
once in `exp(limit)` readings, be the noise skewed, heavy-tailed or discrete. Where readings
depend on each other the sum swings wider, and the limit grows with the swings that were seen.
"""

from copy import copy
from dataclasses import replace

import numpy as np

from okaff_core.arrays import Flags, Floats, Ints, all_set
from okaff_core.detectors.quick import tuning
from okaff_core.detectors.quick.scanned import ScannedStage, Setting
from okaff_core.engine.run import Run
from okaff_core.state.stage import DIM, StateColumn
from okaff_core.state.table import Field, Table

_TESTS = len(tuning.CHANNEL_CUSUMS)  # the kernel has as many
_ROUNDER = np.float32(3 * 2**12)


class Family:
    """Tests that share a limit. `caution` and `slack` are (tests, 1)."""

    def __init__(self, tests: tuple[tuning.CusumTest, ...], base_limit: float) -> None:
        self.base_limit = base_limit
        self.names = [test.name for test in tests]
        self.caution = np.array([[test.caution * base_limit] for test in tests], np.float32)
        self.slack = np.array([[test.slack] for test in tests], np.float32)


class Cusums(ScannedStage):
    """A family of tests, each run on `width` series of a stream.

    Scores are (rows, tests, width), and `usable` is (rows, width).
    """

    sum = StateColumn(_TESTS, DIM, dtype=np.float32)
    limit = Setting(_TESTS, DIM, dtype=np.float32)
    offset = Setting(_TESTS, DIM, dtype=np.float32)
    """Taken from each score."""
    odds = Setting(_TESTS, DIM, dtype=np.float32)
    count = Setting(DIM, dtype=np.float32)
    """The sum of exp(score), and its number of terms."""
    new_odds = StateColumn(_TESTS, DIM, dtype=np.float32)
    new_count = StateColumn(DIM, dtype=np.float32)
    """The same since the latest review, dropped if those readings prove to hold a change."""
    peak = StateColumn(_TESTS, DIM, dtype=np.float32)
    habit = Setting(_TESTS, DIM, dtype=np.float32)
    reviews = Setting(dtype=np.float32)
    """The highest sum not yet learned from, the mean square of such peaks, and their number."""

    def __init_subclass__(cls) -> None:
        # Each family has these columns under its own prefix.
        for attribute, column in Cusums.columns.items():
            own = copy(column)
            own.__set_name__(cls, attribute)
            setattr(cls, attribute, own)
        super().__init_subclass__()

    def __init__(self, table: Table, slots: Ints, family: Family) -> None:
        self.table, self.slots, self._family = table, slots, family

    @classmethod
    def family_fields(cls, dim: int, family: Family) -> dict[str, Field]:
        """The fields, with a new stream's limit at the family's base."""
        fields, limit = cls.fields(dim, 0), cls.columns["limit"].name
        return fields | {limit: replace(fields[limit], initial=family.base_limit)}

    def advance(self, run: Run, scores: Floats, usable: Flags) -> Floats:
        """Take in scores. Returns the sums, written over them."""
        self._observe(run, scores, usable)
        return self._accumulate(run, scores, usable)

    def rehearse(self, run: Run, scores: Floats, usable: Flags, kept: Flags) -> None:
        """Learn afresh from past scores, but for the `kept` series. Overwrites them.

        The sums stay as they are.
        """
        usable = usable & ~run.per_row(kept)
        self.odds *= kept[:, None]
        self.count *= kept
        self._observe(run, scores, usable)
        self._set_offsets(memory=1e9)
        live, self.sum = self.sum, np.zeros_like(self.sum)
        self._accumulate(run, scores, usable)
        self.sum[:] = 0
        self._set_limits()
        self.sum = live

    def review(self, blocks: Floats) -> None:
        """Bring offsets and limits up to date, after so many blocks of readings."""
        self._set_offsets(tuning.MEMORY)
        # The highest of n blocks' peaks lies about log n above one block's.
        surplus = np.log(blocks, dtype=np.float32)[:, None, None]
        self.peak = np.maximum(self.peak - surplus, self.sum)
        self._set_limits()

    def add_slack(self, name: str, slack: Floats) -> None:
        """Make one test harder, by (streams, width), until the next review."""
        self.offset[:, self._family.names.index(name)] += slack

    def clear(self) -> None:
        self.reset("sum", "new_odds", "new_count", "peak")

    def _observe(self, run: Run, scores: Floats, usable: Flags) -> None:
        odds = np.exp(scores)
        if all_set(usable):
            self.new_count += run.lengths[:, None]
        else:
            odds *= usable[:, None]
            run.fold(np.add, self.new_count, usable)
        run.fold(np.add, self.new_odds, odds)

    def _accumulate(self, run: Run, scores: Floats, usable: Flags) -> Floats:
        sums = np.subtract(scores, run.per_row(self.offset), out=scores)
        np.minimum(sums, tuning.LARGEST_STEP * self._family.base_limit, out=sums)
        if not all_set(usable):
            sums *= usable[:, None]
        self.sum = run.latest(run.reflect(self.sum, on_grid(sums)))
        run.fold(np.maximum, self.peak, sums)
        return sums

    def _set_offsets(self, memory: float) -> None:
        ripe = is_ripe(self.count, self.new_count)
        move_ripe(self.odds, self.new_odds, ripe[:, None])
        move_ripe(self.count, self.new_count, ripe)
        kept = memory / np.maximum(self.count, memory)
        self.odds *= kept[:, None]
        self.count *= kept
        count = self.count[:, None]
        mean_odds = (self.odds + 0.5) / (count + 0.5)
        doubt = np.log1p(self._family.caution / np.maximum(count, 1e-3))
        self.offset = np.log(mean_odds) + doubt + self._family.slack

    def _set_limits(self) -> None:
        """Learn from peaks that have passed; one that is still rising may be a real change."""
        running, peak, habit = self.sum, self.peak, self.habit
        reviews = self.reviews = np.minimum(self.reviews + 1, tuning.HABIT_REVIEWS)
        passed = running <= peak / 2
        habit += passed * (peak * peak - habit) / (reviews[:, None, None] + 1)
        self.peak = np.where(passed, running, peak)
        widening = np.sqrt(np.maximum(habit / tuning.USUAL_SQUARED_PEAK, 1))
        self.limit = self._family.base_limit * widening


class ChannelCusums(Cusums):
    prefix = "channel_"


class KernelCusums(Cusums):
    prefix = "kernel_"

    @classmethod
    def fields(cls, dim: int, frequencies: int) -> dict[str, Field]:
        # One series stands for all channels.
        lone = super().fields(1, frequencies)
        return {name: replace(field, channel_axis=None) for name, field in lone.items()}


def on_grid(scores: Floats) -> Floats:
    """Round float32 scores in place to 1,024ths, so that their sums are exact in any order."""
    scores += _ROUNDER
    scores -= _ROUNDER
    return scores


def is_ripe(known: Floats, new: Floats) -> Flags:
    """Whether to learn from the new readings yet."""
    return new >= np.minimum(known / 2, tuning.RIPE)


def move_ripe(known: Floats, new: Floats, ripe: Flags) -> None:
    """Move new sums into the known ones where they are ripe."""
    if all_set(ripe):
        known += new
        new[:] = 0
    else:
        known += ripe * new
        np.copyto(new, 0, where=ripe)
