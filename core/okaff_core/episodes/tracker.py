"""Takes every stage's suspicions to the episodes, and sees each episode to its end."""

from dataclasses import replace

import numpy as np

from okaff_core.arrays import Flags, Floats, Ints, any_of
from okaff_core.baseline.calendar import Calendar
from okaff_core.baseline.channel_stats import Character
from okaff_core.baseline.duty import Duty
from okaff_core.baseline.pattern import Pattern
from okaff_core.baseline.robust_summary import Block
from okaff_core.calibrated import tuning
from okaff_core.config import Config
from okaff_core.detectors.candidate import LEVEL_DOWN, SHAPE, STUCK, Suspicion
from okaff_core.detectors.change_dating import redated
from okaff_core.detectors.false_alarm_gate import Judge
from okaff_core.detectors.multi_scale_range import Ladder
from okaff_core.detectors.outlier_bounds import Fence
from okaff_core.detectors.quick.layer import Surprise
from okaff_core.detectors.standstill import Standstill
from okaff_core.engine.rule import Finding
from okaff_core.episodes.excursions import Excursions
from okaff_core.episodes.habits import Habits
from okaff_core.episodes.joint_recovery import Shape
from okaff_core.episodes.lifecycle import Episodes
from okaff_core.episodes.recovery import Recovery
from okaff_core.results import Reason
from okaff_core.state.history import History
from okaff_core.state.table import Table

_RECORDS = (Character, Fence, Ladder, Standstill, Duty, Pattern, Calendar)
_NO = np.zeros((), np.bool_)


