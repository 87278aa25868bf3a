"""Makes the events that `publish_silence` asks for, timed by the partition's records alone.

Each reading gives its stream a deadline on the partition's uptime. The stream falls silent at the
first tick past it. That tick may be found late, at the stream's next reading or at the end of the
batch, but it is always the same one.
"""

from collections.abc import Sequence
from math import inf

import numpy as np

from okaff_core.arrays import Floats, Ints
from okaff_core.results import Phase
from okaff_service.events import SilenceEvent, event_id, source_of
from okaff_service.ingest.times import to_datetime
from okaff_service.pipeline.rows import Position, Rows
from okaff_service.pipeline.runs import Runs
from okaff_service.pipeline.silence.record import (
    MAX_CHANNELS_LISTED,
    SEVERITY,
    Silence,
    came_back,
    went_silent,
)
from okaff_service.pipeline.silence.uptime import scales_of
from okaff_service.pipeline.state import Streams
from okaff_service.pipeline.streams.clock import Tick
from okaff_service.records import NO_TIMESTAMP, Origin, Record

_AFTER_THE_READINGS = 2**62  # a tick's place in its record


class Herald:
    """For one batch."""

    def __init__(
        self, origin: Origin, records: Sequence[Record], streams: Streams, ticks: list[Tick]
    ) -> None:
        self._origin, self._records, self._streams = origin, records, streams
        self._tick_records = np.array([tick.record for tick in ticks], np.int64)
        self._tick_times_ms = np.array([tick.now_ms for tick in ticks], np.float64)
        self._uptime_ms = streams.uptime.advance(ticks)  # (1 + ticks, scales)
        self.events: list[tuple[Position, SilenceEvent]] = []

    def hear(self, rows: Rows, runs: Runs, timestamps_ms: Ints, limits_ms: Floats) -> None:
        """Both arrays are by reading, and a limit holds from its reading on.

        Call it before the streams' own facts take these readings in.
        """
        streams = self._streams
        ticks = self._tick_records.searchsorted(rows.records[runs.order])
        scales = scales_of(limits_ms)
        deadlines_ms = self._uptime_ms[ticks, scales] + limits_ms
        deadlines_ms = runs.follow(deadlines_ms, streams.deadline_ms.by_row())
        scales = runs.follow(scales, streams.uptime_scale.by_row())
        limits_ms = runs.follow(limits_ms, streams.limit_ms.by_row())
        seen_ms = runs.previous(timestamps_ms, streams.seen_ms.by_row())
        telling = self._uptime_ms[ticks, scales] > deadlines_ms
        if streams.silences:
            firsts = map(rows.streams.__getitem__, runs.order[runs.starts].tolist())
            telling[runs.starts] |= np.fromiter(map(streams.silences.__contains__, firsts), bool)
        for at in telling.nonzero()[0].tolist():
            row = int(runs.order[at])
            stream = rows.streams[row]
            timer = deadlines_ms[at], scales[at], limits_ms[at]
            self._open(stream, int(seen_ms[at]), *timer, ticks[at])
            if silence := streams.silences.pop(stream, None):
                self.tell(stream, silence, "recovered", rows.position(row))

    def sweep(self, before_record: int, only: str | None = None) -> None:
        """Find the silences that began before that record. No earlier reading may be waiting."""
        streams, ticks = self._streams, int(self._tick_records.searchsorted(before_record))
        if not ticks:
            return
        deadlines_ms, scales = streams.deadline_ms.by_row(), streams.uptime_scale.by_row()
        if only is None:
            rows = (self._uptime_ms[ticks][scales] > deadlines_ms).nonzero()[0]
        else:
            rows = streams.facts.rows_of([only])
        for row, stream in zip(rows.tolist(), streams.facts.streams_at(rows), strict=True):
            timer = deadlines_ms[row], scales[row], streams.limit_ms[stream]
            if self._open(stream, streams.seen_ms[stream], *timer, ticks):
                deadlines_ms[row] = inf

    def tell(self, stream: str, silence: Silence, phase: Phase, position: Position) -> None:
        """An opening gives the silence its id. Nothing ends that was not opened."""
        if phase == "recovered" and silence["id"] is None:
            return
        origin, (offset, timestamp_ms, _, _) = self._origin, self._records[position[0]]
        what = "channels" if silence["channels"] else "stream"
        own_id = event_id(origin, offset, f"silent-{what}-{position[1]}", stream)
        episode = silence["id"] = silence["id"] or own_id
        since_ms = silence["since_ms"]
        event = SilenceEvent(
            id=own_id,
            stream=stream,
            phase=phase,
            episode=episode,
            severity=SEVERITY,
            channels=silence["channels"][:MAX_CHANNELS_LISTED],
            silent_since=None if since_ms is None else to_datetime(since_ms),
            detected_at=None if timestamp_ms == NO_TIMESTAMP else to_datetime(timestamp_ms),
            summary=came_back(silence) if phase == "recovered" else went_silent(silence),
            source=source_of(origin, offset),
        )
        self.events.append((position, event))

    def _open(
        self, stream: str, seen_ms: int, deadline_ms: float, scale: int, limit_ms: float, ticks: int
    ) -> bool:
        """At the first of so many ticks that is past the deadline and free of maintenance."""
        first = int(self._uptime_ms[1 : ticks + 1, scale].searchsorted(deadline_ms, "right"))
        if first < ticks and (maintenance := self._streams.patience.maintenance):
            first += maintenance.first_free(stream, self._tick_times_ms[first:ticks], limit_ms)
        if first == ticks:
            return False
        silence = self._streams.silences[stream] = Silence(id=None, since_ms=seen_ms, channels=[])
        self.tell(stream, silence, "opened", (int(self._tick_records[first]), _AFTER_THE_READINGS))
        return True


def set_deadlines(streams: Streams, publishing: bool) -> None:
    """After a change of settings, every stream that is not yet silent has its whole limit anew."""
    streams.deadline_ms.by_row()[:] = inf
    if not publishing:  # no end would be published, so no opening may be remembered
        streams.silences.clear()
        for stream, (silence, profile) in streams.lost.items():
            streams.lost[stream] = silence | {"id": None}, profile
        return
    rows = streams.facts.rows_of([s for s in streams.channels if s not in streams.silences])
    rows = rows[streams.readings.by_row()[rows] > 1]
    limits_ms = streams.limit_ms.by_row()[rows] = streams.limits_ms(rows)
    scales = streams.uptime_scale.by_row()[rows] = scales_of(limits_ms)
    streams.deadline_ms.by_row()[rows] = np.array(streams.uptime.elapsed_ms)[scales] + limits_ms
