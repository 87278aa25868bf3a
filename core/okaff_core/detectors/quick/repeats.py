"""The test for a stuck sensor: a streak of equal values, far longer than the channel's usual."""

import numpy as np

from okaff_core.arrays import Flags, Floats, some
from okaff_core.baseline.forecast import Forecast
from okaff_core.detectors.quick import tuning
from okaff_core.detectors.quick.scanned import ScannedStage, Setting
from okaff_core.engine.run import Run
from okaff_core.state.stage import DIM, StateColumn


class Repeats(ScannedStage):
    previous = StateColumn(DIM, initial=np.nan)
    repeats = StateColumn(DIM, dtype=np.float32)
    """In the current streak."""
    past_repeats = StateColumn(DIM, dtype=np.float32)
    past_runs = StateColumn(DIM, dtype=np.float32)
    longest_run = StateColumn(DIM, dtype=np.float32)
    """Of the finished streaks: all repeats, how many had any, and the most in one."""
    repeat_limit = Setting(DIM, dtype=np.float32, initial=np.inf)

    @property
    def is_suspect(self) -> Flags:
        """Whether each channel's current streak is long enough to explain another test's alarm."""
        flags: Flags = self.repeats >= tuning.SUSPECT_STREAK * self.repeat_limit
        return flags

    def count(self, run: Run, values: Floats) -> Floats:
        """The repeats so far at each row, as (rows, dim), or (rows, 1) if there are none.

        An absent value neither repeats nor ends a streak.
        """
        same = values == run.previous(self.previous, values)
        going_on = same | np.isnan(values)
        if not (np.count_nonzero(going_on) or np.count_nonzero(self.repeats)):
            return np.zeros((len(values), 1), np.float32)

        counts = run.streaks(self.repeats, same, going_on)
        finished = run.shift(self.repeats, counts, np.empty_like(counts)) * ~going_on
        if some(finished):
            run.fold(np.add, self.past_repeats, finished)
            run.fold(np.add, self.past_runs, np.sign(finished))
            run.fold(np.maximum, self.longest_run, finished)
        self.repeats = run.latest(counts)
        return counts

    def fit(self, window: Floats, kept: Flags) -> None:
        """Start afresh, but for the `kept` channels. A window's unfinished streak is ordinary."""
        new = Repeats(self.table, self.slots)
        new.reset(*new.columns)
        new.count(*Run.of_window(window))
        new.past_repeats += new.repeats
        # A coarse sensor's long rests are rare but ordinary.
        record = np.where(tuning.COARSE * new.past_repeats > len(window), self.longest_run, 0)
        longest = np.maximum(np.maximum(new.longest_run, new.repeats), record)
        self.previous, self.repeats = new.previous, new.repeats
        self.past_repeats = np.where(kept, self.past_repeats, new.past_repeats)
        self.past_runs = np.where(kept, self.past_runs, new.past_runs)
        self.longest_run = np.where(kept, self.longest_run, longest)

    def end_streaks(self, forecast: Forecast) -> None:
        """After an alarm, so that a streak is reported once."""
        ordinary = self.repeats * (self.tie_share(forecast) > tuning.MOSTLY_TIES)
        self.longest_run = np.maximum(self.longest_run, ordinary)
        self.reset("repeats")

    def fade(self, kept: Floats) -> None:
        self.past_repeats *= kept
        self.past_runs *= kept
        self.longest_run *= 1 - (1 - kept) / tuning.RECORD_MEMORIES

    def tie_share(self, forecast: Forecast) -> Floats:
        """The share of each channel's readings that repeat the one before."""
        share: Floats = self.past_repeats / np.maximum(forecast.sample_size, 1)
        return np.where(forecast.noise > 0, share.clip(0, 1), 1)

    def set_limit(self, ties: Floats, varies: Flags, base_limit: float) -> None:
        """The length that a streak passes only by rare chance, going by how past ones ended."""
        short = tuning.IMAGINED_SHORT_STREAKS * (1 - ties) ** 4
        runs = self.past_runs + tuning.IMAGINED_STREAKS + short
        chance = self.past_repeats * np.expm1(base_limit / runs)
        limit = np.maximum(np.maximum(chance, 2 * self.longest_run), tuning.SHORTEST_STUCK)
        self.repeat_limit = np.where(varies, limit.clip(0, 1e30), np.inf)
