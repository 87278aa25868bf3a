"""The default rule: which stage looks at a stream, and when."""

import numpy as np

from okaff_core.arrays import Flags, Floats, Ints, any_of
from okaff_core.batch import Batch
from okaff_core.calibrated import tuning
from okaff_core.calibrated.block import Block, median_or_nan
from okaff_core.calibrated.calendar import Calendar
from okaff_core.calibrated.character import Character
from okaff_core.calibrated.clock import HOUR, Clock
from okaff_core.calibrated.duty import Duty
from okaff_core.calibrated.episodes import Episodes
from okaff_core.calibrated.excursions import Excursions
from okaff_core.calibrated.expectation import expectation
from okaff_core.calibrated.fence import Fence
from okaff_core.calibrated.habits import Habits
from okaff_core.calibrated.hours import Hours
from okaff_core.calibrated.judge import Judge
from okaff_core.calibrated.ladder import Ladder
from okaff_core.calibrated.pattern import Pattern
from okaff_core.calibrated.quick import kernel
from okaff_core.calibrated.quick.layer import QuickLayer
from okaff_core.calibrated.recovery import Recovery
from okaff_core.calibrated.shape import Shape
from okaff_core.calibrated.standstill import Standstill
from okaff_core.calibrated.teller import Teller, accept
from okaff_core.calibrated.tuning import REVIEW, WATCH
from okaff_core.config import UNITS_PER_SECOND, Config
from okaff_core.history import History
from okaff_core.results import Episode, Threshold
from okaff_core.rule import Admission, Finding, Turn
from okaff_core.run import Run
from okaff_core.table import Field, Table

_TESTING = (Fence, Ladder, Standstill, Duty, Calendar)
_TELLING = (Judge, Excursions, Recovery, Shape, Habits, Episodes)
STAGES = (Clock, Character, Hours, Pattern, *_TESTING, *_TELLING)
"""All but the quick tests' own."""


