"""The default rule: runs the baselines, the detectors and the episode tracker, each when due."""

import numpy as np

from okaff_core.arrays import Flags, Floats, Ints, all_set, any_of, some
from okaff_core.baseline.calendar import Calendar
from okaff_core.baseline.channel_stats import ChannelStats
from okaff_core.baseline.duty import DutyCycle
from okaff_core.baseline.expectation import expectation
from okaff_core.baseline.hours import Hours
from okaff_core.baseline.pattern import Pattern
from okaff_core.baseline.robust_summary import RobustSummary, median_or_nan
from okaff_core.calibrated import tuning
from okaff_core.calibrated.clock import HOUR, Clock
from okaff_core.calibrated.idling import relax
from okaff_core.calibrated.review_schedule import ReviewSchedule
from okaff_core.calibrated.tuning import LONGEST_BLOCK, REVIEW, WATCH
from okaff_core.config import UNITS_PER_SECOND, Config
from okaff_core.detectors.candidate import NOTHING, Candidate
from okaff_core.detectors.false_alarm_gate import FalseAlarmGate
from okaff_core.detectors.multi_scale_range import MultiScaleRange
from okaff_core.detectors.outlier_bounds import OutlierBounds
from okaff_core.detectors.quick import kernel
from okaff_core.detectors.quick.layer import QuickLayer
from okaff_core.detectors.standstill import Standstill
from okaff_core.engine.batch import SortedBatch
from okaff_core.engine.rule import Admission, Finding, Turn
from okaff_core.engine.run import Run
from okaff_core.episodes.excursions import Excursions
from okaff_core.episodes.habits import Habits
from okaff_core.episodes.joint_recovery import JointRecovery
from okaff_core.episodes.lifecycle import Episodes
from okaff_core.episodes.recovery import RecoveryEvidence
from okaff_core.episodes.tracker import EpisodeTracker, accept
from okaff_core.results import Episode, Threshold
from okaff_core.state.history import History
from okaff_core.state.table import Field, Table

_SLOW_TESTS = (OutlierBounds, MultiScaleRange, Standstill, DutyCycle, Calendar)
_EPISODE_STAGES = (FalseAlarmGate, Excursions, RecoveryEvidence, JointRecovery, Habits, Episodes)
STAGES = (Clock, ReviewSchedule, ChannelStats, Hours, Pattern, *_SLOW_TESTS, *_EPISODE_STAGES)
"""All but the quick tests' own."""
_RUN_VALUES = 2**15


