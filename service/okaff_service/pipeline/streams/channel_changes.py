"""When a stream gains or loses a channel, and how often it may.

A change costs as much as hundreds of readings. So each is a debt, counted in the stream's own
records, and each of those pays one back. A replay then agrees, and one record pays no more for
holding many readings.
"""

from bisect import bisect_left
from collections.abc import Sequence
from typing import NamedTuple, Self

from okaff_service.pipeline.part import Names, Part, Successors
from okaff_service.pipeline.streams.table import StreamTable, rename_channels

ABSENCES_BEFORE_DROP = 1_000
"""A channel is dropped once it has been missing from so many readings in a row."""

CHANGES_AT_ONCE = 200
"""A stream that owes nothing may change so often in a row, as a device does while it starts."""

RECORDS_A_CHANGE = 200
"""A change costs about as much work as so many records."""

RECORDS_A_NEW_NAME = 2
"""Each new channel adds so many to that."""


class Mismatch(NamedTuple):
    """How a reading's channels differ from its stream's."""

    new: list[str]
    may_change: bool
    # For each channel that the reading lacks, the readings in a row that have lacked it.
    missing: dict[str, int]
    # The channels that the stream should have from here on. None if the reading is of no use.
    wanted: Names | None


class ChannelChanges(Part):
    def __init__(self, table: StreamTable) -> None:
        # `Mismatch.missing` of each stream's latest reading, if that lacked any.
        self._absences: dict[str, dict[str, int]] = table.notes("absences")
        # The records that each stream owes, and the offset of the last one that counted.
        self._debts: dict[str, list[int]] = table.notes("debts")

    def unsettled(self) -> tuple[dict[str, dict[str, int]], dict[str, list[int]]]:
        """The streams whose next reading must be compared even if it has just their channels."""
        return self._absences, self._debts

    def compare(
        self, stream: str, known: Names, names: Names, offset: int, max_channels: int
    ) -> Mismatch | None:
        """Take note of a reading with these names. None if they are just the `known` ones."""
        if stream in self._debts:
            self._repay(stream, offset)
        if names == known:
            self._absences.pop(stream, None)
            return None
        new = [name for name in names if not _is_among(name, known)]
        may_change = self._owed(stream) <= (CHANGES_AT_ONCE - 1) * RECORDS_A_CHANGE
        if len(new) == len(names) and not may_change:
            return Mismatch(new, may_change, {}, None)
        given, before = set(names), self._absences.get(stream, {})
        missing = {name: before.get(name, 0) + 1 for name in known if name not in given}
        kept = [name for name, readings in missing.items() if readings < ABSENCES_BEFORE_DROP]
        if len(names) + len(kept) > max_channels:
            kept = []
        return Mismatch(new, may_change, missing, tuple(sorted([*names, *kept])))

    def charge(self, stream: str, offset: int, mismatch: Mismatch) -> None:
        """The stream is about to take the wanted channels."""
        cost = RECORDS_A_CHANGE + RECORDS_A_NEW_NAME * len(mismatch.new)
        self._debts[stream] = [self._owed(stream) + cost, offset]

    def note_absent(self, stream: str, channels: Names, mismatch: Mismatch) -> int:
        """Returns how many of the channels, which the stream now has, the reading lacked."""
        absent = {name: n for name, n in mismatch.missing.items() if _is_among(name, channels)}
        if absent:
            self._absences[stream] = absent
        else:
            self._absences.pop(stream, None)
        return len(absent)

    def renamed(self, old: str, successors: Successors) -> None:
        rename_channels(self._absences, successors)

    def arrived(self, source: Self, streams: Sequence[str], offset: int) -> None:
        for stream in filter(self._debts.__contains__, streams):
            self._debts[stream] = [self._owed(stream), offset - 1]

    def _repay(self, stream: str, offset: int) -> None:
        owed, counted = self._debts[stream]
        if offset == counted:
            return
        if owed > 1:
            self._debts[stream] = [owed - 1, offset]
        else:
            del self._debts[stream]

    def _owed(self, stream: str) -> int:
        return self._debts[stream][0] if stream in self._debts else 0


def why_refused(stream: str, name: str) -> str:
    return (
        f"stream {stream!r} changes its channels too often, so the new one {name!r} is not watched "
        f"yet: it may now change them once in {RECORDS_A_CHANGE} messages at most. Keep ids and "
        "times out of field names, or set include or split_channels"
    )


def _is_among(name: str, ordered: Names) -> bool:
    """Without a pass over them all, so that a refused reading costs only its own size."""
    place = bisect_left(ordered, name)
    return ordered[place : place + 1] == (name,)
