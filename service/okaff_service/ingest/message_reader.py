"""Read one message: choose its format, open its envelopes, and find its shape."""

import struct
import zlib
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from okaff_service.ingest.fields import FieldReader
from okaff_service.ingest.formats import connect, influx, sparkplug
from okaff_service.ingest.formats.frames import FrameReader
from okaff_service.ingest.formats.json_text import parse_json
from okaff_service.ingest.formats.sparkplug_wire import parse_payload
from okaff_service.ingest.readings import (
    MAX_ENVELOPES,
    Cause,
    Reading,
    Rejected,
    checked_id,
    id_from,
    number_from,
)
from okaff_service.ingest.roles import usual_time_name
from okaff_service.ingest.shapes.envelopes import (
    ENVELOPE_ROOTS,
    ENVELOPES,
    GZIP,
    Envelope,
    contents,
    holds_message,
)
from okaff_service.ingest.shapes.finder import ShapeFinder
from okaff_service.ingest.shapes.items import ItemReader
from okaff_service.ingest.shapes.one_metric import named_reading
from okaff_service.ingest.shapes.series import fitted
from okaff_service.ingest.shapes.shape import LONGEST_WORD, first, get, has, root_of

# Each envelope of Kafka Connect, Telegraf or Sparkplug has one of these fields.
_MARKS = frozenset(("payload", "op", "__deleted", "fields", "metrics"))

_OPENS_JSON = frozenset(b"{[")

_GZIP_OR_ZLIB = 32 + zlib.MAX_WBITS
"""With this for its window's size, zlib takes either header."""


