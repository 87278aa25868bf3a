"""Read one message: choose its format, open its envelopes, and find its shape."""

import struct
from collections.abc import Iterable
from typing import Any

from okaff_service.ingest.fields import FieldReader, readings_of_each
from okaff_service.ingest.formats import connect, influx
from okaff_service.ingest.formats.frames import FrameReader
from okaff_service.ingest.formats.json_text import parse_json
from okaff_service.ingest.readings import Cause, Reading, Rejected
from okaff_service.ingest.shapes.finder import ShapeFinder
from okaff_service.ingest.shapes.items import ItemReader
from okaff_service.ingest.shapes.one_metric import named_reading

# Every envelope has one of these fields, so a plain reading is let through after one check.
ENVELOPE_MARKS = frozenset(("payload", "op", "__deleted", "fields", "metrics"))


class MessageReader:
    """A keep-alive is given as a reading that has no channels."""

    def __init__(self, frames: FrameReader, fields: FieldReader, shapes: ShapeFinder) -> None:
        self._frames, self._fields, self._shapes = frames, fields, shapes
        self._format = fields.settings.message_format
        self._max_bytes = fields.settings.max_message_bytes

    def read(self, value: bytes | None, key: bytes | None, timestamp_ms: int) -> list[Reading]:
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
        must_guess = self._format == "auto" and value and value[0] not in b"{["
        if must_guess and value[0] == 0:
            self._fields.trace_form("Schema Registry frames")
            return self.read_document(self._frames.document(value), key, timestamp_ms)
        if self._format == "influx" or (must_guess and influx.looks_like_line_protocol(value)):
            return self._read_points("line protocol", influx.line_points(value), timestamp_ms)
        try:
            document = parse_json(value)
        except Rejected:
            # It may hold one object a line, as Telegraf writes them.
            lines = [line.strip() for line in value.splitlines() if line.strip()]
            if len(lines) < 2 or not all(line[:1] + line[-1:] == b"{}" for line in lines):
                raise
            return self._read_each(map(parse_json, lines), key, timestamp_ms)
        return self.read_document(document, key, timestamp_ms)

    def read_document(self, document: Any, key: bytes | None, timestamp_ms: int) -> list[Reading]:
        """`21.5` is read as `{"value": 21.5}`, and `[1, 2]` as `{"values": [1, 2]}`."""
        fields = self._fields
        may_be_wrapped = type(document) is dict and self._format != "json"
        if may_be_wrapped and not ENVELOPE_MARKS.isdisjoint(document):
            document = connect.unwrap(document)
            if connect.is_change(document):
                is_insert = document.get("op") == "c"
                fields.trace_form(connect.DEBEZIUM_INSERT if is_insert else "Debezium")
                row, changed_ms, stream = connect.open_change(document, key, timestamp_ms)
                return [] if row is None else self._read_plain(row, key, changed_ms, stream)
            if (points := influx.telegraf_points(document)) is not None:
                return self._read_points("Telegraf JSON", points, timestamp_ms)
        if type(document) in (dict, list) and (shape := self._shapes.find(document, key)):
            fields.trace_form(shape.title, is_of_items=True)
            return ItemReader(fields, shape, document, key).read(timestamp_ms)
        if type(document) is not dict:
            if document is None:
                return []
            if type(document) is list and self._is_batch(document, key):
                return self._read_each(document, key, timestamp_ms)
            document = {"values" if type(document) is list else "value": document}
        return self._read_plain(document, key, timestamp_ms)

    def _read_each(self, documents: Iterable[Any], key: bytes | None, at_ms: int) -> list[Reading]:
        return readings_of_each(documents, lambda one: self.read_document(one, key, at_ms))

    def _read_plain(
        self, fields: dict[str, Any], key: bytes | None, time_ms: float, stream: str = ""
    ) -> list[Reading]:
        readings = self._fields.read(fields, key, time_ms, stream)
        if (found := self._shapes.metric_fields(fields)) and type(fields[found[0]]) is str:
            return [named_reading(reading, found[1], fields[found[0]]) for reading in readings]
        return readings

    def _read_points(self, form: str, points: Iterable[influx.Point], at_ms: int) -> list[Reading]:
        self._fields.trace_form(form, is_of_items=True)
        return readings_of_each(points, lambda point: self._read_point(point, at_ms))

    def _read_point(self, point: influx.Point, timestamp_ms: int) -> list[Reading]:
        measurement, tags, fields, own_ms = point
        stream = self._fields.id_among(tags | fields) or influx.series_id(measurement, tags)
        readings = self._fields.read(
            fields, None, timestamp_ms if own_ms is None else own_ms, stream
        )
        if own_ms is None or self._fields.settings.time_field:
            return readings
        # The point's own time outranks a field that merely has the name of one.
        return [(stream, own_ms, names, values) for stream, _, names, values in readings]

    def _is_batch(self, items: list[Any], key: bytes | None) -> bool:
        if self._fields.is_batch(items):
            return True
        return bool(items) and all(type(i) is dict and self._shapes.find(i, key) for i in items)


def _java_double(value: bytes) -> float:
    """Kafka's `DoubleSerializer` writes eight big-endian bytes."""
    if len(value) != 8:
        detail = f"a Java double has 8 bytes, and the message has {len(value)}"
        raise Rejected(Cause.MALFORMED, detail)
    return float(struct.unpack(">d", value)[0])
