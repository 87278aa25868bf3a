"""When silence is published. A replay must give the same events, so only the records time it.

The partition's *uptime* is how long it has been receiving, by its own clock. Each reading gives its
stream a deadline on the uptime, and the stream falls silent at the first tick past it. That tick
may be found late, at the stream's next reading or at the end of the batch, but it is always the
same one.

When a whole partition pauses, the broker or the way to it is more likely at fault than every
sensor at once. So no one tick counts for more than a third of a stream's timeout. That takes an
uptime for each size of timeout, and those are called its *scales*.
"""

from dataclasses import dataclass, field
from math import inf

import numpy as np

from okaff_core.arrays import Floats, Ints
from okaff_core.engine.grouping import Grouping
from okaff_service.pipeline.rows import Rows
from okaff_service.pipeline.silence.intervals import OVERDUE_FACTOR
from okaff_service.pipeline.silence.record import Silence, SilenceEvents
from okaff_service.pipeline.streams.clock import Tick
from okaff_service.pipeline.streams.maintenance import Maintenance
from okaff_service.pipeline.streams.table import Column, StreamTable

_LONGEST_STEPS_MS = np.floor(2.0 ** np.arange(0, 36, 0.25))
"""By scale, the most that one tick counts for: from a millisecond to two years."""

_TICKS_BEHIND = 8
"""A clock that stays behind its own past for so many ticks was wrong then, and is right now."""

_AFTER_THE_READINGS = 2**62  # a tick's place in its record


@dataclass
class Uptime:
    newest_ms: int | None = None
    ticks_behind: int = 0
    elapsed_ms: list[float] = field(default_factory=lambda: [0.0] * len(_LONGEST_STEPS_MS))

    def advance(self, ticks: list[Tick]) -> Floats:
        """The uptimes before these ticks and after each, as (1 + ticks, scales)."""
        steps_ms = np.array([self._step_ms(tick) for tick in ticks], np.float64)
        counted_ms = np.minimum(steps_ms[:, None], _LONGEST_STEPS_MS)
        elapsed_ms: Floats = np.vstack([self.elapsed_ms, counted_ms]).cumsum(axis=0)
        self.elapsed_ms = elapsed_ms[-1].tolist()
        return elapsed_ms

    def _step_ms(self, tick: Tick) -> int:
        step_ms = tick.now_ms - (tick.before_ms if self.newest_ms is None else self.newest_ms)
        self.ticks_behind = (self.ticks_behind + 1) % _TICKS_BEHIND if step_ms < 0 else 0
        if not self.ticks_behind or self.newest_ms is None:
            self.newest_ms = tick.now_ms
        return max(step_ms, 0)


class Deadlines:
    def __init__(self, table: StreamTable) -> None:
        self.table = table
        self.uptime = Uptime()
        self.at_ms = table.column("deadline_ms", "d", inf)
        self.scale = table.column("uptime_scale", "B", 0)
        self.timeout_ms = table.column("limit_ms", "d", inf)
        # The silences that have been published, and have not ended.
        self.published: dict[str, Silence] = table.notes("silences")

    def cancel(self, stream: str) -> None:
        self.at_ms[stream] = inf
        self.published.pop(stream, None)

    def take_over(self, slots: Ints, other: Uptime) -> None:
        """Leave streams from another partition the time that they had left on its uptime.

        If this partition's clock is behind, the time until it has caught up does not count.
        """
        own, behind_ms = self.uptime, 0
        if own.newest_ms is not None and other.newest_ms is not None:
            behind_ms = max(other.newest_ms - own.newest_ms, 0)
        shifts_ms = np.subtract(own.elapsed_ms, other.elapsed_ms) + behind_ms
        self.at_ms.by_slot[slots] += shifts_ms[self.scale.by_slot[slots]]

    def restart(self, slots: Ints, timeouts_ms: Floats) -> None:
        """Give these streams their whole timeouts from now on, and all others no deadline."""
        self.at_ms.by_slot[:] = inf
        self.timeout_ms.by_slot[slots] = timeouts_ms
        scales = self.scale.by_slot[slots] = _scales_of(timeouts_ms)
        self.at_ms.by_slot[slots] = np.array(self.uptime.elapsed_ms)[scales] + timeouts_ms


