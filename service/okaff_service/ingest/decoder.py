"""Decode a message, or a batch of them within bounds on memory."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Sequence
from itertools import accumulate, chain, islice
from math import inf
from operator import itemgetter

import numpy as np

from okaff_service.ingest.blocks import Block, Decoded
from okaff_service.ingest.columns import FEWEST_ROWS, ColumnReader
from okaff_service.ingest.fields import Edition, FieldReader, MessageTrace
from okaff_service.ingest.formats import sparkplug
from okaff_service.ingest.formats.frames import FrameReader
from okaff_service.ingest.formats.json_text import parse_each
from okaff_service.ingest.keys import KeyReader
from okaff_service.ingest.message_reader import MessageReader
from okaff_service.ingest.readings import KeepAlive, Reading, Rejected, SchemaSource
from okaff_service.ingest.settings import ChannelChoice, DecodingSettings
from okaff_service.ingest.shapes.finder import ShapeFinder
from okaff_service.ingest.times import NO_OWN_TIME_MS
from okaff_service.records import Record

_NAMES = itemgetter(2)  # of a reading

_WITHOUT_SHAPES = DecodingSettings(message_format="json")
"""Under these settings no message has a shape."""

_PARSED_AT_ONCE = 2_000
"""Only so many messages are held parsed at once, since they then take far more memory."""

_SMALL_BYTES = 2_048
"""A larger message than this is parsed and read alone, for the same reason."""

_BYTES_AT_ONCE = 512 << 10
"""The values are counted after each so many bytes, since two bytes can make a reading."""

MOST_VALUES = 500_000
"""A batch ends after about so many values, which bounds the memory of its readings."""

_VALUES_A_READING = 10
"""A reading that is not in a block takes as much memory as so many more values."""


class Decoder:
    """Decodes each message alone: broken messages joined together could parse as valid ones.

    `choices` pairs patterns of stream ids with the channels to watch in those streams.

    >>> Decoder(DecodingSettings()).decode(b"pump", b'{"ts": 1700000000, "temp": 21.5}', 0)
    [('pump', 1700000000000.0, ('temp',), [21.5])]
    """

    def __init__(
        self,
        settings: DecodingSettings,
        choices: Sequence[tuple[str, ChannelChoice]] = (),
        schemas: SchemaSource | None = None,
        edition: Edition = "current",
    ) -> None:
        frames = FrameReader(schemas)
        fields = self._fields = FieldReader(settings, choices, KeyReader(frames), edition)
        shapes = ShapeFinder(_WITHOUT_SHAPES if edition == "plain" else settings, fields)
        self._messages = MessageReader(frames, fields, shapes)
        self._columns = ColumnReader(fields, shapes, self._messages)
        self.had_payload = False  # whether the last message that `decode` read was Sparkplug's
        self._may_be_json = settings.message_format in ("auto", "json")
        self._small_bytes = min(settings.max_message_bytes, _SMALL_BYTES)

    def decode(self, key: bytes | None, value: bytes | None, timestamp_ms: int) -> list[Reading]:
        """The message's readings: none for a tombstone or a delete.

        Raises `Rejected` if no part of it can be read, or `DecoderUnavailable` if a schema cannot
        be fetched just now. With no births to go by, Sparkplug's aliases are not resolved.
        """
        readings = list(filter(_NAMES, self._messages.read(value, None, key, timestamp_ms)))
        self.had_payload = any(map(sparkplug.holds_payload, readings))
        if self.had_payload:
            readings = self._fields.each(chain(*map(sparkplug.items_of, readings)), self._read_item)
        if self._fields.flaws and not readings:
            raise self._fields.flaws[0]
        return readings

    def examine(self, key: bytes | None, value: bytes | None) -> tuple[list[Reading], MessageTrace]:
        """The readings, or none for a reject, and how the message was read.

        A reading with no time of its own has `NO_OWN_TIME_MS`. Raises only `DecoderUnavailable`.
        """
        trace = self._fields.trace = MessageTrace()
        try:
            return self.decode(key, value, NO_OWN_TIME_MS), trace
        except Rejected:
            return [], trace
        finally:
            self._fields.trace = None

    def decode_all(self, records: Sequence[Record], most_bytes: int | None = None) -> Decoded:
        """What `decode` makes of each record. Raises only `DecoderUnavailable`.

        With `most_bytes` it takes one record at least, and stops at that size or after about
        `MOST_VALUES`. `Decoded.records` says how far it got. A reading that has no time of its
        own gets `NO_OWN_TIME_MS`.
        """
        decoded, alike = Decoded(), defaultdict(list)
        bytes_left, values_left = (inf, inf) if most_bytes is None else (most_bytes, MOST_VALUES)
        while (first := decoded.records) < len(records) and values_left > 0:
            some, size_bytes = _fitting(
                records[first : first + _PARSED_AT_ONCE], min(bytes_left, _BYTES_AT_ONCE)
            )
            if first and size_bytes > bytes_left:
                break
            singles_before = len(decoded.singles)
            blocks, count = self._decode_some(some, first, decoded, most_bytes is not None)
            for block in blocks:
                alike[block.names].append(block)
                values_left -= block.values.size
            new = islice(reversed(decoded.singles.values()), len(decoded.singles) - singles_before)
            for _, _, _, values in chain.from_iterable(new):
                payload = values[0]
                metrics = len(payload.metrics) if type(payload) is sparkplug.Payload else 0
                values_left -= (_VALUES_A_READING + len(values)) * (1 + metrics)
            bytes_left -= size_bytes
            decoded.records += count
            if count < len(some):
                break
        decoded.blocks = list(map(Block.joined, alike.values()))
        return decoded

    def _read_item(self, item: Reading | sparkplug.Item) -> list[Reading]:
        return self._fields.read_item(*item) if isinstance(item, sparkplug.Item) else [item]

    def _decode_some(
        self, records: Sequence[Record], first: int, decoded: Decoded, may_stop: bool
    ) -> tuple[list[Block], int]:
        """Return the records that make blocks, and put the others into `decoded`.

        Also returns how many records it took, which is fewer if they were much compressed.
        """
        blocks, documents = [], [None] * len(records)
        if self._may_be_json and len(records) >= FEWEST_ROWS:
            documents = parse_each(list(map(itemgetter(3), records)), self._small_bytes)
            if documents.count(None) < len(documents):
                numbers = np.arange(first, first + len(records))
                blocks = self._columns.read(numbers, list(map(itemgetter(2), records)), documents)
        left = np.ones(len(records), bool)
        for block in blocks:
            left[block.records - first] = False
        messages, flaws, expanded_bytes = self._messages, self._fields.flaws, 0
        for row in np.flatnonzero(left).tolist():
            if may_stop and expanded_bytes > _BYTES_AT_ONCE:
                earlier = (block.where(block.records < first + row) for block in blocks)
                return [block for block in earlier if block.streams], row
            _, _, key, value = records[row]
            try:
                readings = messages.read(value, documents[row], key, NO_OWN_TIME_MS)
            except Rejected as rejected:
                # Its traceback would hold this frame, and with it the batch, in a cycle.
                decoded.rejects[first + row] = Rejected(rejected.cause, rejected.detail)
                continue
            finally:
                expanded_bytes += messages.expanded_bytes
            if not all(map(_NAMES, readings)):
                decoded.keep_alives[first + row] = [
                    KeepAlive(source, time_ms, self._fields.splits(source))
                    for source, time_ms, names, _ in readings
                    if not names
                ]
                readings = list(filter(_NAMES, readings))
            if flaws:
                (decoded.flaws if readings else decoded.rejects)[first + row] = flaws[0]
            if readings:
                decoded.singles[first + row] = readings
            elif not flaws:
                decoded.skipped.append(first + row)
        return blocks, len(records)


def _fitting(records: Sequence[Record], most_bytes: float) -> tuple[Sequence[Record], int]:
    """The first record and those after it that fit, with the size of their messages."""
    size_bytes = sum(map(len, filter(None, map(itemgetter(3), records))))
    if size_bytes <= most_bytes:
        return records, size_bytes
    totals = list(accumulate(len(record[3] or b"") for record in records))
    count = max(bisect_right(totals, most_bytes), 1)
    return records[:count], totals[count - 1]
