"""The layout in which a rule is given readings: many streams at once, step by step.

A run's rows are every stream's first reading, then every second one, and so on. The streams come
longest first, so those that reach a step are always the first few, and a step is a plain slice:

    stream   0 1 2 0 1 0 0
    step     0 0 0 1 1 2 3

Work that is the same for each reading is one NumPy call on all rows. Work that depends on the
reading before loops over the steps, and is one call for all streams.
"""

from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from okaff_core.arrays import Array, Flags, Floats, Ints

Index = slice | int

# Up to this many numbers a step, NumPy's own loop over the steps beats ours.
_NARROW = 64
# A stretch of several steps has at most this many rows, so that its features stay in the cache.
_STRETCH_ROWS = 128


class Stretch(NamedTuple):
    """Consecutive steps that the same streams reach.

    A lone stream is indexed by number, not by slice. Its scalars then come out as NumPy scalars,
    which round as arrays do and are ten times as quick.
    """

    streams: Index
    steps: Sequence[Index]
    """The rows of each step."""
    width: int
    """The number of streams."""
    rows: slice


class Run:
    """`lengths` is the number of readings of each stream: at least 1, and never rising."""

    def __init__(self, lengths: Ints) -> None:
        self.lengths = lengths
        numbers = np.arange(lengths[0])
        widths = len(lengths) - lengths[::-1].searchsorted(numbers, side="right")
        starts = widths.cumsum() - widths
        self.step = numbers.repeat(widths)
        """Each row's step."""
        self.stream = np.arange(len(self.step)) - starts.repeat(widths)
        """Each row's stream."""
        self.last = starts.take(lengths - 1) + self.stream[: len(lengths)]
        """The row of each stream's last reading."""
        self._earlier = (starts.take(self.step - 1) + self.stream)[len(lengths) :]
        self.stretches = _stretches(widths.tolist())

    @classmethod
    def of_window(cls, window: Array) -> tuple["Run", Array]:
        """The run and rows of readings (steps, streams, dim)."""
        steps, streams, dim = window.shape
        return cls(np.full(streams, steps)), window.reshape(-1, dim)

    def per_row(self, by_stream: Array) -> Array:
        """Each stream's value, at each of its rows."""
        by_row: Array = by_stream.take(self.stream, axis=0)
        return by_row

    def latest(self, by_row: Array) -> Array:
        """Each stream's value at its last reading."""
        by_stream: Array = by_row.take(self.last, axis=0)
        return by_stream

    def shift(self, initial: Array, by_row: Array, out: Array) -> Array:
        """At each row, the value at its stream's reading before; `initial` at the first."""
        out[: len(initial)] = initial
        by_row.take(self._earlier, axis=0, out=out[len(initial) :], mode="clip")
        return out

    def fold(self, combine: np.ufunc, totals: Array, by_row: Array) -> None:
        """Combine rows into `totals` in place and in order, so that no cut changes the rounding."""
        by_row = by_row.astype(totals.dtype, copy=False)
        for _, steps, width, rows in self.stretches:
            own, terms = totals[:width], by_row[rows]
            if len(steps) == 1:
                combine(own, terms, out=own)
                continue
            terms = terms.reshape(len(steps), *own.shape)
            if len(steps) > 4 and own.size <= _NARROW:
                own[:] = combine.accumulate(np.concatenate([own[None], terms]))[-1]
            else:
                for term in terms:
                    combine(own, term, out=own)

    def decay(self, initial: Floats, kept: Array, added: Array) -> Floats:
        """At each row, `kept` times the stream's result before, plus `added`."""
        # A wider result would go unrounded until the run ended.
        kept, added = (
            kept.astype(initial.dtype, copy=False),
            added.astype(initial.dtype, copy=False),
        )
        results, result = np.empty(added.shape, initial.dtype), initial
        for streams, steps, _, _ in self.stretches:
            result = result[streams]
            for rows in steps:
                result = results[rows] = kept[rows] * result + added[rows]
        return results

    def reaching(self, values: Floats, limits: Floats) -> Ints:
        """Each stream's first step at which a row's value reaches its limit, or else its length."""
        first = self.lengths.copy()
        if not values.max() < limits.min():
            rows = (values >= self.per_row(limits)).nonzero()[0]
            np.minimum.at(first, self.stream[rows], self.step[rows])
        return first

    def stands(self, firing: Ints) -> Flags:
        """Whether each stream got to its last step without firing, so that its run counts."""
        return firing >= self.lengths - 1


def as_scales(by_stream: Floats) -> Floats:
    """A step's numbers in the form that scales each stream's float32 vector by its own."""
    narrow: Any = np.float32(by_stream)
    scales: Floats = narrow[:, None] if narrow.ndim else narrow
    return scales


def _stretches(widths: list[int]) -> list[Stretch]:
    stretches, start = [], 0
    for width, alike in groupby(widths):
        stop = start + width * len(list(alike))
        if width == 1:
            # Never cut: what a number has indexed cannot be indexed again.
            stretches.append(Stretch(0, range(start, stop), 1, slice(start, stop)))
            break
        while start < stop:
            end = min(start + width * max(_STRETCH_ROWS // width, 1), stop)
            steps = [slice(first, first + width) for first in range(start, end, width)]
            stretches.append(Stretch(slice(width), steps, width, slice(start, end)))
            start = end
    return stretches
