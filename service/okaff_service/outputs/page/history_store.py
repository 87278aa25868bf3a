"""Keep the recent history of a limited number of a worker's streams. It never affects detection.

While there is room, any stream gets a buffer. After that, a stream that is viewed or that alarms
evicts the one that was wanted longest ago. An alarm never evicts a stream that is on a screen.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import repeat
from math import inf
from threading import Lock

import numpy as np

from okaff_core.arrays import Floats
from okaff_service.events import AlarmEvent
from okaff_service.outputs.page.alarm_windows import AlarmWindow, AlarmWindows
from okaff_service.outputs.page.recent_batches import RecentBatches
from okaff_service.outputs.page.stream_buffer import LENGTH, StreamBuffer
from okaff_service.outputs.page.window import Window, window_of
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
_HELD_READINGS = 96
"""A detector holds at least so many of a stream's readings."""


@dataclass(frozen=True)
class HistoryCopy:
    """A copy of what is kept of one stream."""

    latest: Window
    lead_up: tuple[AlarmEvent, Window] | None
    tests: list[str]
    samples: Floats  # as `StreamBuffer.samples` gives them


@dataclass
class _PartitionHistory:
    """One partition's buffers. The partition's taps refer to this, so it must not refer back."""

    batches: RecentBatches
    buffers: dict[str, StreamBuffer] = field(default_factory=dict)
    source: object = field(default_factory=object)

    def latest(self, view: StreamsView, stream: str) -> Floats:
        """As many of the stream's latest readings as can be had without its buffer."""
        held = np.column_stack(view.recent_readings(stream))
        # Earlier batches may hold a counter's totals, from before it was watched as a rate.
        earlier = LENGTH if set(view.roles(stream)) <= {"level", "angle"} else 0
        recent = self.batches.readings(self.source, stream, held.shape[1] - 1, earlier)
        # The earlier ones may be from before the stream was forgotten and begun again.
        return recent[-view.count(stream) :] if len(recent) > len(held) else held

    def before_alarm(self, view: StreamsView, stream: str) -> Floats:
        """As `latest`, or the readings that counted if a repeated or late one cuts that short."""
        latest = self.latest(view, stream)
        if len(latest) >= _HELD_READINGS:
            return latest
        counted = np.column_stack(view.counted_readings(stream, _HELD_READINGS))
        return max(latest, counted[np.isfinite(counted[:, 1:]).any(axis=1)], key=len)

    def sampled(self, view: StreamsView, stream: str, now_s: float) -> StreamBuffer | None:
        """The stream's buffer with a new sample, or None if it has none that still fits it."""
        buffer = self.buffers.get(stream)
        if buffer is None or buffer.names != view.channels(stream):
            return None
        state = view.state(stream)
        if not buffer.continues_to(state):
            return None
        buffer.sample(state)
        buffer.sampled_at = now_s
        return buffer

    def begin(self, view: StreamsView, stream: str, first: Sequence[str] = ()) -> StreamBuffer:
        buffer = StreamBuffer(view, stream, self.latest(view, stream), first)
        if old := self.buffers.get(stream):
            buffer.wanted_at, buffer.viewed_at = old.wanted_at, old.viewed_at
        self.buffers[stream] = buffer
        return buffer


