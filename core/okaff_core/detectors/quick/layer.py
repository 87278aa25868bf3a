"""Schedules the fitting and review of the quick tests, and restarts them after they fire."""

from dataclasses import dataclass

import numpy as np

from okaff_core.arrays import Array, Flags, Floats, Ints, all_set, any_of, some
from okaff_core.baseline.forecast import Forecast
from okaff_core.calibrated.tuning import MISFIRE_SPAN, REVIEW, WHITE
from okaff_core.config import Config
from okaff_core.detectors.candidate import TEST_NAMES, UNCHANGED, Candidate, distance
from okaff_core.detectors.quick import tuning
from okaff_core.detectors.quick.diagnosis import Trigger, diagnose
from okaff_core.detectors.quick.limits import TESTS
from okaff_core.detectors.quick.monitor import Monitor, Setup
from okaff_core.detectors.quick.relearning import Relearning, describe_steps
from okaff_core.detectors.quick.repeats import Repeats
from okaff_core.engine.run import Run
from okaff_core.engine.working_memory import split_by_memory
from okaff_core.explain import Changes, size_of
from okaff_core.results import Threshold
from okaff_core.state.history import History
from okaff_core.state.stage import Stage, StateColumn
from okaff_core.state.table import Field, Table

_REFIT_AGES = np.array(tuning.REFIT_AGES)


@dataclass(frozen=True)
class QuickResult:
    """What the quick tests have found. The flags are (streams, dim)."""

    candidate: Candidate
    gradual: Flags
    white: Flags
    """The channel's readings had looked independent of each other."""


class QuickSchedule(Stage):
    fitted_age = StateColumn(dtype=np.int64)
    review_put_off = StateColumn(dtype=np.bool_)
    """A review is never put off twice running."""
    lagged = StateColumn(dtype=np.int64, initial=-(2**40))
    """The recorded readings when a forecast was last found to trail its channel."""


