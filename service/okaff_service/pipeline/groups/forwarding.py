"""Take readings out of a batch for the repartition topic, and write and read that topic's records.

A record holds either many readings from one input partition, or a `Release`.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from inspect import get_annotations
from itertools import compress, repeat
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import Field, FiniteFloat, TypeAdapter
from pydantic_core import to_json

from okaff_core.arrays import Flags
from okaff_service.ingest import Cause, Reading, Rejected
from okaff_service.ingest.blocks import Block, Decoded
from okaff_service.ingest.times import NO_OWN_TIME_MS
from okaff_service.pipeline.ambiguity.instance_labels import parse_id
from okaff_service.pipeline.config import PipelineConfig
from okaff_service.pipeline.groups.membership import Membership
from okaff_service.pipeline.part import Names
from okaff_service.records import LearnOnly, Origin, Record

RECORD_BYTES = 256 << 10
"""Readings are packed into records of at most this size, well under Kafka's usual limit of 1 MB."""

LARGEST_READING_BYTES = 900_000
"""A reading that is larger even alone would fail every commit, so it is rejected."""

_BYTES_A_CHANNEL = 3_100
"""The most that a channel takes as JSON: its longest name with every character escaped."""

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

    timestamp_ms: Annotated[int, Field(ge=-(2**63), lt=2**63)]
    time_ms: FiniteFloat
    stream: str
    offset: int
    place: int
    names: Names
    values: list[FiniteFloat]
    use: Use
    markers: tuple[Marker, ...]

    def reading(self) -> Reading:
        """As the decoder gave it."""
        numbers = [*self.values, self.time_ms]
        for place, name, attributes in self.markers:
            numbers[place] = _marker_types()[name](numbers[place])
            vars(numbers[place]).update(attributes)
        return self.stream, numbers.pop(), self.names, numbers


# A reading with the key that chooses its partition. With no key, it goes to every partition.
Outgoing = tuple[str | None, Forwarded]


@dataclass(frozen=True)
class Readings:
    origin: Origin
    readings: list[Forwarded]


@dataclass(frozen=True)
class Release:
    """No earlier reading is still to come than those up to that timestamp, or below that offset."""

    until_ms: int
    below_offset: int


@dataclass
class Diverted(Decoded):
    """A batch of an input partition, without the readings that leave it."""

    outgoing: list[Outgoing] = field(default_factory=list)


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
                outline.singles[number] = [reading.reading() for reading in own.values()]
        return outline


def has_unkeyed(records: Sequence[Record], decoded: Decoded) -> bool:
    """Whether a record with no key has given a reading."""
    if all(record[2] for record in records):
        return False
    read = (*decoded.singles, *(n for block in decoded.blocks for n in block.records.tolist()))
    return not all(records[number][2] for number in read)


