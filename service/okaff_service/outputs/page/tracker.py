"""Keep tracks of a capped set of a worker's streams. It only listens to the detector.

Spare room goes to any stream. When there is none, a stream that is viewed or alarms takes the
place of the one that was wanted longest ago; but no alarm takes that of one that is on a screen.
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
from okaff_service.outputs.page.lead_ups import LeadUp, LeadUps
from okaff_service.outputs.page.pieces import Pieces
from okaff_service.outputs.page.track import LENGTH, Track
from okaff_service.outputs.page.window import Window, window_of
from okaff_service.pipeline.view import StreamsView
from okaff_service.records import PartitionId
from okaff_service.runtime.delivery.ports import Clock
from okaff_service.runtime.delivery.view import PartitionView

ON_SCREEN_FOR_S = 60.0
# A look at a detector costs as much as many readings do, so tracks share a few looks a second.
UNSEEN_SAMPLES_A_SECOND = 10
SEEN_SAMPLES_A_SECOND = 100
FASTEST_SAMPLING_S = 0.05
# In a storm of alarms, more tracks than this would only push each other out, at a look each.
BEGUN_A_SECOND = 20
# The least that a detector holds of a stream.
_HELD_READINGS = 96


@dataclass(frozen=True)
class Plots:
    """A copy of what is kept of one stream."""

    latest: Window
    lead_up: tuple[AlarmEvent, Window] | None
    tests: list[str]
    samples: Floats  # as `Track.samples` gives them


@dataclass
class _Followed:
    """One partition's tracks. Its taps hold this, so holding it in turn would make a cycle."""

    pieces: Pieces
    tracks: dict[str, Track] = field(default_factory=dict)
    source: object = field(default_factory=object)

    def latest(self, view: StreamsView, stream: str) -> Floats:
        """As many of the stream's latest readings as can be had without its track."""
        held = np.column_stack(view.recent_readings(stream))
        # Earlier pieces may hold a counter's totals, and not its rate.
        earlier = LENGTH if set(view.roles(stream)) <= {"level", "angle"} else 0
        heard = self.pieces.readings(self.source, stream, held.shape[1] - 1, earlier)
        # The earlier ones may be from before the stream was forgotten and begun again.
        return heard[-view.count(stream) :] if len(heard) > len(held) else held

    def before_alarm(self, view: StreamsView, stream: str) -> Floats:
        """As `latest`; but if a copy or a late reading cuts those short, the ones that counted."""
        latest = self.latest(view, stream)
        if len(latest) >= _HELD_READINGS:
            return latest
        counted = np.column_stack(view.counted_readings(stream, _HELD_READINGS))
        return max(latest, counted[np.isfinite(counted[:, 1:]).any(axis=1)], key=len)

    def sampled(self, view: StreamsView, stream: str, now_s: float) -> Track | None:
        """The stream's track with a new sample, unless it has none that still fits it."""
        track = self.tracks.get(stream)
        if track is None or track.names != view.channels(stream):
            return None
        state = view.state(stream)
        if not track.continues_to(state):
            return None
        track.sample(state)
        track.sampled_at = now_s
        return track

    def begin(self, view: StreamsView, stream: str, first: Sequence[str] = ()) -> Track:
        track = Track(view, stream, self.latest(view, stream), first)
        if old := self.tracks.get(stream):
            track.wanted_at, track.viewed_at = old.wanted_at, old.viewed_at
        self.tracks[stream] = track
        return track


