"""Learns the two levels of a series that switches off and on, and follows which one it is at."""

from typing import NamedTuple

import numpy as np

from okaff_core.arrays import Flags, Floats, Ints, clipped, known, some, stacked
from okaff_core.baseline.robust_summary import blend, count_of, latest_where, median_or_nan
from okaff_core.calibrated.tuning import FAIR_SHARE, REVIEW
from okaff_core.state.stage import DIM, VIEWS, Stage, StateColumn

_CONTRAST = 5.5
"""The least distance between the levels, over their scatters. Noise has 2, and a sine 2.4."""
_LEAST_SWITCHES = 4.8
"""Three starts and two stops, less some fading."""
_LEAST_READINGS = 64
"""Among fewer, the flicker of a flag may by chance look like spells."""
_SHORTEST_SPELL = 4
"""In readings, on average. Shorter spells are a coarse sensor's flicker, or error codes."""
_ON = 0.4
"""A value is on from this share of the way up, so that a machine at half power is still running."""
_DEAD_BAND = 0.15
"""A switch must pass `_ON` by this share of the way, so that noise near it makes no switches."""
_DWARFED = 3.0
"""A range this many times the distance between the levels shows that they were only noise."""
_LEVEL_MEMORY = 1_000
"""The readings that a state's level rests on."""
_SIDES = np.array([-1, 1])[:, None]


class Switching(NamedTuple):
    """What a period showed. A spell counts its readings, and is negative if it is one of off."""

    switches: Ints
    ended: Floats
    """The longest spell of off and of on that ended, on a last axis of 2, or NaN."""


class OperatingState(Stage):
    """An axis of 2 is for off, which is the lower level, and then on."""

    prefix = "state_"
    levels = StateColumn(VIEWS, DIM, 2, dtype=np.float32, initial=np.nan)
    scatter = StateColumn(VIEWS, DIM, 2, dtype=np.float32, initial=np.nan)
    """The median distance from the state's level."""
    readings = StateColumn(VIEWS, DIM, 2, dtype=np.float32)
    switches = StateColumn(VIEWS, DIM, dtype=np.float32)
    side = StateColumn(VIEWS, DIM, dtype=np.int8)
    """-1 while it is off, and 1 while it is on."""
    spell = StateColumn(VIEWS, DIM, dtype=np.float32)
    """The readings since it last switched."""

    @property
    def is_distinct(self) -> Flags:
        """Whether the two levels lie far apart for their scatter."""
        flags: Flags = self.distance > _CONTRAST * (self.scatter[..., 0] + self.scatter[..., 1])
        return flags

    @property
    def is_clear(self) -> Flags:
        """Whether each series has shown two distinct states, often enough for both to be normal."""
        if some(flags := self.is_distinct):
            both = self.readings[..., 0] + self.readings[..., 1]
            flags &= (self.switches >= _LEAST_SWITCHES) & (both >= _LEAST_READINGS)
            flags &= self._rarer >= np.maximum(
                FAIR_SHARE * both, _SHORTEST_SPELL * self.switches / 2
            )
        return flags

    @property
    def _rarer(self) -> Floats:
        """The readings of the state that has had fewer."""
        readings: Floats = np.minimum(self.readings[..., 0], self.readings[..., 1])
        return readings

    @property
    def off_range(self) -> Floats:
        """The lowest and the highest value that is plainly off."""
        edges: Floats = self.levels[..., :1] + _ON * self.distance[..., None] * _SIDES[:, 0]
        return edges

    def is_on(self, values: Floats) -> Flags:
        flags: Flags = values > (self.levels[..., 0] + _ON * self.distance)[..., None]
        return flags

    def follow(
        self, values: Floats, held: Floats, unseen: Floats, kept: Floats, frozen: Flags
    ) -> Switching:
        """Take in a period's values, after so many `unseen` readings in which nothing happened.

        `held` is the lowest and the highest level that lasted, and `kept` what is not forgotten.
        """
        self._start_over(held, frozen)
        distance = self.distance[..., None]
        offsets = values - (self.levels[..., :1] + _ON * distance)
        clear = np.abs(offsets) > _DEAD_BAND * distance
        sides = np.concatenate([self.side[..., None], np.where(clear, np.sign(offsets), 0)], -1)
        sides = latest_where(sides, sides != 0)
        switched = (sides[..., 1:] != sides[..., :-1]) & (sides[..., :-1] != 0)
        clock = (self.spell + unseen)[..., None] + known(values).cumsum(-1)
        began = np.maximum.accumulate((clock - 1) * switched, axis=-1)
        self.side[:], self.spell[:] = sides[..., -1], (clock - began)[..., -1]
        lengths = began.copy()
        lengths[..., 1:] -= began[..., :-1]
        lengths *= sides[..., :-1]
        ended = stacked(np.minimum.reduce(lengths, -1), np.maximum.reduce(lengths, -1))
        switches = np.add.reduce(switched, -1)

        # A burst of noise crosses the middle again and again, and is no switching.
        frozen = frozen | (_SHORTEST_SPELL * (switches - 1) > count_of(values))
        on_side = (sides[..., None, 1:] == _SIDES) & ~frozen[..., None, None]
        members = np.where(on_side, values[..., None, :], np.nan)
        count, kept = count_of(members), np.where(frozen, 1, kept)
        self.readings[:] = self.readings * kept[..., None] + count
        self.readings += (sides[..., :1] == _SIDES[:, 0]) * (unseen * ~frozen)[..., None]
        self.switches[:] = self.switches * kept + switches * ~frozen
        rate = count / clipped(self.readings, np.maximum(count, 1), _LEVEL_MEMORY)
        self.levels = blend(self.levels, median_or_nan(members), rate)
        distances = np.abs(members - self.levels[..., None])
        self.scatter = blend(self.scatter, median_or_nan(distances), rate)
        return Switching(switches, np.where(ended * _SIDES[:, 0] > 0, ended, np.nan))

    @property
    def distance(self) -> Floats:
        distance: Floats = self.levels[..., 1] - self.levels[..., 0]
        return distance

    def _start_over(self, held: Floats, frozen: Flags) -> None:
        """Take new levels where the old ones are dwarfed, or one of them is not seen again."""
        low, high = (
            np.fmin(held[..., 0], self.levels[..., 0]),
            np.fmax(held[..., 1], self.levels[..., 1]),
        )
        dwarfed = ~(high - low <= _DWARFED * self.distance)
        lapsed = self.spell * FAIR_SHARE > np.maximum(self._rarer, REVIEW)
        if not some(afresh := (dwarfed | lapsed) & ~frozen):
            return
        if some(afresh := afresh & ~self.is_clear & known(held).all(-1)):
            self.forget(afresh)
            levels = np.where(lapsed[..., None], held, stacked(low, high))
            self.levels[afresh] = np.sort(levels, axis=-1)[afresh]
