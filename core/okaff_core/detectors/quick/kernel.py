"""OKAFF on the conditioned readings: the tests that see all channels at once.

The cost, OKAFF's squared distance from a reading to its kernel mean, rises or falls with the
overall spread and with any large shift. The drift is how far a reading's features lie from that
mean, in the direction that recent readings took. Its cosine half sees changes of shape
and correlation, and its sine half small shifts that many channels share.
"""

from statistics import NormalDist

import numpy as np

from okaff_core.arrays import Flags, Floats, Ints, clipped
from okaff_core.calibrated.tuning import LONGEST_BLOCK, REVIEW
from okaff_core.detectors.quick import tuning
from okaff_core.detectors.quick.limits import KERNEL_TESTS
from okaff_core.detectors.quick.scanned import ScannedStage, Setting
from okaff_core.engine.run import Run
from okaff_core.state.stage import FEATURES, StateColumn

DRIFT_UNIT = 2.0**-38
"""Small enough that a drift's square stays within float32 through the longest block."""
# Instead of old readings fading, new ones weigh more by their place in the block: a plain sum.
_GROWTH = (1 - tuning.DRIFT_RATE) ** -np.arange(LONGEST_BLOCK + 4.0 * REVIEW)
_DRIFT_WEIGHTS = DRIFT_UNIT * tuning.DRIFT_RATE * _GROWTH[1:]


