"""Sums up a period for the window tests, and then lets the baseline learn from it.

A *period* is an hour of a stream's readings, or 32 of them if that is less.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from okaff_core.arrays import Flags, Floats, Ints, clipped, known, last, only, or_else, some
from okaff_core.baseline.baseline import ALONE, Observed
from okaff_core.baseline.local_time import HOUR_S
from okaff_core.baseline.readings import Readings
from okaff_core.baseline.robust_summary import (
    count_of,
    mean_of_present,
    median_or_nan,
    packed,
    ratio,
    roughness_of,
)
from okaff_core.calibrated.tuning import HELD, MEMORY_HOURS, REVIEW
from okaff_core.state.stage import DIM, VIEWS, Stage, StateColumn

_SPARSE_STEP_S = 1_800.0
"""In a stream this slow two readings in a row are no spike, since waiting for four takes hours."""
_LEAST_ROUGHNESS = 0.1
"""Of the usual roughness. It is added to both sides of their ratio, which stays finite at rest."""
_BENT = 0.05
"""A step that differs from the one before by more than this share of itself is not on one line."""
_LEAST_RUNNING = 0.25
"""A period says nothing of a machine that ran for less than this share of it."""
_WILD = 5.0
"""In a period's scatter. The calendar takes a reading to be no farther from the others."""
_FAR_BETTER = 0.7
"""A pattern that shrinks the residuals to this share also changes what is normal for a
series' roughness and its rests."""


class Summary(IntEnum):
    VALUE = 0
    """The series' level."""
    RESIDUAL = 1
    """That less what was expected."""
    EXCESS = 2
    """How far it lies beyond what is normal within an hour, over the hour's share of the spread."""
    ROUGHNESS = 3
    """The logarithm of the mean step between readings, over what was expected."""
    SLOPE = 4
    """The level's rise since the period before."""
    LOW = 5
    """The lowest value."""
    STARTS = 6
    """The switches between off and on in 32 readings, of a series that has those states."""
    HELD = 7
    """The lowest and highest level that several readings in a row have reached."""
    STILL = 8
    """The readings since the value last moved, each weighed by the roughness expected then."""
    SPELL = 9
    """The readings since the last switch, negative while the series is off."""
    SWING = 10
    """The logarithm of the last 24 levels' spread, over that which the calendar expected."""


KEPT_SUMMARIES = Summary.HELD
"""Those before this one are kept for windows. The others look back by themselves."""


class NewModel(NamedTuple):
    """How the way in which each series is expected has just changed."""

    scale: Floats
    """The factor by which another pattern scales its residuals, or 1."""
    restarted: Flags
    """It has changed so much that the records of its residuals mean nothing."""
    switched: Flags
    """It has begun or ceased to be taken as a machine that switches off and on."""


class Streaks(Stage):
    """What one period must know of those before it."""

    prefix = "period_"
    ended = StateColumn(dtype=np.int64)
    ended_hour = StateColumn(initial=np.nan)
    """The stream's recorded readings, and the time in hours, at the end of the latest period."""
    previous = StateColumn(VIEWS, DIM, HELD - 1, initial=np.nan)
    """The last values that were present."""
    level = StateColumn(VIEWS, DIM, dtype=np.float32, initial=np.nan)
    still = StateColumn(VIEWS, DIM, dtype=np.float32)
    """The latest of those summaries."""

    @property
    def count(self) -> Ints:
        """The readings since the latest period ended."""
        count: Ints = self.table["recorded"][self.slots] - self.ended
        return count

    def is_over(self, reviewed: Flags, new_hour: Flags, hour: Floats) -> Flags:
        """A period ends at a review or at a new hour, unless it would be under half of either."""
        over: Flags = reviewed & (2 * self.count >= REVIEW)
        over |= new_hour & (np.abs(hour - self.ended_hour) >= 1 / 2)
        self.ended_hour = np.where(over | ~known(self.ended_hour), hour, self.ended_hour)
        return over


