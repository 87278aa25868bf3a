"""Decides how many readings the quick tests need after a change, and learns the new level."""

import numpy as np

from okaff_core.arrays import Flags, Floats, Ints
from okaff_core.baseline.forecast import Forecast
from okaff_core.detectors.quick import tuning
from okaff_core.explain import CLEAR_EVIDENCE, Changes, compare_channels, summarise
from okaff_core.state.stage import DIM, Stage, StateColumn


class Relearning(Stage):
    kept = StateColumn(DIM, dtype=np.bool_)
    untouched = StateColumn(DIM, dtype=np.bool_)
    """Channels that keep what they have learned if it still fits, and those that do regardless."""
    false_starts = StateColumn(dtype=np.float32)
    """A count of alarms that fades as the stream holds still."""

    def choose_kept(self, forecast: Forecast, named: Flags, calm: Flags) -> None:
        # A wandering channel goes on from a new level as it did from the old.
        self.kept = (~named | forecast.is_wandering) & (forecast.sample_size > tuning.WORTH_KEEPING)
        # If a calm channel changes while another is relearned, its own tests must still see that.
        self.untouched = self.kept & ~named & calm

    def count_start(self, age: Ints) -> Flags:
        """Returns the streams that keep changing as soon as they are learned. They keep nothing."""
        faded = (0.5 ** (age / tuning.FALSE_START_HALF_LIFE)).astype(np.float32)
        self.false_starts = self.false_starts * faded + 1
        stormy: Flags = self.false_starts > tuning.MOST_FALSE_STARTS
        self.kept[stormy] = False
        return stormy

    def confirm_kept(self, forecast: Forecast, window: Floats) -> Flags:
        """The channels that keep what they have learned, given the readings since the change."""
        if len(window) <= tuning.RELEARNING and self.kept.any():
            self.kept &= self.untouched | forecast.still_fits(window)
        return self.kept

    def step_sizes(self, forecast: Forecast, window: Floats) -> Floats:
        """At each cut of a window (steps, streams, dim), the step in standard deviations.

        Row k is for a second part of k + 1 readings. A fit across a step would take it for noise.
        """
        known = ~np.isnan(window[::-1])
        values = np.where(known, window[::-1] - summarise(window.transpose(1, 2, 0))[0], 0)
        count, first, second = known.cumsum(0), values.cumsum(0), (values**2).cumsum(0)
        rest = count[-1] - count
        late, early = first / np.maximum(count, 1), (first[-1] - first) / np.maximum(rest, 1)
        scatter = np.maximum(second[-1] - count * late**2 - rest * early**2, 1e-12 * second[-1])
        spread = np.maximum(np.sqrt(scatter / np.maximum(count[-1] - 2, 1)), forecast.noise)
        tested = (np.minimum(count, rest) >= tuning.SHORTEST_PART) & ~self.untouched & (spread > 0)
        return np.where(tested, np.abs(late - early) / np.where(tested, spread, 1), 0)


def describe_steps(window: Floats, sizes: Floats) -> tuple[Ints, Changes]:
    """The readings since each stream's largest step, and what changed at it."""
    lengths = sizes.max(axis=2).argmax(axis=0) + 1
    readings = window.transpose(1, 2, 0)
    since = np.arange(len(window), 0, -1) <= lengths[:, None, None]
    before = np.array(summarise(np.where(since, np.nan, readings)))
    evidence = sizes[lengths - 1, np.arange(len(lengths))] * CLEAR_EVIDENCE / tuning.CLEAR_STEP
    # So few readings cannot show that a channel is stuck.
    ties = np.ones_like(evidence)
    return lengths, compare_channels(before, np.where(since, readings, np.nan), evidence, ties)
