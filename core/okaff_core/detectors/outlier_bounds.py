"""Runs the `range` test at every reading: it fires when several in a row are beyond its limits."""

import numpy as np

from okaff_core.arrays import Flags, Floats, Ints, known, only, some
from okaff_core.baseline.baseline import ALONE, RELATED, Baseline
from okaff_core.baseline.period import Period
from okaff_core.baseline.readings import Readings
from okaff_core.baseline.robust_summary import ERROR_CODE
from okaff_core.calibrated.tuning import HELD
from okaff_core.engine.run import Run
from okaff_core.explain import CRITICAL_SIZE, standardise
from okaff_core.state.stage import DIM, VIEWS, Stage, StateColumn


class OutlierBounds(Stage):
    prefix = "bounds_"
    edges = StateColumn(4, VIEWS, DIM, initial=np.nan)
    """In the readings' own units, the lowest and the highest value that is inside, and then the
    same for a machine that is off."""
    outside = StateColumn(VIEWS, DIM, dtype=np.float32)
    """The readings in a row that were not inside."""
    needed = StateColumn(dtype=np.float32, initial=HELD)

    @property
    def fired(self) -> Flags:
        flags: Flags = self.outside == self.needed[:, None, None]
        return flags

    def set(self, edges: Floats, period: Period) -> None:
        """From the series' `edges`, which have a last axis of 2 and are in the baseline's units."""
        baseline = period.readings.baseline
        edges = np.concatenate(
            [edges, only(baseline.switching[..., None], baseline.state.off_range)], -1
        )
        self.edges = (
            only(np.isfinite(edges), edges).transpose(0, 3, 1, 2) * baseline.unit[:, None, None]
        )
        self.edges[:, :, ALONE] += baseline.origin[:, None]
        self.needed[:] = period.needed

    def scan(self, run: Run, values: Floats) -> Ints:
        """Take in values (rows, dim). Returns each stream's first firing step, or its length."""
        series, edges = values[:, None], run.per_row(self.edges)
        if values.shape[1] > 1:
            series = np.stack([values, self._unexplained(run, values)], axis=1)
        outside = (series < edges[:, 0]) | (series > edges[:, 1])
        if not (some(outside) or some(self.outside)):
            return run.lengths
        outside &= ~((series >= edges[:, 2]) & (series <= edges[:, 3]))
        absent = ~known(series) & known(edges[:, 0])
        counts = run.streaks(self.outside, outside, outside | absent)
        self.outside = run.latest(counts)
        # It fires once, and then not until the series has been back inside.
        fires = outside & (counts == run.per_row(self.needed)[:, None, None])
        return run.reaching(fires, np.ones_like(self.outside))

    def result(self, readings: Readings) -> tuple[Floats, Floats]:
        """By series, the value and the limit of the test, where the newest reading has fired it."""
        baseline = readings.baseline
        spans = np.broadcast_to(self.needed.astype(np.int64)[:, None], baseline.unit.shape)
        figures = readings.figures(spans)
        shift = np.abs(figures.shift)
        # The calendar may know that such a level is normal at this hour.
        expected = (2 * np.abs(figures.excess) < shift) & (figures.spread <= shift)
        fired = self.fired & known(readings.values[..., -1]) & known(shift) & ~expected
        # Error codes among the readings of a smaller change would make it look enormous.
        sizes = np.abs(readings.newest(spans) - readings.expected.level)
        fired &= ~(np.fmax.reduce(sizes, -1) > ERROR_CODE * np.fmin.reduce(sizes, -1))
        half_width = standardise(
            (self.edges[:, 1] - self.edges[:, 0]) / 2, baseline.unit[:, None], 1e30
        )
        value = np.copysign(np.fmax(shift, half_width), figures.shift)
        fired &= half_width > 0
        if baseline.has_peers:
            # The scan knows only a member's line, and not all that its peers may lead it to.
            outward = readings.values * np.sign(figures.shift)[..., None]
            widened = np.fmin(half_width * readings.unrest[:, None], CRITICAL_SIZE * figures.usual)
            limit = np.maximum(half_width, widened)
            beyond = np.logical_and.accumulate(outward[..., ::-1] > limit[..., None], -1)
            count = np.add.reduce(beyond, -1)
            early = self.fired & baseline.against_peers & (count < spans[:, None])
            self.outside[early], fired = count[early], fired & ~early
        return np.where(fired, value, 0), np.where(fired, half_width, np.inf)

    def _unexplained(self, run: Run, values: Floats) -> Floats:
        """What is left of values (rows, dim) once the other channels have predicted them."""
        if not some(known(self.edges[:, 0, RELATED])):
            return np.full(values.shape, np.nan)
        baseline = Baseline(self.table, self.slots)
        origin, unit = run.per_row(baseline.origin), run.per_row(baseline.unit)
        alone = standardise(values - origin, unit, 1e15)
        left: Floats = (alone - baseline.relations.predict_rows(alone, run.stream)) * unit
        return left
