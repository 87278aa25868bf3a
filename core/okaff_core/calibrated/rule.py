"""The default rule: runs the baseline, the tests and the tracker of episodes, each when due."""

from collections.abc import Sequence

import numpy as np

from okaff_core.arrays import Flags, Floats, Ints, any_of, some
from okaff_core.baseline.baseline import ALONE, RELATED, Baseline
from okaff_core.baseline.calendar import Calendar
from okaff_core.baseline.local_time import HOUR_S, local_hours
from okaff_core.baseline.operating_state import OperatingState
from okaff_core.baseline.period import Streaks
from okaff_core.baseline.relations import Relations
from okaff_core.baseline.robust_summary import ratio
from okaff_core.calibrated import tuning
from okaff_core.calibrated.clock import Clock
from okaff_core.calibrated.periods import end_period
from okaff_core.calibrated.review_schedule import ReviewSchedule, relax
from okaff_core.calibrated.tuning import LONGEST_BLOCK, REVIEW
from okaff_core.config import Config
from okaff_core.detectors import window_tests as tests
from okaff_core.detectors.attribution import tested_against_others
from okaff_core.detectors.false_alarm_gate import FalseAlarmGate
from okaff_core.detectors.outlier_bounds import OutlierBounds
from okaff_core.detectors.quick import kernel
from okaff_core.detectors.quick.layer import QuickLayer, QuickResult
from okaff_core.detectors.windows import Windows
from okaff_core.engine.batch import SortedBatch
from okaff_core.engine.evidence import keep_latest_reading, thinned_fields
from okaff_core.engine.rule import Admission, Finding, Turn
from okaff_core.engine.run import Run
from okaff_core.engine.working_memory import split_by_memory
from okaff_core.episodes.faults import Faults
from okaff_core.episodes.habits import Habits
from okaff_core.episodes.joint_recovery import JointRecovery
from okaff_core.episodes.lifecycle import CLOSED, Episodes
from okaff_core.episodes.recovery import Recovery
from okaff_core.episodes.tracker import Tracker
from okaff_core.results import EndedBy, Episode, Threshold
from okaff_core.state.history import History
from okaff_core.state.table import Field, Table

_BASELINE = (Baseline, Calendar, OperatingState, Relations, Streaks)
_EPISODES = (
    Windows,
    OutlierBounds,
    FalseAlarmGate,
    Faults,
    Habits,
    Recovery,
    JointRecovery,
    Episodes,
)
STAGES = (Clock, ReviewSchedule, *_BASELINE, *_EPISODES)
"""All but the quick tests' own."""
_RUN_VALUES = 2**15
"""The values in one run of one stream, which bounds the memory that a wide stream needs."""
_CHANNEL_BYTES = 20_000
"""Roughly the working memory that one channel needs at the end of a period."""


