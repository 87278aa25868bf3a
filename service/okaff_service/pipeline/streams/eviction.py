"""Which streams to forget. Both choices follow from the records alone."""

from collections.abc import Iterable, Sequence, Set
from dataclasses import asdict, dataclass, replace
from hashlib import blake2b
from math import copysign
from typing import Any, Self

from okaff_core.arrays import Flags, Ints
from okaff_service.pipeline.part import Part, Successors
from okaff_service.pipeline.silence.intervals import OVERDUE_FACTOR
from okaff_service.pipeline.streams.clock import RECORDS_A_TICK, Tick
from okaff_service.pipeline.streams.table import StreamTable

_LONGEST_STEP = 0.1
"""The most that one tick of the clock counts for, as a share of `evict_after_s`."""

_RECORDS_A_STREAM = 10
"""An idle period lasts at least so many records for each of the partition's streams."""

READINGS_TO_ESTABLISH = 8
"""A key that has come fewer times may be a request's or a session's, and no sensor at all."""


class RandomSet:
    """Streams of which one can be picked at random, the same in every replay."""

    def __init__(self, streams: Iterable[str] = ()) -> None:
        self.order = list(streams)
        self.places = {stream: place for place, stream in enumerate(self.order)}

    def add(self, stream: str) -> None:
        self.places[stream] = len(self.order)
        self.order.append(stream)

    def discard(self, stream: str) -> None:
        place = self.places.pop(stream, None)
        if place is not None and (last := self.order.pop()) != stream:
            self.order[place], self.places[last] = last, place
        elif place == 0:
            self.places.clear()  # a dictionary gives its memory back only when it is cleared

    def pick(self, offset: int) -> str | None:
        """Were it the oldest, a fleet just over the cap would keep nobody."""
        draw = int.from_bytes(blake2b(str(offset).encode(), digest_size=8).digest())
        return self.order[draw % len(self.order)] if self.order else None


class Newcomers:
    """The streams that are not yet established. Only they give way when a partition is full."""

    def __init__(self, table: StreamTable) -> None:
        self.seen_once, self.seen_again = RandomSet(), RandomSet()
        # Its readings as a newcomer. This stays 0 for a stream that was known to be a sensor.
        self._readings = table.column("newcomer_readings", "b", 0)
        # The offset of the latest of those, and the most offsets between two of them.
        self._offset = table.column("newcomer_offset", "q", 0)
        self._spacing = table.column("newcomer_spacing", "q", 0)

    def __contains__(self, stream: object) -> bool:
        return stream in self.seen_once.places or stream in self.seen_again.places

    def __len__(self) -> int:
        return len(self.seen_once.order) + len(self.seen_again.order)

    def count(self, stream: str, offset: int) -> None:
        """Take a reading of a stream that is new, or has been `discard`ed for the moment."""
        readings = self._readings[stream] = self._readings[stream] + 1
        if readings > 1:
            self._spacing[stream] = max(self._spacing[stream], offset - self._offset[stream])
        self._offset[stream] = offset
        if readings < READINGS_TO_ESTABLISH:
            (self.seen_again if readings > 1 else self.seen_once).add(stream)

    def discard(self, stream: str) -> None:
        self.seen_once.discard(stream)
        self.seen_again.discard(stream)

    def take_over(self, source: Self, streams: Iterable[str], offset: int) -> None:
        """Those that were newcomers on another partition are so here, as of that offset."""
        for stream in filter(source.__contains__, streams):
            self._offset[stream] = offset
            (self.seen_once if stream in source.seen_once.places else self.seen_again).add(stream)

    def pick(self, offset: int) -> str | None:
        """One that has left, if the draw finds one. Else one seen once, and else any."""
        again = self.seen_again.pick(offset)
        if (
            again is not None
            and offset - self._offset[again] > OVERDUE_FACTOR * self._spacing[again]
        ):
            return again
        return self.seen_once.pick(offset) or again

    def are_unproven(self, slots: Ints, readings: Ints) -> Flags:
        """Whether each, after so many readings in all, has yet to show that it is a sensor."""
        began_as_newcomer: Flags = self._readings.by_slot[slots] > 0
        return began_as_newcomer & (readings < READINGS_TO_ESTABLISH)


