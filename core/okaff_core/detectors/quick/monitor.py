"""Runs all the quick tests on a stream's readings, and updates what they have learned.

Between reviews a stream's settings are frozen, and its readings only add to sums. So every
reading is judged by what was known before it.
"""

import numpy as np

from okaff_core.arrays import Flags, Floats, Ints, all_set
from okaff_core.baseline.forecast import Forecast
from okaff_core.detectors.quick import limits, tuning
from okaff_core.detectors.quick.cusum import ChannelCusums, KernelCusums
from okaff_core.detectors.quick.kernel import Kernel
from okaff_core.detectors.quick.kernel_mean import KernelMean
from okaff_core.detectors.quick.limits import OWN_TESTS, TESTS
from okaff_core.detectors.quick.repeats import Repeats
from okaff_core.detectors.quick.scanned import moved
from okaff_core.engine.run import Run
from okaff_core.explain import standardise
from okaff_core.okaff.features import fourier_features
from okaff_core.okaff.forgetting import Forgetting
from okaff_core.state.stage import DIM, Stage, StateColumn
from okaff_core.state.table import Field, Table

_DISABLING_SLACK = 1e3


class Setup:
    """What the tests of all streams share."""

    def __init__(
        self, frequencies: Floats, arl: float, step_size: float, longest_rise: int
    ) -> None:
        self.frequencies, self.step_size, self.longest_rise = frequencies, step_size, longest_rise
        self.channel_family = limits.channel_family(len(frequencies), arl)
        self.kernel_family = limits.kernel_family(len(frequencies), arl)
        self.gate = limits.gate(self.channel_family.base_limit)
        self.lag_limit = limits.lag_limit(len(frequencies))