def spread_frequencies(dim: int, count: int | None, seed: int) -> Floats:
    """Frequencies (dim, m) in orthogonal blocks with stratified lengths, so that few suffice.

    They include the bandwidth, which is known because the readings are scaled to unit noise.
    """
    count = count or min(8 + 8 * dim, 64)
    rng = np.random.default_rng(seed)
    block = min(dim, count)
    directions = np.hstack(
        [np.linalg.qr(rng.standard_normal((dim, block)))[0] for _ in range(-(-count // block))]
    )[:, :count]
    ranks = (rng.permutation(count) + 0.5) / count
    quantiles = np.vectorize(NormalDist().inv_cdf)
    if dim == 1:
        lengths = quantiles((1 + ranks) / 2)
    else:
        # Wilson and Hilferty's approximation to the quantiles of chi-squared.
        spread = np.sqrt(2 / (9 * dim))
        lengths = np.sqrt(dim * np.abs(1 - spread**2 + spread * quantiles(ranks)) ** 3)
    # The median heuristic would give about dim. Wider keeps a large change from saturating.
    frequencies: Floats = directions * lengths / np.sqrt(2 * dim - 1)
    return frequencies.astype(np.float32)


class Kernel(ScannedStage):
    feature_drift = StateColumn(FEATURES, dtype=np.float32)
    """The recent gaps' mean, times `DRIFT_UNIT` and the growth since the block began."""
    kernel_moments = StateColumn(5)
    """The count; sums of the cost, of its square, and of the two drifts' squares."""
    kernel_norms = Setting(4)
    """The cost's mean and standard deviation, and the two drifts' standard deviations."""
    cost_bet = Setting()
    kernel_rise = StateColumn(len(KERNEL_TESTS), dtype=np.uint16)
    """Readings since each test's sum was zero."""

    def measure(
        self, run: Run, gaps: Floats, usable: Flags, places: Ints, weights: Floats
    ) -> tuple[Floats, Floats]:
        """The cost (rows,) and drifts (rows, 2) of what `KernelMean.centre` gives."""
        moments, has_mean = self.kernel_moments, weights > 0
        # A mean of few readings is itself off centre, which widens the gap; the first has none.
        shrink = usable * weights / (weights + 1)
        cost = np.where(has_mean, np.vecdot(gaps, gaps) * shrink / (gaps.shape[1] // 2), np.nan)
        drifts = self._drifts(run, gaps, places, np.sqrt(shrink))
        terms = np.empty((len(cost), moments.shape[1]))
        terms[:, 0] = usable
        terms[:, 1] = counted = np.where(has_mean, cost, 0)
        terms[:, 2] = counted * counted
        terms[:, 3:] = drifts * drifts
        run.fold(np.add, moments, terms)
        return cost, drifts

    def scores(self, run: Run, cost: Floats, drifts: Floats) -> Floats:
        """As (rows, tests, 1)."""
        mean, spread, *drift_spreads = run.per_row(self.kernel_norms).T
        cost = np.where(np.isnan(cost), 0, (cost - mean) / spread)
        result = np.empty((len(cost), len(KERNEL_TESTS), 1), np.float32)
        tests = result[..., 0].T
        tests[0] = run.per_row(self.cost_bet) * clipped(cost, -tuning.COST_CLIP, tuning.COST_CLIP)
        tests[1] = -tests[0]
        for test, drift, spread in zip(tests[2:], drifts.T, drift_spreads, strict=True):
            test[:] = tuning.DRIFT_BET * clipped(
                drift / spread, -tuning.DRIFT_CLIP, tuning.DRIFT_CLIP
            )
        return result

    def time_rises(self, run: Run, sums: Floats, longest: int) -> None:
        """Count the readings since each of the sums (rows, tests) was last zero."""
        rises = np.minimum(self.kernel_rise + run.lengths[:, None].astype(np.uint16), longest)
        to_come = (run.per_row(run.lengths - 1) - run.step).astype(np.uint16)
        # A sum that is not zero gives a count too long to matter.
        counts = to_come.repeat(sums.shape[1]).reshape(sums.shape) + (sums > 0) * np.uint16(longest)
        run.fold(np.minimum, rises, counts)
        self.kernel_rise = rises

    def review(self, channels: Ints) -> None:
        """Bring the norms up to date, for points of so many `channels`."""
        moments, memory = self.kernel_moments, tuning.MEMORY
        # The count is one ahead of the sums, because the first reading adds nothing to them.
        moments[:, 1:] *= (memory / np.maximum(moments[:, 0] - 1, memory))[:, None]
        moments[:, 0] = np.minimum(moments[:, 0], memory + 1)
        count = np.maximum(moments[:, :1] - 1, 1)
        mean, square, *drift_squares = (moments[:, 1:] / count).T
        doubt = tuning.COST_DOUBT * mean / count[:, 0]
        spread = np.sqrt(np.maximum(square - mean**2, 0)) + doubt + tuning.LEAST_COST_SPREAD
        spread = np.maximum(spread, tuning.COST_WOBBLE * mean / np.sqrt(np.maximum(channels, 1)))
        drift_spreads = np.sqrt(drift_squares) + tuning.LEAST_DRIFT_SPREAD
        self.kernel_norms = np.column_stack([mean, spread, *drift_spreads])

    def close_block(self, readings: Ints) -> None:
        self.feature_drift /= _GROWTH.take(readings, mode="clip").astype(np.float32)[:, None]

    def restart(self) -> None:
        """Forget the points that it has seen."""
        self.reset("feature_drift", "kernel_moments")

    def clear(self) -> None:
        self.reset("kernel_rise")

    def set_bet(self) -> None:
        """The more independent channels, the steadier the cost, and the more a change moves it."""
        mean, spread = self.kernel_norms.T[:2]
        self.cost_bet = np.minimum(tuning.COST_BET * mean / spread, tuning.BOLDEST_COST_BET)

    def _drifts(self, run: Run, gaps: Floats, places: Ints, shrink: Floats) -> Floats:
        """As (rows, 2). The direction is fixed before each reading, so no change means 0."""
        weights = (_DRIFT_WEIGHTS.take(places, mode="clip") * shrink).astype(np.float32)
        recent = run.before(np.add, self.feature_drift, gaps * weights[:, None])
        gaps, recent = (each.reshape(len(each), 2, -1) for each in (gaps, recent))
        # On rows so short, einsum takes half the time of vecdot.
        square, along = (np.einsum("rhf,rhf->rh", each, recent) for each in (recent, gaps))
        norms = np.sqrt(square + np.float32(1e-12 * DRIFT_UNIT**2))
        drifts: Floats = shrink[:, None] * (along / norms)
        return drifts