class Teller:
    """Lives for one turn, and gathers its `findings`."""

    def __init__(self, table: Table, config: Config, units_per_second: float) -> None:
        self._table, self._history = table, History(table)
        self._config, self._units = config, units_per_second
        self.findings: list[Finding] = []

    def surprised(self, surprise: Surprise) -> None:
        """The quick tests have fired."""
        table, found = self._table, surprise.suspicion.agreeing()
        if not self._config.restart:
            self.findings += found.findings()
            return
        usual, trip = Character(table, found.slots), Excursions(table, found.slots)
        found = replace(found, usual=np.fmax(found.usual, usual.spread))
        homeward = found.named & trip.is_homeward(found, usual)
        with Judge(table, found.slots) as judge:
            outward = replace(surprise, suspicion=found.naming(~homeward))
            believed = judge.believed(outward, trip.away, self._config.arl or 0)
        believed &= ~Duty(table, found.slots).covers(found.after[:, 0])
        ongoing = (homeward | (found.named & trip.away)).any(axis=1)
        steps = surprise.white & ~surprise.gradual
        told = self._tell(found.naming(believed), sure=surprise.white, steps=steps)
        ongoing |= believed.any(axis=1) & Episodes(table, found.slots).is_open
        self._withhold(found.only(~told), ongoing[~told])

    def strayed(self, found: Suspicion, scheduled: bool = False) -> None:
        """A slow test has fired: one of a pattern in time, if `scheduled`."""
        if not len(found.slots):
            return
        table, moved = self._table, found.kind <= LEVEL_DOWN
        if not scheduled:
            found = redated(found, self._window(found.slots))
        familiar = Duty(table, found.slots).covers(found.after[:, 0]) & moved & (not scheduled)
        # These tests go on firing for as long as a change lasts, which is one finding.
        new = any_of(found.named & ~Excursions(table, found.slots).away)
        sure = (found.test == Fence.tests[0])[:, None] & ~Character(table, found.slots).swings
        withheld = new & ~self._tell(found.naming(~familiar), sure=sure, scheduled=scheduled)
        self._withhold(
            found.only(withheld).agreeing(), Episodes(table, found.slots[withheld]).is_open
        )

    def watch(self, slots: Ints) -> None:
        """Look at streams that have a channel away."""
        block = Block(self._history.by_channel(slots, tuning.WATCH))
        with Episodes(self._table, slots) as episodes, Excursions(self._table, slots) as trip:
            self._welcome(block, episodes, trip)
            self._age(block, episodes, trip)
            untold = trip.away & ~episodes.is_open[:, None]
            trip.follow(block.figures, untold)
        if untold.any():
            habits = Habits(self._table, slots)
            stay = habits.since_leaving
            limit = np.minimum(habits.patience, stay)
            overstay = trip.as_suspicion("overstay", untold, stay, limit, stay)
            self._tell(overstay.only(any_of(untold)))

    def _tell(
        self, found: Suspicion, *, sure: Flags = _NO, steps: Flags = _NO, scheduled: bool = False
    ) -> Flags:
        """Returns the streams that have raised an alarm."""
        table, slots = self._table, found.slots
        with (
            Episodes(table, slots) as episodes,
            Excursions(table, slots) as trip,
            Habits(table, slots) as habits,
            Recovery(table, slots) as recovery,
            Ladder(table, slots) as ladder,
        ):
            found = (found if scheduled else trip.from_home(found)).agreeing()
            leaving = found.named & ~trip.away
            habits.leave(leaving, found.length, self._seconds(slots))
            news = episodes.news(found, trip, sure, steps)
            # Beside an open episode, a change within a channel's usual variation is no news.
            slight = (found.size < tuning.SLIGHT) & (found.kind < STUCK) & (not scheduled)
            news &= ~(slight & episodes.is_open[:, None])
            # A few readings give rough figures, and the next watch will give better.
            rough = np.where(found.length < tuning.WATCH, 2, 1)[:, None]
            news &= scheduled | ~habits.excuse(found.distance / rough)
            # What was excused until now began when the channel left.
            excused = news & trip.away & ~episodes.is_open[:, None]
            since = np.where(excused, habits.since_leaving, 0).max(axis=1).astype(np.int64)
            dated = replace(found, length=np.maximum(found.length, since))
            self.findings += episodes.tell(dated.naming(news))

            learning = habits.formed if scheduled else ~ladder.is_mature
            trip.leave(found, leaving, learning, scheduled)
            recovery.leave(found, leaving, ladder, scheduled)
            ladder.leave(leaving & ~learning)
            trip.move(found, news)
            recovery.move(found, news)
        if (reshaped := (news & (found.kind == SHAPE)).any(axis=1)).any():
            with Shape(table, slots) as shape:
                shape.find(self._window(slots), found.length, reshaped)
        return any_of(news)

    def _withhold(self, found: Suspicion, ongoing: Flags) -> None:
        young = self._table["recorded"][found.slots] < tuning.MATURE
        for finding, is_ongoing, is_young in zip(found.findings(), ongoing, young, strict=True):
            reason: Reason = "ongoing" if is_ongoing else "young" if is_young else "familiar"
            self.findings.append(replace(finding, withheld=reason))

    def _welcome(self, block: Block, episodes: Episodes, trip: Excursions) -> None:
        """Take back the channels that are home. The last of a stream's ends its episode."""
        table, slots = self._table, trip.slots
        duty = Duty(table, slots)
        not_yet = (duty.owed > 0) | (Calendar(table, slots).owed > 0)
        if (reshaped := trip.kind == SHAPE).any():
            not_yet |= reshaped & Shape(table, slots).persists(block)[:, None]
        with Recovery(table, slots) as recovery:
            back = recovery.watch(block, trip, duty.covers(block.level), not_yet)
        over = (back == trip.away).all(axis=1)
        back &= (episodes.is_free | ~over)[:, None]
        if not back.any():
            return
        lengths = recovery.readings_back(self._window(slots), trip)
        last = back & (over & episodes.is_open)[:, None]
        self.findings += episodes.close(recovery.way_back(block, trip, last, lengths))
        with Ladder(table, slots) as ladder, Habits(table, slots) as habits:
            ladder.come_back(back & trip.frozen)
            habits.come_back(back, recovery.peak, lengths * ~trip.scheduled)
        trip.come_back(back)

    def _age(self, block: Block, episodes: Episodes, trip: Excursions) -> None:
        """Make what has lasted long enough the new normal, unless a sensor is stuck."""
        stuck = any_of(trip.away & block.at_rest & (trip.home[:, 1] > 0))
        lasted = episodes.age(self._seconds(trip.slots), ~stuck, self._config.accept_after_s)
        if lasted.any():
            accept(episodes, trip, lasted)

    def _window(self, slots: Ints) -> Block:
        return Block(self._history.by_channel(slots, self._history.length))

    def _seconds(self, slots: Ints) -> Floats:
        # The third newest, which neither a wild time nor a lagging channel moves.
        newest_first = np.sort(-self._history.times(slots, self._history.length), axis=1)
        return -newest_first[:, 2] / self._units


def accept(episodes: Episodes, trip: Excursions, streams: Flags) -> None:
    """Make what `streams` are doing their normal. The channels that were away learn it afresh."""
    table, slots, accepted = trip.table, trip.slots, trip.away & streams[:, None]
    for stage in _RECORDS:
        with stage(table, slots) as record:
            record.forget(accepted & trip.frozen)
    with Judge(table, slots) as judge:
        # The quick tests have yet to notice a change of pattern, and would tell it again.
        judge.distrust(accepted & trip.scheduled)
    trip.forget(accepted)
    episodes.end(streams)