class Monitor(Stage):
    """Its own columns say which tests are in force. It saves the tests' stages with them."""

    fitted = StateColumn(DIM, dtype=np.bool_)
    """The channel had a value at the latest fit."""
    tested = StateColumn(DIM, dtype=np.bool_)
    """It has had enough values to be tested."""
    regular = StateColumn(DIM, dtype=np.bool_)
    """It is present often enough to be part of the kernel's points."""
    kernel_tested = StateColumn(dtype=np.bool_)

    def __init__(self, table: Table, slots: Ints, setup: Setup) -> None:
        super().__init__(table, slots)
        self._setup = setup
        self._tests = (
            Forecast(table, slots),
            Repeats(table, slots),
            KernelMean(table, slots),
            Kernel(table, slots),
            ChannelCusums(table, slots, setup.channel_family),
            KernelCusums(table, slots, setup.kernel_family),
        )
        self.forecast, self.repeats, self._mean, self.kernel, self._own, self._joint = self._tests

    @classmethod
    def all_fields(cls, dim: int, frequencies: int, arl: float) -> dict[str, Field]:
        """Its own and those of the tests."""
        fields = ChannelCusums.family_fields(dim, limits.channel_family(dim, arl))
        fields |= KernelCusums.family_fields(dim, limits.kernel_family(dim, arl))
        for stage in (cls, Forecast, Repeats, KernelMean, Kernel, Forgetting):
            fields |= stage.fields(dim, frequencies)
        return fields

    def save(self, only: Flags | None = None) -> None:
        super().save(only)
        for stage in self._tests:
            stage.save(only)

    @property
    def ties(self) -> Floats:
        return self.repeats.tie_share(self.forecast)

    def scan(self, run: Run, values: Floats, earliest: Ints) -> Ints:
        """Take in values (rows, dim). Returns each stream's first firing step, up to `earliest`.

        Saves what has moved in the streams whose run stands.
        """
        errors = self.forecast.follow(run, values, learn=True)
        surprises, usable, complete = self._condition(run, errors)
        own_sums = self._own.advance(run, limits.channel_scores(surprises), usable)
        repeat_counts = self.repeats.count(run, values)
        cost, drifts, statistic = self._measure(run, surprises, complete)
        scores = self.kernel.scores(run, cost, drifts)
        joint_sums = self._joint.advance(run, scores, self._jointly_tested(run, complete))
        self.kernel.time_rises(run, joint_sums[..., 0], self._setup.longest_rise)

        tests = [
            (own_sums, self._own.limit),
            (repeat_counts, self.repeats.repeat_limit),
            (joint_sums, self._joint.limit),
        ]
        nearness = [(run.latest(value) / limit).reshape(len(limit), -1).T for value, limit in tests]
        score = np.ascontiguousarray(np.concatenate(nearness, dtype=np.float32)).max(axis=0)
        firing = earliest
        for value, limit in tests:
            firing = np.minimum(firing, run.reaching(value, limit))
        rows = moved(*self._tests) | {"score": score, "statistic": statistic}
        self.table.write(self.slots, rows, only=run.stands(firing))
        return firing

    def review(self, blocks: Floats) -> None:
        """Learn from the readings since the last review, which make so many blocks."""
        self.repeats.fade(self.forecast.learn_new())
        self.forecast.update(self._setup.gate)
        self.kernel.review(self.regular.sum(axis=1))
        self.close_block()
        self._own.review(blocks)
        self._joint.review(blocks)
        self._set_guards()

    def fit(self, window: Floats, kept: Flags) -> None:
        """Learn afresh from a window (steps, streams, dim), but for the `kept` channels."""
        self.forecast.fit(window, kept, self._setup.gate)
        self.repeats.fit(window, kept)
        count = np.count_nonzero(~np.isnan(window), axis=0)
        self.fitted, self.tested = kept | (count > 0), self.forecast.is_known
        self.regular = count >= tuning.REGULAR * len(window)
        # Where most values are ties, the kernel's norms would rest on a handful of readings.
        self.kernel_tested = np.any(self.regular & (self.ties < tuning.MOSTLY_TIES), axis=1)

        run, values = Run.of_window(window)
        errors = self.forecast.follow(run, values, learn=False)
        surprises, usable, complete = self._condition(run, errors)
        self._own.rehearse(run, limits.channel_scores(surprises), usable, kept)
        self._restart_kernel()
        cost, drifts, statistic = self._measure(run, surprises, complete)
        self.table["statistic"][self.slots] = statistic
        self.close_block()
        self.kernel.review(self.regular.sum(axis=1))
        self.kernel.set_bet()
        scores, none_kept = self.kernel.scores(run, cost, drifts), np.zeros_like(kept[:, :1])
        self._joint.rehearse(run, scores, self._jointly_tested(run, complete), none_kept)
        self._set_guards()

    def clear(self) -> None:
        """After an alarm: drop its evidence, and the readings not yet learned from."""
        for stage in (self._own, self._joint, self.kernel, self.forecast):
            stage.clear()
        self.repeats.end_streaks(self.forecast)
        self.close_block()

    def drop_evidence(self) -> None:
        """But keep the readings to learn from."""
        for cusums in (self._own, self._joint):
            cusums.reset("sum", "peak")

    def close_block(self) -> None:
        self.kernel.close_block(self._mean.running_count)
        self._mean.close_block(self._setup.step_size)

    def suspend_kernel(self) -> None:
        """Until the next fit."""
        self._restart_kernel()
        self.kernel.clear()
        self._joint.reset("sum")
        self.kernel_tested[:] = False

    def values_and_limits(self) -> tuple[Floats, Floats]:
        """Of every test, each as (streams, tests, dim)."""
        values, bounds = np.empty((2, len(self.slots), len(TESTS), len(self._setup.frequencies)))
        stuck, first_joint = TESTS.index("stuck"), len(OWN_TESTS)
        for tests, cusums in ((slice(stuck), self._own), (slice(first_joint, None), self._joint)):
            values[:, tests], bounds[:, tests] = cusums.sum, cusums.limit
        values[:, stuck], bounds[:, stuck] = self.repeats.repeats, self.repeats.repeat_limit
        return values, bounds

    def _restart_kernel(self) -> None:
        self._mean.restart()
        self.kernel.restart()

    def _jointly_tested(self, run: Run, complete: Flags) -> Flags:
        flags: Flags = (complete & run.per_row(self.kernel_tested))[:, None]
        return flags

    def _condition(self, run: Run, errors: Floats) -> tuple[Floats, Flags, Flags]:
        """Errors in units of noise; which of them count; and the readings that the kernel takes."""
        usable = ~np.isnan(errors)
        if not all_set(self.tested):
            usable &= run.per_row(self.tested)
        noise = run.per_row(self.forecast.noise)
        surprises = standardise(errors, noise, tuning.CLIP).astype(np.float32)
        if all_set(usable):
            return surprises, usable, usable[:, 0]
        complete = np.all(usable | ~run.per_row(self.regular), axis=-1)
        return np.where(usable, surprises, 0), usable, complete

    def _measure(self, run: Run, surprises: Floats, complete: Flags) -> tuple[Floats, ...]:
        """The kernel's cost and drifts at each row, and each stream's S."""
        points = surprises if all_set(self.regular) else surprises * run.per_row(self.regular)
        gaps = fourier_features(points, self._setup.frequencies)
        places, weights, statistic = self._mean.centre(run, gaps, complete)
        return *self.kernel.measure(run, gaps, complete, places, weights), statistic

    def _set_guards(self) -> None:
        forecast, ties = self.forecast, self.ties
        self.tested = forecast.is_known & self.fitted
        self.repeats.set_limit(ties, forecast.noise > 0, self._setup.channel_family.base_limit)
        forecast.widen_gate(ties)
        # The calm spells of a channel that mostly repeats itself are for the stuck test to judge.
        self._own.add_slack("spread_down", _DISABLING_SLACK * (ties > tuning.MOSTLY_TIES))
        walks = forecast.tracker_weights[:, 0].clip(0) * forecast.is_wandering
        for name in ("level_up", "level_down"):
            self._own.add_slack(name, tuning.WALK_SLACK * walks)