class CalibratedRule:
    """The `calibrated` rule."""

    buffer_size = 4_096

    def __init__(self, table: Table, frequencies: Floats, config: Config) -> None:
        assert config.arl is not None
        self._table, self._history, self._config = table, History(table), config
        self._quick, self._dim = QuickLayer(table, frequencies, config), len(frequencies)
        self.longest_run = max(_RUN_VALUES // len(frequencies), REVIEW)
        self._caution = tuning.caution(config.arl, len(frequencies))

    @staticmethod
    def draw_frequencies(dim: int, config: Config) -> Floats:
        return kernel.spread_frequencies(dim, config.features, config.seed)

    @staticmethod
    def fields(dim: int, features: int, config: Config) -> dict[str, Field]:
        fields = QuickLayer.fields(dim, features, config) | thinned_fields(dim)
        for stage in STAGES:
            fields |= stage.fields(dim, features)
        return fields

    def cache_bytes(self, lengths: Ints) -> Ints:
        return self._quick.cache_bytes(lengths)

    def admit(self, batch: SortedBatch) -> Admission | None:
        if self._config.time_unit is None or np.isnan(batch.times).all():
            return None
        with Clock(self._table, batch.slots) as clock:
            return clock.admit(batch, self._config.units_per_second)

    def reach(self, slots: Ints) -> Ints:
        return ReviewSchedule(self._table, slots).reach()

    def scan(self, slots: Ints, run: Run, values: Floats, warming: bool) -> Ints:
        outliers = OutlierBounds(self._table, slots)
        firing = outliers.scan(run, values)
        if not warming:
            firing = self._quick.scan(slots, run, values, firing)
        outliers.save(only=run.stands(firing))
        return firing

    def settle(self, turn: Turn) -> list[Finding]:
        table, slots = self._table, turn.slots
        schedule = ReviewSchedule(table, slots)
        if not some((schedule.now % REVIEW == 0) | turn.fired | turn.stopped | turn.warmed):
            return []
        findings: list[Finding] = []
        with schedule:
            reviewed = schedule.is_due(turn.stopped & ~turn.fired)
            if some(waking := schedule.idle & (turn.fired | reviewed)):
                reviewed[waking] |= self._quick.excuse_drift(slots[waking])
            schedule.wake(turn.fired)
            blocks = schedule.begin_reviews(reviewed)
        self._settle_quick(turn, reviewed, blocks, findings)
        if some(full := schedule.idle & (schedule.now % LONGEST_BLOCK == 0)):
            self._quick.close_block(slots[full])
        if not self._config.restart:
            return findings
        if len(fired := slots[turn.fired]):
            for part in self._parts(fired[any_of(OutlierBounds(table, fired).fired, (1, 2))]):
                with self._tracker(part, findings) as tracker:
                    tracker.bounds_passed()
        if some(reviewed | turn.stopped):
            self._end_periods(turn, reviewed, findings)
        return findings

    def warmed_up(self, slots: Ints) -> Ints:
        # While the quick tests learn a change's new level, the others go on.
        return self._table.rows("recorded", slots)

    def thresholds(self, slot: int) -> list[Threshold]:
        values, limits = (
            each[0].reshape(-1, len(tests.TESTS)) for each in self._gauges(np.array([slot]))
        )
        nearest = ratio(values, limits).argmax(axis=0), np.arange(len(tests.TESTS))
        rows = zip(tests.TESTS, values[nearest].tolist(), limits[nearest].tolist(), strict=True)
        return self._quick.thresholds(slot) + [
            Threshold(test.name, value, None, top if top < np.inf else None)
            for test, value, top in rows
        ]

    def scores(self, slots: Ints) -> Floats:
        nearness = ratio(*self._gauges(slots)).max(axis=(1, 2, 3), initial=0)
        scores: Floats = np.maximum(self._table["score"][slots], np.minimum(nearness, 1))
        return scores

    def adopted(self, slots: Ints, old: Config) -> None:
        if not self._config.restart:
            for stage in _EPISODES:
                self._table.reset(slots, stage.fields(1, 0))
        if old.timezone != self._config.timezone:
            seconds = np.nan_to_num(Clock(self._table, slots).now)
            with Calendar(self._table, slots) as calendar:
                calendar.shift(
                    local_hours(seconds, self._config.timezone) - local_hours(seconds, old.timezone)
                )

    def channels_changed(self, slot: int, sources: Sequence[int | None]) -> None:
        slots = np.array([slot])
        self._quick.channels_changed(slots)
        self._wake(slots)
        with self._tracker(slots, []) as tracker:
            faults, baseline = tracker.faults, tracker.baseline
            tracker.episodes.index[~any_of(faults.away)] = CLOSED
            if baseline.has_views:
                # The predictors were known by their places, which have changed.
                tracker.forget_relations(baseline.relations.renumber_peers(sources))
                baseline.relations.refit(faults.parted)
                faults.view *= baseline.relations.exist
            else:
                faults.view[:] = ALONE

    def expected(self, slots: Ints, times: Floats, values: Floats | None) -> tuple[Floats, Floats]:
        tracker = self._tracker(slots, [])
        hours = local_hours(times / self._config.units_per_second, self._config.timezone)
        if values is None:
            # Each channel is taken to be running, and none to say anything of another.
            raw = np.full((len(slots), self._dim, times.shape[1]), np.inf)
            parted = tracker.faults.away | True
        else:
            raw, parted = values.transpose(0, 2, 1), tracker.faults.parted
        level, spread = tracker.baseline.normal(raw, hours, parted)
        return level.transpose(0, 2, 1), spread.transpose(0, 2, 1)

    def set_context(self, slot: int, channels: Flags) -> Finding | None:
        findings: list[Finding] = []
        with self._tracker(np.array([slot]), findings) as tracker:
            tracker.baseline.context[:] = channels
            tracker.end(channels[None], "settings")
        return findings[0] if findings else None

    def set_peers(self, slot: int, peers: Ints) -> None:
        if self._dim == 1:
            return
        with self._tracker(np.array([slot]), []) as tracker:
            relations = tracker.baseline.relations
            if some(changed := relations.peers != peers):
                relations.peers[:] = peers
                tracker.forget_relations(changed)

    def accept(self, slot: int, ended_by: EndedBy) -> Finding | None:
        slots, findings = np.array([slot]), list[Finding]()
        with self._tracker(slots, findings) as tracker:
            tracker.accept(np.ones(1, np.bool_), ended_by)
        self._wake(slots)
        return findings[0] if findings else None

    def ending(self, slot: int, ended_by: EndedBy) -> Finding | None:
        findings: list[Finding] = []
        self._tracker(np.array([slot]), findings).end(np.ones((1, self._dim), np.bool_), ended_by)
        return findings[0] if findings else None

    def former_normal(self, slots: Ints) -> Floats:
        tracker = self._tracker(slots, [])
        tracker.former.remember(tracker.faults.away, tracker.faults, tracker.baseline)
        return tracker.former.former_normal

    def episode(self, slot: int) -> Episode | None:
        tracker = self._tracker(np.array([slot]), [])
        return tracker.episodes.view(tracker.faults, tracker.baseline)

    def episode_indexes(self) -> Ints:
        return Episodes(self._table, np.arange(self._table.size)).index

    def _settle_quick(
        self, turn: Turn, reviewed: Flags, blocks: Floats, findings: list[Finding]
    ) -> None:
        table, slots = self._table, turn.slots
        surprised = turn.fired & (table["score"][slots] >= 1)
        started = turn.warmed & (table["age"][slots] >= table["warmup"][slots])
        if some(started):
            for result in self._quick.start(slots[started]):
                self._quick_test_fired(result, findings)
        for part in self._parts(slots[surprised]):
            self._quick_test_fired(self._quick.conclude(part), findings)
        if some(calm := reviewed & ~turn.warmed & ~surprised):
            self._quick.review(slots[calm], blocks[calm])

    def _quick_test_fired(self, result: QuickResult, findings: list[Finding]) -> None:
        found = result.candidate
        if self._config.restart:
            with self._tracker(found.slots, findings) as tracker:
                tracker.quick_test_fired(result)
        else:
            baseline, found = Baseline(self._table, found.slots), found.agreeing()
            excused = baseline.context
            if baseline.has_peers:
                relations = baseline.relations
                excused = excused | (relations.has_peers & relations.of_peers(found.named))
            found = found.naming(~excused)
            findings += found.only(any_of(found.named)).findings()

    def _end_periods(self, turn: Turn, reviewed: Flags, findings: list[Finding]) -> None:
        due = reviewed | turn.stopped
        slots = turn.slots[due]
        hour = self._history.times(slots, 1)[:, 0] / self._config.units_per_second / HOUR_S
        with Streaks(self._table, slots) as streaks:
            over = streaks.is_over(reviewed[due], turn.stopped[due], hour)
        for part in self._parts(slots[over]):
            caution = np.where(self.warmed_up(part) >= self._config.burn_in, self._caution, np.inf)
            tracker = self._tracker(part, findings)
            keep_latest_reading(self._table, part)
            period = end_period(tracker, caution)
            relax(self._quick, tracker, period.readings, self._config.accept_after_s)

    def _gauges(self, slots: Ints) -> tuple[Floats, Floats]:
        """The window tests' values and limits, by series and test, in the readings' units."""
        windows, bounds = Windows(self._table, slots), OutlierBounds(self._table, slots)
        baseline = Baseline(self._table, slots)
        units = np.where(tests.IN_UNITS, np.maximum(baseline.unit, 1e-150)[:, None, :, None], 1)
        values, limits = np.abs(windows.value) * units, windows.limit * units
        values[..., tests.RANGE] = np.minimum(bounds.outside, bounds.needed[:, None, None])
        limits[..., tests.RANGE] = np.where(
            np.isfinite(bounds.edges[:, 0]), bounds.needed[:, None, None], np.inf
        )
        in_force = ~baseline.context[:, None, :, None] & np.ones(limits.shape, np.bool_)
        if baseline.has_views:
            in_force[:, RELATED] &= tested_against_others(baseline, windows.value[:, RELATED])
        return values * in_force, np.where(in_force, limits, np.inf)

    def _parts(self, slots: Ints) -> list[Ints]:
        return [
            slots[part] for part in split_by_memory(np.full(len(slots), self._dim * _CHANNEL_BYTES))
        ]

    def _tracker(self, slots: Ints, findings: list[Finding]) -> Tracker:
        return Tracker(self._table, slots, self._config, findings)

    def _wake(self, slots: Ints) -> None:
        with ReviewSchedule(self._table, slots) as schedule:
            schedule.wake(np.ones(len(slots), np.bool_))
