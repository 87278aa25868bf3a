"""The records of the repartition topic: many readings from one input partition, or a `Release`.

Both are JSON. Readings are stored column by column, which is several times quicker to write.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from inspect import get_annotations
from itertools import compress
from operator import attrgetter
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import Field, FiniteFloat, TypeAdapter
from pydantic_core import to_json

from okaff_service.ingest import Cause, Reading, Rejected
from okaff_service.ingest.blocks import Decoded
from okaff_service.ingest.formats.sparkplug import Payload
from okaff_service.ingest.times import NO_OWN_TIME_MS
from okaff_service.pipeline.part import Names
from okaff_service.records import Origin, Record

RECORD_BYTES = 256 << 10
"""Readings are packed into records of at most this size, well under Kafka's usual limit of 1 MB."""

_READINGS_A_RECORD = 2_000
"""This many usual readings fit that size, so they seldom need to be packed twice."""

_VALUES_A_READING = 12
"""This many values take as much memory as all the rest of a reading."""

_LATEST_MS = 1e15
"""No decoder gives a time that is farther from 1970."""

# `history` is for learning only, `context` is a copy for the groups that it explains, and the last
# two are keep-alives.
Use = Literal["live", "history", "context", "alive", "alive-split"]

# A number that the decoder gave a type of its own, such as a named state: its place among the
# values, or -1 for the time; the type's name; and its attributes.
Marker = tuple[int, str, dict[str, Any]]


class Forwarded(NamedTuple):
    """A reading, with its input record. The first five fields give the order of the readings."""

    timestamp_ms: int
    time_ms: float
    stream: str
    offset: int
    place: int
    names: Names
    values: list[float]
    use: Use
    markers: tuple[Marker, ...]

    def dated_ms(self) -> float:
        return float(self.timestamp_ms) if self.time_ms == NO_OWN_TIME_MS else self.time_ms

    def holds_payload(self) -> bool:
        return bool(self.markers) and self.markers[0][1] == Payload.__name__

    def reading(self) -> Reading:
        """As the decoder gave it."""
        numbers = [*self.values, self.time_ms]
        for place, name, attributes in self.markers:
            numbers[place] = _marker_types()[name](numbers[place])
            vars(numbers[place]).update(attributes)
        return self.stream, numbers.pop(), self.names, numbers


POSITION = attrgetter("offset", "place", "use")
"""It orders the readings of one input partition, and is the same when one is forwarded again."""


def bulk(readings: Iterable[Forwarded]) -> int:
    """The memory that the readings take, in units of one reading with few channels."""
    return sum(1 + len(reading.values) // _VALUES_A_READING for reading in readings)


@dataclass(frozen=True)
class Readings:
    origin: Origin
    readings: list[Forwarded]
    # The input partition's lineage. If it is given, these are all of that partition's readings for
    # this one between the first's `POSITION` and the last's, so the merger can recognise repeats.
    lineage: str = ""


@dataclass(frozen=True)
class Release:
    """Lets held readings go on: those up to that Kafka timestamp, and those below that offset.

    The owner of the repartition topic's partition writes it, once no earlier reading can come.
    """

    until_ms: int
    below_offset: int
    sent_before_ms: int = 0  # by the worker's clock, for the readings below that offset


@dataclass
class Received(Decoded):
    """A batch of the repartition topic. A record that is not rejected has a message."""

    messages: dict[int, Readings | Release] = field(default_factory=dict)

    def outline(self) -> Decoded:
        """Each record with one reading for each of its streams, to show which those are."""
        outline = Decoded(self.records)
        for number, message in self.messages.items():
            if isinstance(message, Readings):
                own = {r.stream: r for r in message.readings if r.use in ("live", "history")}
                # Each of an edge node's payloads may have other streams.
                payloads = filter(Forwarded.holds_payload, message.readings)
                outline.singles[number] = [r.reading() for r in (*payloads, *own.values())]
        return outline


_Whole = Annotated[int, Field(ge=-(2**63), lt=2**63)]


@dataclass
class _Packed:
    origin: Origin
    lineage: str
    layouts: list[Names]
    # The fields of `Forwarded`, with a place among the layouts for the names.
    columns: tuple[
        list[_Whole],
        list[FiniteFloat],
        list[str],
        list[_Whole],
        list[_Whole],
        list[int],
        list[list[FiniteFloat]],
        list[Use],
        list[tuple[Marker, ...]],
    ]

    def unpacked(self) -> Readings:
        """Raises ValueError or LookupError for data that would crash a later step every time."""
        *firsts, layouts, values, uses, markers = self.columns
        names = list(map(self.layouts.__getitem__, layouts))
        columns: list[Any] = [*firsts, names, values, uses, markers]
        readings = list(map(Forwarded._make, zip(*columns, strict=True)))
        shapes = set(zip(names, map(len, values), uses, strict=True))
        if not all(
            own == tuple(sorted(set(own))) and len(own) == count and bool(own) != ("alive" in use)
            for own, count, use in shapes
        ) or any(abs(t) >= _LATEST_MS and t != NO_OWN_TIME_MS for t in set(self.columns[1])):
            raise ValueError
        for reading in compress(readings, markers):
            _, time_ms, _, numbers = reading.reading()
            # An attribute that has no default must have been given.
            for number in (time_ms, *numbers):
                if not all(hasattr(number, name) for name in get_annotations(type(number))):
                    raise ValueError
                if isinstance(number, Payload):
                    number.check(is_alone=len(numbers) == 1 and number is numbers[0])
        return Readings(self.origin, readings, self.lineage)


_MESSAGE = TypeAdapter[_Packed | Release](_Packed | Release)


def pack(origin: Origin, readings: Sequence[Forwarded], lineage: str = "") -> Iterator[bytes]:
    """The values of the records that hold these readings."""
    for start in range(0, len(readings), _READINGS_A_RECORD):
        yield from _packed(origin, readings[start : start + _READINGS_A_RECORD], lineage)


def _packed(origin: Origin, readings: Sequence[Forwarded], lineage: str) -> Iterator[bytes]:
    *firsts, names, values, uses, markers = zip(*readings, strict=True)
    layouts = {layout: place for place, layout in enumerate(dict.fromkeys(names))}
    columns = *firsts, list(map(layouts.__getitem__, names)), values, uses, markers
    value = to_json(
        {"origin": origin, "lineage": lineage, "layouts": list(layouts), "columns": columns}
    )
    if len(value) <= RECORD_BYTES or len(readings) == 1:
        yield value
        return
    size = max(len(readings) * RECORD_BYTES * 3 // (4 * len(value)), 1)
    for start in range(0, len(readings), size):
        yield from _packed(origin, readings[start : start + size], lineage)


def unpack(records: Iterable[Record], most_bytes: int | None) -> Received:
    """With `most_bytes` it takes one record at least, and stops at that size."""
    received, size_bytes = Received(), 0
    for number, (_, _, _, value) in enumerate(records):
        size_bytes += len(value or b"")
        if number and most_bytes is not None and size_bytes > most_bytes:
            break
        received.records += 1
        try:
            message = _MESSAGE.validate_json(value or b"")
            received.messages[number] = (
                message.unpacked() if isinstance(message, _Packed) else message
            )
        except (ValueError, LookupError):
            detail = "no worker wrote this record; only workers may write to the repartition topic"
            received.rejects[number] = Rejected(Cause.MALFORMED, detail)
    return received


@cache
def _marker_types() -> dict[str, type[float]]:
    ours = (kind for kind in float.__subclasses__() if kind.__module__.startswith("okaff_service"))
    return {kind.__name__: kind for kind in ours}
