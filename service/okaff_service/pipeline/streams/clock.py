"""A partition's own time. It follows from the records alone, so a replay sees the same."""

from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from okaff_core.arrays import Ints
from okaff_service.pipeline.part import Part
from okaff_service.records import NO_TIMESTAMP

RECORDS_A_TICK = 15
"""The clock moves once in so many records, of which seven may be dated wrongly with no harm."""

NEIGHBOURS = 15
"""A record is compared with so many before it. One more than this must be a power of two."""


class Tick(NamedTuple):
    record: int  # the number of the record after which the clock moved
    before_ms: int
    now_ms: int


@dataclass
class PartitionClock(Part):
    """The median Kafka timestamp of the latest whole group of `RECORDS_A_TICK` records.

    It may go back. A batch moves it all at once, so what must happen at a certain record goes by
    the ticks, and not by `now_ms`.
    """

    now_ms: int | None = None
    pending_ms: list[int] = field(default_factory=list)  # timestamps since the last tick
    recent_ms: list[int] = field(default_factory=lambda: [NO_TIMESTAMP] * NEIGHBOURS)

    def newest_nearby(self, timestamps_ms: Ints) -> Ints:
        """For each record of a batch, the newest timestamp of itself and the `NEIGHBOURS` before.

        A record arrived after those did, so its neighbours date a sensor whose clock is behind.
        """
        newest_ms = np.concatenate([np.array(self.recent_ms, np.int64), timestamps_ms])
        self.recent_ms = newest_ms[-NEIGHBOURS:].tolist()
        for doubling in range(NEIGHBOURS.bit_length()):
            newest_ms = np.maximum(newest_ms[2**doubling :], newest_ms[: -(2**doubling)])
        return newest_ms

    def advance(self, records: Ints, timestamps_ms: Ints) -> list[Tick]:
        """Take the timestamps of the records with these numbers. Those with none do not count."""
        stamped = timestamps_ms != NO_TIMESTAMP
        records, timestamps_ms = records[stamped], timestamps_ms[stamped]
        ends = records[RECORDS_A_TICK - 1 - len(self.pending_ms) :: RECORDS_A_TICK].tolist()
        timestamps_ms = np.concatenate([np.array(self.pending_ms, np.int64), timestamps_ms])
        whole = len(ends) * RECORDS_A_TICK
        groups = np.sort(timestamps_ms[:whole].reshape(-1, RECORDS_A_TICK))
        self.pending_ms = timestamps_ms[whole:].tolist()
        ticks = []
        for record, now_ms in zip(ends, groups[:, RECORDS_A_TICK // 2].tolist(), strict=True):
            if self.now_ms is not None:
                ticks.append(Tick(record, self.now_ms, now_ms))
            self.now_ms = now_ms
        return ticks

    def save(self) -> dict[str, Any]:
        return {"clock": asdict(self)}

    def load(self, saved: dict[str, Any]) -> None:
        clock = saved["clock"]
        self.now_ms = clock["now_ms"]
        self.pending_ms, self.recent_ms = list(clock["pending_ms"]), list(clock["recent_ms"])
