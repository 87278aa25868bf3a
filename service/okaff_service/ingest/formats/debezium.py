"""Debezium's change events. The row after the change is the reading."""

from typing import Any

from okaff_service.ingest.formats.json_text import parse_json
from okaff_service.ingest.keys import name_from
from okaff_service.ingest.times import parse_time_ms

INSERT = "Debezium inserts"
# Create, update and snapshot read. Deletes, truncations and log messages carry no row.
_WITH_ROW = ("c", "u", "r")
_WITHOUT_ROW = ("d", "t", "m")


def is_change(document: Any) -> bool:
    if type(document) is not dict:
        return False
    if document.get("__deleted") in ("true", True):  # flattened by ExtractNewRecordState
        return True
    operation = document.get("op")
    if operation in _WITH_ROW:
        return "after" in document
    return operation in _WITHOUT_ROW and ("before" in document or "source" in document)


def open_change(
    change: dict[str, Any], key: bytes | None, timestamp_ms: int
) -> tuple[dict[str, Any] | None, float, str | None]:
    """The row, if there is one; and its time and stream, should it name none itself."""
    row = change.get("after") if change.get("op") in _WITH_ROW else None
    if type(row) is str:  # MongoDB's connector sends the document as text
        row = parse_json(row.encode())
    if type(row) is not dict:
        return None, timestamp_ms, None
    source = change.get("source")
    changed_ms = parse_time_ms(source.get("ts_ms")) if type(source) is dict else None
    stream = None if key else name_from(row.get("id"))
    return row, timestamp_ms if changed_ms is None else changed_ms, stream
