"""When each stream's latest reading came."""

from array import array
from collections.abc import Iterator, Mapping, Sequence
from math import inf

import numpy as np

from okaff_core.arrays import Floats, Ints


class LastSeen(Mapping[str, int]):
    """Maps a stream to its latest Kafka timestamp, which a sensor's own clock cannot skew.

    It also keeps that reading's own time. Both lie in arrays that are quick to change one at a
    time, and that NumPy can change many at a time.
    """

    def __init__(self) -> None:
        self._slots: dict[str, int] = {}
        self._free: list[int] = []
        self._timestamps_ms = array("q")
        self._times_ms = array("d")

    def __getitem__(self, stream: str) -> int:
        return self._timestamps_ms[self._slots[stream]]

    def __iter__(self) -> Iterator[str]:
        return iter(self._slots)

    def __len__(self) -> int:
        return len(self._slots)

    def of(self, streams: Sequence[str]) -> Ints:
        return np.frombuffer(self._timestamps_ms, np.int64)[self._slots_of(streams)]

    def own_time_ms(self, stream: str) -> float:
        return self._times_ms[self._slots[stream]]

    def add(self, stream: str, timestamp_ms: int = 0, time_ms: float = -inf) -> None:
        if self._free:
            slot = self._slots[stream] = self._free.pop()
            self._timestamps_ms[slot], self._times_ms[slot] = timestamp_ms, time_ms
        else:
            self._slots[stream] = len(self._times_ms)
            self._timestamps_ms.append(timestamp_ms)
            self._times_ms.append(time_ms)

    def remove(self, stream: str) -> None:
        self._free.append(self._slots.pop(stream))

    def note(self, stream: str, timestamp_ms: int, time_ms: float) -> bool:
        """Take a reading. True if it is dated no later than its stream's previous one."""
        slot = self._slots[stream]
        backward = time_ms <= self._times_ms[slot]
        self._timestamps_ms[slot], self._times_ms[slot] = timestamp_ms, time_ms
        return backward

    def note_many(self, streams: Sequence[str], timestamps_ms: Ints, times_ms: Floats) -> int:
        """As `note` for each reading in turn. Returns how many were dated backward."""
        count = len(streams)
        # Sorting one number by stream and row is several times quicker than a stable sort.
        slots, rows = np.divmod(np.sort(self._slots_of(streams) * count + np.arange(count)), count)
        times_ms, kept_ms = times_ms[rows], np.frombuffer(self._times_ms)
        repeats = slots[1:] == slots[:-1]
        previous_ms = kept_ms[slots]
        np.copyto(previous_ms[1:], times_ms[:-1], where=repeats)
        last = np.append(np.flatnonzero(~repeats), count - 1)
        kept_ms[slots[last]] = times_ms[last]
        np.frombuffer(self._timestamps_ms, np.int64)[slots[last]] = timestamps_ms[rows[last]]
        return int(np.count_nonzero(times_ms <= previous_ms))

    def _slots_of(self, streams: Sequence[str]) -> Ints:
        return np.fromiter(map(self._slots.__getitem__, streams), np.int64, len(streams))
