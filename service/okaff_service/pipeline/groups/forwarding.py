"""Take the readings for the repartition topic out of an input partition's batch."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import compress, repeat
from operator import itemgetter

import numpy as np
from pydantic_core import to_json

from okaff_service.ingest import Cause, Reading, Rejected
from okaff_service.ingest.blocks import Block, Decoded
from okaff_service.ingest.formats.sparkplug import NAMESPACE, holds_payload
from okaff_service.pipeline.ambiguity.instance_labels import parse_id
from okaff_service.pipeline.config import PipelineConfig
from okaff_service.pipeline.groups.membership import Membership, Roles, stream_of
from okaff_service.pipeline.groups.records import Forwarded, Use
from okaff_service.pipeline.part import Names
from okaff_service.records import LearnOnly, Record

LARGEST_READING_BYTES = 900_000
"""A reading that is larger even alone would fail every commit, so it is rejected."""

_BYTES_A_CHANNEL = 3_100
"""The most that a channel takes as JSON: its longest name with every character escaped."""

# A reading with the key that chooses its partition. With no key, it goes to every partition.
Outgoing = tuple[str | None, Forwarded]


@dataclass
class Diverted(Decoded):
    """A batch of an input partition, without the readings that leave it."""

    outgoing: list[Outgoing] = field(default_factory=list)


def has_unkeyed(records: Sequence[Record], decoded: Decoded) -> bool:
    """Whether a record with no key, or with a Sparkplug topic for one, has given a reading."""
    if _keyed_by_topic(records, decoded):
        return True
    if all(record[2] for record in records):
        return False
    read = (*decoded.singles, *(n for block in decoded.blocks for n in block.records.tolist()))
    return not all(records[number][2] for number in read)


def _keyed_by_topic(records: Sequence[Record], decoded: Decoded) -> list[int]:
    """Sparkplug's births, data and deaths each have another topic, but must meet in order."""
    payloads = (number for number, own in decoded.singles.items() if holds_payload(own[0]))
    return [number for number in payloads if NAMESPACE in (records[number][2] or b"")]


class Diverter:
    """Splits one batch into the readings that stay and those for the repartition topic."""

    def __init__(
        self, records: Sequence[Record], config: PipelineConfig, membership: Membership
    ) -> None:
        self._records, self._membership = records, membership
        self._outgoing: list[Outgoing] = []
        # By record, whether its streams are forwarded even if they are in no group.
        self._needs_repartition = [False] * len(records)
        self._forwards_all = config.forwards == "all"
        if self._forwards_all:
            every = config.watching.repartition
            self._needs_repartition = [every or not record[2] for record in records]

    def divert(self, decoded: Decoded) -> Decoded:
        for number in _keyed_by_topic(self._records, decoded) if self._forwards_all else ():
            self._needs_repartition[number] = True
        if not self._membership and not any(self._needs_repartition):
            return decoded
        kept = Diverted(**vars(decoded), outgoing=self._outgoing)
        kept.blocks = [some for some in map(self._divert_block, decoded.blocks) if some.streams]
        kept.singles = {}
        for number, readings in decoded.singles.items():
            try:
                if staying := self._divert_record(number, readings):
                    kept.singles[number] = staying
            except Rejected as rejected:
                kept.rejects[number] = Rejected(rejected.cause, rejected.detail)
        for number, keep_alives in decoded.keep_alives.items():
            offset, timestamp_ms, _, _ = self._records[number]
            for place, (source, time_ms, is_split) in enumerate(keep_alives):
                # The streams that were split from the source may be on any partition.
                if (
                    self._needs_repartition[number]
                    or is_split
                    or self._membership.roles(source).group
                ):
                    use: Use = "alive-split" if is_split else "alive"
                    at = timestamp_ms, float(time_ms), source, offset, -1 - place
                    self._outgoing.append((None, Forwarded(*at, (), [], use, ())))
        return kept

    def _divert_block(self, block: Block) -> Block:
        """Returns the rows that stay."""
        numbers, roles = block.records.tolist(), self._membership.roles
        streams = {stream: roles(stream_of(stream, block.names)) for stream in block.members}
        repartitioned = list(map(self._needs_repartition.__getitem__, numbers))
        if not any(repartitioned) and not any(
            own.group or own.explains for own in streams.values()
        ):
            return block
        records = list(map(self._records.__getitem__, numbers))
        uses = ["history" if type(record) is LearnOnly else "live" for record in records]
        columns = map(itemgetter(1), records), block.times_ms.tolist(), block.streams
        rest = map(itemgetter(0), records), repeat(0), repeat(block.names), block.values.tolist()
        readings = map(Forwarded._make, zip(*columns, *rest, uses, repeat(()), strict=False))
        return block.where(np.fromiter(map(self._forward, readings, repartitioned), np.bool_))

    def _divert_record(self, number: int, readings: list[Reading]) -> list[Reading]:
        """Returns the readings that stay. If it raises `Rejected`, none has been forwarded."""
        offset, timestamp_ms, _, _ = record = self._records[number]
        needs_repartition, roles = self._needs_repartition[number], self._membership.roles
        all_roles = (roles(stream_of(stream, names)) for stream, _, names, _ in readings)
        if not needs_repartition and not any(own.group or own.explains for own in all_roles):
            return readings
        use: Use = "history" if type(record) is LearnOnly else "live"
        given = []
        for place, (stream, time_ms, names, values) in enumerate(readings):
            numbers = (*enumerate(values), (-1, time_ms))
            markers = tuple(
                (p, type(n).__name__, vars(n)) for p, n in numbers if hasattr(n, "__dict__")
            )
            at = timestamp_ms, float(time_ms), stream, offset, place
            given.append(Forwarded(*at, names, list(map(float, values)), use, markers))
            may_be_large = len(names) * _BYTES_A_CHANNEL > LARGEST_READING_BYTES
            may_be_large = may_be_large or given[-1].holds_payload()
            if may_be_large and (size := len(to_json(given[-1]))) > LARGEST_READING_BYTES:
                detail = f"a reading has {size} bytes; {LARGEST_READING_BYTES} can be forwarded"
                raise Rejected(Cause.TOO_LARGE, detail)
        return list(compress(readings, [self._forward(own, needs_repartition) for own in given]))

    def _forward(self, reading: Forwarded, needs_repartition: bool) -> bool:
        """Returns whether the reading stays."""
        stream = stream_of(reading.stream, reading.names)
        is_payload = reading.markers and reading.holds_payload()
        # A payload goes by its edge node, which is no stream and so in no group.
        group, explains, _ = Roles() if is_payload else self._membership.roles(stream)
        for key in explains:
            self._outgoing.append((key, reading._replace(use="context")))
        # A stream that has its group's id is no member. The aligner rejects it if it gets there.
        if group and group.id != stream:
            self._outgoing.append((group.key, reading))
        elif needs_repartition:
            self._outgoing.append((_series(reading.stream, reading.names), reading))
        else:
            return True
        return False


def _series(stream: str, names: Names) -> str:
    """The key without instance labels, so that a restarted process reaches the same partition."""
    return parse_id(stream, names).series if "=" in stream else stream
