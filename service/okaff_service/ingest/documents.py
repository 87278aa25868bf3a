"""Read a parsed document, whether JSON, Avro or Protobuf carried it, and open its envelopes."""

from collections.abc import Iterable
from typing import Any

from okaff_service.ingest.fields import FieldReader, readings_of_each
from okaff_service.ingest.formats import connect, debezium
from okaff_service.ingest.formats.points import telegraf_points
from okaff_service.ingest.readings import Reading
from okaff_service.ingest.shapes.finder import ShapeFinder
from okaff_service.ingest.shapes.items import ItemReader
from okaff_service.ingest.shapes.one_metric import named_reading

# Every envelope has one of these fields, so a plain reading is let through after one check.
ENVELOPE_MARKS = frozenset(("payload", "op", "__deleted", "fields", "metrics"))


class Documents:
    """`21.5` is read as `{"value": 21.5}`, and `[1, 2]` as `{"values": [1, 2]}`."""

    def __init__(
        self, fields: FieldReader, shapes: ShapeFinder, items: ItemReader, envelopes: bool
    ) -> None:
        self._fields = fields
        self._find_shape = shapes.find
        self._metric_fields = shapes.metric_fields
        self._items = items
        self._marks = ENVELOPE_MARKS if envelopes else frozenset()

    def read(self, document: Any, key: bytes | None, timestamp_ms: int) -> list[Reading]:
        if type(document) is dict and not self._marks.isdisjoint(document):
            document = connect.unwrap(document)
            if debezium.is_change(document):
                self._fields.report_form(
                    debezium.INSERT if document.get("op") == "c" else "Debezium"
                )
                row, changed_ms, stream = debezium.open_change(document, key, timestamp_ms)
                return [] if row is None else self._read_plain(row, key, changed_ms, stream)
            if (points := telegraf_points(document)) is not None:
                self._fields.report_form("Telegraf JSON", is_of_items=True)
                return self._fields.read_points(points, timestamp_ms)
        if type(document) in (dict, list) and (shape := self._find_shape(document, key)):
            self._fields.report_form(shape.title, is_of_items=True)
            return self._items.read(shape, document, key, timestamp_ms)
        if type(document) is not dict:
            if document is None:
                return []
            if type(document) is list and self._is_batch(document, key):
                return self.read_each(document, key, timestamp_ms)
            document = {"values" if type(document) is list else "value": document}
        return self._read_plain(document, key, timestamp_ms)

    def read_each(
        self, documents: Iterable[Any], key: bytes | None, timestamp_ms: int
    ) -> list[Reading]:
        return readings_of_each(documents, lambda one: self.read(one, key, timestamp_ms))

    def _read_plain(
        self, fields: dict[str, Any], key: bytes | None, time_ms: float, stream: str | None = None
    ) -> list[Reading]:
        readings = self._fields.read(fields, key, time_ms, stream)
        if (found := self._metric_fields(fields)) and type(metric := fields[found[0]]) is str:
            return [named_reading(reading, found[1], metric) for reading in readings]
        return readings

    def _is_batch(self, items: list[Any], key: bytes | None) -> bool:
        if self._fields.is_batch(items):
            return True
        return bool(items) and all(type(i) is dict and self._find_shape(i, key) for i in items)
