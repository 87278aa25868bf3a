"""Summarises a stream's readings of yesterday and today, hour by hour."""

import numpy as np

from okaff_core.arrays import Array, Flags, Floats, Ints, all_set
from okaff_core.calibrated.tuning import SHORT_HOURS
from okaff_core.detectors.candidate import Figures
from okaff_core.engine.run import Run
from okaff_core.explain import standardise
from okaff_core.state.stage import DIM, Stage, StateColumn

DAY, WEEK = 24, 168
# In units of the scale, so that squares fit a float32.
_LARGEST = 1e15


class Hours(Stage):
    """Values are in units of `scale` from `origin`, so that float32 holds any channel's."""

    prefix = "hours_"
    origin = StateColumn(DIM, initial=np.nan)
    scale = StateColumn(DIM)
    """The first value, and the first distance from it that was not 0."""
    hour = StateColumn(initial=np.nan)
    """The latest that has a reading, counted from time 0."""
    latest = StateColumn(DIM, initial=np.nan)
    """The value that was filed last."""
    count = StateColumn(DIM, 2 * DAY, dtype=np.float32)
    level = StateColumn(DIM, 2 * DAY, dtype=np.float32)
    """The sum of the readings."""
    travel = StateColumn(DIM, 2 * DAY, dtype=np.float32)
    """The sum of the steps that led to them."""

    def file(self, run: Run, values: Floats, hours: Floats) -> None:
        """Take in values (rows, dim), straight into the table's sums.

        Those outside the current period are undated, or dated by a clock that is not believed.
        """
        period = self.hour // SHORT_HOURS * SHORT_HOURS
        into = hours - run.per_row(period)
        new = (into >= 0) & (into < SHORT_HOURS)
        if not all_set(new):
            into, values = np.where(new, into, 0), np.where(new[:, None], values, np.nan)
        if np.count_nonzero(later := into > run.per_row(self.hour - period)):
            np.maximum.at(self.hour, run.stream[later], hours[later])
        scaled = self._scaled(run, values)
        steps = np.fmax(np.abs(scaled - run.previous(self.latest, scaled)), 0)

        dim, present = values.shape[1], scaled == scaled
        first = self.slots * (dim * 2 * DAY) + DAY + np.fmax(period % DAY, 0)
        buckets = (run.per_row(first) + into).astype(np.int64)[:, None] + 2 * DAY * np.arange(dim)
        terms = {"count": present, "level": np.where(present, scaled, 0), "travel": steps}
        for name, term in terms.items():
            sums = self.table[self.prefix + name].reshape(-1)
            np.add.at(sums, buckets.ravel(), term.astype(np.float32).ravel())

    def means(self, buckets: Ints) -> tuple[Floats, Floats, Floats]:
        """The count, level and roughness in buckets (streams, n), each as (streams, dim, n)."""
        count, level, travel = (at(sums, buckets) for sums in (self.count, self.level, self.travel))
        divisor = np.where(count > 0, count, np.nan)
        return count, level / divisor, travel / divisor

    def turn_day(self, streams: Flags) -> None:
        for sums in (self.count, self.level, self.travel):
            sums[streams, :, :DAY], sums[streams, :, DAY:] = sums[streams, :, DAY:], 0

    def in_units(self, level: Floats, spread: Floats) -> Figures:
        """Levels and spreads (streams, tests, dim) in the readings' own units."""
        return self.origin[:, None] + level * self.scale[:, None], spread * self.scale[:, None]

    def _scaled(self, run: Run, values: Floats) -> Floats:
        if not all_set(self.scale):
            self.origin = np.where(np.isnan(self.origin), _first(run, values), self.origin)
            moves = np.abs(values - run.per_row(self.origin))
            first_move = np.fmax(_first(run, np.where(moves > 0, moves, np.nan)), 0)
            self.scale = np.where(self.scale > 0, self.scale, first_move)
        return standardise(values - run.per_row(self.origin), run.per_row(self.scale), _LARGEST)


def _first(run: Run, values: Floats) -> Floats:
    """Each stream's first of values (rows, dim) that is not NaN, or else NaN."""
    rows = np.full((len(run.lengths), values.shape[1]), len(values))
    run.fold(
        np.minimum, rows, np.where(np.isnan(values), len(values), np.arange(len(values))[:, None])
    )
    return np.take_along_axis(np.vstack([values, np.full_like(values[0], np.nan)]), rows, axis=0)


def at(by_hour: Array, hours: Ints) -> Floats:
    """From (streams, dim, hours), the `hours` (streams, n)."""
    return np.take_along_axis(by_hour, hours[:, None], axis=-1).astype(np.float64)