class CalibratedRule:
    """The `calibrated` rule."""

    buffer_size = 4_096

    def __init__(self, table: Table, frequencies: Floats, config: Config) -> None:
        assert config.arl is not None
        self._table, self._history, self._config = table, History(table), config
        self._quick = QuickLayer(table, frequencies, config)
        self._units = UNITS_PER_SECOND[config.time_unit] if config.time_unit else np.nan
        # Any cut gives the same bits, and this one bounds the memory of a wide stream's run.
        self.longest_run = max(_RUN_VALUES // len(frequencies), REVIEW)
        self._caution = tuning.caution(config.arl, len(frequencies))

    @staticmethod
    def draw_frequencies(dim: int, config: Config) -> Floats:
        return kernel.spread_frequencies(dim, config.features, config.seed)

    @staticmethod
    def fields(dim: int, features: int, config: Config) -> dict[str, Field]:
        fields = QuickLayer.fields(dim, features, config)
        for stage in STAGES:
            fields |= stage.fields(dim, features)
        return fields

    def cache_bytes(self, lengths: Ints) -> Ints:
        return self._quick.cache_bytes(lengths)

    def admit(self, batch: SortedBatch) -> Admission | None:
        if self._config.time_unit is None or np.isnan(batch.times).all():
            return None
        with Clock(self._table, batch.slots) as clock:
            return clock.admit(batch, self._units)

    def reach(self, slots: Ints) -> Ints:
        return ReviewSchedule(self._table, slots).reach(self._is_away(slots))

    def scan(self, slots: Ints, run: Run, values: Floats) -> Ints:
        outliers = OutlierBounds(self._table, slots)
        firing = self._quick.scan(slots, run, values, outliers.scan(run, values))
        outliers.save(only=run.stands(firing))
        return firing

    def note(self, slots: Ints, run: Run, values: Floats, times: Floats, stopped: Flags) -> None:
        if self._config.time_unit and self._config.restart:
            hour = self._hour(times)
            # A reading that begins a period is filed once the period before has been looked at.
            hour[run.last[stopped]] = np.nan
            with Hours(self._table, slots) as hours:
                hours.file(run, values, hour)

    def settle(self, turn: Turn) -> list[Finding]:
        table, slots = self._table, turn.slots
        schedule = ReviewSchedule(table, slots)
        on_watch = schedule.now % WATCH == 0
        if not some(on_watch | turn.fired | turn.stopped | turn.warmed):
            return []
        tracker = EpisodeTracker(table, self._config, self._units)
        with schedule:
            reviewed = schedule.is_due(turn.stopped & ~turn.fired)
            if some(waking := schedule.idle & (turn.fired | reviewed)):
                reviewed[waking] |= self._quick.excuse_drift(slots[waking])
            schedule.wake(turn.fired)
            on_watch &= ~schedule.idle
            blocks = schedule.begin_reviews(reviewed)
        self._settle_quick(turn, reviewed, blocks, tracker)
        if some(full := schedule.idle & (schedule.now % LONGEST_BLOCK == 0)):
            self._quick.close_block(slots[full])
        if not self._config.restart:
            return tracker.findings
        if len(fired := slots[turn.fired]):
            tracker.slow_test_fired(
                OutlierBounds(table, fired).breach(self._block(fired), ChannelStats(table, fired))
            )
        if some(reviewed):
            self._review(slots[reviewed], blocks[reviewed], tracker)
        if some(turn.stopped):
            self._keep_calendar(slots[turn.stopped], tracker)
        due = on_watch | reviewed
        if some(due) and some(due := due & self._is_away(slots)):
            tracker.watch(slots[due])
        return tracker.findings

    def thresholds(self, slot: int) -> list[Threshold]:
        thresholds = self._quick.thresholds(slot)
        for stage in _SLOW_TESTS:
            values, limits = stage(self._table, np.array([slot])).gauges[0]
            nearest = np.arange(len(values)), _nearness(values, limits).argmax(axis=1)
            rows = zip(stage.tests, values[nearest].tolist(), limits[nearest].tolist(), strict=True)
            thresholds += (Threshold(name, value, None, top or None) for name, value, top in rows)
        return thresholds

    def scores(self, slots: Ints) -> Floats:
        scores: Floats = self._table["score"][slots].astype(np.float64)
        for stage in _SLOW_TESTS:
            nearness = _nearness(*stage(self._table, slots).gauges.swapaxes(0, 1))
            scores = np.maximum(scores, nearness.max(axis=(1, 2), initial=0).clip(0, 1))
        return scores

    def adopted(self, slots: Ints) -> None:
        if not self._config.restart:
            for stage in (*_SLOW_TESTS, *_EPISODE_STAGES):
                self._table.reset(slots, stage.fields(0, 0))

    def channels_changed(self, slot: int) -> None:
        slots = np.array([slot])
        self._quick.channels_changed(slots)
        self._wake(slots)
        with Episodes(self._table, slots) as episodes:
            episodes.end(~self._is_away(slots))

    def expected(self, slot: int, times: Floats) -> tuple[Floats, Floats]:
        return expectation(self._table, slot, times / self._units / HOUR)

    def accept(self, slot: int) -> bool:
        slots = np.array([slot])
        with Episodes(self._table, slots) as episodes, Excursions(self._table, slots) as excursions:
            was_away = any_of(excursions.away)
            # A record that was still learning has had no time to take the change in.
            excursions.learning[:] = False
            accept(episodes, excursions, was_away)
        self._wake(slots)
        return bool(was_away[0])

    def episode(self, slot: int) -> Episode | None:
        return Episodes(self._table, np.array([slot])).view()

    def episode_indexes(self) -> Ints:
        return Episodes(self._table, np.arange(self._table.size)).index

    def _settle_quick(
        self, turn: Turn, reviewed: Flags, blocks: Floats, tracker: EpisodeTracker
    ) -> None:
        table, slots = self._table, turn.slots
        surprised = turn.fired & (table["score"][slots] >= 1)
        started = turn.warmed & (table["age"][slots] >= table["warmup"][slots])
        if some(started) and (result := self._quick.start(slots[started])):
            tracker.quick_test_fired(result)
        if some(surprised):
            tracker.quick_test_fired(self._quick.conclude(slots[surprised]))
        if some(calm := reviewed & ~turn.warmed & ~surprised):
            self._quick.review(slots[calm], blocks[calm])

    def _review(self, slots: Ints, blocks: Floats, tracker: EpisodeTracker) -> None:
        table, block, caution = self._table, self._block(slots), self._caution
        step_s = median_or_nan(np.diff(self._history.times(slots, REVIEW), axis=1)) / self._units
        learn = ~Excursions(table, slots).frozen & (block.count > 0)
        with (
            Standstill(table, slots) as rest,
            MultiScaleRange(table, slots) as ranges,
            OutlierBounds(table, slots) as outliers,
            ranges.usual as usual,
        ):
            # A block of noise is as good a sample as any. A wave has moved on while it was idle.
            stands_for = np.where(usual.swings, blocks[:, None], 1)
            stalled = self._review_duty(block, blocks, usual, learn, step_s)
            still = rest.review(block, blocks, usual, learn, caution)
            strayed = ranges.review(block, stands_for, learn, caution)
            usual.learn(block, stands_for, learn, ranges.levels)
            outliers.set(ranges.outlier_bounds(step_s, caution), step_s >= tuning.SPARSE_S)
        tracker.slow_test_fired(stalled, scheduled=True)
        tracker.slow_test_fired(strayed)
        tracker.slow_test_fired(still)
        relax(self._quick, ranges, rest, step_s, self._config.accept_after_s)

    def _review_duty(
        self,
        block: RobustSummary,
        blocks: Floats,
        usual: ChannelStats,
        learn: Flags,
        step_s: Floats,
    ) -> Candidate:
        """Of the streams that may have two states, which plain noise has not."""
        if not some(own := any_of(DutyCycle(self._table, usual.slots).may_switch(block, usual))):
            return NOTHING
        with DutyCycle(self._table, usual.slots[own]) as duty:
            duty.wait(blocks[own] - 1, usual.swings[own], learn[own])
            block = block if all_set(own) else RobustSummary(block.values[own])
            return duty.review(block, learn[own], step_s[own], self._caution)

    def _keep_calendar(self, slots: Ints, tracker: EpisodeTracker) -> None:
        """Each stream's last reading begins a new period: look at the one before."""
        table, now = self._table, self._hour(self._history.times(slots, 1)[:, 0])
        excursions, habits = Excursions(table, slots), Habits(table, slots)
        with Hours(table, slots) as hours, Calendar(table, slots) as calendar:
            found = calendar.look(hours, now, self._caution)
            # What is about to be told is as little to be learned as what has been.
            leaving = ~excursions.away & (calendar.owed > 0) & ~habits.formed
            calendar.move_on(hours, now, excursions.frozen, leaving)
        with Hours(table, slots) as hours:
            hours.file(*Run.of_window(self._history.latest(slots, 1)), now)
        if len(found.slots):
            tracker.slow_test_fired(found, scheduled=True)
            self._wake(found.slots)

    def _wake(self, slots: Ints) -> None:
        with ReviewSchedule(self._table, slots) as schedule:
            schedule.wake(np.ones(len(slots), np.bool_))

    def _hour(self, times: Floats) -> Floats:
        return np.floor(times / self._units / HOUR)

    def _is_away(self, slots: Ints) -> Flags:
        return any_of(Excursions(self._table, slots).away)

    def _block(self, slots: Ints) -> RobustSummary:
        return RobustSummary(self._history.by_channel(slots, REVIEW))


def _nearness(values: Floats, limits: Floats) -> Floats:
    """Of tests as a stage shows them, with 0 for no limit."""
    nearness = np.zeros(values.shape)
    np.divide(values, limits, out=nearness, where=limits > 0, dtype=np.float64)
    return nearness
