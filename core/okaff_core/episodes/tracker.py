"""Turns the detectors' candidates into alarms or withheld findings, and watches for recovery."""

from dataclasses import replace

import numpy as np

from okaff_core.arrays import Flags, Floats, Ints, any_of
from okaff_core.baseline.calendar import Calendar
from okaff_core.baseline.channel_stats import ChannelStats
from okaff_core.baseline.duty import DutyCycle
from okaff_core.baseline.pattern import Pattern
from okaff_core.baseline.robust_summary import RobustSummary
from okaff_core.calibrated import tuning
from okaff_core.config import Config
from okaff_core.detectors.candidate import LEVEL_DOWN, SHAPE, STUCK, Candidate
from okaff_core.detectors.change_dating import redated
from okaff_core.detectors.false_alarm_gate import FalseAlarmGate
from okaff_core.detectors.multi_scale_range import MultiScaleRange
from okaff_core.detectors.outlier_bounds import OutlierBounds
from okaff_core.detectors.quick.layer import QuickResult
from okaff_core.detectors.standstill import Standstill
from okaff_core.engine.rule import Finding
from okaff_core.episodes.excursions import Excursions
from okaff_core.episodes.habits import Habits
from okaff_core.episodes.joint_recovery import JointRecovery
from okaff_core.episodes.lifecycle import Episodes
from okaff_core.episodes.recovery import RecoveryEvidence
from okaff_core.results import Reason
from okaff_core.state.history import History
from okaff_core.state.table import Table

_RECORDS = (ChannelStats, OutlierBounds, MultiScaleRange, Standstill, DutyCycle, Pattern, Calendar)
_NO = np.zeros((), np.bool_)


