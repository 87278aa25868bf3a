"""Put forwarded readings back into the order in which they were sent.

Input partitions are read at different paces, by different workers, so the order of the repartition
topic is an accident. Its readings wait here until a `Release` says that no earlier one is still to
come. They then go on in the order of their Kafka timestamps, as if the input had one partition.
"""

from bisect import bisect_right
from collections.abc import Set
from itertools import repeat
from typing import Any, NamedTuple

from pydantic import TypeAdapter

from okaff_service.pipeline.groups.records import Forwarded, Readings, Release
from okaff_service.pipeline.part import Part
from okaff_service.records import Origin

MOST_HELD = 250_000
"""A partition holds so many readings, about 100 MB. Workers pause inputs that are so far ahead."""

_HELD_AFTER_OVERFLOW = 225_000
"""Beyond the limit the earliest go on, down to this many, so that sorting stays rare."""


class Arrival(NamedTuple):
    reading: Forwarded
    origin: Origin  # its input partition
    offset: int  # in the repartition topic


_ARRIVALS = TypeAdapter(list[Arrival])


def save_arrivals(arrivals: list[Arrival]) -> Any:
    return _ARRIVALS.dump_python(arrivals, mode="json")


def load_arrivals(saved: Any) -> list[Arrival]:
    return _ARRIVALS.validate_python(saved)


class Merger(Part):
    def __init__(self) -> None:
        self._held: list[Arrival] = []
        self._earliest: Release | None = None

    def take(self, offset: int, message: Readings | Release) -> list[Arrival]:
        """Take a record of the repartition topic. Returns the readings that may now go on."""
        held, self._earliest = self._held, None
        if isinstance(message, Readings):
            held += map(
                Arrival._make, zip(message.readings, repeat(message.origin), repeat(offset))
            )
            if len(held) <= MOST_HELD:
                return []
            held.sort(key=_order)
            count = len(held) - _HELD_AFTER_OVERFLOW
        else:
            settled = (one.reading[0] for one in held if one.offset < message.below_offset)
            until_ms = max((message.until_ms, *settled))
            held.sort(key=_order)
            count = bisect_right(held, until_ms, key=lambda one: one.reading.timestamp_ms)
        released, self._held = held[:count], held[count:]
        return released

    def earliest(self) -> Release | None:
        """The lowest timestamp and the lowest offset among the readings that wait, if any do."""
        if self._held and self._earliest is None:
            timestamp_ms = min(one.reading.timestamp_ms for one in self._held)
            self._earliest = Release(timestamp_ms, min(one.offset for one in self._held))
        return self._earliest

    def save(self) -> dict[str, Any]:
        return {"unmerged": save_arrivals(self._held)} if self._held else {}

    def export(self, streams: Set[str]) -> dict[str, Any]:
        return {}

    def load(self, saved: dict[str, Any]) -> None:
        self._held = load_arrivals(saved.get("unmerged", []))


def _order(arrival: Arrival) -> tuple[Any, ...]:
    """A backfill sends many readings in a millisecond, so their own times come second."""
    return arrival.reading[:5]