class QuickLayer:
    """Follows every change by learning afresh, whatever is made of the finding."""

    def __init__(self, table: Table, frequencies: Floats, config: Config) -> None:
        assert config.arl is not None
        self._table, self._history = table, History(table)
        self._config, self._arl = config, config.arl
        self._setup = Setup(frequencies, config.arl, config.step_size, self._history.length)
        dim, features = frequencies.shape
        self._stream_bytes = table.slot_bytes(Monitor.all_fields(dim, features, config.arl))
        self._reading_bytes = 200 + 200 * dim + 12 * features

    @staticmethod
    def fields(dim: int, features: int, config: Config) -> dict[str, Field]:
        assert config.arl is not None
        return {
            **Monitor.all_fields(dim, features, config.arl),
            **Relearning.fields(dim, features),
            **QuickSchedule.fields(dim, features),
        }

    def cache_bytes(self, lengths: Ints) -> Ints:
        # Most of a reading's arrays are passed over once, and need not stay in the cache.
        sizes: Ints = self._stream_bytes + lengths * (self._reading_bytes // 4)
        return sizes

    def start(self, slots: Ints) -> list[QuickResult]:
        """End the warm-up of these streams, unless it holds a second change."""
        table = self._table
        relearned = slots[(table["age"][slots] <= tuning.RELEARNING) & self._has_changed(slots)]
        parts = [self._second_steps(part) for part in self._parts(relearned, tuning.RELEARNING)]
        slots = slots[table["age"][slots] >= table["warmup"][slots]]
        self._fit_at(slots, table["age"][slots])
        return [part for part in parts if part]

    def scan(self, slots: Ints, run: Run, values: Floats, earliest: Ints) -> Ints:
        """Returns the step at which each stream first fires, if that is before its `earliest`."""
        return self._monitor(slots).scan(run, values, earliest)

    def review(self, slots: Ints, blocks: Floats) -> None:
        """`blocks` is each stream's readings since its last review, in units of REVIEW."""
        table = self._table
        with QuickSchedule(table, slots) as schedule:
            put_off = (table["score"][slots] > tuning.PUT_OFF_SCORE) & ~schedule.review_put_off
            schedule.review_put_off = put_off
        if all_set(put_off):
            return

        slots, blocks = slots[~put_off], blocks[~put_off]
        with self._monitor(slots) as monitor:
            lags = any_of(monitor.forecast.lag() > self._setup.lag_limit)
            monitor.forecast.calm_down(REVIEW * blocks[:, None], MISFIRE_SPAN * self._arl)
            monitor.review(blocks)
        if some(lags):
            with QuickSchedule(table, slots[lags]) as lagging:
                lagging.lagged = table["recorded"][lagging.slots]

        ages = _REFIT_AGES[_REFIT_AGES.searchsorted(table["age"][slots], side="right") - 1]
        newcomer = np.any(~monitor.fitted & (monitor.forecast.sample_size > 0), axis=1)
        due = (ages > schedule.fitted_age[~put_off]) | (newcomer & (ages > 0))
        if some(due):
            self._fit_at(slots[due], ages[due])

    def excuse_drift(self, slots: Ints) -> Flags:
        """Drop evidence that is due to a drift, which timely reviews would have followed."""
        drifted: Flags = self._table["score"][slots] > tuning.PUT_OFF_SCORE
        if some(drifted):
            forecast = Forecast(self._table, slots)
            lags = forecast.lag(but_for=tuning.STEP_ERRORS) > self._setup.lag_limit
            drifted &= any_of(lags & (forecast.unreviewed > tuning.STALE))
            with self._monitor(slots[drifted]) as monitor:
                monitor.drop_evidence()
            self._table["score"][slots[drifted]] = 0
        return drifted

    def close_block(self, slots: Ints) -> None:
        """Of a review, only what the kernel cannot wait for."""
        with self._monitor(slots) as monitor:
            monitor.close_block()

    def quiet(self, slots: Ints) -> Ints:
        """Readings since a finding, or a drift that rarer reviews would make one; 0 near one."""
        table = self._table
        steady = np.maximum(self.since_lag(slots), tuning.MEMORY)  # a share of that adds little
        far = table["score"][slots] <= tuning.PUT_OFF_SCORE
        readings: Ints = np.minimum(table["age"][slots], steady) * far
        return readings

    def since_lag(self, slots: Ints) -> Ints:
        """Readings since a forecast was found to trail its channel."""
        readings: Ints = self._table["recorded"][slots] - QuickSchedule(self._table, slots).lagged
        return readings

    def has_rested(self, slots: Ints) -> Flags:
        """Whether each channel has held a value for half a block."""
        flags: Flags = Repeats(self._table, slots).longest_run >= REVIEW // 2
        return flags

    def channels_changed(self, slots: Ints) -> None:
        """The kernel's points have other coordinates now, so it is fitted at the next review."""
        with (
            self._monitor(slots) as monitor,
            Relearning(self._table, slots) as relearning,
            QuickSchedule(self._table, slots) as schedule,
        ):
            monitor.suspend_kernel()
            relearning.kept = monitor.tested
            schedule.fitted_age[:] = 0

    def thresholds(self, slot: int) -> list[Threshold]:
        (values,), (bounds,) = self._monitor(np.array([slot])).values_and_limits()
        nearest = np.arange(len(TESTS)), (values / bounds).argmax(axis=1)
        rows = zip(TESTS, values[nearest].tolist(), bounds[nearest].tolist(), strict=True)
        return [
            Threshold(name, value, None, top if top < np.inf else None) for name, value, top in rows
        ]

    def _has_changed(self, slots: Ints) -> Flags:
        """Whether each stream has begun to relearn since its first reading."""
        flags: Flags = self._table["recorded"][slots] > self._table["age"][slots]
        return flags

    def _monitor(self, slots: Ints) -> Monitor:
        return Monitor(self._table, slots, self._setup)

    def _parts(self, slots: Ints, steps: int) -> list[Ints]:
        """The streams in groups that bound the memory for work on so many readings of each."""
        return [
            slots[part]
            for part in split_by_memory(np.full(len(slots), steps * self._reading_bytes))
        ]

    def conclude(self, slots: Ints) -> QuickResult:
        """Explain why each of these streams has just fired."""
        table, monitor = self._table, self._monitor(slots)
        trigger, age = Trigger.of(monitor), table["age"][slots]
        learned = np.where(
            self._has_changed(slots), 0, table["warmup"][slots] - tuning.BURN_IN_REACH
        )
        window = self._history.latest(slots, self._history.length)
        lengths, changes, gradual = diagnose(monitor, trigger, window, age, age - learned)

        monitor.forecast.calm_down(monitor.forecast.unreviewed, MISFIRE_SPAN * self._arl)
        monitor.clear()
        table["score"][slots] = 0
        if self._config.restart:
            monitor.forecast.bequeath()
            monitor.forecast.count_gradual(gradual)
            calm = (trigger.nearness < tuning.CALM) & ~trigger.is_joint[:, None]
            with Relearning(table, slots) as relearning:
                relearning.choose_kept(monitor.forecast, changes.rank > 0, calm)
                self._move_on(relearning, lengths)
        monitor.save()
        candidate = _candidate(slots, trigger.name, trigger.value, trigger.limit, lengths, changes)
        return QuickResult(candidate, gradual, _is_white(monitor.forecast))

    def _second_steps(self, slots: Ints) -> QuickResult | None:
        """Relearn once more where the readings since a change hold another."""
        table = self._table
        # A short relearning has one length for all streams.
        window = self._history.latest(slots, int(table["age"][slots[0]]))
        sizes = Relearning(table, slots).step_sizes(Forecast(table, slots), window)
        largest = sizes.max(axis=(0, 2))
        if not some(clear := largest > tuning.CLEAR_STEP):
            return None
        slots = slots[clear]
        lengths, changes = describe_steps(window[:, clear], sizes[:, clear])
        with Relearning(table, slots) as relearning:
            self._move_on(relearning, lengths)
        test, limit = np.full(len(slots), "second_step"), np.full(len(slots), tuning.CLEAR_STEP)
        candidate = _candidate(slots, test, largest[clear], limit, lengths, changes)
        white = _is_white(Forecast(table, slots))
        return QuickResult(candidate, np.zeros_like(white), white)

    def _move_on(self, relearning: Relearning, lengths: Ints) -> None:
        """Begin to relearn, after changes that began so many readings ago."""
        table, slots = self._table, relearning.slots
        stormy = relearning.count_start(table["age"][slots])
        # A look as long as the history takes the changes in as the stream's noise.
        short = min(tuning.RELEARNING, self._config.burn_in)
        table["warmup"][slots] = np.where(stormy, self._history.length, short)
        # The readings that raised the alarm were picked for being odd, so few of them count.
        most = np.minimum(table["warmup"][slots], tuning.RELEARNING) // 2
        table["age"][slots] = np.minimum(lengths, most)

    def _fit_at(self, slots: Ints, ages: Ints) -> None:
        with QuickSchedule(self._table, slots) as schedule:
            schedule.fitted_age = ages
        sizes = np.minimum(ages, self._history.length)
        for size in np.unique(sizes):
            for part in self._parts(slots[sizes == size], size):
                self._fit(part, int(size))

    def _fit(self, slots: Ints, size: int) -> None:
        """Learn everything afresh, by running the latest readings through the tests."""
        window = self._history.latest(slots, size)
        with self._monitor(slots) as monitor, Relearning(self._table, slots) as relearning:
            monitor.fit(window, relearning.confirm_kept(monitor.forecast, window))


def _is_white(forecast: Forecast) -> Flags:
    flags: Flags = (forecast.persistence < WHITE) | (forecast.noise == 0)
    return flags


def _candidate(
    slots: Ints, test: Array, value: Floats, limit: Floats, lengths: Ints, changes: Changes
) -> Candidate:
    named = changes.rank > 0
    kind, none = np.where(named, changes.kind, UNCHANGED), np.zeros(named.shape, np.int64)
    before, after = np.where(named, (changes.before, changes.after), 0).swapaxes(1, 2)
    places = np.array([TEST_NAMES.index(name) for name in test.tolist()])
    return Candidate(
        slots=slots,
        test=places[:, None] + none,
        value=value[:, None] + none,
        limit=limit[:, None] + none,
        length=lengths[:, None] + none,
        kind=kind,
        rank=changes.rank,
        before=before,
        after=after,
        size=size_of(distance(before, after), before[:, 1]),
        view=none,
    )