class Tracker:
    """Any thread may call it. Its lock is always taken after a partition's, never before."""

    def __init__(self, capacity: int, clock: Clock) -> None:
        self._capacity = capacity
        self._clock = clock
        self._lock = Lock()
        self._partitions: dict[PartitionId, PartitionView] = {}
        self._followed: dict[PartitionId, _Followed] = {}
        self._pieces = Pieces()
        self._lead_ups = LeadUps()
        self._alarms_paid_until_s = -inf

    def __len__(self) -> int:
        return sum(len(followed.tracks) for followed in self._followed.values())

    def follow(self, partitions: Sequence[PartitionView]) -> None:
        """Listen to these, and forget all others. Call it between batches."""
        with self._lock:
            self._followed = {partition.id: self._listen(partition) for partition in partitions}
            self._partitions = {partition.id: partition for partition in partitions}
            for partition in partitions:
                tracks = self._followed[partition.id].tracks
                for evicted in [stream for stream in tracks if stream not in partition]:
                    del tracks[evicted]

    def view(
        self, partition: PartitionView, view: StreamsView, stream: str, alarm: str | None = None
    ) -> Plots:
        """The stream's track is kept from now on. `alarm` is the id of the lead-up to add."""
        with self._lock:
            followed = self._followed[partition.id] = self._listen(partition)
            track = followed.sampled(view, stream, self._clock()) or followed.begin(view, stream)
            track.wanted_at = track.viewed_at = self._clock()
            self._trim(sparing_viewed=False)
            readings = track.readings()
            latest = window_of(view, stream, track.count - len(readings), track.channels, readings)
            lead_up = None if alarm is None else self._lead_ups.find(view, stream, alarm)
            return Plots(latest, lead_up, track.tests, track.samples())

    def _listen(self, partition: PartitionView) -> _Followed:
        followed = self._followed.get(partition.id)
        if followed is None or self._partitions[partition.id] != partition:
            followed, self._partitions[partition.id] = _Followed(self._pieces), partition
            if self._capacity:
                partition.listen(
                    partial(self._hear_readings, followed), partial(self._hear_alarm, followed)
                )
        return followed

    def _hear_readings(
        self,
        followed: _Followed,
        view: StreamsView,
        streams: list[str],
        times_ms: Floats,
        values: Floats,
    ) -> None:
        with self._lock:
            self._pieces.add(followed.source, streams, times_ms, values)
            kept = len(self)
            if followed.tracks:
                self._extend(followed, view, streams, times_ms, values)
            if kept < self._capacity:
                others = [s for s in dict.fromkeys(streams) if s not in followed.tracks]
                for stream in others[: self._capacity - kept]:
                    followed.begin(view, stream)

    def _extend(
        self,
        followed: _Followed,
        view: StreamsView,
        streams: list[str],
        times_ms: Floats,
        values: Floats,
    ) -> None:
        tracked, now_s = list(followed.tracks), self._clock()
        on_screen_since = now_s - ON_SCREEN_FOR_S
        views = (track.viewed_at for f in self._followed.values() for track in f.tracks.values())
        on_screen = sum(at > on_screen_since for at in views)
        often_s = max(on_screen / SEEN_SAMPLES_A_SECOND, FASTEST_SAMPLING_S)
        seldom_s = len(self) / UNSEEN_SAMPLES_A_SECOND
        numbers = dict(zip(tracked, range(len(tracked)), strict=True))
        owners = np.fromiter(map(numbers.get, streams, repeat(-1)), np.int64, len(streams))
        rows = np.flatnonzero(owners >= 0)
        rows = rows[np.argsort(owners[rows], kind="stable")]
        readings, start = np.column_stack([times_ms[rows], values[rows]]), 0
        for stream, size in zip(tracked, np.bincount(owners[rows]).tolist(), strict=False):
            if not size:
                continue
            track = followed.tracks[stream]
            start += size
            if track.names != view.channels(stream):
                followed.begin(view, stream)
                continue
            track.watch_as(view.roles(stream))
            track.add(readings[start - size : start])
            due_s = often_s if track.viewed_at > on_screen_since else seldom_s
            if now_s - track.sampled_at >= due_s and not followed.sampled(view, stream, now_s):
                followed.begin(view, stream)

    def _hear_alarm(self, followed: _Followed, view: StreamsView, alarm: AlarmEvent) -> None:
        stream, changed = alarm.stream, [channel.name for channel in alarm.channels]
        with self._lock:
            now_s, before = self._clock(), followed.before_alarm(view, stream)
            if stream not in followed.tracks and not self._may_begin_for_alarm(now_s):
                lead_up = LeadUp(alarm, view.channels(stream), before, view.count(stream))
                self._lead_ups.keep(alarm.id, lead_up)
                return
            track = followed.sampled(view, stream, now_s)
            if track is None or not set(changed[:1]) <= set(track.channels):
                track = followed.begin(view, stream, changed)
            track.mark(alarm)
            self._lead_ups.keep(alarm.id, track.lead_up(alarm, before))
            track.wanted_at = now_s
            self._trim(sparing_viewed=True)

    def _may_begin_for_alarm(self, now_s: float) -> bool:
        if self._alarms_paid_until_s > now_s:
            return False
        self._alarms_paid_until_s = max(self._alarms_paid_until_s, now_s - 1) + 1 / BEGUN_A_SECOND
        return True

    def _trim(self, sparing_viewed: bool) -> None:
        spared_since = self._clock() - ON_SCREEN_FOR_S
        while len(self) > self._capacity:
            *_, home, stream = min(
                (sparing_viewed and track.viewed_at > spared_since, track.wanted_at, home, stream)
                for home, followed in self._followed.items()
                for stream, track in followed.tracks.items()
            )
            del self._followed[home].tracks[stream]
