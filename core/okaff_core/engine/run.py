"""The layout in which a rule is given readings: many streams at once, step by step.

A run's rows are every stream's first reading, then every second one, and so on. The streams come
longest first, so those that reach a step are always the first few, and a step is a plain slice:

    stream   0 1 2 0 1 0 0
    step     0 0 0 1 1 2 3

Work that is the same for each reading is one NumPy call on all rows. Work that depends on the
reading before loops over the steps where the streams are many, and runs along time where they are
few. Both ways do the same operations in the same order, or exact ones, and so give the same bits.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from okaff_core.arrays import Array, Flags, Floats, Ints

Index = slice | int

_NARROW = 160
"""With fewer numbers than this in a step, NumPy's `accumulate` is quicker than a Python loop."""
_SHORT = 3
"""With no more steps than this, the Python loop is quicker, since `accumulate` is slow to start."""
_LONGEST_STREAK = 2**24
"""Streaks are counted in float32, which cannot count past this."""
_CHUNK_ROWS = 128
"""A chunk of several steps has at most this many rows, so that its features stay in the cache."""
_ZERO = np.zeros((), np.float32)


class Chunk(NamedTuple):
    """Consecutive steps that the same streams reach: a span, or a part of a long one.

    A lone stream is indexed by number, not by slice. Its scalars then come out as NumPy scalars,
    which round as arrays do and are ten times as quick.
    """

    streams: Index
    steps: Sequence[Index]
    """The rows of each step."""
    width: int
    """The number of streams."""
    rows: slice


class Span(NamedTuple):
    """All the steps that exactly `width` streams reach."""

    width: int
    steps: int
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
        self.starts = starts
        """Each step's first row."""
        self._earlier = (starts.take(self.step - 1) + self.stream)[len(lengths) :]
        self.spans = _spans(widths.tolist())

    @staticmethod
    def of_window(window: Array) -> tuple["Run", Array]:
        """The run and rows of readings (steps, streams, dim)."""
        steps, streams, dim = window.shape
        return even_run(steps, streams), window.reshape(-1, dim)

    @cached_property
    def chunks(self) -> list[Chunk]:
        """The run in pieces that fit the cache, for recursions that can only go step by step."""
        return [chunk for span in self.spans for chunk in _chunks(span)]

    def per_row(self, by_stream: Array) -> Array:
        """Each stream's value, at each of its rows."""
        by_row: Array = by_stream.take(self.stream, 0)
        return by_row

    def latest(self, by_row: Array) -> Array:
        """Each stream's value at its last reading."""
        by_stream: Array = by_row.take(self.last, 0)
        return by_stream

    def shift(self, initial: Array, by_row: Array, out: Array) -> Array:
        """At each row, the value at its stream's reading before; `initial` at the first."""
        out[: len(initial)] = initial
        by_row.take(self._earlier, axis=0, out=out[len(initial) :], mode="clip")
        return out

    def fold(self, combine: np.ufunc, totals: Array, by_row: Array) -> None:
        """Combine rows into `totals` in place and in order, so that no cut changes the rounding."""
        by_row = by_row.astype(totals.dtype, copy=False)
        if len(by_row) == len(totals):
            combine(totals, by_row, out=totals)
            return
        for own, terms, _, along_time in self._blocks(totals, by_row):
            if along_time:
                own[:] = combine.accumulate(np.concatenate([own[None], terms]))[-1]
                continue
            for term in terms:
                combine(own, term, out=own)

    def before(self, combine: np.ufunc, totals: Array, by_row: Array) -> Array:
        """As `fold`, and returns at each row its stream's total before that row was taken in."""
        by_row = by_row.astype(totals.dtype, copy=False)
        if len(by_row) == len(totals):
            results = totals.copy()
            combine(totals, by_row, out=totals)
            return results
        results = np.empty_like(by_row, order="C")
        for own, terms, rows, along_time in self._blocks(totals, by_row):
            earlier = results[rows].reshape(terms.shape)
            earlier[0] = own
            if along_time:
                earlier[1:] = terms[:-1]
                sums = _in_pairs(earlier) if combine is np.add else earlier
                combine.accumulate(sums, out=sums)
            else:
                for step in range(1, len(terms)):
                    combine(earlier[step - 1], terms[step - 1], out=earlier[step])
            combine(earlier[-1], terms[-1], out=own)
        return results

    def reflect(self, initial: Floats, by_row: Floats) -> Floats:
        """The CUSUM recursion s = max(s + term, 0), written over the float32 terms `by_row`.

        They must be contiguous, and multiples of one power of two, so that no sum is rounded.
        """
        running = initial
        for own, terms, _, along_time in self._blocks(initial, by_row):
            running = running[: len(own)]
            if along_time and len(terms) > 3 * _SHORT and 3 * own.size < _NARROW:
                sums = terms.cumsum(axis=0, dtype=np.float64)
                terms[:] = sums - np.minimum(np.minimum.accumulate(sums), -running)
                running = terms[-1]
                continue
            for term in terms:
                term += running
                running = np.maximum(term, _ZERO, out=term)
        return by_row

    def streaks(self, initial: Floats, counted: Flags, going_on: Flags) -> Floats:
        """At each row, the `counted` readings since the last that was not `going_on`."""
        terms = np.where(going_on, counted, np.float32(-2 * _LONGEST_STREAK))
        streaks: Floats = np.minimum(self.reflect(initial, terms), _LONGEST_STREAK)
        return streaks

    def previous(self, latest: Floats, values: Floats) -> Floats:
        """At each row of values (rows, dim), the latest before it that is not NaN.

        `latest` (streams, dim) holds those before the run, and is brought up to date.
        """
        absent = np.isnan(values)
        if not np.count_nonzero(absent):
            earlier = self.shift(latest, values, np.empty_like(values))
            latest[:] = self.latest(values)
            return earlier
        both = np.concatenate([latest, values])
        places = np.arange(both.size).reshape(both.shape)
        newest = places[: len(latest)]
        earlier = both.take(self.before(np.maximum, newest, places[len(latest) :] * ~absent))
        latest[:] = both.take(newest)
        return earlier

    def decay(self, initial: Floats, kept: Array, added: Array) -> Floats:
        """At each row, `kept` times the stream's result before, plus `added`."""
        # In a wider type, results would be rounded only at a run's end, and so depend on the cuts.
        kept, added = (
            kept.astype(initial.dtype, copy=False),
            added.astype(initial.dtype, copy=False),
        )
        results, result = np.empty(added.shape, initial.dtype), initial
        for streams, steps, _, _ in self.chunks:
            result = result[streams]
            for rows in steps:
                result = results[rows] = kept[rows] * result + added[rows]
        return results

    def reaching(self, values: Floats, limits: Floats) -> Ints:
        """Each stream's first step at which a row's value reaches its limit, or else its length."""
        first, reached = self.lengths.copy(), values >= self.per_row(limits)
        if np.count_nonzero(reached):
            rows = reached.nonzero()[0]
            np.minimum.at(first, self.stream[rows], self.step[rows])
        return first

    def stands(self, firing: Ints) -> Flags:
        """Whether each stream got to its last step without firing, so that its run counts."""
        return firing >= self.lengths - 1

    def _blocks(
        self, by_stream: Array, by_row: Array
    ) -> Iterator[tuple[Array, Array, slice, bool]]:
        """Each span's streams, its terms by step, its rows, and whether to run along time."""
        for width, steps, rows in self.spans:
            own = by_stream[:width]
            along_time = steps > _SHORT and own.size < _NARROW
            yield own, by_row[rows].reshape(steps, *own.shape), rows, along_time


