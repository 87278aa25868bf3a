"""A batch's readings in order of stream, so that NumPy can follow each stream through its own."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from okaff_core.arrays import Flags, Ints
from okaff_service.pipeline.rows import by_stream


class Runs:
    """A run is one stream's readings. Arrays "by reading" are in the order of the runs."""

    def __init__(self, fact_rows: Ints) -> None:
        self.numbers, self.order = by_stream(fact_rows)  # by reading: its fact row, and its row
        edges = np.ones(len(fact_rows) + 1, np.bool_)
        np.not_equal(self.numbers[1:], self.numbers[:-1], out=edges[1:-1])
        bounds = edges.nonzero()[0]
        self.starts, self.ends = bounds[:-1], bounds[1:]
        self.lasts = self.ends - 1
        self.heard = self.numbers[self.starts]  # by run: its fact row

    def span(self, run: int) -> slice:
        return slice(self.starts[run], self.ends[run])

    def each(self, by_run: NDArray[Any]) -> NDArray[Any]:
        """By reading, its run's value."""
        return by_run.repeat(self.ends - self.starts)

    def total(self, by_reading: NDArray[Any]) -> Ints:
        totals: Ints = np.add.reduceat(by_reading, self.starts, dtype=np.int64)
        return totals

    def previous(self, by_reading: NDArray[Any], column: NDArray[Any]) -> NDArray[Any]:
        """By reading, the value at its stream's reading before, or `column`'s for the first."""
        earlier = np.empty_like(by_reading)
        earlier[1:] = by_reading[:-1]
        earlier[self.starts] = column[self.heard]
        return earlier

    def follow(self, by_reading: NDArray[Any], column: NDArray[Any]) -> NDArray[Any]:
        """As `previous`, and then leave each stream's last value in the column."""
        earlier = self.previous(by_reading, column)
        column[self.heard] = by_reading[self.lasts]
        return earlier

    def count_before(self, marked: Flags) -> Ints:
        """By reading, how many earlier ones of its run are marked."""
        counts = marked.cumsum() - marked
        within: Ints = counts - self.each(counts[self.starts])
        return within

    def count_on(self, column: NDArray[Any]) -> Ints:
        """By reading, how many its stream has had before it. The column keeps the count."""
        counts: Ints = np.arange(len(self.order)) + self.each(column[self.heard] - self.starts)
        column[self.heard] = counts[self.lasts] + 1
        return counts

    def count_up(self, column: NDArray[Any], marked: Flags, most: int) -> None:
        """Add the marked readings to each stream's count, which stops at `most`."""
        counts = column[self.heard]
        if counts.min() < most:
            column[self.heard] = np.minimum(counts + self.total(marked), most)

    def by_row(self, by_reading: NDArray[Any]) -> NDArray[Any]:
        values = np.empty_like(by_reading)
        values[self.order] = by_reading
        return values
