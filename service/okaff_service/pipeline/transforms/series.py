"""Some channels' readings end to end, so that one array operation serves them all."""

from dataclasses import dataclass
from typing import Self, TypeVar

import numpy as np

from okaff_core.arrays import Flags, Floats, Ints
from okaff_service.pipeline.transforms.cells import AT

Values = TypeVar("Values", Floats, Ints, Flags)


@dataclass(frozen=True)
class ChannelReadings:
    """A flat array of *entries*. Each channel has a *head*, and then one entry for each reading.

    The head holds the channel's latest value from before the batch, so that every reading has an
    entry before it to be compared with.
    """

    cells: Floats  # (channels, numbers), a copy
    slots: Ints  # where each channel is in its table
    columns: Ints
    heads: Ints
    lasts: Ints
    owners: Ints  # for each entry: its channel,
    rows: Ints  # its reading, or -1 at a head,
    values: Floats  # and its value

    @classmethod
    def of(
        cls, cells: Floats, slots: Ints, wanted: Flags, rows: Ints, counts: Ints, values: Floats
    ) -> Self:
        """`wanted` is (slots, columns). `rows` has `counts` of each slot's readings in turn."""
        streams, columns = wanted.nonzero()
        own, sizes = cells[slots[streams], columns], counts[streams] + 1
        owners, heads = np.repeat(np.arange(len(own)), sizes), sizes.cumsum() - sizes
        before_firsts = (counts.cumsum() - counts - 1)[streams]
        entry_rows = rows[np.arange(len(owners)) + (before_firsts - heads)[owners]]
        entries = values[entry_rows, columns[owners]]
        absent = np.isnan(entries)
        absent[heads], entry_rows[heads], entries[heads] = False, -1, own[:, AT["value"]]
        if absent.any():
            owners, entry_rows, entries = owners[~absent], entry_rows[~absent], entries[~absent]
            heads = np.flatnonzero(entry_rows < 0)
        lasts = np.append(heads[1:], len(owners)) - 1
        return cls(own, slots[streams], columns, heads, lasts, owners, entry_rows, entries)

    def __getitem__(self, name: str) -> Floats:
        """One number of every cell, to read or write."""
        return self.cells[:, AT[name]]

    def latest(self, marked: Flags) -> Ints:
        """For each entry, the last one up to it that is marked or a head."""
        places = np.arange(len(marked)) * marked
        places[self.heads] = self.heads
        return np.maximum.accumulate(places)

    def count_on(self, name: str, marked: Flags) -> Floats:
        """Add the marked entries, of which no head is one, to a count. Returns it at each."""
        sums = marked.cumsum()
        counts: Floats = sums + (self[name] - sums[self.heads])[self.owners]
        self[name][:] = counts[self.lasts]
        return counts

    def has(self, marked: Flags) -> Flags:
        """Whether each channel has a marked entry."""
        flags: Flags = np.logical_or.reduceat(marked, self.heads)
        return flags

    def span(self, channel: int) -> slice:
        """A channel's readings."""
        return slice(self.heads[channel] + 1, self.lasts[channel] + 1)


def earlier(entries: Values) -> Values:
    """At each entry, the one before. It means nothing at a head."""
    return np.concatenate([entries[:1], entries[:-1]])
