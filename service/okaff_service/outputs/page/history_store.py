"""Keep the recent history of a limited number of a worker's streams. It never affects detection.

While there is room, any stream gets a buffer. After that, a stream that is viewed or that alarms
evicts the one that was wanted longest ago. An alarm never evicts a stream that is on a screen.

Each alarm keeps an excerpt of the readings around it. In a backlog, one batch may hold more of a
stream's readings than the detector or a buffer does, so the latest batches are kept too.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise, repeat
from math import inf
from threading import Lock

import numpy as np
from cachetools import FIFOCache

from okaff_core.arrays import Floats
from okaff_service.events import AlarmEvent
from okaff_service.outputs.page.stream_buffer import LENGTH, StreamBuffer
from okaff_service.outputs.page.window import HistoryExcerpt, Window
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
ALARMS_BYTES = 16 << 20
"""The excerpts of all a worker's alarms may take this much memory."""
BATCHES_BYTES = 8 << 20
"""The batches of all a worker's partitions may take this much memory. The newest always stays."""
_BYTES_PER_ITEM = 1_000
"""A rough allowance for the Python objects of one batch or one excerpt."""
_BYTES_PER_ID = 200
"""A rough allowance for the stream id of a batch's row, and its entry in the batch's index."""
_HELD_READINGS = 96
"""A detector holds at least so many of a stream's readings."""
_FEW_READINGS = 16
"""If a batch has no more of a stream's readings than this, the detector still holds enough."""

# A token for a partition, which holds for as long as none of its batches has been missed. The
# partition's listeners hold this instead of the partition, or they would keep it from being freed.
_Source = object


@dataclass(frozen=True)
class HistoryCopy:
    """A copy of what is kept of one stream. `tests` and `samples` are as in `StreamBuffer`."""

    latest: Window
    lead_up: tuple[AlarmEvent, Window] | None
    tests: list[str]
    samples: Floats


@dataclass
class _KeptBatch:
    source: _Source
    streams: list[str]
    rows: Floats  # as in a `HistoryExcerpt`

    @cached_property
    def positions(self) -> dict[str, list[int]]:
        positions = defaultdict(list)
        for position, stream in enumerate(self.streams):
            positions[stream].append(position)
        return positions

    def split(self, wanted: list[str]) -> Iterator[tuple[str, Floats]]:
        """The rows of each of these streams that has any. It is far cheaper than `positions`."""
        numbers = {stream: number for number, stream in enumerate(wanted, 1)}
        owners = np.fromiter(map(numbers.get, self.streams, repeat(0)), np.int16)
        rows, ends = self.rows[owners.argsort(kind="stable")], np.bincount(owners).cumsum().tolist()
        for stream, (start, end) in zip(wanted, pairwise(ends), strict=False):
            if start < end:
                yield stream, rows[start:end]

    def size_bytes(self) -> int:
        size_bytes = _BYTES_PER_ITEM + self.rows.nbytes + _BYTES_PER_ID * len(self.streams)
        return min(size_bytes, BATCHES_BYTES)


def _bytes_when_full(kept: tuple[str, HistoryExcerpt]) -> int:
    alarm_json, excerpt = kept
    cells = max(excerpt.stop - excerpt.first_index, 0) * excerpt.rows.shape[1]
    return min(_BYTES_PER_ITEM + len(alarm_json) + cells * excerpt.rows.itemsize, ALARMS_BYTES)