class EpisodeTracker:
    """One is made for each turn, and collects that turn's `findings`."""

    def __init__(self, table: Table, config: Config, units_per_second: float) -> None:
        self._table, self._history = table, History(table)
        self._config, self._units = config, units_per_second
        self.findings: list[Finding] = []

    def quick_test_fired(self, result: QuickResult) -> None:
        table, found = self._table, result.candidate.agreeing()
        if not self._config.restart:
            self.findings += found.findings()
            return
        usual, excursions = ChannelStats(table, found.slots), Excursions(table, found.slots)
        found = replace(found, usual=np.fmax(found.usual, usual.spread))
        homeward = found.named & excursions.is_homeward(found, usual)
        with FalseAlarmGate(table, found.slots) as gate:
            outward = replace(result, candidate=found.naming(~homeward))
            believed = gate.believed(outward, excursions.away, self._config.arl or 0)
        believed &= ~DutyCycle(table, found.slots).covers(found.after[:, 0])
        ongoing = (homeward | (found.named & excursions.away)).any(axis=1)
        steps = result.white & ~result.gradual
        told = self._report(found.naming(believed), sure=result.white, steps=steps)
        ongoing |= believed.any(axis=1) & Episodes(table, found.slots).is_open
        self._withhold(found.only(~told), ongoing[~told])

    def slow_test_fired(self, found: Candidate, scheduled: bool = False) -> None:
        """`scheduled` means that the test is of a pattern in time: a calendar or a duty cycle."""
        if not len(found.slots):
            return
        table, moved = self._table, found.kind <= LEVEL_DOWN
        if not scheduled:
            found = redated(found, self._window(found.slots))
        familiar = DutyCycle(table, found.slots).covers(found.after[:, 0]) & moved & (not scheduled)
        # These tests go on firing for as long as a change lasts, which is one finding.
        new = any_of(found.named & ~Excursions(table, found.slots).away)
        sure = (found.test == OutlierBounds.tests[0])[:, None] & ~ChannelStats(
            table, found.slots
        ).swings
        withheld = new & ~self._report(found.naming(~familiar), sure=sure, scheduled=scheduled)
        self._withhold(
            found.only(withheld).agreeing(), Episodes(table, found.slots[withheld]).is_open
        )

    def watch(self, slots: Ints) -> None:
        """Look at streams that have a channel away."""
        block = RobustSummary(self._history.by_channel(slots, tuning.WATCH))
        with Episodes(self._table, slots) as episodes, Excursions(self._table, slots) as excursions:
            self._end_excursions(block, episodes, excursions)
            self._age(block, episodes, excursions)
            untold = excursions.away & ~episodes.is_open[:, None]
            excursions.follow(block.figures, untold)
        if untold.any():
            habits = Habits(self._table, slots)
            stay = habits.since_leaving
            limit = np.minimum(habits.patience, stay)
            overstay = excursions.as_candidate("overstay", untold, stay, limit, stay)
            self._report(overstay.only(any_of(untold)))

    def _report(
        self, found: Candidate, *, sure: Flags = _NO, steps: Flags = _NO, scheduled: bool = False
    ) -> Flags:
        """Returns the streams that have raised an alarm."""
        table, slots = self._table, found.slots
        with (
            Episodes(table, slots) as episodes,
            Excursions(table, slots) as excursions,
            Habits(table, slots) as habits,
            RecoveryEvidence(table, slots) as recovery,
            MultiScaleRange(table, slots) as ranges,
        ):
            found = (found if scheduled else excursions.from_home(found)).agreeing()
            leaving = found.named & ~excursions.away
            habits.leave(leaving, found.length, self._seconds(slots))
            news = episodes.news(found, excursions, sure, steps)
            # Beside an open episode, a change within a channel's usual variation is no news.
            slight = (found.size < tuning.SLIGHT) & (found.kind < STUCK) & (not scheduled)
            news &= ~(slight & episodes.is_open[:, None])
            # A few readings give rough figures, and the next watch will give better.
            rough = np.where(found.length < tuning.WATCH, 2, 1)[:, None]
            news &= scheduled | ~habits.excuse(found.distance / rough)
            # What was excused until now began when the channel left.
            excused = news & excursions.away & ~episodes.is_open[:, None]
            since = np.where(excused, habits.since_leaving, 0).max(axis=1).astype(np.int64)
            dated = replace(found, length=np.maximum(found.length, since))
            self.findings += episodes.tell(dated.naming(news))

            learning = habits.formed if scheduled else ~ranges.is_mature
            excursions.leave(found, leaving, learning, scheduled)
            recovery.leave(found, leaving, ranges, scheduled)
            ranges.leave(leaving & ~learning)
            excursions.move(found, news)
            recovery.move(found, news)
        if (reshaped := (news & (found.kind == SHAPE)).any(axis=1)).any():
            with JointRecovery(table, slots) as joint:
                joint.find(self._window(slots), found.length, reshaped)
        return any_of(news)

    def _withhold(self, found: Candidate, ongoing: Flags) -> None:
        young = self._table["recorded"][found.slots] < tuning.MATURE
        for finding, is_ongoing, is_young in zip(found.findings(), ongoing, young, strict=True):
            reason: Reason = "ongoing" if is_ongoing else "young" if is_young else "familiar"
            self.findings.append(replace(finding, withheld=reason))

    def _end_excursions(
        self, block: RobustSummary, episodes: Episodes, excursions: Excursions
    ) -> None:
        """Take back the channels that are home. The last of a stream's ends its episode."""
        table, slots = self._table, excursions.slots
        duty = DutyCycle(table, slots)
        not_yet = (duty.owed > 0) | (Calendar(table, slots).owed > 0)
        if (reshaped := excursions.kind == SHAPE).any():
            not_yet |= reshaped & JointRecovery(table, slots).persists(block)[:, None]
        with RecoveryEvidence(table, slots) as recovery:
            back = recovery.watch(block, excursions, duty.covers(block.level), not_yet)
        over = (back == excursions.away).all(axis=1)
        back &= (episodes.is_free | ~over)[:, None]
        if not back.any():
            return
        lengths = recovery.readings_back(self._window(slots), excursions)
        last = back & (over & episodes.is_open)[:, None]
        self.findings += episodes.close(recovery.way_back(block, excursions, last, lengths))
        with MultiScaleRange(table, slots) as ranges, Habits(table, slots) as habits:
            ranges.come_back(back & excursions.frozen)
            habits.come_back(back, recovery.peak, lengths * ~excursions.scheduled)
        excursions.come_back(back)

    def _age(self, block: RobustSummary, episodes: Episodes, excursions: Excursions) -> None:
        """Make what has lasted long enough the new normal, unless a sensor is stuck."""
        stuck = any_of(excursions.away & block.at_rest & (excursions.home[:, 1] > 0))
        lasted = episodes.age(self._seconds(excursions.slots), ~stuck, self._config.accept_after_s)
        if lasted.any():
            accept(episodes, excursions, lasted)

    def _window(self, slots: Ints) -> RobustSummary:
        return RobustSummary(self._history.by_channel(slots, self._history.length))

    def _seconds(self, slots: Ints) -> Floats:
        # The third newest, which neither a wild time nor a lagging channel moves.
        newest_first = np.sort(-self._history.times(slots, self._history.length), axis=1)
        return -newest_first[:, 2] / self._units


def accept(episodes: Episodes, excursions: Excursions, streams: Flags) -> None:
    """Make what `streams` are doing their normal. The channels that were away learn it afresh."""
    table, slots, accepted = excursions.table, excursions.slots, excursions.away & streams[:, None]
    for stage in _RECORDS:
        with stage(table, slots) as record:
            record.forget(accepted & excursions.frozen)
    with FalseAlarmGate(table, slots) as gate:
        # The quick tests have yet to notice a change of pattern, and would tell it again.
        gate.distrust(accepted & excursions.scheduled)
    excursions.forget(accepted)
    episodes.end(streams)
