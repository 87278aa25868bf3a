"""Turns what the tests find into faults and alarms, and watches for their end."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Self

import numpy as np

from okaff_core.arrays import Flags, Floats, Ints, all_set, any_of, known, only, or_else, pair, some
from okaff_core.baseline.baseline import ALONE, RELATED, Baseline
from okaff_core.baseline.period import Period
from okaff_core.baseline.readings import Readings
from okaff_core.calibrated.tuning import HELD, REVIEW, YOUNG
from okaff_core.config import Config
from okaff_core.detectors import window_tests as tests
from okaff_core.detectors.attribution import attributed, likeliest, tested_against_others
from okaff_core.detectors.candidate import LEVEL_DOWN, REVERSED, SHAPE, STUCK, TEST_NAMES, Candidate
from okaff_core.detectors.description import SPANS, Signal, described, of_view, readings_since
from okaff_core.detectors.false_alarm_gate import FalseAlarmGate
from okaff_core.detectors.outlier_bounds import OutlierBounds
from okaff_core.detectors.peer_comparison import hears_peers, unlike_peers
from okaff_core.detectors.quick.layer import QuickResult
from okaff_core.detectors.windows import Windows
from okaff_core.engine.rule import Finding
from okaff_core.episodes.faults import CLEAR, Faults, is_barely
from okaff_core.episodes.former_normal import FormerNormal
from okaff_core.episodes.habits import Habits
from okaff_core.episodes.joint_recovery import JointRecovery
from okaff_core.episodes.lifecycle import Episodes
from okaff_core.episodes.recovery import Recovery
from okaff_core.results import EndedBy, Reason
from okaff_core.state.history import History
from okaff_core.state.stage import Stage
from okaff_core.state.table import Table

_SLIGHT = 0.8
"""In usual variations. Beside an open episode, a smaller change is no news."""
_RANGE = tests.among(tests.RANGE)


class Tracker:
    """Some streams' faults and episodes. It saves them when its `with` block ends."""

    def __init__(self, table: Table, slots: Ints, config: Config, findings: list[Finding]) -> None:
        """What it finds is appended to `findings`."""
        self._table, self._slots, self._config, self._findings = table, slots, config, findings
        self.baseline, self.windows = Baseline(table, slots), Windows(table, slots)
        self.faults, self.episodes = Faults(table, slots), Episodes(table, slots)
        self.recovery, self.former = Recovery(table, slots), FormerNormal(table, slots)
        self.habits, self._history = Habits(table, slots), History(table)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: object, *_: object) -> None:
        if error is None:
            for stage in self._stages:
                stage.save()

    @property
    def _stages(self) -> tuple[Stage, ...]:
        of_episodes = self.faults, self.episodes, self.recovery, self.former, self.habits
        return self.baseline, self.windows, *of_episodes

    @contextmanager
    def _narrowed(self, streams: Flags) -> Iterator["Tracker"]:
        """A tracker of only these streams, for costly work that the others do not need."""
        if all_set(streams):
            yield self
            return
        for stage in self._stages:
            stage.save(streams)
        with Tracker(self._table, self._slots[streams], self._config, self._findings) as narrow:
            yield narrow
        for stage in self._stages:
            stage.reload(streams)

    def readings(self, counts: Ints | None = None) -> Readings:
        return Readings(self.baseline, self._config, self.faults.parted, counts)

    def quick_test_fired(self, result: QuickResult) -> None:
        readings = self.readings()
        with FalseAlarmGate(self._table, self._slots) as gate:
            believed = gate.believed(result, readings, self.faults.away, self._config.arl or 0)
        steps = result.white & ~result.gradual
        self._report(result.candidate.agreeing(), believed, readings, steps)
        self._tell(readings)

    def bounds_passed(self) -> None:
        """Several readings in a row are beyond the `range` test's limits."""
        readings = self.readings()
        with OutlierBounds(self._table, self._slots) as bounds:
            value, limit = bounds.result(readings)
        spans = np.outer(bounds.needed, _RANGE).astype(np.int64)
        self._window_tests_ran(
            value[..., None] * _RANGE, np.where(_RANGE, limit[..., None], np.inf), spans
        )
        self._tell(readings)

    def period_ended(self, period: Period) -> None:
        """The window tests have just looked at it."""
        faults, windows = self.faults, self.windows
        if some(np.abs(value := windows.value * ~_RANGE) >= windows.limit):
            spans = np.outer(np.minimum(period.count, REVIEW), SPANS)
            self._window_tests_ran(value, windows.limit, spans)
        if some(faults.away):
            self._watch(period)
            self._tell(period.readings)
            stuck = any_of(faults.away & period.at_rest[:, ALONE] & (faults.before[:, 1] > 0))
            share = period.count * period.readings.step_s / self._config.accept_after_s
            self.accept(self.episodes.age(share * ~stuck), "age")

    def end(self, channels: Flags, ended_by: EndedBy) -> None:
        """End the faults of `channels` without a recovery, and any episode that is then empty."""
        faults = self.faults
        channels = channels & faults.away
        last = channels & (channels == faults.away).all(axis=1, keepdims=True)
        self._findings += self.episodes.end(faults.candidate(last), self.baseline, ended_by)
        self.former.remember(channels, faults, self.baseline)
        faults.clear(channels)

    def accept(self, streams: Flags, ended_by: EndedBy) -> None:
        """Make what `streams` are doing their normal. The channels that were away learn afresh."""
        if some(channels := self.faults.away & streams[:, None]):
            found, offset = self.faults.candidate(channels), self.windows.offset(self.baseline)
            self.end(channels, ended_by)
            # A channel that has only moved keeps its days and its records, and so stays watched.
            moved = channels & (found.kind <= LEVEL_DOWN) & (found.view == ALONE) & known(offset)
            moved &= ~tests.has_own_measure(found.test)
            self.baseline.move(moved, offset)
            self.windows.move(moved, offset)
            self._relearn(found.naming(~moved))
            with OutlierBounds(self._table, self._slots) as bounds:
                bounds.forget(moved)

    def forget_relations(self, channels: Flags) -> None:
        """These have other peers now. Any fault that they have is watched without predictors."""
        series, baseline = pair(np.zeros_like(channels), channels), self.baseline
        baseline.relations.forget(channels, "predictors", "coefficients")
        baseline.forget_series(series)
        self.windows.forget(series)
        self.faults.view[channels] = ALONE

    def _relearn(self, found: Candidate) -> None:
        """The named channels' normal is what they have been found doing."""
        self.windows.forget(self.baseline.relearn(found.named, found.view == RELATED, found.after))
        began = self._table["recorded"][self._slots, None] - found.length
        self.baseline.since[found.named] = began[found.named]
        with OutlierBounds(self._table, self._slots) as bounds:
            bounds.forget(found.named)

    def _window_tests_ran(self, value: Floats, limit: Floats, spans: Ints) -> None:
        """With their values and limits by series and test, and their `spans` (streams, tests)."""
        baseline = self.baseline
        counted = self.faults.may_be_news(value, baseline) & ~baseline.context[:, None, :, None]
        suspects = baseline.related & ~baseline.context
        if baseline.has_views:
            counted[:, RELATED] &= tested_against_others(baseline, value[:, RELATED])
        signal = Signal.strongest(value * counted, limit, spans)
        if some(fired := any_of(signal.rank > 0)):
            with self._narrowed(fired) as tracker:
                tracker._describe(Signal._make(each[fired] for each in signal), suspects[fired])

    def _describe(self, signal: Signal, suspects: Flags) -> None:
        readings = self.readings()
        found = described(readings, likeliest(readings, signal, suspects))
        self._report(found, found, readings, np.zeros_like(suspects))

    def _report(
        self, found: Candidate, believed: Candidate, readings: Readings, steps: Flags
    ) -> None:
        """Record the `believed` changes that are news. What was `found` is withheld if none is."""
        faults, away = self.faults, self.faults.away
        followers = np.zeros_like(away)
        if self.baseline.has_peers:
            believed = unlike_peers(readings, self.windows, believed, found.named)
        if self.baseline.has_views:
            believed, followers = attributed(readings, self.windows, believed, away)
        if some(repaired := self.former.is_repair(believed) & ~away):
            self.former.forget(repaired)
            self._relearn(believed.naming(repaired))
        slight = (
            (believed.size < _SLIGHT) & (believed.kind < STUCK) & self.episodes.is_open[:, None]
        )
        news = believed.named & ~repaired & ~slight & ~self.baseline.context
        news &= ~away | (faults.is_worse(believed, steps) & ~followers)
        if some(news):
            self._record(believed.naming(news), readings)
            faults.forget(news & followers, "untold", "doubtful")
            news &= ~followers & ~self.habits.excuses(faults)
        # A window test goes on firing for as long as a fault lasts, which is one finding.
        withheld = any_of(found.named & ~(away & found.is_of_window)) & ~any_of(news)
        if some(withheld):
            self._withhold(found.only(withheld), any_of(found.named & away)[withheld])

    def _record(self, news: Candidate, readings: Readings) -> None:
        faults, baseline = self.faults, self.baseline
        leaving, was_cautious = news.named & ~faults.away, faults.cautious
        faults.record(news, readings)
        self.habits.leave(leaving, faults, readings.hours[:, -1])
        self.recovery.forget(leaving, "abnormal")
        self.recovery.expect(news.named, faults, baseline)
        self.windows.drop(faults.cautious & ~was_cautious)
        if baseline.has_views:
            # What these showed against a faulty predictor was not their own doing.
            disturbed = np.zeros_like(was_cautious)
            disturbed[:, RELATED] = baseline.relations.leans_on(news.named & faults.parted)
            self.windows.forget(disturbed, "summaries", "fresh", "waiting")
        if some(reshaped := any_of((news.kind == SHAPE) & news.is_joint)):
            with JointRecovery(self._table, self._slots) as joint:
                joint.find(self._raw(self._history.length), news.length.max(axis=1), reshaped)

    def _withhold(self, found: Candidate, ongoing: Flags) -> None:
        young = self._table["recorded"][found.slots] < YOUNG
        for finding, is_ongoing, is_young in zip(found.findings(), ongoing, young, strict=True):
            reason: Reason = "ongoing" if is_ongoing else "young" if is_young else "familiar"
            self._findings.append(replace(finding, withheld=reason))

    def _tell(self, readings: Readings) -> None:
        if some((faults := self.faults).untold):
            self.habits.mark_overstays(faults)
            news = faults.untold & ~self.habits.excuses(faults)
            self._findings += self.episodes.tell(faults, news, self.baseline, readings.step_s)

    def _watch(self, period: Period) -> None:
        """Take back the channels that have recovered. The last of a stream's ends its episode."""
        faults, recovery, windows = self.faults, self.recovery, self.windows
        if self.baseline.has_peers:
            faults.view[self.baseline.relations.has_peers & ~hears_peers(self.baseline)] = ALONE
        back = recovery.watch(faults, period, windows)
        if some(reshaped := (faults.kind == SHAPE) & faults.candidate(faults.away).is_joint):
            reshaped &= JointRecovery(self._table, self._slots).persists(self._raw(REVIEW))[:, None]
            recovery.forget(reshaped, "evidence")
        nearness = of_view(windows.nearness, faults.view)
        lasted = any_of(nearness >= 1, -1) & (recovery.abnormal >= tests.LONGEST)
        # A drift or a spell is always found as it just passes its limit, and may then go on.
        own = faults.test[..., None] == np.arange(len(tests.TESTS))
        first_week = of_view(self.baseline.calendar.in_first_week, faults.view)
        lasted |= any_of(own & (nearness >= CLEAR), -1) & ~first_week
        faults.confirm(faults.away & lasted, self.episodes.severity > 0)
        back &= ~reshaped
        over = (back == faults.away).all(axis=1)
        back &= ((self.episodes.waited > 0) | ~over)[:, None]
        if not some(back):
            return
        way_back = self._way_back(period, back & over[:, None])
        self._findings += self.episodes.end(way_back, self.baseline, "recovery")
        again = is_barely(faults.candidate(back)) & self.habits.had(faults)
        self.habits.come_back(back, faults)
        if self.baseline.has_peers:
            # A fault that the peers do not share never becomes a habit.
            self.habits.forget(back & hears_peers(self.baseline), "repeats")
        # These were probably normal life. The last is a new machine's first start.
        first_start = (self.habits.left < YOUNG) & (faults.before[:, 1] == 0)
        normal = faults.learning | faults.doubtful | again | first_start
        series = faults.frozen & back[:, None]
        windows.keep(series & normal[:, None])
        windows.forget(series, "summaries", "fresh", "waiting")
        faults.clear(back)

    def _way_back(self, period: Period, back: Flags) -> Candidate:
        out, baseline, levels = self.faults.candidate(back), self.baseline, period.levels
        level = baseline.origin + baseline.unit * levels.level[:, ALONE]
        spread = only(period.present[:, ALONE] >= HELD, baseline.unit * levels.scatter[:, ALONE])
        raw = self._raw(self._history.length)
        return replace(
            out,
            test=np.full_like(out.test, TEST_NAMES.index("recovery")),
            value=np.maximum(self.recovery.evidence, 1).astype(np.float64),
            limit=np.ones_like(out.limit),
            length=readings_since(raw, out.after, out.before, out.length - 1),
            kind=np.where(back, REVERSED[out.kind], out.kind),
            before=out.after,
            after=or_else(pair(level, spread), out.before),
            view=np.zeros_like(out.view),
        ).agreeing()

    def _raw(self, count: int) -> Floats:
        return self._history.by_channel(self._slots, count)