class MessageReader:
    """A keep-alive is given as a reading that has no channels."""

    def __init__(self, frames: FrameReader, fields: FieldReader, shapes: ShapeFinder) -> None:
        self._frames, self._fields, self._shapes = frames, fields, shapes
        settings = fields.settings
        self._format, self._max_bytes = settings.message_format, settings.max_message_bytes
        envelopes = ENVELOPES if fields.guesses else ()
        if chosen := fields.edition == "current" and settings.payload_field:
            envelopes = (Envelope("an envelope", {}, (chosen,)), *envelopes)
        self._envelopes = [(frozenset(map(root_of, one.marks)), one) for one in envelopes]
        # A plain message has none of these fields, and so is let through after one check.
        self._marks = _MARKS | ENVELOPE_ROOTS | {root_of(settings.payload_field or "op")}
        named = [name for choice in fields.choices for name in (*choice.include, *choice.exclude)]
        self._named_paths = [*named, *fields.id_fields, *settings.states, settings.time_field or ""]
        # Of the message at hand: what it has been decompressed to, and the envelopes now open.
        self.expanded_bytes = self._depth = 0

    def read(
        self, value: bytes | None, document: Any, key: bytes | None, timestamp_ms: int
    ) -> list[Reading]:
        """`document` is the value as JSON, or None. `FieldReader.flaws` has what was not read."""
        self._fields.flaws.clear()
        self.expanded_bytes = 0
        if document is not None:
            return self._read_document(document, key, timestamp_ms)
        if value is None:
            return []
        if len(value) > self._max_bytes:
            raise Rejected(
                Cause.TOO_LARGE,
                f"the message has {len(value)} bytes; max_message_bytes is {self._max_bytes}",
            )
        if self._format == "java-double":
            self._fields.trace_form("Java doubles")
            return self._fields.read({"value": _java_double(value)}, key, timestamp_ms)
        return self._read_bytes(value, key, timestamp_ms)

    def may_be_wrapped(self, document: Any) -> bool:
        """False only if no document with the same fields is in an envelope, whatever they hold."""
        if type(document) is not dict or self._marks.isdisjoint(document):
            return False
        return not _MARKS.isdisjoint(document) or any(
            all(has(document, name) for name in envelope.marks)
            and any(has(document, name) for name in envelope.payload)
            for _, envelope in self._envelopes
        )

    def _read_bytes(self, value: bytes, key: bytes | None, at_ms: float) -> list[Reading]:
        must_guess = self._format == "auto" and not (value and value[0] in _OPENS_JSON)
        if must_guess and value[:1] == b"\0":
            self._fields.trace_form("Schema Registry frames")
            return self._read_document(self._frames.document(value), key, at_ms)
        may_be_binary = must_guess and not value[:1].isdigit()
        if may_be_binary and value.startswith(GZIP) and self._fields.guesses:
            return self._read_payload(self._decompressed(value), key, at_ms)
        if may_be_binary and (readings := self._read_protobuf(value, key, at_ms)) is not None:
            return readings
        if self._format == "influx" or (must_guess and influx.looks_like_line_protocol(value)):
            return self._read_points("line protocol", influx.line_points(value), at_ms)
        try:
            document = parse_json(value)
        except Rejected:
            # It may hold one object a line, as Telegraf writes them.
            lines = [line.strip() for line in value.splitlines() if line.strip()]
            if len(lines) < 2 or not all(line[:1] + line[-1:] == b"{}" for line in lines):
                raise
            return self._fields.each(
                lines, lambda line: self._read_document(parse_json(line), key, at_ms)
            )
        return self._read_document(document, key, at_ms)

    def _read_document(self, document: Any, key: bytes | None, at_ms: float) -> list[Reading]:
        """`21.5` is read as `{"value": 21.5}`, and `[1, 2]` as `{"values": [1, 2]}`."""
        fields = self._fields
        if type(document) is dict:
            if not self._marks.isdisjoint(document) or document.keys() <= sparkplug.WITHOUT_METRICS:
                if self._format != "json":
                    document = connect.unwrap(document)
                if (readings := self._read_wrapped(document, key, at_ms)) is not None:
                    return readings
        elif type(document) is str and fields.guesses and _is_quoted_message(document):
            return self._read_payload(document, key, at_ms)
        if type(document) in (dict, list) and (shape := self._shapes.find(document, key)):
            fields.trace_form(shape.title, is_of_items=True)
            return ItemReader(fields, shape, document, key).read(at_ms)
        if type(document) is not dict:
            if document is None:
                return []
            if type(document) is list and self._is_batch(document, key):
                return fields.each(document, lambda one: self._read_document(one, key, at_ms))
            document = {"values" if type(document) is list else "value": document}
        return self._read_plain(document, key, at_ms)

    def _read_wrapped(self, document: Any, key: bytes | None, at_ms: float) -> list[Reading] | None:
        """None if the document is in no envelope after all."""
        fields = self._fields
        if type(document) is not dict:
            # Connect's converter has made text of a message that its connector did not parse.
            is_text = type(document) is str and fields.guesses
            return self._read_payload(document, key, at_ms) if is_text else None
        if envelope := self._envelope_of(document):
            return self._open(envelope, document, key, at_ms)
        if self._format == "json":
            return None
        if connect.is_change(document):
            is_insert = document.get("op") == "c"
            fields.trace_form(connect.DEBEZIUM_INSERT if is_insert else "Debezium")
            row, changed_ms, stream = connect.open_change(document, key, at_ms)
            return [] if row is None else self._read_plain(row, key, changed_ms, stream)
        if fields.guesses and not (fields.settings.items or fields.goes_by_position("metrics")):
            topic = self._sparkplug_topic(key)
            if sparkplug.is_payload(document, has_topic=topic is not None):
                return self._read_sparkplug(document, topic, key, at_ms)
        points = influx.telegraf_points(document)
        return None if points is None else self._read_points("Telegraf JSON", points, at_ms)

    def _envelope_of(self, document: dict[str, Any]) -> Envelope | None:
        names = document.keys()
        for roots, envelope in self._envelopes:
            if names >= roots and envelope.fits(document):
                return None if self._is_picked_apart(envelope, document) else envelope
        return None

    def _is_picked_apart(self, envelope: Envelope, document: dict[str, Any]) -> bool:
        """Whether a setting names a path into a known envelope, which is then plain JSON."""
        path = next(name for name in envelope.payload if has(document, name))
        if not envelope.marks or type(get(document, path)) is str:
            return False
        named = (*self._named_paths, self._fields.settings.items or "")
        return any(f"{name}.".startswith(f"{path}.") for name in named)

    def _open(
        self, envelope: Envelope, document: dict[str, Any], key: bytes | None, at_ms: float
    ) -> list[Reading]:
        """The envelope's id stands in for the key, and its time for the Kafka timestamp."""
        fields, payload = self._fields, first((document,), envelope.payload)
        fields.trace_form(envelope.title)
        if fields.trace:
            fields.trace.envelope |= {
                name: text
                for name, text in document.items()
                if type(text) is str and text is not payload
            }
        if not (source := id_from(get(document, name) for name in fields.id_fields)):
            source = envelope.source_of(document)
            # A Sparkplug topic always names its own edge node.
            if source and key and envelope.is_shared and not sparkplug.parse_topic(source):
                (sender,) = fields.keys.plain_streams([key])
                if sender not in source and envelope.is_shared(document, sender):
                    source = f"{sender}/{source.removeprefix('/')}"
        times = (fields.settings.time_field or "", *envelope.time)
        if not envelope.time:
            times += (usual_time_name(document) or "",)
        time = first((document,), filter(None, times))
        own_ms = fields.times.read(time[:LONGEST_WORD] if type(time) is str else time)
        if source:
            key = checked_id(source).encode(errors="replace")
        return self._read_payload(payload, key, own_ms or at_ms)

    def _read_payload(self, payload: Any, key: bytes | None, at_ms: float) -> list[Reading]:
        if self._depth == MAX_ENVELOPES:
            raise Rejected(Cause.TOO_DEEP, f"the message is in over {MAX_ENVELOPES} envelopes")
        self._depth += 1
        try:
            if type(payload) not in (str, bytes):
                return self._read_document(payload, key, at_ms)
            value = contents(payload) if type(payload) is str else payload
            if type(payload) is str and _is_word(value) and self._sparkplug_topic(key) is None:
                return self._read_plain({"value": value.decode()}, key, at_ms)
            # MQTT clears a retained message with an empty one.
            return self._read_bytes(value, key, at_ms) if value else []
        finally:
            self._depth -= 1

    def _sparkplug_topic(self, key: bytes | None) -> sparkplug.Topic | None:
        if not key or sparkplug.NAMESPACE not in key:
            return None
        return sparkplug.parse_topic(checked_id(self._fields.keys.stream(key)))

    def _read_protobuf(self, value: bytes, key: bytes | None, at_ms: float) -> list[Reading] | None:
        """None if it is not Sparkplug's. No text begins as such a payload does."""
        if not self._fields.guesses:
            return None
        if (topic := self._sparkplug_topic(key)) and not topic.kind:
            return []
        if value[0] not in sparkplug.OPENINGS if value else topic is None:
            return None
        try:
            document = parse_payload(value)
        except Rejected:
            if topic:
                raise
            return None
        if document.get("uuid") == sparkplug.COMPRESSED:
            document = parse_payload(self._decompressed(document.get("body", b"")))
        if not topic and not sparkplug.is_bare_payload(document):
            return None
        return self._read_sparkplug(document, topic, key, at_ms)

    def _decompressed(self, body: bytes) -> bytes:
        room = max(self._max_bytes - self.expanded_bytes, 0)
        stream, whole = zlib.decompressobj(_GZIP_OR_ZLIB), b""
        with suppress(zlib.error):
            whole = stream.decompress(body, room + 1)
        self.expanded_bytes += len(whole)
        if self.expanded_bytes > self._max_bytes:
            detail = f"the message expands to over max_message_bytes, which is {self._max_bytes}"
            raise Rejected(Cause.TOO_LARGE, detail)
        if not stream.eof:
            self.expanded_bytes += room  # A fault at its very end has cost as much.
            raise Rejected(Cause.MALFORMED, "the compressed payload is damaged")
        return whole

    def _read_sparkplug(
        self,
        document: dict[str, Any],
        topic: sparkplug.Topic | None,
        key: bytes | None,
        at_ms: float,
    ) -> list[Reading]:
        """A host's commands and its own state are no readings."""
        self._fields.trace_form("Sparkplug B", is_of_items=True)
        if topic and topic.kind in ("", "CMD"):
            return []
        topic = topic or sparkplug.Topic("", self._fields.keys.stream(key), "")
        return [sparkplug.as_reading(document, topic, at_ms)]

    def _read_plain(
        self, fields: dict[str, Any], key: bytes | None, time_ms: float, stream: str = ""
    ) -> list[Reading]:
        readings = self._fields.read(fields, key, time_ms, stream)
        if (found := self._shapes.metric_fields(fields)) and type(fields[found[0]]) is str:
            return [named_reading(reading, found[1], fields[found[0]]) for reading in readings]
        return readings

    def _read_points(
        self, form: str, points: Iterable[influx.Point | Rejected], at_ms: float
    ) -> list[Reading]:
        self._fields.trace_form(form, is_of_items=True)
        return self._fields.each(points, lambda point: self._read_point(point, at_ms))

    def _read_point(self, point: influx.Point | Rejected, at_ms: float) -> list[Reading]:
        if isinstance(point, Rejected):
            raise point
        measurement, tags, fields, own_ms = point
        stream = self._fields.id_among(tags | fields) or fitted(influx.series_id(measurement, tags))
        try:
            readings = self._fields.read(fields, None, at_ms if own_ms is None else own_ms, stream)
        except Rejected as rejected:
            # Telegraf sends some text, such as `uptime_format`, in a point of its own.
            if rejected.cause == Cause.NO_CHANNELS and set(map(type, fields.values())) == {str}:
                return []
            raise
        if own_ms is None or self._fields.settings.time_field:
            return readings
        # The point's own time outranks a field that merely has the name of one.
        return [(stream, own_ms, names, values) for stream, _, names, values in readings]

    def _is_batch(self, items: list[Any], key: bytes | None) -> bool:
        if self._fields.is_batch(items):
            return True
        return bool(items) and all(type(i) is dict and self._is_message(i, key) for i in items)

    def _is_message(self, item: dict[str, Any], key: bytes | None) -> bool:
        return bool(self._shapes.find(item, key) or self._envelope_of(item))


def _is_quoted_message(text: str) -> bool:
    """Whether a JSON string holds a whole message, and is no number or state."""
    return holds_message(text) or (len(text) > 8 and contents(text)[0] in sparkplug.OPENINGS)


def _is_word(value: bytes) -> bool:
    """Whether a payload is text such as ON, which may be a state but is in no format."""
    if not value[:1].isalpha() or not value.isascii() or influx.looks_like_line_protocol(value):
        return False
    return value not in (b"true", b"false", b"null") and number_from(value.decode()) is None


def _java_double(value: bytes) -> float:
    """Kafka's `DoubleSerializer` writes eight big-endian bytes."""
    if len(value) != 8:
        detail = f"a Java double has 8 bytes, and the message has {len(value)}"
        raise Rejected(Cause.MALFORMED, detail)
    return float(struct.unpack(">d", value)[0])