class HistoryStore:
    """Any thread may call it. Its lock is always taken after a partition's, never before."""

    def __init__(self, capacity: int, clock: Clock) -> None:
        self._capacity = capacity
        self._clock = clock
        self._lock = Lock()
        self._sources: dict[PartitionId, tuple[PartitionView, _Source]] = {}
        self._buffers: dict[tuple[_Source, str], StreamBuffer] = {}
        # The batches go by their numbers, and each alarm's JSON and excerpt by the alarm's id.
        self._batches = FIFOCache[int, _KeptBatch](BATCHES_BYTES, _KeptBatch.size_bytes)
        self._alarms = FIFOCache[str, tuple[str, HistoryExcerpt]](ALARMS_BYTES, _bytes_when_full)
        self._batch_number = 0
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
        self, partition: PartitionView, view: StreamsView, stream: str, alarm: str | None = None
    ) -> HistoryCopy:
        """Copy the stream's history, and keep it from now on. `alarm` names a window to add."""
        with self._lock:
            buffer = self._sampled(self._listen(partition), view, stream)
            buffer.wanted_at_s = buffer.viewed_at_s = self._clock()
            self._evict(spared_since_s=inf)
            lead_up = None
            if alarm is not None and alarm in self._alarms:
                alarm_json, excerpt = self._alarms[alarm]
                if (event := AlarmEvent.model_validate_json(alarm_json)).stream == stream:
                    lead_up = event, excerpt.alarm_window(view, event)
            latest = buffer.readings.window(view, stream)
            return HistoryCopy(latest, lead_up, buffer.tests, buffer.samples)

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
            batch = _KeptBatch(source, streams, np.column_stack([times, values]))
            self._batch_number += 1
            self._batches[self._batch_number] = batch
            self._extend_buffers(batch, view)
            if room := max(self._capacity - len(self), 0):
                others = [s for s in batch.positions if (source, s) not in self._buffers]
                for stream in others[:room]:
                    self._begin(source, view, stream)

    def _extend_buffers(self, batch: _KeptBatch, view: StreamsView) -> None:
        now_s = self._clock()
        on_screen_since_s = now_s - ON_SCREEN_FOR_S
        on_screen = sum(one.viewed_at_s > on_screen_since_s for one in self._buffers.values())
        often_s = max(on_screen / ON_SCREEN_SAMPLES_PER_S, FASTEST_SAMPLING_S)
        seldom_s = len(self) / BACKGROUND_SAMPLES_PER_S
        source = batch.source
        for stream, rows in batch.split([s for own, s in self._buffers if own is source]):
            buffer = self._buffers[source, stream]
            due_s = often_s if buffer.viewed_at_s > on_screen_since_s else seldom_s
            if not buffer.add(view, rows):
                self._begin(source, view, stream)
            elif now_s - buffer.sampled_at_s >= due_s:
                self._sampled(source, view, stream)

    def _on_alarm(self, source: _Source, view: StreamsView, alarm: AlarmEvent) -> None:
        stream = alarm.stream
        changed = [name for each in alarm.channels for name in (each.name, *each.expected_from)]
        with self._lock:
            now_s, before = self._clock(), self._latest(source, view, stream)
            if len(before.rows) < _HELD_READINGS:
                # A repeated or late reading cuts those short, but not the readings that counted.
                counted = np.column_stack(view.counted_readings(stream, _HELD_READINGS))
                counted = counted[np.isfinite(counted[:, 1:]).any(axis=1)]
                before = _ending_now(view, stream, max(before.rows, counted, key=len))
            if (source, stream) in self._buffers or self._may_begin_for_alarm(now_s):
                buffer = self._sampled(source, view, stream, changed)
                excerpt = max(buffer.readings, before, key=lambda e: len(e.rows)).around(alarm)
                buffer.followers.append(excerpt)
                buffer.mark(alarm)
                buffer.wanted_at_s = now_s
                self._evict(spared_since_s=now_s - ON_SCREEN_FOR_S)
            else:
                excerpt = before.around(alarm)
            self._alarms[alarm.id] = alarm.model_dump_json(), excerpt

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
        if buffer and set(first[:1]) <= set(buffer.readings.channels) and buffer.sample(view):
            buffer.sampled_at_s = self._clock()
            return buffer
        return self._begin(source, view, stream, first)

    def _begin(
        self, source: _Source, view: StreamsView, stream: str, first: Sequence[str] = ()
    ) -> StreamBuffer:
        buffer = StreamBuffer(view, stream, self._latest(source, view, stream), first)
        if old := self._buffers.get((source, stream)):
            buffer.wanted_at_s, buffer.viewed_at_s = old.wanted_at_s, old.viewed_at_s
        self._buffers[source, stream] = buffer
        return buffer

    def _latest(self, source: _Source, view: StreamsView, stream: str) -> HistoryExcerpt:
        """The readings that the detector holds, or those of the latest batches if they are more."""
        held = np.column_stack(view.recent_readings(stream))
        # Earlier batches may hold a counter's totals, from before it was watched as a rate.
        earlier = LENGTH if set(view.roles(stream)) <= {"level", "angle"} else 0
        found: list[Floats] = []
        for number in range(self._batch_number, self._batch_number - len(self._batches), -1):
            batch = self._batches[number]
            positions = batch.positions.get(stream, []) if batch.source is source else []
            if not found and len(positions) <= _FEW_READINGS:
                break
            if positions:
                if batch.rows.shape[1] != held.shape[1]:
                    break
                found.append(batch.rows[positions])
                if sum(map(len, found[1:])) >= earlier:
                    break
        recent = np.concatenate([held[:0], *reversed(found)])
        # The earlier ones may be from before the stream was forgotten and begun again.
        return _ending_now(view, stream, max(held, recent[-view.count(stream) :], key=len))

    def _evict(self, spared_since_s: float) -> None:
        """Streams that have been viewed since then go last."""

        def worth(key: tuple[_Source, str]) -> tuple[bool, float, str]:
            buffer, (_, stream) = self._buffers[key], key
            return buffer.viewed_at_s > spared_since_s, buffer.wanted_at_s, stream

        while len(self) > self._capacity:
            del self._buffers[min(self._buffers, key=worth)]


def _ending_now(view: StreamsView, stream: str, rows: Floats) -> HistoryExcerpt:
    return HistoryExcerpt(view.count(stream) - len(rows), view.channels(stream), rows)
