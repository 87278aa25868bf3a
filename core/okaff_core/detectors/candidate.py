"""A candidate is a possible change that a detector has found. It may or may not become an alarm."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np

from okaff_core.arrays import Array, Flags, Floats, Ints, any_of, pair, some
from okaff_core.baseline.robust_summary import ratio
from okaff_core.engine.rule import Finding
from okaff_core.explain import MOST_CHANNELS, severity_of, size_of
from okaff_core.results import KINDS, ChannelChange, FiredTest, Summary

UNCHANGED = -1
LEVEL_UP, LEVEL_DOWN, SPREAD_UP, SPREAD_DOWN, STUCK, SHAPE = range(len(KINDS))
# In the spread before: a channel that has come to rest farther off has, above all, moved.
_FAR_FOR_STUCK = 5.0
# A ratio of spreads that a reader can see in rounded figures.
_VISIBLE = 1.15

Figures = tuple[Floats, Floats]
"""Levels and spreads."""


def kind_of(is_level: Flags, rises: Flags) -> Array:
    """What a test of level, or else of spread, has found."""
    moved = np.where(rises, LEVEL_UP, LEVEL_DOWN)
    return np.where(is_level, moved, np.where(rises, SPREAD_UP, SPREAD_DOWN))


def distance(before: Floats, after: Floats) -> Floats:
    """Between levels and spreads (streams, 2, dim): the larger difference."""
    larger: Floats = np.abs(after - before).max(axis=1)
    return larger


@dataclass(frozen=True)
class Candidate:
    """Each array's first axis counts the streams. From `kind` on, the last counts the channels."""

    slots: Ints
    test: Array
    value: Floats
    limit: Floats
    length: Ints
    """Readings since the change began."""
    kind: Array
    """A place in `KINDS`, or UNCHANGED."""
    rank: Floats
    """The channel with the highest is named first."""
    before: Floats
    """The level and the spread, as (streams, 2, dim)."""
    after: Floats
    usual: Floats
    """The variation that a change's size is measured in."""

    @cached_property
    def named(self) -> Flags:
        flags: Flags = self.kind != UNCHANGED
        return flags

    @cached_property
    def distance(self) -> Floats:
        return distance(self.before, self.after)

    @property
    def size(self) -> Floats:
        return size_of(self.distance, self.usual)

    def only(self, streams: Flags) -> Self:
        return type(self)(*(getattr(self, field.name)[streams] for field in fields(self)))

    def naming(self, channels: Flags) -> Self:
        return replace(self, kind=np.where(channels, self.kind, UNCHANGED))

    def agreeing(self) -> Self:
        """With the suspected kinds where the figures bear them out, else those that they show."""
        kind, (level, old), (new_level, new) = (
            self.kind,
            *(figures.swapaxes(0, 1) for figures in (self.before, self.after)),
        )
        shift = np.abs(new_level - level)
        moved = np.where(new_level > level, LEVEL_UP, LEVEL_DOWN)
        wider, narrower = new > _VISIBLE * old, old > _VISIBLE * new
        holds = np.select(
            [kind == STUCK, kind == SPREAD_UP, kind == SPREAD_DOWN, kind == moved],
            [(new == 0) & (shift <= _FAR_FOR_STUCK * old), wider, narrower, shift > 0],
            (kind == SHAPE) | (kind == UNCHANGED),
        )
        # However it was found, a move of many spreads is first of all a move.
        holds &= (kind <= LEVEL_DOWN) | (shift <= _FAR_FOR_STUCK * np.maximum(old, new))
        mostly_moved = shift > np.maximum(np.abs(new - old), old / 2) / 2
        shown = np.select([mostly_moved, wider, narrower], [moved, SPREAD_UP, SPREAD_DOWN], SHAPE)
        return replace(self, kind=np.where(holds, kind, shown))

    def findings(self) -> list[Finding]:
        """One for each stream, all of which must name a channel."""
        order = np.argsort(np.where(self.named, -self.rank, np.inf), axis=1, kind="stable")
        order = order[:, :MOST_CHANNELS]
        figures = (*self.before.swapaxes(0, 1), *self.after.swapaxes(0, 1), self.size)
        kinds = np.take_along_axis(self.kind, order, axis=1).tolist()
        numbers = np.take_along_axis(np.stack(figures, axis=-1), order[..., None], axis=1).tolist()
        tests = map(FiredTest, self.test.tolist(), self.value.tolist(), self.limit.tolist())
        heads = zip(self.slots.tolist(), tests, self.length.tolist(), strict=True)
        findings = []
        for head, *by_channel in zip(heads, order.tolist(), kinds, numbers, strict=True):
            channels = tuple(
                ChannelChange(index, KINDS[kind], Summary(*row[:2]), Summary(*row[2:4]), row[4])
                for index, kind, row in zip(*by_channel, strict=True)
                if kind != UNCHANGED
            )
            findings.append(Finding(*head, channels, severity_of(channels)))
        return findings


@dataclass(frozen=True)
class Gauges:
    """A stage's tests at one moment. Each array is (streams, tests, dim)."""

    names: tuple[str, ...]
    value: Floats
    """Never negative."""
    limit: Floats
    """Above 0, and infinite for a test that is not in force."""

    @cached_property
    def nearness(self) -> Floats:
        return ratio(self.value, self.limit)

    @cached_property
    def fired(self) -> bool:
        return some(self.nearness >= 1)

    @property
    def shown(self) -> Floats:
        """As a stage keeps them: (streams, 2, tests, dim), with 0 for no limit."""
        both = pair(self.value, np.where(self.limit < np.inf, self.limit, 0))
        return np.minimum(both, 1e30).astype(np.float32)

    def candidate(
        self, slots: Ints, kind: Array, length: Array, before: Figures, after: Figures
    ) -> Candidate:
        """Of the streams in which a test has fired. The arguments broadcast against `value`."""
        if not self.fired:
            return NOTHING
        fired = any_of(self.nearness >= 1, (1, 2)).nonzero()[0]
        tests, rank = self.nearness[fired].argmax(axis=1), self.nearness[fired].max(axis=1)
        each = fired[:, None], tests, np.arange(rank.shape[1])
        leading = np.arange(len(fired)), rank.argmax(axis=1)

        def chosen(by_test: Array) -> Array:
            by_channel: Array = np.broadcast_to(by_test, self.value.shape)[each]
            return np.nan_to_num(by_channel)

        return Candidate(
            slots=slots[fired],
            test=np.array(self.names)[tests[leading]],
            value=chosen(self.value)[leading],
            limit=chosen(self.limit)[leading],
            length=np.maximum(chosen(length)[leading], 1).astype(np.int64),
            kind=np.where(rank >= 1, chosen(kind), UNCHANGED),
            rank=rank,
            before=np.stack([chosen(part) for part in before], axis=1),
            after=np.stack([chosen(part) for part in after], axis=1),
            usual=chosen(before[1]),
        )


_EMPTY: Array = np.zeros(0, np.int64)
NOTHING = Candidate(*[_EMPTY] * len(fields(Candidate)))