@lru_cache(maxsize=16)
def even_run(steps: int, streams: int) -> Run:
    """Of streams with equal lengths. It is cached, since laying it out costs as much as its use."""
    return Run(np.full(streams, steps))


def as_scales(by_stream: Floats) -> Floats:
    """One number for each stream, shaped to multiply that stream's float32 vector."""
    narrow: Any = np.float32(by_stream)
    scales: Floats = narrow[:, None] if narrow.ndim else narrow
    return scales


def _in_pairs(values: Array) -> Array:
    """View float32 pairs as complex numbers, which NumPy adds two at a time with the same bits."""
    is_even = values.dtype == np.float32 and values.ndim > 2 and values.shape[-1] % 2 == 0
    return values.view(np.complex64) if is_even else values


def _spans(widths: list[int]) -> list[Span]:
    spans, start = [], 0
    for width, alike in groupby(widths):
        steps = len(list(alike))
        spans.append(Span(width, steps, slice(start, start + width * steps)))
        start += width * steps
    return spans


def _chunks(span: Span) -> Iterator[Chunk]:
    width, _, rows = span
    if width == 1:
        # A lone stream's state becomes a scalar, which a second chunk could not index again.
        yield Chunk(0, range(rows.start, rows.stop), 1, rows)
        return
    most = width * max(_CHUNK_ROWS // width, 1)
    for start in range(rows.start, rows.stop, most):
        end = min(start + most, rows.stop)
        steps = [slice(first, first + width) for first in range(start, end, width)]
        yield Chunk(slice(width), steps, width, slice(start, end))