class HistoryStore:
    """Any thread may call it. Its lock is always taken after a partition's, never before."""

    def __init__(self, capacity: int, clock: Clock) -> None:
        self._capacity = capacity
        self._clock = clock
        self._lock = Lock()
        self._partitions: dict[PartitionId, PartitionView] = {}
        self._histories: dict[PartitionId, _PartitionHistory] = {}
        self._batches = RecentBatches()
        self._alarm_windows = AlarmWindows()
        self._next_buffer_at_s = -inf

    def __len__(self) -> int:
        return sum(len(history.buffers) for history in self._histories.values())

    def follow(self, partitions: Sequence[PartitionView]) -> None:
        """Listen to these, and forget all others. Call it between batches."""
        with self._lock:
            self._histories = {partition.id: self._listen(partition) for partition in partitions}
            self._partitions = {partition.id: partition for partition in partitions}
            for partition in partitions:
                buffers = self._histories[partition.id].buffers
                for evicted in [stream for stream in buffers if stream not in partition]:
                    del buffers[evicted]

    def view(
        self, partition: PartitionView, view: StreamsView, stream: str, alarm: str | None = None
    ) -> HistoryCopy:
        """Copy the stream's history, and keep it from now on. `alarm` names a window to add."""
        with self._lock:
            history = self._histories[partition.id] = self._listen(partition)
            buffer = history.sampled(view, stream, self._clock()) or history.begin(view, stream)
            buffer.wanted_at = buffer.viewed_at = self._clock()
            self._evict(sparing_viewed=False)
            readings = buffer.readings()
            latest = window_of(
                view, stream, buffer.count - len(readings), buffer.channels, readings
            )
            lead_up = None if alarm is None else self._alarm_windows.find(view, stream, alarm)
            return HistoryCopy(latest, lead_up, buffer.tests, buffer.samples())

    def _listen(self, partition: PartitionView) -> _PartitionHistory:
        history = self._histories.get(partition.id)
        if history is None or self._partitions[partition.id] != partition:
            history, self._partitions[partition.id] = _PartitionHistory(self._batches), partition
            if self._capacity:
                partition.listen(
                    partial(self._on_readings, history), partial(self._on_alarm, history)
                )
        return history

    def _on_readings(
        self,
        history: _PartitionHistory,
        view: StreamsView,
        streams: list[str],
        times_ms: Floats,
        values: Floats,
    ) -> None:
        with self._lock:
            self._batches.add(history.source, streams, times_ms, values)
            kept = len(self)
            if history.buffers:
                self._extend(history, view, streams, times_ms, values)
            if kept < self._capacity:
                others = [s for s in dict.fromkeys(streams) if s not in history.buffers]
                for stream in others[: self._capacity - kept]:
                    history.begin(view, stream)

    def _extend(
        self,
        history: _PartitionHistory,
        view: StreamsView,
        streams: list[str],
        times_ms: Floats,
        values: Floats,
    ) -> None:
        buffered, now_s = list(history.buffers), self._clock()
        on_screen_since = now_s - ON_SCREEN_FOR_S
        views = (
            buffer.viewed_at for f in self._histories.values() for buffer in f.buffers.values()
        )
        on_screen = sum(at > on_screen_since for at in views)
        often_s = max(on_screen / ON_SCREEN_SAMPLES_PER_S, FASTEST_SAMPLING_S)
        seldom_s = len(self) / BACKGROUND_SAMPLES_PER_S
        numbers = dict(zip(buffered, range(len(buffered)), strict=True))
        owners = np.fromiter(map(numbers.get, streams, repeat(-1)), np.int64, len(streams))
        rows = np.flatnonzero(owners >= 0)
        rows = rows[np.argsort(owners[rows], kind="stable")]
        readings, start = np.column_stack([times_ms[rows], values[rows]]), 0
        for stream, size in zip(buffered, np.bincount(owners[rows]).tolist(), strict=False):
            if not size:
                continue
            buffer = history.buffers[stream]
            start += size
            if buffer.names != view.channels(stream):
                history.begin(view, stream)
                continue
            buffer.watch_as(view.roles(stream))
            buffer.add(readings[start - size : start])
            due_s = often_s if buffer.viewed_at > on_screen_since else seldom_s
            if now_s - buffer.sampled_at >= due_s and not history.sampled(view, stream, now_s):
                history.begin(view, stream)

    def _on_alarm(self, history: _PartitionHistory, view: StreamsView, alarm: AlarmEvent) -> None:
        stream, changed = alarm.stream, [channel.name for channel in alarm.channels]
        with self._lock:
            now_s, before = self._clock(), history.before_alarm(view, stream)
            if stream not in history.buffers and not self._may_begin_for_alarm(now_s):
                window = AlarmWindow(alarm, view.channels(stream), before, view.count(stream))
                self._alarm_windows.keep(alarm.id, window)
                return
            buffer = history.sampled(view, stream, now_s)
            if buffer is None or not set(changed[:1]) <= set(buffer.channels):
                buffer = history.begin(view, stream, changed)
            buffer.mark(alarm)
            self._alarm_windows.keep(alarm.id, buffer.alarm_window(alarm, before))
            buffer.wanted_at = now_s
            self._evict(sparing_viewed=True)

    def _may_begin_for_alarm(self, now_s: float) -> bool:
        """A rate limit of `NEW_BUFFERS_PER_S`, which allows a burst of one second's worth."""
        if self._next_buffer_at_s > now_s:
            return False
        self._next_buffer_at_s = max(self._next_buffer_at_s, now_s - 1) + 1 / NEW_BUFFERS_PER_S
        return True

    def _evict(self, sparing_viewed: bool) -> None:
        spared_since = self._clock() - ON_SCREEN_FOR_S
        while len(self) > self._capacity:
            *_, partition_id, stream = min(
                (
                    sparing_viewed and buffer.viewed_at > spared_since,
                    buffer.wanted_at,
                    partition_id,
                    stream,
                )
                for partition_id, history in self._histories.items()
                for stream, buffer in history.buffers.items()
            )
            del self._histories[partition_id].buffers[stream]