class DeadlineCheck:
    """Takes the deadlines through the ticks of one batch."""

    def __init__(
        self,
        deadlines: Deadlines,
        seen_ms: Column[int],
        maintenance: Maintenance,
        ticks: list[Tick],
        events: SilenceEvents,
    ) -> None:
        self.events = events
        self._deadlines, self._seen_ms, self._maintenance = deadlines, seen_ms, maintenance
        self._tick_records = np.array([tick.record for tick in ticks], np.int64)
        self._tick_times_ms = np.array([tick.now_ms for tick in ticks], np.float64)
        self._uptime_ms = deadlines.uptime.advance(ticks)  # (1 + ticks, scales)

    def renew(self, rows: Rows, groups: Grouping, timestamps_ms: Ints, timeouts_ms: Floats) -> None:
        """Both arrays are by reading, and a timeout holds from its reading on.

        A reading that comes after its stream's deadline opens the silence, and at once ends it.
        Call this while `seen_ms` is still that of the readings before.
        """
        deadlines = self._deadlines
        ticks = self._tick_records.searchsorted(rows.records[groups.rows])
        scales = _scales_of(timeouts_ms)
        # From here on, each array has what the stream's previous reading left.
        at_ms = groups.follow(self._uptime_ms[ticks, scales] + timeouts_ms, deadlines.at_ms.by_slot)
        scales = groups.follow(scales, deadlines.scale.by_slot)
        timeouts_ms = groups.follow(timeouts_ms, deadlines.timeout_ms.by_slot)
        seen_ms = groups.previous(timestamps_ms, self._seen_ms.by_slot)
        ends_one = self._uptime_ms[ticks, scales] > at_ms
        if published := deadlines.published:
            firsts = map(rows.streams.__getitem__, groups.rows[groups.starts].tolist())
            ends_one[groups.starts] |= np.fromiter(map(published.__contains__, firsts), bool)
        for n in ends_one.nonzero()[0].tolist():
            row = int(groups.rows[n])
            stream = rows.streams[row]
            self._open(stream, int(seen_ms[n]), at_ms[n], scales[n], timeouts_ms[n], ticks[n])
            if silence := published.pop(stream, None):
                self.events.add(stream, silence, "recovered", rows.position(row))

    def expire(self, before_record: int, only: str | None = None) -> None:
        """Open the silences that began before that record. No earlier reading may be waiting."""
        deadlines, ticks = self._deadlines, int(self._tick_records.searchsorted(before_record))
        if not ticks:
            return
        at_ms, scales = deadlines.at_ms.by_slot, deadlines.scale.by_slot
        if only is None:
            slots = (self._uptime_ms[ticks][scales] > at_ms).nonzero()[0]
        else:
            slots = deadlines.table.slots_of([only])
        for slot, stream in zip(slots.tolist(), deadlines.table.streams_at(slots), strict=True):
            deadline = at_ms[slot], scales[slot], deadlines.timeout_ms[stream]
            if self._open(stream, self._seen_ms[stream], *deadline, ticks):
                at_ms[slot] = inf

    def open_now(self, stream: str, record: int) -> None:
        """That record says that the stream is silent, so no deadline is waited for."""
        if stream not in self._deadlines.published:
            self._deadlines.at_ms[stream] = inf
            self._publish(stream, self._seen_ms[stream], record)

    def _open(
        self, stream: str, seen_ms: int, at_ms: float, scale: int, timeout_ms: float, ticks: int
    ) -> bool:
        """At the first of so many ticks that is past the deadline and free of maintenance."""
        due = np.arange(self._uptime_ms[1 : ticks + 1, scale].searchsorted(at_ms, "right"), ticks)
        if self._maintenance:
            now_ms, timeouts_ms = self._tick_times_ms[due], np.full(len(due), timeout_ms)
            due = due[
                self._maintenance.postponed([stream] * len(due), now_ms, timeouts_ms) == now_ms
            ]
        if not len(due):
            return False
        self._publish(stream, seen_ms, int(self._tick_records[due[0]]))
        return True

    def _publish(self, stream: str, seen_ms: int, record: int) -> None:
        silence = Silence(id=None, since_ms=seen_ms, channels=[])
        self._deadlines.published[stream] = silence
        self.events.add(stream, silence, "opened", (record, _AFTER_THE_READINGS))


def _scales_of(timeouts_ms: Floats) -> Ints:
    """For each timeout, the scale with the longest step that is no more than a third of it."""
    return np.maximum(_LONGEST_STEPS_MS.searchsorted(timeouts_ms / OVERDUE_FACTOR, "right") - 1, 0)