class Period:
    """Its arrays are by series, and NaN where a series has nothing to show."""

    def __init__(self, readings: Readings, streaks: Streaks, frozen: Flags) -> None:
        """End the period, of which `readings` are the last. The `frozen` series have a fault."""
        self.readings, self._streaks, baseline = readings, streaks, readings.baseline
        self.count, streaks.ended = streaks.count, streaks.ended + streaks.count
        self.hours = clipped(self.count * readings.step_s / HOUR_S, 1e-9, 1)[:, None, None]
        """Its weight in what is learned, so that a slow stream's memory holds enough periods."""
        self.present = count_of(readings.values)
        self._unseen: Floats = np.maximum(self.count / REVIEW - 1, 0)[:, None, None] * self.present
        self.needed = np.where(readings.step_s >= _SPARSE_STEP_S, HELD // 2, HELD)
        """By stream, the readings in a row that make a level a held one."""
        self.tested = np.full((*self.present.shape, len(Summary)), np.nan)
        """Each summary."""
        self.seen = np.full((*self.tested.shape, 2), np.nan)
        """The low and the high that a record is to learn, where those are not what is tested."""

        self._summarise_levels()
        joined = packed(np.concatenate([streaks.previous, readings.values], axis=-1))
        streaks.previous = joined[..., 1 - HELD :]
        held = self._held_levels(joined)
        if some(baseline.switching):
            joined = only(baseline.state.is_on(joined) | ~baseline.switching[..., None], joined)
        self.seen[..., Summary.HELD, :] = (
            self._held_levels(joined) if some(baseline.switching) else held
        )
        self._summarise_steps(joined[..., 1:] - joined[..., :-1])
        # States that are still being made out learn regardless, for each switch may be a finding.
        self._summarise_states(held, frozen & baseline.switching)

    @property
    def medians(self) -> Floats:
        """Each channel's, which keep to any relation that its readings do."""
        return median_or_nan(self.readings.values[:, ALONE])

    def learn(self, frozen: Flags, cautious: Flags, earlier: Floats) -> NewModel:
        """A `frozen` series keeps its expected level, and a `cautious` one its spreads too.

        The spread learns from the `earlier` residual, lest a change widen its own limit.
        """
        readings, baseline = self.readings, self.readings.baseline
        observed = Observed(
            level=only(~frozen, self.tested[..., Summary.VALUE]),
            residual=only(~cautious, self.tested[..., Summary.RESIDUAL]),
            earlier=only(~cautious & known(self.levels.shift), or_else(earlier, self.levels.shift)),
            scatter=only(~cautious, self.levels.scatter),
            roughness=only(~cautious, self.roughness),
            slope=self.tested[..., Summary.SLOPE],
            stride=self._stride,
            bends=self._bends,
        )
        baseline.learn(observed, self.hours)
        scale: Floats = np.ones(frozen.shape)
        restarted = np.zeros_like(frozen)
        if some(known(readings.hours[:, -1])):
            scale = baseline.learn_calendar(self._tamed(), self.roughness, readings.hours, frozen)
            restarted = scale < _FAR_BETTER
        switched = baseline.choose_state(~frozen)
        restarted |= switched
        self._streaks.still *= ~restarted
        return NewModel(scale, restarted, switched)

    def _summarise_levels(self) -> None:
        readings, tested, streaks = self.readings, self.tested, self._streaks
        ran = count_of(readings.running) >= _LEAST_RUNNING * self.present
        levels = self.levels = readings.levels(only(ran[..., None], readings.running))
        tested[..., Summary.VALUE] = levels.level
        tested[..., Summary.RESIDUAL] = levels.shift
        tested[..., Summary.EXCESS] = levels.excess / levels.spread_share
        tested[..., Summary.SLOPE] = levels.level - streaks.level
        tested[..., Summary.LOW] = np.fmin.reduce(readings.values, axis=-1)
        streaks.level = or_else(levels.level, streaks.level)

    def _held_levels(self, joined: Floats) -> Floats:
        """Of the period's values, led by the few before them."""
        held = np.empty((*self.present.shape, 2))
        new = last(self.present, joined.shape[-1] + 1 - HELD)
        sparse = (self.needed < HELD)[:, None, None, None]
        for side, (within, across) in enumerate([(np.maximum, np.fmin), (np.minimum, np.fmax)]):
            twice = within(joined[..., 1:], joined[..., :-1])
            levels = np.where(sparse, twice[..., 2:], within(twice[..., 2:], twice[..., :-2]))
            held[..., side] = across.reduce(only(new, levels), axis=-1)
        return held

    def _summarise_steps(self, joined_steps: Floats) -> None:
        baseline, width = self.readings.baseline, self.readings.values.shape[-1]
        new = last(self.present * known(self.levels.level), width)
        steps = only(new, joined_steps[..., -width:])
        sizes = np.abs(steps)
        moves = sizes > 0
        self.roughness = roughness_of(steps)
        self.at_rest = self.roughness == 0
        bent = np.abs(steps - joined_steps[..., -width - 1 : -1]) > _BENT * sizes
        self._bends = mean_of_present(only(moves, bent))
        self._stride = self.roughness / mean_of_present(
            only(known(steps) & ~self.at_rest[..., None], moves)
        )

        least = _LEAST_ROUGHNESS * baseline.roughness
        usual = self.levels.roughness_share * baseline.roughness + least
        # A channel that never moves is as rough as it should be.
        rougher = np.where(self.roughness == usual, 1, ratio(self.roughness + least, usual))
        self.tested[..., Summary.ROUGHNESS] = np.log(np.minimum(rougher, 1e6))
        self._summarise_rests(steps == 0, moves)

    def _summarise_rests(self, ties: Flags, moves: Flags) -> None:
        still, moved = self._streaks.still, self.roughness > 0
        ended = still.astype(np.float64)
        if some(ties) or some(still):
            share = np.fmax(self.levels.roughness_share, 0)
            leading, trailing = (
                np.add.reduce(
                    ties[..., ::way] & ~np.logical_or.accumulate(moves[..., ::way], -1), -1
                )
                for way in (1, -1)
            )
            # A rest that was seen before and after some unseen readings has lasted through them.
            ended += share * (leading + self._unseen * (still > 0) * self.at_rest)
            still[:] = np.where(moved, share * trailing, ended)
        self.tested[..., Summary.STILL] = only(known(self.roughness), still)
        # A rest is learned when it ends, for until then it may be the fault.
        self.seen[..., Summary.STILL, 1] = only(moved, ended)

    def _summarise_states(self, held: Floats, frozen: Flags) -> None:
        baseline = self.readings.baseline
        state, kept = baseline.state, 1 - self.hours / MEMORY_HOURS
        found = state.follow(self.readings.values, held, self._unseen, kept, frozen)
        self.seen[..., Summary.SPELL, :] = only(state.is_distinct[..., None], found.ended)
        if some(switching := baseline.switching & (self.present > 0)):
            starts = found.switches * REVIEW / np.maximum(self.present + self._unseen, 1)
            self.tested[..., Summary.STARTS] = only(switching, starts)
            self.tested[..., Summary.SPELL] = only(switching, state.spell * state.side)

    def _tamed(self) -> Floats:
        """The values, with spikes and error codes pulled in."""
        middle = self.readings.expected.level + self.levels.shift[..., None]
        reach = _WILD * self.levels.scatter[..., None]
        values = self.readings.values
        return or_else(clipped(values, middle - reach, middle + reach), values)
