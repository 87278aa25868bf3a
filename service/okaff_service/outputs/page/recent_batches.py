"""The latest batches of readings, as the detector was given them.

In a backlog, one batch may hold more of a stream's readings than the detector or a `StreamBuffer`
keeps, and the readings before an alarm may be anywhere in it.
"""

from collections import defaultdict, deque
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from okaff_core.arrays import Floats

_MAX_BYTES = 8 << 20
"""The batches of all a worker's partitions may take this much memory. The newest always stays."""
_BYTES_PER_ID = 200
"""A rough allowance for a row's stream id, and its entry in the index that an alarm builds."""
_BYTES_PER_BATCH = 1_000
"""A rough allowance for the Python objects of one batch."""
_FEW_READINGS = 16
"""If a batch has no more of a stream's readings than this, the detector still holds enough."""


@dataclass
class _Batch:
    source: object
    streams: list[str]
    times_ms: Floats
    values: Floats

    @property
    def size_bytes(self) -> int:
        return _BYTES_PER_BATCH + self.values.nbytes + _BYTES_PER_ID * len(self.streams)

    @cached_property
    def rows(self) -> dict[str, list[int]]:
        rows = defaultdict(list)
        for row, stream in enumerate(self.streams):
            rows[stream].append(row)
        return dict(rows)


class RecentBatches:
    """A `source` identifies a partition, for as long as none of its batches has been missed."""

    def __init__(self) -> None:
        self._batches: deque[_Batch] = deque()
        self._size_bytes = 0

    def add(self, source: object, streams: list[str], times_ms: Floats, values: Floats) -> None:
        self._batches.append(_Batch(source, streams, times_ms, values))
        self._size_bytes += self._batches[-1].size_bytes
        while self._size_bytes > _MAX_BYTES and len(self._batches) > 1:
            self._size_bytes -= self._batches.popleft().size_bytes

    def readings(self, source: object, stream: str, channels: int, enough: int) -> Floats:
        """A stream's readings in the newest batch, after about `enough` from earlier batches.

        The result is (n, 1 + channels), with the time first. It is empty if the newest batch has
        only a few of the stream's readings.
        """
        found: list[Floats] = []
        for batch in reversed(self._batches):
            rows = batch.rows.get(stream, []) if batch.source is source else []
            if not found and len(rows) <= _FEW_READINGS:
                break
            if rows:
                if (found and enough <= 0) or batch.values.shape[1] != channels:
                    break
                enough -= len(rows) if found else 0
                found.append(np.column_stack([batch.times_ms[rows], batch.values[rows]]))
        return np.concatenate([np.empty((0, 1 + channels)), *reversed(found)])
