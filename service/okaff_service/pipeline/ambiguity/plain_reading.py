"""Read a message as plain JSON, and find which of its channels each plain one is today.

Both readings hold the same numbers, so channels are paired by their values. Names decide between
equal values.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from okaff_service.ingest import Decoder, Reading, Rejected, SchemaSource
from okaff_service.ingest.shapes.known import ITEM_NAMES, NAMED_LIST
from okaff_service.pipeline.config import PipelineConfig
from okaff_service.pipeline.profiles import Profiles
from okaff_service.records import Record

_NAME_FIELDS = frozenset((*ITEM_NAMES, "id", "n"))
"""The fields in which the known shapes have an item's name."""

_VALUE_FIELDS = frozenset((*NAMED_LIST.value, "asDouble", "asInt"))
"""The fields in which they have its value."""

_NO_MEASUREMENTS = frozenset(
    ("qos", "mid", "payloadlen", "offset", "alias", "datatype", "timeInSeconds", "offsetInNanos")
)
"""These were watched in envelopes and items. If one equals a reading, that is by chance."""


class Channel(NamedTuple):
    stream: str
    name: str


class _Number(NamedTuple):
    """One value of the plain reading."""

    path: str
    value: float
    now: Channel | None  # the channel that has learned it, if any has


@dataclass
class PlainMessage:
    ids: list[str]
    numbers: list[_Number]
    fields: dict[str, Any]  # by their paths, in the order of the message

    def paired_with(self, readings: list[Reading]) -> Iterator[tuple[str, Channel, Channel | None]]:
        """Each plain name that a channel has learned, that channel, and the one that has it now.

        The last is None for a number that is no longer watched, such as an item's quality. An
        item's value that the readings lack is left out, since it may be absent only this time.
        """
        candidates = self._by_value_and_hint()
        unpaired = [
            (Channel(stream, name), value)
            for stream, _, names, values in readings
            for name, value in zip(names, values, strict=True)
        ]
        paired: dict[int, Channel] = {}
        for hint_of in _HINTS:
            waiting, unpaired = unpaired, []
            for channel, value in waiting:
                places = candidates.get((value, hint_of(channel)), deque())
                while places and places[0] in paired:
                    places.popleft()
                if places:
                    paired[places.popleft()] = channel
                else:
                    unpaired.append((channel, value))
        for place, (path, _, now) in enumerate(self.numbers):
            if now and (place in paired or not _holds_value(path)):
                yield path, now, paired.get(place)

    def _by_value_and_hint(self) -> dict[tuple[float, object], deque[int]]:
        """The numbers' places. Items' values come first, and in the order of the message."""
        order = {path: place for place, path in enumerate(self.fields)}
        item_names = {
            path.rpartition(".")[0]: text
            for path, text in self.fields.items()
            if type(text) is str and path.rpartition(".")[2] in _NAME_FIELDS
        }
        ranks = [(not _holds_value(path), order.get(path, 0)) for path, _, _ in self.numbers]
        found = defaultdict[tuple[float, object], deque[int]](deque)
        for place in sorted(range(len(ranks)), key=ranks.__getitem__):
            path, value, now = self.numbers[place]
            if (steps := path.split("."))[-1] in _NO_MEASUREMENTS:
                # A device's own channel of that name keeps it as the end of its path.
                for hint in (now, path, *(".".join(steps[n:]) for n in range(1, len(steps)))):
                    found[value, hint].append(place)
                continue
            around = (item_names.get(".".join(steps[:depth])) for depth in range(len(steps)))
            for hint in {now, path, *set(steps) - _VALUE_FIELDS, *around, None}:
                found[value, hint].append(place)
        return found


# What to look for among plain channels of the same value, from the surest sign to none at all: the
# channel itself, its name, its item's name, and the metric that its stream's id begins with.
_HINTS: tuple[Callable[[Channel], object], ...] = (
    lambda channel: channel,
    lambda channel: channel.name,
    lambda channel: channel.name.partition(".")[0],
    lambda channel: channel.stream.partition(",")[0],
    lambda channel: None,
)


def _holds_value(path: str) -> bool:
    return not _VALUE_FIELDS.isdisjoint(path.split("."))


class PlainReader:
    """Reads records with no regard to shapes, and keeps their fields of text too."""

    def __init__(self, config: PipelineConfig, schemas: SchemaSource | None) -> None:
        self._config, self._schemas = config, schemas

    def read(self, record: Record, learned: Callable[[str], dict[str, Channel]]) -> PlainMessage:
        """`learned` gives a plain stream's channels as they are now, by their plain names."""
        _, _, key, value = record
        ids: dict[str, object] = {}
        for decoder in self._decoders:
            readings, trace = decoder.examine(key, value)
            channels = {stream: learned(stream) for stream in {r[0] for r in readings}}
            ids |= channels
            numbers = [
                _Number(path, number, channels[stream].get(path))
                for stream, _, paths, values in readings
                for path, number in zip(paths, values, strict=True)
            ]
            if any(number.now for number in numbers):
                break
        fields = {path: held for _, some, _ in trace.fields for path, held in some.items()}
        return PlainMessage(list(ids), numbers, fields)

    def fetch_schemas(self, records: Sequence[Record]) -> None:
        """Raises `DecoderUnavailable` now, so that `read` cannot in the middle of a batch.

        Only keys can need more schemas, since some shapes take no notice of their keys.
        """
        for key in {record[2] for record in records} if self._schemas else ():
            with suppress(Rejected):
                self._decoders[0].decode(key, b"0", 0)

    @cached_property
    def _decoders(self) -> list[Decoder]:
        """As `message_format = "json"` reads, and as each of the earlier releases did."""
        decoding, choices = self._config.decoding, Profiles(self._config).choices()
        as_json = decoding.model_copy(update={"message_format": "json"})
        return [
            Decoder(as_json, choices, self._schemas, "plain"),
            Decoder(decoding, choices, self._schemas, "plain"),
            Decoder(decoding, choices, self._schemas, "named items"),
        ]
