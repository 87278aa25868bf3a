"""Keep the latest readings of a limited number of a worker's streams. It never affects detection.

While there is room, any stream gets a buffer. After that, a stream that is viewed or that alarms
evicts the one that was wanted longest ago. An alarm never evicts a stream that is on a screen.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise, repeat
from math import inf
from threading import Lock

import numpy as np

from okaff_core.arrays import Floats
from okaff_service.events import AlarmEvent
from okaff_service.outputs.page.stream_buffer import History, StreamBuffer
from okaff_service.pipeline.view import StreamsView
from okaff_service.records import PartitionId
from okaff_service.runtime.delivery.ports import Clock
from okaff_service.runtime.delivery.view import PartitionView

ON_SCREEN_FOR_S = 60.0
"""A stream counts as being on a screen for this long after the page last asked for it."""
BACKGROUND_SAMPLES_PER_S = 10
"""All streams that nobody views share this rate, since a sample costs as much as many readings."""
ON_SCREEN_SAMPLES_PER_S = 100
"""All streams that are on a screen share this rate."""
FASTEST_SAMPLING_S = 0.05
"""No stream is sampled more often than this, however few are on a screen."""
NEW_BUFFERS_PER_S = 20
"""Alarms start buffers at this rate at most. In a storm, more would only evict each other."""

# A token for a partition, which holds for as long as none of its batches has been missed. The
# partition's listeners hold this instead of the partition, or they would keep it from being freed.
_Source = object


class HistoryStore:
    """Any thread may call it. Its lock is always taken after a partition's, never before."""

    def __init__(self, capacity: int, clock: Clock) -> None:
        self._capacity = capacity
        self._clock = clock
        self._lock = Lock()
        self._sources: dict[PartitionId, tuple[PartitionView, _Source]] = {}
        self._buffers: dict[tuple[_Source, str], StreamBuffer] = {}
        self._next_buffer_at_s = -inf

    def __len__(self) -> int:
        return len(self._buffers)

    def follow(self, partitions: Sequence[PartitionView]) -> None:
        """Listen to these, and forget all others and the evicted streams. Call between batches."""
        with self._lock:
            followed = {self._listen(partition): partition for partition in partitions}
            self._sources = {one.id: (one, source) for source, one in followed.items()}
            for source, stream in list(self._buffers):
                if stream not in followed.get(source, ()):
                    del self._buffers[source, stream]

    def view(
        self, partition: PartitionView, view: StreamsView, stream: str, first: Sequence[str]
    ) -> History:
        """Copy the stream's history, and keep it from now on. It prefers the `first` channels."""
        with self._lock:
            buffer = self._sampled(self._listen(partition), view, stream, first)
            buffer.wanted_at_s = buffer.viewed_at_s = self._clock()
            self._evict(spared_since_s=inf)
            return buffer.copy()

    def _listen(self, partition: PartitionView) -> _Source:
        known, source = self._sources.get(partition.id, (None, None))
        if known != partition:
            self._sources[partition.id] = partition, (source := _Source())
            if self._capacity:
                partition.listen(partial(self._on_batch, source), partial(self._on_alarm, source))
        return source

    def _on_batch(
        self, source: _Source, view: StreamsView, streams: list[str], times: Floats, values: Floats
    ) -> None:
        with self._lock:
            now_s = self._clock()
            on_screen_since_s = now_s - ON_SCREEN_FOR_S
            on_screen = sum(one.viewed_at_s > on_screen_since_s for one in self._buffers.values())
            often_s = max(on_screen / ON_SCREEN_SAMPLES_PER_S, FASTEST_SAMPLING_S)
            seldom_s = len(self) / BACKGROUND_SAMPLES_PER_S
            wanted = [stream for own, stream in self._buffers if own is source]
            if room := max(self._capacity - len(self), 0):
                wanted += [s for s in dict.fromkeys(streams) if (source, s) not in self._buffers][
                    :room
                ]
            for stream, rows in _split(streams, np.column_stack([times, values]), wanted):
                buffer = self._buffers.get((source, stream))
                if buffer is None or not buffer.add(view, rows):
                    self._begin(source, view, stream, latest=rows)
                    continue
                due_s = often_s if buffer.viewed_at_s > on_screen_since_s else seldom_s
                if now_s - buffer.sampled_at_s >= due_s:
                    self._sampled(source, view, stream)

    def _on_alarm(self, source: _Source, view: StreamsView, alarm: AlarmEvent) -> None:
        with self._lock:
            now_s = self._clock()
            if (source, alarm.stream) in self._buffers or self._may_begin_for_alarm(now_s):
                buffer = self._sampled(source, view, alarm.stream, [c.name for c in alarm.channels])
                buffer.mark(alarm)
                buffer.wanted_at_s = now_s
                self._evict(spared_since_s=now_s - ON_SCREEN_FOR_S)

    def _may_begin_for_alarm(self, now_s: float) -> bool:
        """A rate limit of `NEW_BUFFERS_PER_S`, which allows a burst of one second's worth."""
        if self._next_buffer_at_s > now_s:
            return False
        self._next_buffer_at_s = max(self._next_buffer_at_s, now_s - 1) + 1 / NEW_BUFFERS_PER_S
        return True

    def _sampled(
        self, source: _Source, view: StreamsView, stream: str, first: Sequence[str] = ()
    ) -> StreamBuffer:
        """The stream's buffer with a new sample. It is begun again unless it still fits."""
        buffer = self._buffers.get((source, stream))
        if buffer and set(first[:1]) <= set(buffer.channels) and buffer.sample(view):
            buffer.sampled_at_s = self._clock()
            return buffer
        return self._begin(source, view, stream, first)

    def _begin(
        self,
        source: _Source,
        view: StreamsView,
        stream: str,
        first: Sequence[str] = (),
        latest: Floats | None = None,
    ) -> StreamBuffer:
        buffer = StreamBuffer(view, stream, first, latest)
        if old := self._buffers.get((source, stream)):
            buffer.wanted_at_s, buffer.viewed_at_s = old.wanted_at_s, old.viewed_at_s
        self._buffers[source, stream] = buffer
        return buffer

    def _evict(self, spared_since_s: float) -> None:
        """Streams that have been viewed since then go last."""

        def worth(key: tuple[_Source, str]) -> tuple[bool, float, str]:
            buffer, (_, stream) = self._buffers[key], key
            return buffer.viewed_at_s > spared_since_s, buffer.wanted_at_s, stream

        while len(self) > self._capacity:
            del self._buffers[min(self._buffers, key=worth)]


def _split(streams: list[str], rows: Floats, wanted: list[str]) -> Iterator[tuple[str, Floats]]:
    """The rows of each wanted stream that has any."""
    numbers = {stream: number for number, stream in enumerate(wanted, 1)}
    owners = np.fromiter(map(numbers.get, streams, repeat(0)), np.int16)
    rows, ends = rows[owners.argsort(kind="stable")], np.bincount(owners).cumsum().tolist()
    for stream, (start, end) in zip(wanted, pairwise(ends), strict=False):
        if start < end:
            yield stream, rows[start:end]
