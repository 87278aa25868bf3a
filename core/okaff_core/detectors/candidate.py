"""A candidate is a possible change that a test has found. It may or may not become an alarm."""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np

from okaff_core.arrays import Array, Flags, Floats, Ints, only, select
from okaff_core.detectors import window_tests
from okaff_core.detectors.quick import limits
from okaff_core.engine.rule import Finding
from okaff_core.explain import MOST_CHANNELS, severity_of
from okaff_core.results import KINDS, ChannelChange, FiredTest, Summary

TEST_NAMES = (
    *(test.name for test in window_tests.TESTS),
    *limits.TESTS,
    "second_step",
    "overstay",
    "recovery",
)
"""Saved banks hold places in this list, so a new name goes at its end."""
UNCHANGED = -1
LEVEL_UP, LEVEL_DOWN, SPREAD_UP, SPREAD_DOWN, STUCK, SHAPE = range(len(KINDS))
REVERSED = np.array([LEVEL_DOWN, LEVEL_UP, SPREAD_DOWN, SPREAD_UP, SPREAD_UP, SHAPE])
"""For each kind, that of the way back."""
_IS_JOINT = np.isin(TEST_NAMES, limits.KERNEL_TESTS)
_FAR_FOR_STUCK = 5.0
"""In spreads. A channel that has come to rest farther off than this has, above all, moved."""
_VISIBLE = 1.15
"""A ratio of spreads that a reader can see in rounded figures."""


def distance(before: Floats, after: Floats) -> Floats:
    """Between levels and spreads (streams, 2, dim): the larger difference."""
    larger: Floats = np.abs(after - before).max(axis=1)
    return larger


@dataclass(frozen=True)
class Candidate:
    """Each array is (streams, dim), unless it says otherwise."""

    slots: Ints
    """As (streams,)."""
    test: Ints
    """A place in `TEST_NAMES`."""
    value: Floats
    limit: Floats
    length: Ints
    """Readings since the change began."""
    kind: Array
    """A place in `KINDS`, or UNCHANGED."""
    rank: Floats
    """The channel with the highest is named first."""
    before: Floats
    """The level and the spread that were expected, as (streams, 2, dim)."""
    after: Floats
    size: Floats
    view: Ints
    """Whether the channel was judged alone, or against its predictors."""

    @cached_property
    def named(self) -> Flags:
        flags: Flags = self.kind != UNCHANGED
        return flags

    @property
    def is_of_window(self) -> Flags:
        flags: Flags = self.test < len(window_tests.TESTS)
        return flags

    @property
    def is_joint(self) -> Flags:
        """Whether it was found by one of OKAFF's tests, which see all channels at once."""
        flags: Flags = _IS_JOINT[self.test]
        return flags

    @property
    def shift(self) -> Floats:
        shift: Floats = self.after[:, 0] - self.before[:, 0]
        return shift

    def only(self, streams: Flags) -> Self:
        return type(self)(*(getattr(self, field.name)[streams] for field in fields(self)))

    def naming(self, channels: Flags) -> Self:
        return replace(self, kind=np.where(channels, self.kind, UNCHANGED))

    def agreeing(self) -> Self:
        """With the suspected kinds where the figures bear them out, else those that they show."""
        kind, shift, old, new = self.kind, np.abs(self.shift), self.before[:, 1], self.after[:, 1]
        moved = np.where(self.shift > 0, LEVEL_UP, LEVEL_DOWN)
        wider, narrower = new > _VISIBLE * old, old > _VISIBLE * new
        holds = select(
            [kind == STUCK, kind == SPREAD_UP, kind == SPREAD_DOWN, kind == moved],
            [(new == 0) & (shift <= _FAR_FOR_STUCK * old), wider, narrower, shift > 0],
            (kind == SHAPE) | (kind == UNCHANGED),
        )
        # However it was found, a move of many spreads is first of all a move.
        holds &= (kind <= LEVEL_DOWN) | (shift <= _FAR_FOR_STUCK * np.maximum(old, new))
        mostly_moved = shift > np.maximum(np.abs(new - old), old / 2) / 2
        shown = select([mostly_moved, wider, narrower], [moved, SPREAD_UP, SPREAD_DOWN], SHAPE)
        return replace(self, kind=np.where(holds, kind, shown))

    def findings(self, predictors: Ints | None = None, peers: Ints | None = None) -> list[Finding]:
        """One for each stream, all of which must name a channel. The first gives test and date."""
        order = np.argsort(np.where(self.named, -self.rank, np.inf), axis=1, kind="stable")
        chosen = np.arange(len(order))[:, None], order[:, :MOST_CHANNELS]
        first = chosen[0][:, 0], order[:, 0]
        typical = np.full(order.shape, np.nan)
        if peers is not None:
            typical = only((peers >= 0) & (self.view > 0), self.after[chosen[0], 0, peers])
        levels_and_spreads = *self.before.swapaxes(0, 1), *self.after.swapaxes(0, 1)
        figures = np.stack([*levels_and_spreads, self.size, typical], -1)
        # An expected level is a difference, which rounding may leave a trifle off 0.
        figures[..., 0] *= np.abs(figures[..., 0]) > 1e-9 * np.abs(self.shift)
        sources = np.full((*order.shape, 0), -1) if predictors is None else predictors
        sources = np.where(self.view[..., None] > 0, sources, -1)
        heads = (
            self.slots,
            *(each[first] for each in (self.test, self.value, self.limit, self.length)),
        )
        columns = (*heads, chosen[1], self.kind[chosen], figures[chosen], sources[chosen])
        findings = []
        for slot, test, value, limit, length, *by_channel in zip(
            *(column.tolist() for column in columns), strict=True
        ):
            channels = tuple(
                ChannelChange(
                    index,
                    KINDS[kind],
                    Summary(*row[:2]),
                    Summary(*row[2:4]),
                    row[4],
                    tuple(source for source in sources if source >= 0),
                    None if math.isnan(row[5]) else row[5],
                )
                for index, kind, row, sources in zip(*by_channel, strict=True)
                if kind != UNCHANGED
            )
            fired = FiredTest(TEST_NAMES[test], value, limit)
            findings.append(Finding(slot, fired, max(length, 1), channels, severity_of(channels)))
        return findings
