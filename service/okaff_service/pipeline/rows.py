"""Readings on their way to one bank, and the pieces in which it takes them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import chain
from operator import itemgetter
from typing import Self

import numpy as np

from okaff_core.arrays import Array, Flags, Floats, Ints
from okaff_core.engine.grouping import Grouping
from okaff_core.engine.pool import Update
from okaff_service.ingest.blocks import Block

# A record's number in the batch, and a reading's place in that record.
Position = tuple[int, int]

# Nothing can interrupt a call of a bank, so even its worst case must be short. That is when all
# its streams alarm, or when all its readings are one stream's and so must be taken in turn.
ALARMS_A_PIECE = 2_000
"""One call takes no more streams than this, unless a sample has shown that few of them alarm."""

READINGS_OF_A_STREAM_A_PIECE = 2_000
QUIET_READINGS_A_PIECE = 10_000
"""One call takes the first number of a stream's readings, or the second after a quiet call."""

_ALARMS_IF_QUIET = 4
"""A call is quiet if it raised no more alarms than this."""

_CHANNELS_TO_DOUBLE = 16
"""So many more channels make an alarm or a reading cost as much again."""

# Work that yields wherever it may rest. What it does between two yields is bounded. If it yields
# the call that it is about to make, the caller may make that first, together with others.
Work = Iterator[Update | None]


@dataclass(frozen=True)
class Rows:
    """A row is a reading. Those of each stream are in order."""

    streams: list[str]
    times_ms: Floats
    values: Floats  # (rows, channels); NaN for an absent one
    records: Ints  # the two parts of each `Position`
    places: Ints
    rechecks: Flags  # whether to recheck its stream's unpublished episode after it

    def __len__(self) -> int:
        return len(self.streams)

    def position(self, row: int) -> Position:
        return int(self.records[row]), int(self.places[row])

    def take(self, rows: Ints) -> Self:
        streams = list(map(self.streams.__getitem__, rows.tolist()))
        arrays: list[Array] = [self.times_ms, self.values, self.records, self.places, self.rechecks]
        return type(self)(streams, *(array.take(rows, axis=0) for array in arrays))

    def halves(self) -> list[Self]:
        return [self.take(half) for half in np.array_split(np.arange(len(self)), 2)]

    def pieces(self, stream_numbers: Ints, alarms_so_far: Callable[[], int]) -> Iterator[Self]:
        """Detect each before asking for the next, whose size depends on the alarms so far."""
        count, channels = self.values.shape
        cost = 1 + (channels - 1) / _CHANNELS_TO_DOUBLE
        most_alarms = int(ALARMS_A_PIECE / cost)
        if count <= min(most_alarms, READINGS_OF_A_STREAM_A_PIECE):
            yield self
            return
        sizes = np.bincount(stream_numbers)
        sizes = sizes[sizes > 0]
        if len(sizes) <= most_alarms and sizes.max() <= READINGS_OF_A_STREAM_A_PIECE:
            yield self
            return
        groups = Grouping(stream_numbers)
        earlier = groups.by_row(groups.ranks())
        places = groups.by_row(groups.each(np.random.default_rng(0).permutation(len(sizes))))
        for start, end in _spans(len(sizes), most_alarms, alarms_so_far):
            among = (start <= places) & (places < end)
            for first, last in _stretches(int(earlier[among].max()) + 1, cost, alarms_so_far):
                rows = np.flatnonzero(among & (first <= earlier) & (earlier < last))
                yield self if len(rows) == count else self.take(rows)


def marked_before(slots: Ints, marked: Flags) -> Ints:
    """For each row, how many earlier rows of its stream are marked."""
    groups = Grouping(slots)
    return groups.by_row(groups.count_before(marked[groups.rows]))


def _stretches(
    readings: int, cost: float, alarms_so_far: Callable[[], int]
) -> Iterator[tuple[int, int]]:
    """Cut along time. The detector is quicker on a long run, if that is quiet like the last."""
    done, size = 0, READINGS_OF_A_STREAM_A_PIECE
    while done < readings:
        before = alarms_so_far()
        yield done, (done := done + size)
        size = READINGS_OF_A_STREAM_A_PIECE
        if alarms_so_far() - before <= _ALARMS_IF_QUIET:
            size = max(size, int(QUIET_READINGS_A_PIECE / cost))


def _spans(
    streams: int, most_alarms: int, alarms_so_far: Callable[[], int]
) -> Iterator[tuple[int, int]]:
    """Cut streams that are in random order, so that each span is a fair sample of the rest.

    A call has a large fixed cost. So if the first few are quiet, all the others go at once.
    """
    before, done = alarms_so_far(), 0
    size = streams if streams <= most_alarms else most_alarms // 4
    while done < streams:
        start, done = done, done + max(size, 1)
        yield start, done
        size = most_alarms // 2 * done // (alarms_so_far() - before + 1)


@dataclass
class Queue:
    """Readings that wait for one bank: single ones, and then blocks of other streams."""

    streams: list[str] = field(default_factory=list)
    times_ms: list[float] = field(default_factory=list)
    values: list[float] = field(default_factory=list)  # row after row
    positions: list[Position] = field(default_factory=list)
    withdrawn: list[int] = field(default_factory=list)  # single ones of streams evicted since
    keep_alives: list[int] = field(default_factory=list)  # single ones that are no readings
    blocks: list[Block] = field(default_factory=list)

    def put(self, stream: str, time_ms: float, values: list[float], position: Position) -> None:
        self.streams.append(stream)
        self.times_ms.append(time_ms)
        self.values += values
        self.positions.append(position)

    def gather(self, channels: int) -> Rows:
        blocks = self.blocks
        records, places = (
            np.fromiter(map(itemgetter(part), self.positions), np.int64) for part in (0, 1)
        )
        values = np.array(self.values, np.float64).reshape(-1, channels)
        streams = list(chain(self.streams, *(block.streams for block in blocks)))
        return Rows(
            streams,
            np.concatenate([np.array(self.times_ms, np.float64), *(b.times_ms for b in blocks)]),
            np.concatenate([values, *(block.values for block in blocks)]),
            np.concatenate([records, *(block.records for block in blocks)]),
            np.concatenate([places, *(np.zeros_like(block.records) for block in blocks)]),
            np.zeros(len(streams), np.bool_),
        )