class Diverter:
    """Splits one batch."""

    def __init__(
        self, records: Sequence[Record], config: PipelineConfig, membership: Membership
    ) -> None:
        self._records, self._membership = records, membership
        self._outgoing: list[Outgoing] = []
        # By record, whether its streams are forwarded even if they are in no group.
        self._is_scattered = [False] * len(records)
        if config.forwards == "all":
            every = config.watching.repartition
            self._is_scattered = [every or not record[2] for record in records]

    def divert(self, decoded: Decoded) -> Decoded:
        if not self._membership and not any(self._is_scattered):
            return decoded
        kept = Diverted(**vars(decoded), outgoing=self._outgoing)
        kept.blocks, kept.singles = [], {}
        for block in decoded.blocks:
            if (stays := self._divert_block(block)).any():
                kept.blocks.append(block.where(stays))
        for number, readings in decoded.singles.items():
            try:
                staying = [self._divert_one(number, *placed) for placed in enumerate(readings)]
            except Rejected as rejected:
                kept.rejects[number] = Rejected(rejected.cause, rejected.detail)
                self._outgoing[:] = [
                    o for o in self._outgoing if o[1].offset != self._records[number][0]
                ]
                continue
            if any(staying):
                kept.singles[number] = list(compress(readings, staying))
        for number, keep_alives in decoded.keep_alives.items():
            offset, timestamp_ms, _, _ = self._records[number]
            for place, (source, time_ms, is_split) in enumerate(keep_alives):
                # The streams that were split from the source may be on any partition.
                if self._is_scattered[number] or is_split or self._membership.roles(source).group:
                    use: Use = "alive-split" if is_split else "alive"
                    at = timestamp_ms, float(time_ms), source, offset, -1 - place
                    self._outgoing.append((None, Forwarded(*at, (), [], use, ())))
        return kept

    def _divert_block(self, block: Block) -> Flags:
        numbers, roles = block.records.tolist(), list(map(self._membership.roles, block.streams))
        concerned = [
            bool(own.group or own.explains) or self._is_scattered[number]
            for own, number in zip(roles, numbers, strict=True)
        ]
        stays = np.ones(len(numbers), np.bool_)
        rows = np.flatnonzero(concerned)
        some = block.take(rows)
        readings = zip(
            some.streams, some.times_ms.tolist(), repeat(some.names), some.values.tolist()
        )
        stays[rows] = list(map(self._forward, some.records.tolist(), repeat(0), readings))
        return stays

    def _divert_one(self, number: int, place: int, reading: Reading) -> bool:
        numbers = [*enumerate(reading[3]), (-1, reading[1])]
        markers = tuple(
            (where, type(n).__name__, vars(n)) for where, n in numbers if hasattr(n, "__dict__")
        )
        if markers:
            reading = reading[0], float(reading[1]), reading[2], list(map(float, reading[3]))
        return self._forward(number, place, reading, markers)

    def _forward(
        self, number: int, place: int, reading: Reading, markers: tuple[Marker, ...] = ()
    ) -> bool:
        """Returns whether the reading stays. Raises `Rejected`, but never for a block's."""
        stream, time_ms, names, values = reading
        group, explains, _ = self._membership.roles(stream)
        is_member = group is not None and group.id != stream
        if not (leaves := is_member or self._is_scattered[number]) and not explains:
            return True
        record = self._records[number]
        use: Use = "history" if type(record) is LearnOnly else "live"
        own = Forwarded(record[1], time_ms, stream, record[0], place, names, values, use, markers)
        may_be_large = len(names) * _BYTES_A_CHANNEL > LARGEST_READING_BYTES
        if may_be_large and (size := len(to_json(own))) > LARGEST_READING_BYTES:
            detail = f"a reading takes {size} bytes; at most {LARGEST_READING_BYTES} are forwarded"
            raise Rejected(Cause.TOO_LARGE, detail)
        for key in explains:
            self._outgoing.append((key, own._replace(use="context")))
        if leaves:
            self._outgoing.append((group.key if group else _series(stream, names), own))
        return not leaves


_MESSAGE = TypeAdapter[Readings | Release](Readings | Release)


def pack(origin: Origin, readings: Sequence[Forwarded]) -> Iterator[bytes]:
    """The values of the records that hold these readings."""
    value = to_json({"origin": origin, "readings": readings})
    if len(value) <= RECORD_BYTES or len(readings) == 1:
        yield value
        return
    size = max(len(readings) * RECORD_BYTES * 3 // (4 * len(value)), 1)
    for start in range(0, len(readings), size):
        yield from pack(origin, readings[start : start + size])


def unpack(records: Iterable[Record], most_bytes: int | None) -> Received:
    """With `most_bytes` it takes one record at least, and stops at that size."""
    received, size_bytes = Received(), 0
    for number, (_, _, _, value) in enumerate(records):
        size_bytes += len(value or b"")
        if number and most_bytes is not None and size_bytes > most_bytes:
            break
        received.records += 1
        try:
            received.messages[number] = _checked(_MESSAGE.validate_json(value or b""))
        except (ValueError, LookupError):
            detail = "no worker wrote this record; only workers may write to the repartition topic"
            received.rejects[number] = Rejected(Cause.MALFORMED, detail)
    return received


def _checked(message: Readings | Release) -> Readings | Release:
    """Raises ValueError or LookupError for what would fail a later step, and so every replay."""
    readings = message.readings if isinstance(message, Readings) else []
    if any(names != tuple(sorted(set(names))) for names in {one.names for one in readings}):
        raise ValueError
    for one in readings:
        is_dated = abs(one.time_ms) < _LATEST_MS or one.time_ms == NO_OWN_TIME_MS
        is_keep_alive = one.use in ("alive", "alive-split")
        if not is_dated or len(one.names) != len(one.values) or bool(one.names) == is_keep_alive:
            raise ValueError
        for _, name, attributes in one.markers:
            # An attribute that has no default must be given.
            kind = _marker_types()[name]
            if not all(hasattr(kind, own) or own in attributes for own in get_annotations(kind)):
                raise ValueError
        if one.markers:
            one.reading()
    return message


def _series(stream: str, names: Names) -> str:
    """A restarted process must reach the partition that has its predecessor's stream."""
    return parse_id(stream, names).series if "=" in stream else stream


@cache
def _marker_types() -> dict[str, type[float]]:
    ours = (kind for kind in float.__subclasses__() if kind.__module__.startswith("okaff_service"))
    return {kind.__name__: kind for kind in ours}
