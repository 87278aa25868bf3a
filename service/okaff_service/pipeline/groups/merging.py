"""Put forwarded readings back into the order in which they were sent.

Input partitions are read at different paces, by different workers, so the order of the repartition
topic is an accident. Its readings wait here until a `Release` says that no earlier one is still to
come. They then go on in the order of their Kafka timestamps, as if the input had one partition.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Set
from itertools import accumulate, repeat
from operator import attrgetter
from statistics import median_low
from typing import Any, NamedTuple

from pydantic import TypeAdapter

from okaff_service.pipeline.groups.records import POSITION, Forwarded, Readings, Release, bulk
from okaff_service.pipeline.part import Part
from okaff_service.records import Origin

MOST_HELD = 250_000
"""The most small readings that a partition holds, about 100 MB. Inputs are paused before that."""

_HELD_AFTER_OVERFLOW = 225_000
"""Beyond the limit the earliest go on, down to this many, so that sorting stays rare."""

_RANGES_KEPT = 32
"""Repeats are looked for in this many records of each input partition: more than a usual commit."""

_CLOCKS_APART_MS = 2_000
"""A producer's clock is wrong if it is this far ahead of both the worker's and most streams'."""


class Arrival(NamedTuple):
    reading: Forwarded
    origin: Origin  # its input partition
    offset: int  # in the repartition topic


class _PositionRange(NamedTuple):
    lineage: str
    first: tuple[int, int, str]
    last: tuple[int, int, str]


_COVERED = TypeAdapter(dict[str, list[_PositionRange]])
_READING = attrgetter("reading")
_ARRIVALS = TypeAdapter(list[Arrival])


def save_arrivals(arrivals: list[Arrival]) -> Any:
    return _ARRIVALS.dump_python(arrivals, mode="json")


def load_arrivals(saved: Any) -> list[Arrival]:
    return _ARRIVALS.validate_python(saved)


class Merger(Part):
    def __init__(self) -> None:
        self._held: list[Arrival] = []
        self._bulk = 0
        self._earliest: Release | None = None
        # By input partition, the ranges that its latest records have covered.
        self._covered: dict[str, list[_PositionRange]] = {}

    def take(self, offset: int, message: Readings | Release) -> list[Arrival]:
        """Take a record of the repartition topic. Returns the readings that may now go on."""
        held, self._earliest = self._held, None
        if isinstance(message, Release):
            held.sort(key=merge_order)
            until_ms = max(message.until_ms, _settled_until_ms(held, message))
            count = bisect_right(held, until_ms, key=lambda one: one.reading.timestamp_ms)
            # Those with a wrong clock would otherwise wait until their timestamps came true.
            early = [one for one in held[count:] if one.offset < message.below_offset]
            self._held = [one for one in held[count:] if one.offset >= message.below_offset]
            released = held[:count] + early
        else:
            readings = self._not_repeated(message)
            held += map(Arrival._make, zip(readings, repeat(message.origin), repeat(offset)))
            self._bulk += bulk(readings)
            if self._bulk <= MOST_HELD:
                return []
            held.sort(key=merge_order)
            totals = list(accumulate(bulk([one.reading]) for one in held))
            count = bisect_left(totals, self._bulk - _HELD_AFTER_OVERFLOW) + 1
            released, self._held = held[:count], held[count:]
        self._bulk -= bulk(map(_READING, released))
        return released

    def earliest(self) -> Release | None:
        """The lowest timestamp and the lowest offset among the readings that wait, if any do."""
        if self._held and self._earliest is None:
            timestamp_ms = min(one.reading.timestamp_ms for one in self._held)
            self._earliest = Release(timestamp_ms, min(one.offset for one in self._held))
        return self._earliest

    def save(self) -> dict[str, Any]:
        covered = _COVERED.dump_python(self._covered, mode="json")
        saved = {"unmerged": save_arrivals(self._held), "forwarded": covered}
        return {name: own for name, own in saved.items() if own}

    def export(self, streams: Set[str]) -> dict[str, Any]:
        return {}

    def load(self, saved: dict[str, Any]) -> None:
        self._held = load_arrivals(saved.get("unmerged", []))
        self._bulk = bulk(map(_READING, self._held))
        self._covered = _COVERED.validate_python(saved.get("forwarded", {}))

    def _not_repeated(self, message: Readings) -> list[Forwarded]:
        """Under at-least-once delivery, a crash or a refused commit forwards some of them again."""
        readings = message.readings
        if not (readings and message.lineage):
            return readings
        own = _PositionRange(message.lineage, POSITION(readings[0]), POSITION(readings[-1]))
        covered = self._covered.setdefault(str(message.origin.partition_id), [])
        for lineage, first, last in covered:
            if own.first <= last and first <= own.last and lineage == own.lineage:
                readings = [one for one in readings if not first <= POSITION(one) <= last]
        if readings:
            covered[:] = [*covered[1 - _RANGES_KEPT :], own]
        return readings


def _settled_until_ms(in_order: list[Arrival], release: Release) -> int:
    """The latest Kafka timestamp among the held readings below the release's offset.

    All that was sent before those readings has arrived, so any reading up to that time may go on.
    Timestamps from the future are left out, since one would let every reading go on unmerged.
    """
    settled_ms = [one.reading.timestamp_ms for one in in_order if one.offset < release.below_offset]
    if not settled_ms:
        return release.until_ms
    latest_ms = {one.reading.stream: one.reading.timestamp_ms for one in in_order}
    now_ms = max(median_low(latest_ms.values()), release.sent_before_ms)
    count = bisect_right(settled_ms, now_ms + _CLOCKS_APART_MS)
    return settled_ms[count - 1] if count else release.until_ms


def merge_order(arrival: Arrival) -> tuple[Any, ...]:
    """Sort by Kafka timestamp, then by own time, since a backfill sends many in a millisecond."""
    return arrival.reading[:5]
