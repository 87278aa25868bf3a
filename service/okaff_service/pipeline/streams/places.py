"""The name by which other partitions know a stream, and the places that it has moved from.

A stream's *name* is its id, unless it is an instance's. Each partition numbers a series' instances
for itself, so such a stream goes by its series and its instance's labels.
"""

import re
from collections.abc import Iterable, Iterator
from itertools import chain, filterfalse
from typing import Any, NamedTuple

from okaff_service.ingest.blocks import Decoded
from okaff_service.pipeline.ambiguity.instance_labels import InstanceId, parse_id
from okaff_service.pipeline.ambiguity.instances import MOST_NUMBERED, Instances, free_stream
from okaff_service.pipeline.ambiguity.sparkplug import SparkplugNodes
from okaff_service.pipeline.part import Names, Part
from okaff_service.pipeline.silence.monitor import SilenceMonitor
from okaff_service.pipeline.streams.registry import Streams
from okaff_service.pipeline.streams.table import StreamTable
from okaff_service.records import PartitionId

MOVES_KEPT = 4
"""A stream remembers so many of its moves. If all of them are recent, it is bouncing."""

_RECENT_MS = 3_600_000
"""A move is recent for an hour, however quick the stream is."""

_RECENT_READINGS = 1_000
"""It is also recent until the stream has had so many more readings, however slow it is."""

_SEPARATOR = "\0"
_NUMBER = re.compile(r"#[0-9]+\Z")


class Move(NamedTuple):
    """Where a stream was, and when it left."""

    topic: str
    partition: int
    stream: str
    at_ms: float
    readings: int


class Places(Part):
    def __init__(
        self,
        table: StreamTable,
        streams: Streams,
        instances: Instances,
        silence: SilenceMonitor,
        sparkplug: SparkplugNodes,
    ) -> None:
        self._sparkplug = sparkplug
        self._streams, self._instances, self._silence = streams, instances, silence
        self._moves: dict[str, list[list[Any]]] = table.notes("moves")

    def name_of(self, stream: str) -> str:
        return _SEPARATOR.join(parts) if (parts := self._instance_id(stream)) else stream

    def find(self, name: str) -> str | None:
        """The id that the stream of that name has here, even if it was evicted while silent."""
        if name in self._streams.channels or self._silence.was_evicted(name):
            return name
        if name.count(_SEPARATOR) != len(InstanceId._fields) - 1:
            return self._sparkplug.stream_of_alias(name)
        parts = InstanceId(*name.split(_SEPARATOR))
        numbered = map(parts.stream, range(1, MOST_NUMBERED + 1))
        return next((s for s in numbered if self._instances.labels(s) == parts.instance), None)

    def find_all(self, names: Iterable[str]) -> dict[str, str]:
        """As `find`, by name. It is quick for names that are not here."""
        names = list(names)
        joined = "".join(names)
        likely = names if _SEPARATOR in joined or "/#" in joined else self._remembered(names)
        return {name: stream for name in likely if (stream := self.find(name)) is not None}

    def id_for(self, stream: str, source: "Places", taken: set[str]) -> str:
        """The id that a stream of `source` is to have here. Only an instance's may differ."""
        if (parts := source._instance_id(stream)) is None:
            return stream
        if (own := self.find(_SEPARATOR.join(parts))) is not None:
            return own
        if stream not in self._streams.channels and stream not in taken:
            return stream
        others = self._streams.channels, source._streams.channels, taken
        return free_stream(parts, *others) or stream

    def streams_in(self, decoded: Decoded, *, new_only: bool) -> dict[str, tuple[int, int]]:
        """By name, the numbers of each stream's first and last record in a batch."""
        known = self._streams.channels.__contains__ if new_only else frozenset().__contains__
        found: dict[tuple[str, Names], tuple[int, int]] = {}
        for block in decoded.blocks:
            if wanted := list(filterfalse(known, block.members)):
                numbers = block.records.tolist()
                lasts = dict(zip(block.streams, numbers, strict=True))
                firsts = dict(zip(reversed(block.streams), reversed(numbers), strict=True))
                found |= {
                    (stream, block.names): (firsts[stream], lasts[stream]) for stream in wanted
                }
        for number, readings in decoded.singles.items():
            for stream, names in self._sparkplug.streams_of(readings):
                if not known(stream):
                    found[stream, names] = _spanning(found.get((stream, names)), number, number)
        spans: dict[str, tuple[int, int]] = {}
        for (given, names), span in found.items():
            has_labels = "=" in given and (parts := parse_id(given, names)).instance
            name = _SEPARATOR.join(parts) if has_labels else given
            spans[name] = _spanning(spans.get(name), *span)
        for name in self.find_all(spans) if new_only else ():
            del spans[name]
        return spans

    def note_move(self, stream: str, source: PartitionId, at_ms: float) -> None:
        move = Move(*source, stream, at_ms, self._streams.readings[stream])
        self._moves[stream] = [*self._moves.get(stream, ()), list(move)][-MOVES_KEPT:]

    def moves(self) -> Iterator[tuple[str, Move]]:
        """Each stream with each of its latest moves, oldest first."""
        return ((stream, Move._make(m)) for stream, own in self._moves.items() for m in own)

    def is_bouncing(self, stream: str, now_ms: float) -> bool:
        if len(moves := self._moves.get(stream, [])) < MOVES_KEPT:
            return False
        oldest = Move._make(moves[0])
        readings_since = self._streams.readings[stream] - oldest.readings
        return now_ms - oldest.at_ms < _RECENT_MS or readings_since < _RECENT_READINGS

    def _remembered(self, names: list[str]) -> Iterator[str]:
        evicted = self._silence.evicted_among(names)
        return chain(filter(self._streams.channels.__contains__, names), evicted)

    def _instance_id(self, stream: str) -> InstanceId | None:
        if (labels := self._instances.labels(stream)) is None:
            return None
        names = self._streams.channels[stream]
        ending = f"/{names[0]}" if len(names) == 1 and stream.endswith(f"/{names[0]}") else ""
        return InstanceId(_NUMBER.sub("", stream.removesuffix(ending)), labels, ending)


def _spanning(span: tuple[int, int] | None, first: int, last: int) -> tuple[int, int]:
    return (min(span[0], first), max(span[1], last)) if span else (first, last)
