"""A batch's rows grouped by stream, so that NumPy can follow each stream through its readings."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from okaff_core.arrays import Flags, Ints


class Grouping:
    """Each group holds one stream's rows, in the order in which they came.

    An array is *by row* if it is in the batch's order, *by reading* if it is in the order of the
    groups, and *by group* if it has one entry for each. A *column* has one entry for each slot of
    the table that the streams are in.
    """

    def __init__(self, row_slots: Ints) -> None:
        # Sorting numbers that hold both the slot and the row is far quicker than a stable argsort.
        count = len(row_slots)
        row_bits = count.bit_length()
        both = row_slots << row_bits | np.arange(count)
        both.sort()
        self.rows: Ints = both & ((1 << row_bits) - 1)  # by reading
        self.slots: Ints = both >> row_bits  # by reading
        edges = np.ones(count + 1, np.bool_)
        np.not_equal(self.slots[1:], self.slots[:-1], out=edges[1:-1])
        bounds = edges.nonzero()[0]
        self.starts, self.ends = bounds[:-1], bounds[1:]
        self.lasts = self.ends - 1
        self.group_slots: Ints = self.slots[self.starts]

    def span(self, group: int) -> slice:
        return slice(self.starts[group], self.ends[group])

    def each(self, by_group: NDArray[Any]) -> NDArray[Any]:
        """By reading, its group's value."""
        return by_group.repeat(self.ends - self.starts)

    def ranks(self) -> Ints:
        """By reading, how many of its group come before it."""
        ranks: Ints = np.arange(len(self.rows)) - self.each(self.starts)
        return ranks

    def total(self, by_reading: NDArray[Any]) -> Ints:
        totals: Ints = np.add.reduceat(by_reading, self.starts, dtype=np.int64)
        return totals

    def previous(self, by_reading: NDArray[Any], column: NDArray[Any]) -> NDArray[Any]:
        """By reading, the value at its stream's reading before, or `column`'s for the first."""
        earlier = np.empty_like(by_reading)
        earlier[1:] = by_reading[:-1]
        earlier[self.starts] = column[self.group_slots]
        return earlier

    def keep_last(self, by_reading: NDArray[Any], column: NDArray[Any]) -> None:
        """Leave each stream's last value in the column."""
        column[self.group_slots] = by_reading[self.lasts]

    def follow(self, by_reading: NDArray[Any], column: NDArray[Any]) -> NDArray[Any]:
        """`previous`, and then `keep_last`."""
        earlier = self.previous(by_reading, column)
        self.keep_last(by_reading, column)
        return earlier

    def count_before(self, marked: Flags) -> Ints:
        """By reading, how many earlier ones of its group are marked."""
        counts = marked.cumsum() - marked
        within: Ints = counts - self.each(counts[self.starts])
        return within

    def count_on(self, column: NDArray[Any], marked: Flags) -> Ints:
        """By reading, how many marked ones its stream had before it. The column keeps the count."""
        counts: Ints = self.count_before(marked) + self.each(column[self.group_slots])
        self.keep_last(counts + marked, column)
        return counts

    def by_row(self, by_reading: NDArray[Any]) -> NDArray[Any]:
        values = np.empty_like(by_reading)
        values[self.rows] = by_reading
        return values