@dataclass
class IdlePeriod:
    """A stretch of a partition's records. A stream that misses a whole one is forgotten.

    It is measured on the partition's clock, so a producer whose own clock is wrong neither evicts
    others nor is evicted. It takes short steps only, so neither an outage nor a burst of wrong
    timestamps can end a period that has just begun.
    """

    elapsed_ms: float = 0.0
    records: int = 0

    def run(self, ticks: Iterable[Tick], idle_ms: float) -> bool:
        """Take each in turn. Stops with True once the period has lasted its time."""
        longest_ms = _LONGEST_STEP * idle_ms
        for _, before_ms, now_ms in ticks if idle_ms else ():
            step_ms: float = now_ms - before_ms
            if not -longest_ms <= step_ms <= longest_ms:
                step_ms = copysign(longest_ms, step_ms)
            self.elapsed_ms += step_ms
            self.records += RECORDS_A_TICK
            if self.elapsed_ms >= idle_ms:
                return True
            if self.elapsed_ms < -longest_ms:
                self.elapsed_ms = -longest_ms
        return False


class Eviction(Part):
    def __init__(self, table: StreamTable) -> None:
        self._table = table
        self.newcomers = Newcomers(table)
        self._period = IdlePeriod()
        # 1 until the stream has a reading in the current idle period.
        self._unheard = table.column("unheard", "b", 0)

    def heard(self, slots: Ints) -> None:
        self._unheard.by_slot[slots] = 0

    def pass_quickly(self, ticks: list[Tick], idle_ms: float) -> bool:
        """Take a batch's ticks at once, unless the idle period might end at one of them."""
        later = replace(self._period)
        if later.run(ticks, idle_ms):
            return False
        self._period = later
        return True

    def period_ends_at(self, tick: Tick, idle_ms: float) -> bool:
        """Whatever the clock says, every live stream must have had its turn."""
        has_lasted = self._period.run([tick], idle_ms)
        return has_lasted and self._period.records >= _RECORDS_A_STREAM * self._table.size

    def begin_period(self) -> list[str]:
        """Returns the streams that had no reading in the one before."""
        idle = sorted(self._table.streams_at(self._unheard.by_slot.nonzero()[0]))
        self._unheard.by_slot[:] = 1
        self._period = IdlePeriod()
        return idle

    def forget(self, stream: str) -> None:
        self.newcomers.discard(stream)

    def renamed(self, old: str, successors: Successors) -> None:
        for members in (self.newcomers.seen_once, self.newcomers.seen_again):
            if old in members.places:
                members.discard(old)
                for stream in successors:
                    members.add(stream)

    def arrived(self, source: Self, streams: Sequence[str], offset: int) -> None:
        rows = [stream for stream in streams if stream in self._table.slots]
        self.newcomers.take_over(source.newcomers, rows, offset)
        self.heard(self._table.slots_of(rows))

    def save(self) -> dict[str, Any]:
        return {
            "newcomers": list(self.newcomers.seen_once.order),
            "newcomers_seen_again": list(self.newcomers.seen_again.order),
            "idle": asdict(self._period),
        }

    def export(self, streams: Set[str]) -> dict[str, Any]:
        saved = self.save()
        for name in ("newcomers", "newcomers_seen_again"):
            saved[name] = list(filter(streams.__contains__, saved[name]))
        return saved

    def load(self, saved: dict[str, Any]) -> None:
        self.newcomers.seen_once = RandomSet(saved["newcomers"])
        self.newcomers.seen_again = RandomSet(saved["newcomers_seen_again"])
        self._period = IdlePeriod(**saved["idle"])
