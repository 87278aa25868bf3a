"""Each stream's latest times, and times for readings that have none of their own.

Those are dated by their Kafka timestamps, which say when a record was sent. A burst gives hundreds
the same one, and two producers' clocks differ a little, so the detector would take sound readings
for copies, or for late.
"""

from math import inf, nextafter

import numpy as np

from okaff_core.arrays import Flags, Floats, Ints
from okaff_core.engine.grouping import Grouping
from okaff_service.pipeline.part import Part
from okaff_service.pipeline.streams.table import StreamTable

LONGEST_SKEW_MS = 60_000.0
"""A timestamp that goes farther back is believed: the record is old, or a clock was wrong."""


class Timestamps(Part):
    def __init__(self, table: StreamTable) -> None:
        # The latest reading's time, or -inf if it has none.
        self._dated_ms = table.column("dated_ms", "d", -inf)
        # Of the latest reading that a Kafka timestamp dated: its time, and a digest of its values.
        self._stamped_ms = table.column("stamped_ms", "d", -inf)
        self._stamped_digest = table.column("stamped_digest", "q", 0)

    def count_backward(self, groups: Grouping, times_ms: Floats) -> int:
        """Take in these times, by reading. Returns how many are no later than the one before."""
        backward = np.count_nonzero(times_ms <= groups.previous(times_ms, self._dated_ms.by_slot))
        groups.keep_last(np.fmax(times_ms, -inf), self._dated_ms.by_slot)
        return int(backward)

    def in_order(self, slots: Ints, stamps_ms: Floats, values: Floats) -> Floats:
        """Times that do not run back, and differ wherever a reading repeats the one before."""
        groups, last_ms = Grouping(slots), self._stamped_ms.by_slot
        times_ms = stamps_ms[groups.rows]
        before_ms = groups.previous(times_ms, last_ms)
        digests = np.ascontiguousarray(values[groups.rows]).view(np.int64).sum(axis=1)
        repeats = digests == groups.follow(digests, self._stamped_digest.by_slot)

        clashes = (times_ms < before_ms) | ((times_ms == before_ms) & repeats)
        for span in map(groups.span, groups.total(clashes).nonzero()[0].tolist()):
            latest_ms = float(before_ms[span.start])
            times_ms[span] = _one_by_one(latest_ms, times_ms[span], repeats[span])
        groups.keep_last(times_ms, last_ms)
        return groups.by_row(times_ms)


def _one_by_one(latest_ms: float, times_ms: Floats, repeats: Flags) -> list[float]:
    given_ms = []
    for time_ms, repeat in zip(times_ms.tolist(), repeats.tolist(), strict=True):
        if not 0 <= latest_ms - time_ms <= LONGEST_SKEW_MS:
            latest_ms = time_ms
        elif repeat:
            latest_ms = nextafter(latest_ms, inf)
        given_ms.append(latest_ms)
    return given_ms
