"""Choose a message's format, and hold every format to the same limits."""

import struct
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Sequence
from itertools import accumulate, chain, islice
from math import inf
from operator import itemgetter

import numpy as np

from okaff_service.ingest.blocks import Block, Decoded
from okaff_service.ingest.columns import FEWEST_ROWS, ColumnReader, Parsed
from okaff_service.ingest.documents import Documents
from okaff_service.ingest.fields import FieldObserver, FieldReader
from okaff_service.ingest.formats.frames import FrameReader
from okaff_service.ingest.formats.influx import line_points, looks_like_line_protocol
from okaff_service.ingest.formats.json_text import parse_each, parse_json
from okaff_service.ingest.formats.schemas import SchemaSource
from okaff_service.ingest.keys import KeyReader
from okaff_service.ingest.readings import Cause, KeepAlive, Reading, Rejected
from okaff_service.ingest.settings import ChannelChoice, DecodingSettings
from okaff_service.ingest.shapes.finder import ShapeFinder
from okaff_service.ingest.shapes.items import ItemReader
from okaff_service.ingest.times import NO_OWN_TIME_MS
from okaff_service.records import Record

_NAMES = itemgetter(2)  # of a reading
_OPENS_JSON = frozenset(b"{[")

_WITHOUT_SHAPES = DecodingSettings(message_format="json")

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

    `choices` pairs patterns of stream ids with the channels to watch in those streams. Without
    `finds_shapes`, named items and metrics are read as plain JSON, though envelopes are opened.

    >>> Decoder(DecodingSettings()).decode(b"pump", b'{"ts": 1700000000, "temp": 21.5}', 0)
    [('pump', 1700000000000.0, ('temp',), [21.5])]
    """

    def __init__(
        self,
        settings: DecodingSettings,
        choices: Sequence[tuple[str, ChannelChoice]] = (),
        schemas: SchemaSource | None = None,
        observer: FieldObserver | None = None,
        finds_shapes: bool = True,
    ) -> None:
        self._frames = FrameReader(schemas)
        keys = KeyReader(self._frames)
        fields = self._fields = FieldReader(settings, choices, keys)
        fields.observer = observer
        shapes = ShapeFinder(settings if finds_shapes else _WITHOUT_SHAPES, fields)
        items = ItemReader(settings, fields, keys)
        self._format = settings.message_format
        self._documents = Documents(fields, shapes, items, envelopes=self._format != "json")
        self._columns = ColumnReader(settings, fields, keys, shapes)
        self._max_bytes = settings.max_message_bytes

    def decode(self, key: bytes | None, value: bytes | None, timestamp_ms: int) -> list[Reading]:
        """The message's readings: none for a tombstone or a delete.

        Raises `Rejected`, or `DecoderUnavailable` if a schema cannot be fetched just now.
        """
        return [reading for reading in self._parse(key, value, timestamp_ms) if reading[2]]

    def _parse(self, key: bytes | None, value: bytes | None, timestamp_ms: int) -> list[Reading]:
        """As `decode`, but with each keep-alive as a reading that has no channels."""
        if value is None:
            return []
        if len(value) > self._max_bytes:
            raise Rejected(
                Cause.TOO_LARGE,
                f"the message has {len(value)} bytes; max_message_bytes is {self._max_bytes}",
            )
        if self._format == "java-double":
            self._fields.report_form("Java doubles")
            return self._fields.read({"value": _java_double(value)}, key, timestamp_ms)
        must_guess = self._format == "auto" and value and value[0] not in _OPENS_JSON
        if must_guess and value[0] == 0:
            self._fields.report_form("Schema Registry frames")
            return self._documents.read(self._frames.document(value), key, timestamp_ms)
        if self._format == "influx" or (must_guess and looks_like_line_protocol(value)):
            self._fields.report_form("line protocol", is_of_items=True)
            return self._fields.read_points(line_points(value), timestamp_ms)
        return self._parse_json(key, value, timestamp_ms)

    def _parse_json(self, key: bytes | None, value: bytes, timestamp_ms: int) -> list[Reading]:
        """One document, or else one object a line, as Telegraf writes them."""
        try:
            document = parse_json(value)
        except Rejected:
            lines = [line.strip() for line in value.splitlines() if line.strip()]
            if len(lines) < 2 or not all(line[:1] + line[-1:] == b"{}" for line in lines):
                raise
            return self._documents.read_each(map(parse_json, lines), key, timestamp_ms)
        return self._documents.read(document, key, timestamp_ms)

    def decode_all(
        self, records: Sequence[Record], most_bytes: int | None = None, *, stamp: bool = True
    ) -> Decoded:
        """What `decode` makes of each record. Raises only `DecoderUnavailable`.

        With `most_bytes` it takes one record at least, and stops at that size or after about
        `MOST_VALUES`. `Decoded.records` says how far it got. Without `stamp`, a reading that has no
        time of its own gets `NO_OWN_TIME_MS` in place of its record's timestamp.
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
            for block in self._decode_some(some, first, decoded, stamp):
                alike[block.names].append(block)
                values_left -= block.values.size
            new = islice(reversed(decoded.singles.values()), len(decoded.singles) - singles_before)
            values_left -= sum(_VALUES_A_READING + len(r[3]) for r in chain.from_iterable(new))
            bytes_left -= size_bytes
            decoded.records += len(some)
        decoded.blocks = list(map(Block.joined, alike.values()))
        return decoded

    def _decode_some(
        self, records: Sequence[Record], first: int, decoded: Decoded, stamp: bool
    ) -> list[Block]:
        """Return the records that make blocks, and put the others into `decoded`."""
        blocks, documents = [], [None] * len(records)
        timestamps_ms = [r[1] for r in records] if stamp else [NO_OWN_TIME_MS] * len(records)
        if self._format in ("auto", "json") and len(records) >= FEWEST_ROWS:
            keys, values = (list(map(itemgetter(i), records)) for i in (2, 3))
            documents = parse_each(values, min(self._max_bytes, _SMALL_BYTES))
            if documents.count(None) < len(documents):
                numbers = np.arange(first, first + len(records))
                blocks = self._columns.read(Parsed(numbers, timestamps_ms, keys, documents))
        left = np.ones(len(records), bool)
        for block in blocks:
            left[block.records - first] = False
        for row in np.flatnonzero(left).tolist():
            timestamp_ms, (_, _, key, value) = timestamps_ms[row], records[row]
            try:
                if documents[row] is None:
                    readings = self._parse(key, value, timestamp_ms)
                else:
                    readings = self._documents.read(documents[row], key, timestamp_ms)
            except Rejected as rejected:
                # Its traceback would hold this frame, and with it the batch, in a cycle.
                decoded.rejects[first + row] = Rejected(rejected.cause, rejected.detail)
                continue
            if not all(map(_NAMES, readings)):
                decoded.keep_alives[first + row] = [
                    KeepAlive(source, time_ms, self._fields.splits(source))
                    for source, time_ms, names, _ in readings
                    if not names
                ]
                readings = list(filter(_NAMES, readings))
            if readings:
                decoded.singles[first + row] = readings
            else:
                decoded.skipped.append(first + row)
        return blocks


def _java_double(value: bytes) -> float:
    """Kafka's `DoubleSerializer` writes eight big-endian bytes."""
    if len(value) != 8:
        detail = f"a Java double has 8 bytes, and the message has {len(value)}"
        raise Rejected(Cause.MALFORMED, detail)
    return float(struct.unpack(">d", value)[0])


def _fitting(records: Sequence[Record], most_bytes: float) -> tuple[Sequence[Record], int]:
    """The first record and those after it that fit, with the size of their messages."""
    size_bytes = sum(map(len, filter(None, map(itemgetter(3), records))))
    if size_bytes <= most_bytes:
        return records, size_bytes
    totals = list(accumulate(len(record[3] or b"") for record in records))
    count = max(bisect_right(totals, most_bytes), 1)
    return records[:count], totals[count - 1]