class CalibratedRule:
    """The `calibrated` rule."""

    buffer_size = 4_096

    def __init__(self, table: Table, frequencies: Floats, config: Config) -> None:
        assert config.arl is not None
        self._table, self._history, self._config = table, History(table), config
        self._quick = QuickLayer(table, frequencies, config)
        self._units = UNITS_PER_SECOND[config.time_unit] if config.time_unit else np.nan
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

    def admit(self, batch: Batch) -> Admission | None:
        if self._config.time_unit is None or np.isnan(batch.times).all():
            return None
        with Clock(self._table, batch.slots) as clock:
            return clock.admit(batch, self._units)

    def reach(self, slots: Ints) -> Ints:
        period = np.where(self._is_away(slots), WATCH, REVIEW)
        reach: Ints = period - self._table["recorded"][slots] % period
        return reach

    def scan(self, slots: Ints, run: Run, values: Floats) -> Ints:
        fence = Fence(self._table, slots)
        firing = self._quick.scan(slots, run, values, fence.scan(run, values))
        fence.save(only=run.stands(firing))
        return firing

    def settle(self, turn: Turn) -> list[Finding]:
        table, slots = self._table, turn.slots
        teller, recorded = Teller(table, self._config, self._units), table["recorded"][slots]
        reviewed = recorded % REVIEW == 0
        self._settle_quick(turn, reviewed, teller)
        if not self._config.restart:
            return teller.findings
        if len(fired := slots[turn.fired]):
            teller.strayed(Fence(table, fired).breach(self._block(fired), Character(table, fired)))
        if reviewed.any():
            self._review(slots[reviewed], teller)
        if self._config.time_unit and (filed := reviewed | turn.stopped).any():
            self._keep_calendar(slots[filed], turn.stopped[filed], teller)
        due = slots[recorded % WATCH == 0]
        if len(due) and len(watched := due[self._is_away(due)]):
            teller.watch(watched)
        return teller.findings

    def thresholds(self, slot: int) -> list[Threshold]:
        thresholds = self._quick.thresholds(slot)
        for stage in _TESTING:
            values, limits = stage(self._table, np.array([slot])).gauges[0]
            nearest = np.arange(len(values)), _nearness(values, limits).argmax(axis=1)
            rows = zip(stage.tests, values[nearest].tolist(), limits[nearest].tolist(), strict=True)
            thresholds += (Threshold(name, value, None, top or None) for name, value, top in rows)
        return thresholds

    def scores(self, slots: Ints) -> Floats:
        scores: Floats = self._table["score"][slots].astype(np.float64)
        for stage in _TESTING:
            nearness = _nearness(*stage(self._table, slots).gauges.swapaxes(0, 1))
            scores = np.maximum(scores, nearness.max(axis=(1, 2), initial=0).clip(0, 1))
        return scores

    def adopted(self, slots: Ints) -> None:
        if not self._config.restart:
            for stage in (*_TESTING, *_TELLING):
                self._table.reset(slots, stage.fields(0, 0))

    def channels_changed(self, slot: int) -> None:
        slots = np.array([slot])
        self._quick.channels_changed(slots)
        with Episodes(self._table, slots) as episodes:
            episodes.end(~self._is_away(slots))

    def expected(self, slot: int, times: Floats) -> tuple[Floats, Floats]:
        return expectation(self._table, slot, times / self._units / HOUR)

    def accept(self, slot: int) -> bool:
        slots = np.array([slot])
        with Episodes(self._table, slots) as episodes, Excursions(self._table, slots) as trip:
            was_away = any_of(trip.away)
            # A record that was still learning has had no time to take the change in.
            trip.learning[:] = False
            accept(episodes, trip, was_away)
        return bool(was_away[0])

    def episode(self, slot: int) -> Episode | None:
        return Episodes(self._table, np.array([slot])).view()

    def episode_indexes(self) -> Ints:
        return Episodes(self._table, np.arange(self._table.size)).index

    def _settle_quick(self, turn: Turn, reviewed: Flags, teller: Teller) -> None:
        table, slots = self._table, turn.slots
        surprised = turn.fired & (table["score"][slots] >= 1)
        started = turn.warmed & (table["age"][slots] >= table["warmup"][slots])
        if started.any() and (surprise := self._quick.start(slots[started])):
            teller.surprised(surprise)
        if surprised.any():
            teller.surprised(self._quick.conclude(slots[surprised]))
        if (calm := reviewed & ~turn.warmed & ~surprised).any():
            self._quick.review(slots[calm])

    def _review(self, slots: Ints, teller: Teller) -> None:
        table, block, caution = self._table, self._block(slots), self._caution
        step_s = median_or_nan(np.diff(self._history.times(slots, REVIEW), axis=1)) / self._units
        learn = ~Excursions(table, slots).frozen & (block.count > 0)
        with (
            Duty(table, slots) as duty,
            Standstill(table, slots) as rest,
            Ladder(table, slots) as ladder,
            Fence(table, slots) as fence,
            ladder.usual as usual,
        ):
            stalled = duty.review(block, learn, step_s, caution)
            still = rest.review(block, usual, learn, caution)
            strayed = ladder.review(block, learn, caution)
            usual.learn(block, learn, ladder.levels)
            fence.set(ladder.fence(step_s, caution), step_s >= tuning.SPARSE_S)
        teller.strayed(stalled, scheduled=True)
        teller.strayed(strayed)
        teller.strayed(still)

    def _keep_calendar(self, slots: Ints, stopped: Flags, teller: Teller) -> None:
        """File the new readings. Where the last begins a new period, look at those before it."""
        table, steps = self._table, REVIEW + 2
        hour = np.floor(self._history.times(slots, steps) / self._units / HOUR)
        with Hours(table, slots) as hours:
            hours.file(self._history.by_channel(slots, steps), hour, held_back=stopped)
        if len(slots := slots[stopped]):
            trip, habits = Excursions(table, slots), Habits(table, slots)
            with Hours(table, slots) as hours, Calendar(table, slots) as calendar:
                found = calendar.look(hours, hour[stopped, -1], self._caution)
                # What is about to be told is as little to be learned as what has been.
                leaving = ~trip.away & (calendar.owed > 0) & ~habits.formed
                calendar.move_on(hours, hour[stopped, -1], trip.frozen, leaving)
            teller.strayed(found, scheduled=True)

    def _is_away(self, slots: Ints) -> Flags:
        return any_of(Excursions(self._table, slots).away)

    def _block(self, slots: Ints) -> Block:
        return Block(self._history.by_channel(slots, REVIEW))


def _nearness(values: Floats, limits: Floats) -> Floats:
    """Of tests as a stage shows them, with 0 for no limit."""
    nearness = np.zeros(values.shape)
    np.divide(values, limits, out=nearness, where=limits > 0, dtype=np.float64)
    return nearness
